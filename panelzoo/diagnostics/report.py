"""A run's `report.html`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib as mpl
import pandas as pd

from panelzoo.diagnostics import plots
from panelzoo.diagnostics.convergence import population
from panelzoo.diagnostics.scores import score_table, score_warnings
from panelzoo.diagnostics.sections import STYLE, FigureBlock, Section, TableBlock, write_page

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

_MOST_DENSITIES = 24
SCORES_EXPLAINED = (
    "log_score is the log predictive likelihood of the held-out data and elpd_loo its leave-one-out estimate "
    "(higher is better); mspe, mad, sse, waic, dic, aic and bic are losses (lower is better). "
    "Standard errors are clustered."
)
_SENSITIVITY_EXPLAINED = (
    "prior, likelihood: how far the posterior moves when each is raised to a power. For the most influential "
    "prior, shift is how far it moves the estimate, in posterior sd, and prior_share its share of the precision."
)


def _priors(run: "Run") -> Section | None:
    if not run.prior_check.labels:
        return None
    return Section(
        "Prior sensitivity", [TableBlock("sensitivity", _SENSITIVITY_EXPLAINED, run.sensitivity())]
    )


def _posterior(run: "Run") -> Section:
    summary, variables = run.summary(), population(run.posterior)
    moving = (summary.loc[1] if run.verdict.modes else summary).dropna(subset="ess_bulk")
    headline = [label for label in moving.index if "correlation" not in label][:_MOST_DENSITIES]
    slowest = list(moving["ess_bulk"].nsmallest(6).index)
    blocks: list[str | TableBlock | FigureBlock] = []
    if headline:
        blocks += [
            FigureBlock(
                "Posterior densities, with mean and 95% interval.",
                plots.posterior_densities(run.tree.isel(chain=run.chains), variables, headline),
            ),
            FigureBlock(
                "Traces of the parameters that mix most slowly.", plots.traces(run.tree, variables, slowest)
            ),
        ]
    counts = {
        name: summary[name].round().astype("Int64").astype(object).where(summary[name].notna(), None)
        for name in ("ess_bulk", "ess_tail")
    }
    return Section(
        "Posterior", [*blocks, TableBlock("summary", "All population parameters.", summary.assign(**counts))]
    )


def _scores(run: "Run") -> Section:
    blocks: list[str | TableBlock | FigureBlock] = [
        TableBlock("scores", SCORES_EXPLAINED, score_table(run.scores))
    ]
    if "holdout" not in run.scores:
        blocks.append("No held-out data were scored. Fit with --holdout to get hold-out scores.")
    if "checks" in run.scores:
        checks = run.scores["checks"].to_dataset()
        table = pd.DataFrame({"observed": checks["observed"].to_series()})
        for name in ("posterior", "prior"):
            table[[f"{name}_lower_95", f"{name}_upper_95"]] = (
                checks[name].quantile([0.025, 0.975], "replicate").values.T
            )
        caption = "Predictive checks: 95% of the replicated data sets (bars) and the real data (line)."
        blocks += [
            FigureBlock(caption, plots.predictive_checks(checks)),
            TableBlock("predictive_checks", "The same in numbers.", table),
        ]
    return Section("Predictive performance", blocks, score_warnings(run.scores))


def _settings(run: "Run") -> Section:
    specification, record = run.specification, run.record
    parts = {
        "Options": asdict(specification.options),
        "Priors": asdict(specification.priors),
        "Data": asdict(specification.reading),
        "Sampling": asdict(run.sampling) | {"sampler": record["sampler"]},
        "Seconds": {name: round(seconds, 1) for name, seconds in record["seconds"].items()},
        "Versions": record["versions"],
    }
    lines = [record["notice"]] if "notice" in record else []
    for title, values in parts.items():
        given = [f"{name} = {value}" for name, value in values.items() if value not in (None, [], {})]
        lines.append(f"{title}: {', '.join(given) or 'defaults'}.")
    return Section("Settings", lines)


def write_report(run: "Run", folder: Path) -> Path:
    with mpl.rc_context(STYLE):  # type: ignore[arg-type]
        own = [*run.family.SECTIONS, *run.specification.model.sections]
        makers = [*own, _scores, _priors, _posterior, _settings]
        sections = [section for make in makers if (section := make(run))]
        if doubts := [warning for warning in run.warnings if warning != str(run.verdict)]:
            sections.insert(0, Section("Warnings", [], doubts))
        title = f"{run.name} on {Path(run.panel.attrs['source']).name}"
        return write_page(folder / "report.html", title, str(run.verdict), run.verdict.converged, sections)
