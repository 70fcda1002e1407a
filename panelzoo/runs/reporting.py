"""What a run says about itself: its findings, whether they can be trusted, and its page."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import noted
from panelzoo.diagnostics.scores import REFUSED, score_table, score_warnings
from panelzoo.errors import Refused
from panelzoo.inference.graphs import UNIT_DIMS
from panelzoo.reports import page, plots
from panelzoo.reports.findings import Finding
from panelzoo.reports.page import Blocks, Caution, FigureBlock, Section, SectionMaker, TableBlock
from panelzoo.reports.privacy import anonymous
from panelzoo.runs.edits import has_built_in_graph

if TYPE_CHECKING:
    from panelzoo.runs.run import Run

_FEWEST, _MOST = 3, 6
_MOST_DENSITIES = 24
SCORES_EXPLAINED = (
    "log_score is the log predictive likelihood of the held-out data and elpd_loo its leave-one-out estimate "
    "(higher is better); mspe, mad, sse, waic, dic, aic and bic are losses (lower is better). "
    "Standard errors are clustered."
)
_DIAGNOSTICS_EXPLAINED = (
    "The sampler runs several chains of draws. R-hat compares them, and is 1 when they agree. ESS is the number of "
    "independent draws that they are worth, and mcse_mean the error that this leaves in a mean. A divergence is a step "
    "at which the sampler lost its way."
)
_SENSITIVITY_EXPLAINED = (
    "prior, likelihood: how far the posterior moves when each is raised to a power. For the most influential "
    "prior, shift is how far it moves the estimate, in posterior sd, and prior_share its share of the precision."
)
_SIMULATOR = "Simulator"


@contextmanager
def noting_refusals(run: "Run", reasons: list[str]) -> Iterator[None]:
    """What the graph does not support gives its reason, and costs nothing else."""
    try:
        yield
    except Refused as refusal:
        reasons.append(str(refusal))
    except (LookupError, ValueError, AttributeError, TypeError) as error:
        if has_built_in_graph(run):  # so it is a fault of ours
            raise
        reason = f"It needs something that {run.name} has changed ({type(error).__name__}: {error})."
        reasons.append(reason.splitlines()[0])


class Findings(NamedTuple):
    stated: list[Finding]
    refusals: list[str]

    @classmethod
    def of(cls, run: "Run") -> "Findings":
        stated, refusals = list[Finding](), list[str]()
        for makers, enough in ((run.family.FINDINGS, _MOST), (run.family.PLAIN_FACTS, _FEWEST)):
            for make in makers:
                with noting_refusals(run, refusals):
                    for finding in make(run) if len(stated) < enough else ():
                        stated.append(finding)
                        if len(stated) == enough:
                            break
        return cls(stated, list(dict.fromkeys(refusals)))

    def table(self) -> pd.DataFrame:
        rows = [
            (own.topic, own.sentence, own.estimate.median, *own.estimate.limits, own.uncertain)
            for own in self.stated
        ]
        columns = ["topic", "sentence", "estimate", "lower_95", "upper_95", "uncertain"]
        table = pd.DataFrame(rows, columns=columns).set_index("topic")
        return noted(table, *[f"A finding was left out. {reason}" for reason in self.refusals])


def doubts_of(run: "Run") -> list[str]:
    """The warnings, but for the verdict."""
    return [warning for warning in run.warnings if warning != str(run.verdict)]


def trust_in(run: "Run", doubts: int) -> str:
    warnings = "is 1 warning" if doubts == 1 else f"are {doubts} warnings"
    if not run.verdict.converged:
        return f"Do not rely on this fit yet. {run.verdict}" + f" There also {warnings}." * bool(doubts)
    if doubts:
        return (
            f"Read this fit with care. The sampler converged, but there {warnings} on the model or "
            "the data, listed below."
        )
    return "This fit passed every check: the sampler converged, and there are no warnings."


@page.section("Posterior and diagnostics")
def _posterior_section(run: "Run") -> Blocks:
    """The summary may be by mode, the best first."""
    yield from (str(run.verdict), _DIAGNOSTICS_EXPLAINED)
    summary = run.summary()
    moving = (summary.loc[1] if "mode" in summary.index.names else summary).dropna(subset="ess_bulk")
    if headline := [label for label in moving.index if "correlation" not in label][:_MOST_DENSITIES]:
        figure = plots.posterior_densities(run.tree.isel(chain=run.chains), headline)
        yield FigureBlock("Posterior densities, with mean and 95% interval.", figure, "densities")
        figure = plots.traces(run.tree, list(moving["ess_bulk"].nsmallest(6).index))
        yield FigureBlock("Traces of the parameters that mix most slowly.", figure, "traces")
    for name in ("ess_bulk", "ess_tail"):
        whole = summary[name].round().astype("Int64")
        summary[name] = whole.astype(object).where(whole.notna(), None)
    yield TableBlock("summary", "All population parameters.", summary)


@page.section("Predictive performance")
def _scores_section(run: "Run") -> Blocks:
    tree = run.scores
    yield TableBlock("scores", SCORES_EXPLAINED, score_table(tree))
    if "holdout" not in tree and not tree.attrs.get(REFUSED):
        yield "No held-out data were scored. Fit with --holdout to get hold-out scores."
    if "checks" in tree:
        checks = tree["checks"].to_dataset()
        table = checks["observed"].to_dataframe()
        for name in ("posterior", "prior"):
            limits = checks[name].quantile([0.025, 0.975], "replicate").values.T
            table[[f"{name}_lower_95", f"{name}_upper_95"]] = limits
        caption = "Predictive checks: 95% of the replicated data sets (bars) and the real data (line)."
        yield FigureBlock(caption, plots.predictive_checks(checks), "predictive_checks")
        yield TableBlock("predictive_checks", "The same in numbers.", table)
    yield from map(Caution, score_warnings(tree))


def _settings_section(run: "Run", notice: str | None) -> Section:
    specification, record = run.specification, run.record
    parts: dict[str, Mapping[str, Any]] = {
        "Options": asdict(specification.options),
        "Priors": asdict(specification.priors),
        "Data": asdict(specification.reading),
        "Sampling": asdict(run.sampling) | {"sampler": record["sampler"]},
        "Seconds": {name: round(seconds, 1) for name, seconds in record["seconds"].items()},
        "Versions": record["versions"],
    }
    lines = [notice] if notice else []
    for title, values in parts.items():
        given = [f"{name} = {value}" for name, value in values.items() if value not in (None, [], {})]
        lines.append(f"{title}: {', '.join(given) or 'defaults'}.")
    return Section("Settings", lines)


def _title(run: "Run") -> str:
    return f"{run.name} on {Path(run.panel.attrs['source']).name}"


def _with_meanings(run: "Run", section: page.Section) -> page.Section:
    """After each table of parameters, what those that the section has not yet explained mean."""
    blocks, explained = list[page.Block](), set[str]()
    # A name in a model of one's own need not mean what it does in the built-in ones.
    known = run.family.MEANINGS if run.specification.model.original else {}
    unknown = f"Defined in {run.name}."
    for block in section.blocks:
        blocks.append(block)
        if isinstance(block, page.TableBlock) and block.shown and block.table.index.names == ["parameter"]:
            stems = (label.partition("[")[0].removesuffix("_standardised") for label in block.table.index)
            meanings = {stem: known.get(stem, unknown) for stem in stems if stem not in explained}
            blocks += [page.GlossaryBlock(meanings)] * bool(meanings)
            explained |= set(meanings)
    return replace(section, blocks=blocks)


def is_of_a_report(name: str) -> bool:
    return name.startswith("tables/") or name.endswith(".html")


def ids_of(run: "Run") -> set[str]:
    return {str(label) for unit in UNIT_DIMS if unit in run.panel for label in run.panel[unit].values}


def write_summary_page(run: "Run", folder: Path, name_households: bool) -> Path:
    """What needs no graph. It does not take the place of a full report."""
    sections = [_scores_section(run)] if run.is_scored else []
    sections += [_settings_section(run, run.warnings[-1]), _posterior_section(run)]
    sections = sections if name_households else anonymous(sections, ids_of(run))
    path = folder / "summary.html"
    return page.write_page(path, run.name, str(run.verdict), run.verdict.converged, sections)


@page.section("Findings")
def _findings_section(run: "Run") -> page.Blocks:
    stated, refusals = run._findings
    yield page.ListBlock([own.sentence for own in stated])
    yield from (draw() for draw in [own.figure for own in stated if own.figure][:1])
    yield from (f"A finding was left out. {own}" for own in refusals)


def _sections(run: "Run", makers: Sequence[SectionMaker]) -> Iterator[page.Section]:
    for make in makers:
        with noting_refusals(run, reasons := list[str]()):
            section = make(run)
        if reasons:
            yield page.Section(make.title, [], [f"Left out. {reasons[0]}"])
        elif section.blocks:
            yield section


def figures_of(run: "Run") -> Iterator[tuple[str, Figure]]:
    """The report's, by name. Each section is made when its turn comes."""
    makers = [_findings_section, *run.specification.model.sections, *run.family.SECTIONS, _scores_section]
    makers = [make for make in makers if make.title != _SIMULATOR] if run.is_trusted else []
    for section in _sections(run, [*makers, _posterior_section]):
        figures = [block for block in section.blocks if isinstance(block, page.FigureBlock)]
        for number, block in enumerate(figures, 1):
            yield block.name or f"{section.title.lower().replace(' ', '_')}_{number}", block.figure


def notebook_summary(run: "Run") -> str:
    doubts = doubts_of(run)
    return page.render(
        "summary.html",
        title=_title(run),
        banner=trust_in(run, len(doubts)),
        colour="#c0362c" if not run.verdict.converged else "#c58a00" if doubts else "#2b8048",
        findings=[own.sentence for own in run._findings.stated] if run.is_trusted else [],
        warnings=doubts,
    )


def write_report(run: "Run", folder: Path, name_households: bool) -> Path:
    """Findings, what to try, the detail behind them, and last the diagnostics."""
    makers = [*run.specification.model.sections, *reversed(run.family.SECTIONS), _scores_section]
    made = sorted(_sections(run, makers), key=lambda section: section.title != _SIMULATOR)
    sections, doubts = list(_sections(run, [_findings_section])), doubts_of(run)
    sections += [page.Section("Warnings", [], doubts)] * bool(doubts)
    sections += [_with_meanings(run, section) for section in made]
    sections.append(_settings_section(run, run.record.get("notice")))
    if run.prior_check.labels:
        table = TableBlock("sensitivity", _SENSITIVITY_EXPLAINED, run.sensitivity())
        sections.append(Section("Prior sensitivity", [table]))
    sections += _sections(run, [_posterior_section])
    sections = sections if name_households else anonymous(sections, ids_of(run))
    path, banner = folder / "report.html", trust_in(run, len(doubts))
    return page.write_page(path, _title(run), banner, run.verdict.converged, sections, bool(doubts))
