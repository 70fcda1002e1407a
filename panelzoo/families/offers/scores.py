"""Scores and predictive checks for models of yes-or-no decisions."""

from functools import partial

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.criteria import newton_raftery
from panelzoo.families.choice import scores
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.scores import Groups, replicated_statistics
from panelzoo.runs.run import Run


def _loo(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """A mixture has no mean utilities for DIC to plug in."""
    return scores.loo_scores(run, panel, rng).drop_vars("dic")


def _checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    better = {
        f"yes with {x} below {rule}": (panel["offer"] < panel["reference"].sel(rule=rule)).sel(x=x).values
        for rule in panel["rule"].values[panel["has_reference"].values]
        for x in names(panel, "x")
    }
    groups = {"yes": np.ones(panel.sizes["obs"], bool)} | better

    def statistics(response: np.ndarray) -> dict[str, float]:
        return {label: response[rows].mean() for label, rows in groups.items() if rows.any()}

    return replicated_statistics(ChoiceGraph(run, panel), statistics, rng)


def _totals(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    graph = ChoiceGraph(run, panel)
    totals = np.array(list(graph.values_of(graph.observed_logp.sum(), 2000, rng)))
    return xr.Dataset({"newton_raftery_unstable": newton_raftery(totals)})


def score(run: Run) -> xr.DataTree:
    groups = Groups(run, loo=_loo, checks=_checks, totals=_totals)
    if (held_out := run.panel["held_out"].values).any():
        rows = partial(scores.held_out_rows, run, held_out, np.ones_like(held_out))
        groups.add("holdout", lambda: scores.holdout_scores(run, rows(), groups.rng))
    return groups.tree()
