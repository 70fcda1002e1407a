"""Learning a household's tastes from its new choices, without a refit.

Each sample of its effects is weighted by how well it explains the household's earlier new choices. For a fitted
household the samples are the posterior's own draws; for another they come from adaptive importance sampling.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.errors import listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.reading import modelled_rows
from panelzoo.families.common.unseen_households import Importance
from panelzoo.inference.graphs import Point
from panelzoo.runs.run import Run

TELLING = "telling"  # the panel's variable that marks the choices to learn from
_SAMPLES, _RELIABLE = 4000, 50


def _already_fitted(run: Run, panel: xr.Dataset) -> np.ndarray:
    """Occasions that are merely counted may share a label by chance, so the shelf and the choice must match too."""

    def keys(own: xr.Dataset) -> pd.MultiIndex:
        shelf = own["marketing"].isel(x=0).sum("brand").round(8)
        return pd.MultiIndex.from_arrays(
            [*(own[name].values for name in ("household", "occasion", "choice")), shelf.values]
        )

    return keys(panel).isin(keys(run.fitted_panel))


def with_telling_choices(run: Run, panel: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Marks the choices that the fit has not seen. One that only starts the lag tells as a first purchase does."""
    given = panel["choice"].values != UNKNOWN
    again = given & _already_fitted(run, panel)
    telling = given & ~again & modelled_rows(panel, run.specification.options)
    notes = [f"Learnt from {telling.sum():,} new choice(s), each for its household's later occasions only."]
    notes += [f"{again.sum():,} choice(s) are in the fit already, and are not counted twice."] * bool(
        again.any()
    )
    return panel.assign({TELLING: ("obs", telling)}), notes


def updated_moments(
    graph: ChoiceGraph, probabilities: Callable[[Point], np.ndarray], draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(3, obs, brand): the probabilities' mean and sd, and the effective number of samples behind them."""
    panel, household = graph.panel, graph.data.unit_of_row
    telling, choice = panel[TELLING].values, np.maximum(panel["choice"].values, 0)
    rows, first_row = np.arange(len(choice)), np.unique(household, return_index=True)[1][household]
    strangers = (graph.fitted_position("household") < 0) & (np.bincount(household, telling) > 0)
    count = max(draws, _SAMPLES)
    if strangers.any():
        logp = pt.where(telling, pm.logp(graph.choice, pt.as_tensor(choice), warn_rvs=False), 0.0)
        points, log_ratios, _ = Importance(graph, logp, rng, count // 2, strangers).sample(count)
    else:
        points = list(graph.draws(count, rng))
        log_ratios = np.zeros((len(points), len(strangers)))

    peak, (mass, squared), sums = (
        np.full(len(rows), -1e300),
        np.zeros((2, len(rows))),
        np.zeros((2, *panel["available"].shape)),
    )
    for point, log_ratio in zip(points, log_ratios, strict=True):
        own = np.nan_to_num(probabilities(point))
        evidence = np.log(np.maximum(own[rows, choice], 1e-300)) * telling
        earlier = np.cumsum(evidence) - evidence
        log_weight = log_ratio[household] + earlier - earlier[first_row]
        fade = np.exp(peak - (peak := np.maximum(peak, log_weight)))
        weight = np.exp(log_weight - peak)
        mass, squared = fade * mass + weight, fade**2 * squared + weight**2
        sums = fade[:, None] * sums + weight[:, None] * np.array([own, own**2])
    mean, square = sums / mass[:, None]
    # A posterior draw that is used twice says nothing new of a fitted household.
    distinct = min(1.0, graph.run.posterior.sizes["chain"] * graph.run.posterior.sizes["draw"] / len(points))
    effective = mass**2 / squared * np.where(strangers[household], 1.0, distinct)
    return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0.0)), effective[:, None] + 0 * mean])


def unreliable(table: pd.DataFrame) -> list[str]:
    """A warning, if some predictions rest on few samples."""
    few = table.loc[table["effective_samples"] < _RELIABLE, "household"].unique()
    return [
        f"WARNING: the update is unreliable for {len(few):,} household(s) ({listing(few)}): fewer than {_RELIABLE} "
        "samples explain their new choices. See the column effective_samples, and fit again with those choices."
    ] * bool(len(few))
