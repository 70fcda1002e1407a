"""The page that a run writes about itself."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from matplotlib.figure import Figure

from panelzoo.diagnostics.convergence import population
from panelzoo.inference.graphs import UNIT_DIMS
from panelzoo.reports import page, run_sections
from panelzoo.reports.page import SectionMaker
from panelzoo.reports.privacy import anonymous
from panelzoo.runs.findings import doubts_of, noting_refusals, trust_in

if TYPE_CHECKING:
    from panelzoo.runs.run import Run

_SIMULATOR = "Simulator"


def _settings_of(run: "Run") -> dict[str, Mapping[str, Any]]:
    specification, record = run.specification, run.record
    return {
        "Options": asdict(specification.options),
        "Priors": asdict(specification.priors),
        "Data": asdict(specification.reading),
        "Sampling": asdict(run.sampling) | {"sampler": record["sampler"]},
        "Seconds": {name: round(cast(float, seconds), 1) for name, seconds in record["seconds"].items()},
        "Versions": record["versions"],
    }


def _title(run: "Run") -> str:
    return f"{run.name} on {Path(run.panel.attrs['source']).name}"


def _with_meanings(run: "Run", section: page.Section) -> page.Section:
    """After each table of parameters, what those that the section has not yet explained mean."""
    blocks, explained = list[page.Block](), set[str]()
    for block in section.blocks:
        blocks.append(block)
        if isinstance(block, page.TableBlock) and block.shown and block.table.index.names == ["parameter"]:
            stems = dict.fromkeys(
                label.partition("[")[0].removesuffix("_standardised") for label in block.table.index
            )
            meanings = {stem: meaning_of(run, stem) for stem in stems if stem not in explained}
            blocks += [page.GlossaryBlock(meanings)] * bool(meanings)
            explained |= set(meanings)
    return replace(section, blocks=blocks)


def meaning_of(run: "Run", name: str) -> str:
    """A name in an edited file need not mean what it does in the built-in one."""
    meaning, specification = run.family.MEANINGS.get(name), run.specification
    if meaning is None or specification.original is None:
        return f"Defined in {run.name}."
    return meaning


@page.section("Posterior and diagnostics")
def _posterior_section(run: "Run") -> page.Blocks:
    yield str(run.verdict)
    yield from run_sections.posterior(run.tree, run.chains, population(run.posterior), run.summary())


_scores_section = SectionMaker("Predictive performance", lambda run: run_sections.scores(run.scores))


def is_of_a_report(name: str) -> bool:
    return name.startswith("tables/") or name.endswith(".html")


def ids_of(run: "Run") -> set[str]:
    return {str(label) for unit in UNIT_DIMS if unit in run.panel for label in run.panel[unit].values}


def _to_pass_on(run: "Run", sections: list[page.Section], name_households: bool) -> list[page.Section]:
    return sections if name_households else anonymous(sections, ids_of(run))


def write_summary_page(run: "Run", folder: Path, name_households: bool = False) -> Path:
    """What needs no graph. It does not take the place of a full report."""
    with page.style():
        sections = [_scores_section(run)] if run.is_scored else []
        sections += [run_sections.settings(_settings_of(run), run.warnings[-1]), _posterior_section(run)]
        sections = _to_pass_on(run, sections, name_households)
        return page.write_page(
            folder / "summary.html", run.name, str(run.verdict), run.verdict.converged, sections
        )


@page.section("Findings")
def _findings_section(run: "Run") -> page.Blocks:
    stated, refusals = run._findings
    yield page.ListBlock([own.sentence for own in stated])
    yield from (draw() for draw in [own.figure for own in stated if own.figure][:1])
    yield from (f"A finding was left out. {own}" for own in refusals)


def _sections(run: "Run", makers: Sequence[SectionMaker]) -> Iterator[page.Section]:
    for make in makers:
        with noting_refusals(run, reasons := list[str]()), page.style():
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


def write_report(run: "Run", folder: Path, name_households: bool = False) -> Path:
    """Findings, what to try, the detail behind them, and last the diagnostics."""
    made = list(
        _sections(run, [*run.specification.model.sections, *reversed(run.family.SECTIONS), _scores_section])
    )
    made.sort(key=lambda section: section.title != _SIMULATOR)
    sections, doubts = list(_sections(run, [_findings_section])), doubts_of(run)
    sections += [page.Section("Warnings", [], doubts)] * bool(doubts)
    sections += [_with_meanings(run, section) for section in made]
    sections.append(run_sections.settings(_settings_of(run), run.record.get("notice")))
    sections += [run_sections.sensitivity(run.sensitivity())] if run.prior_check.labels else []
    sections = _to_pass_on(run, [*sections, *_sections(run, [_posterior_section])], name_households)
    with page.style():
        banner = trust_in(run, len(doubts))
        return page.write_page(
            folder / "report.html", _title(run), banner, run.verdict.converged, sections, bool(doubts)
        )
