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


def _checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    better = {
        f"yes with {x} below {rule}": (panel["offer"] < panel["reference"].sel(rule=rule)).sel(x=x).values
        for rule in panel["rule"].values[panel["has_reference"].values]
        for x in names(panel, "x")
    }
    groups = {"yes": np.ones(panel.sizes["obs"], bool)} | {
        label: rows for label, rows in better.items() if rows.any()
    }
    return replicated_statistics(
        ChoiceGraph(run, panel),
        lambda response: {label: response[rows].mean() for label, rows in groups.items()},
        rng,
    )


def _totals(run: Run, rng: np.random.Generator) -> xr.Dataset:
    graph = ChoiceGraph(run, run.fitted_panel)
    total = graph.function([graph.observed_logp.sum()])
    return xr.Dataset(
        {"newton_raftery_unstable": newton_raftery(np.array([total(p)[0] for p in graph.draws(2000, rng)]))}
    )


def score(run: Run) -> xr.DataTree:
    rng, sample, groups = np.random.default_rng(run.sampling.seed), run.fitted_panel, Groups()
    # A mixture has no mean utilities for DIC to plug in.
    groups.add("loo", lambda: scores.loo_scores(run, sample, rng).drop_vars("dic"))
    groups.add("checks", lambda: _checks(run, sample, rng))
    groups.add("totals", lambda: _totals(run, rng))
    if (held_out := run.panel["held_out"].values).any():
        rows = partial(scores.held_out_rows, run, held_out, np.ones_like(held_out))
        groups.add("holdout", lambda: scores.holdout_scores(run, rows(), rng))
    return groups.tree()
