"""Choice probabilities for new occasions."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choice_layouts import UNKNOWN
from panelzoo.data_loaders.choices import names, no_purchase_position, notes_of, with_notes
from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.inference.graphs import Point

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


def _brand_before(history: xr.Dataset, panel: xr.Dataset) -> np.ndarray:
    """For each household of `panel`: the last brand in `history` before its first new occasion, or -1."""
    past = (
        history[["choice"]]
        .to_dataframe()
        .query("choice != @nothing", local_dict={"nothing": no_purchase_position(history)})
    )
    starts = panel[["choice"]].to_dataframe().groupby("household", sort=False)["order"].first()
    if history.attrs["order_kind"] == panel.attrs["order_kind"] != "label":
        past = past[past["order"] < past["household"].map(starts)]
    return past.groupby("household")["choice"].last().reindex(starts.index, fill_value=UNKNOWN).to_numpy()


def _summing_over_lags(run: "Run", panel: xr.Dataset, start: np.ndarray) -> Callable[[Point], np.ndarray]:
    """Probabilities that carry, from occasion to occasion, a belief about each household's last brand."""
    household, choice = pd.factorize(panel["household"].values)[0], panel["choice"].values
    rows, brands, nothing = len(choice), panel.sizes["brand"], no_purchase_position(panel)
    step = pd.Series(household).groupby(household).cumcount().to_numpy()
    lags = [*range(brands), UNKNOWN]
    graphs = [ChoiceGraph(run, panel.assign(previous=("obs", np.full(rows, lag)))) for lag in lags]
    steps = [np.flatnonzero(step == k) for k in range(step.max() + 1)]

    def probabilities(point: Point) -> np.ndarray:
        given_lag = np.stack([other.probabilities(point) for other in graphs], axis=1)
        belief, result = np.eye(len(lags))[start], np.empty((rows, brands))
        for now in steps:
            before = belief[household[now]]
            result[now] = np.einsum("nl,nlj->nj", before, given_lag[now])
            bought = before[:, :, None] * given_lag[now]
            known = choice[now] != UNKNOWN
            bought[known] = before[known][:, :, None] * np.eye(brands)[choice[now][known]][:, None, :]
            after = np.pad(bought.sum(axis=1), [(0, 0), (0, 1)])
            if nothing is not None:
                after[:, nothing] = 0.0
                after += bought[:, :, nothing]
            belief[household[now]] = after
        return result

    return probabilities


def predict_choices(run: "Run", panel: xr.Dataset, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """One row per occasion and brand. Where an earlier choice is not given, it is summed over."""
    graph = ChoiceGraph(run, panel)
    household, choice = graph.data.unit_of_row, panel["choice"].values
    rows, brands = len(choice), panel.sizes["brand"]
    start = _brand_before(run.panel, panel)
    previous = np.where(panel["previous"].values >= 0, panel["previous"].values, start[household])
    dynamic = getattr(run.specification.options, "state_dependence", False)

    if dynamic and (choice[:-1][np.diff(household) == 0] == UNKNOWN).any():
        probabilities = _summing_over_lags(run, panel, start)
    else:
        probabilities = ChoiceGraph(run, panel.assign(previous=("obs", previous))).probabilities

    mean, square, count = np.zeros((rows, brands)), np.zeros((rows, brands)), 0
    for count, point in enumerate(graph.draws(draws, rng), 1):
        deviation = probabilities(point) - mean
        mean += deviation / count
        square += deviation**2 * (count - 1) / count

    known = graph.fitted_position("household") >= 0
    if not known.all():
        panel = with_notes(
            panel, f"{(~known).sum():,} household(s) were not fitted: drawn from the population."
        )
    if dynamic and (fresh := int((start == UNKNOWN).sum())):
        panel = with_notes(
            panel, f"{fresh:,} household(s) have no earlier purchase: they start with no last brand."
        )
    labels = [name for name in ("household", "member", "occasion") if name in panel.coords]
    table = pd.DataFrame(
        {
            **{name: np.repeat(panel[name].values, brands) for name in labels},
            "brand": np.tile(names(panel, "brand"), rows),
            "probability": mean.ravel(),
            "probability_sd": np.sqrt(square / count).ravel(),
            "known_household": np.repeat(known[household], brands),
        }
    )
    table.attrs["notes"] = notes_of(panel)
    return table
