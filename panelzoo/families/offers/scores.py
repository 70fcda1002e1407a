"""Scores and predictive checks for models of yes-or-no decisions."""

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.criteria import newton_raftery
from panelzoo.families.choice import reading as choice
from panelzoo.families.choice import scores
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.checks import replicated_statistics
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


def score(run: Run) -> xr.DataTree:
    rng, sample = np.random.default_rng(run.sampling.seed), run.fitted_panel
    graph = ChoiceGraph(run, sample)
    total = graph.function([graph.observed_logp.sum()])
    groups = {
        # A mixture has no mean utilities for DIC to plug in.
        "loo": scores.loo_scores(run, sample, rng).drop_vars("dic"),
        "checks": _checks(run, sample, rng),
        "totals": xr.Dataset(
            {
                "newton_raftery_unstable": newton_raftery(
                    np.array([total(p)[0] for p in graph.draws(2000, rng)])
                )
            }
        ),
    }
    if run.panel["held_out"].any():
        groups["holdout"] = scores.holdout_scores(
            run, choice.rows_of(run.panel, run.panel["held_out"].values), rng
        )
    return xr.DataTree.from_dict(groups)
