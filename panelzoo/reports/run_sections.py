"""The sections that every run's report has."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from panelzoo.diagnostics.scores import REFUSED, score_table, score_warnings
from panelzoo.reports import plots
from panelzoo.reports.page import Blocks, Caution, FigureBlock, Section, TableBlock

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


def sensitivity(table: pd.DataFrame) -> Section:
    return Section("Prior sensitivity", [TableBlock("sensitivity", _SENSITIVITY_EXPLAINED, table)])


def posterior(
    tree: xr.DataTree, chains: list[int] | slice, variables: list[str], summary: pd.DataFrame
) -> Blocks:
    """`chains` are those that results come from. The summary may be by mode, the best first."""
    yield _DIAGNOSTICS_EXPLAINED
    moving = (summary.loc[1] if "mode" in summary.index.names else summary).dropna(subset="ess_bulk")
    if headline := [label for label in moving.index if "correlation" not in label][:_MOST_DENSITIES]:
        figure = plots.posterior_densities(tree.isel(chain=chains), variables, headline)
        yield FigureBlock("Posterior densities, with mean and 95% interval.", figure, "densities")
        figure = plots.traces(tree, variables, list(moving["ess_bulk"].nsmallest(6).index))
        yield FigureBlock("Traces of the parameters that mix most slowly.", figure, "traces")
    counts = {
        name: summary[name].round().astype("Int64").astype(object).where(summary[name].notna(), None)
        for name in ("ess_bulk", "ess_tail")
    }
    yield TableBlock("summary", "All population parameters.", summary.assign(**counts))


def scores(tree: xr.DataTree) -> Blocks:
    yield TableBlock("scores", SCORES_EXPLAINED, score_table(tree))
    if "holdout" not in tree and not tree.attrs.get(REFUSED):
        yield "No held-out data were scored. Fit with --holdout to get hold-out scores."
    if "checks" in tree:
        checks = tree["checks"].to_dataset()
        table = pd.DataFrame({"observed": checks["observed"].to_series()})
        for name in ("posterior", "prior"):
            table[[f"{name}_lower_95", f"{name}_upper_95"]] = (
                checks[name].quantile([0.025, 0.975], "replicate").values.T
            )
        caption = "Predictive checks: 95% of the replicated data sets (bars) and the real data (line)."
        yield FigureBlock(caption, plots.predictive_checks(checks), "predictive_checks")
        yield TableBlock("predictive_checks", "The same in numbers.", table)
    yield from map(Caution, score_warnings(tree))


def settings(parts: Mapping[str, Mapping[str, Any]], notice: str | None) -> Section:
    lines = [notice] if notice else []
    for title, values in parts.items():
        given = [f"{name} = {value}" for name, value in values.items() if value not in (None, [], {})]
        lines.append(f"{title}: {', '.join(given) or 'defaults'}.")
    return Section("Settings", lines)
