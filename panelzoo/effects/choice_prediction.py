"""Choice probabilities for new occasions."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choice_layouts import UNKNOWN
from panelzoo.data_loaders.choices import last_bought, member_labels, no_purchase_position
from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.effects.household_graph import in_chunks
from panelzoo.inference.graphs import Point

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


def _brand_before(
    history: xr.Dataset, panel: xr.Dataset, shopper_of: Callable[[xr.Dataset], np.ndarray]
) -> np.ndarray:
    """For each row: its shopper's last brand in `history` before the household's first new occasion, or -1."""
    past = history[["choice"]].to_dataframe().assign(shopper=shopper_of(history))
    past = past[past["choice"] != no_purchase_position(history)]
    if history.attrs["order_kind"] == panel.attrs["order_kind"] != "label":
        starts = panel[["choice"]].to_dataframe().groupby("household")["order"].first()
        past = past[past["order"] < past["household"].map(starts)]
    return past.groupby("shopper")["choice"].last().reindex(shopper_of(panel), fill_value=UNKNOWN).to_numpy()


def _continuing(history: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The panel with what the fitted data say of last brands, and of who else shops for a household."""
    shoppers = {"previous": lambda data: data["household"].values}
    if "member" in history.coords and "member" in panel.coords:
        shoppers["member_previous"] = member_labels
        members = pd.concat(
            pd.Series(member_labels(data), data["household"].values) for data in (history, panel)
        )
        several = members.groupby(level=0).nunique().loc[panel["household"].values].to_numpy() > 1
        panel = panel.assign(several_members=("obs", several))
    return panel.assign(
        {
            lag: panel[lag].where(panel[lag] >= 0, _brand_before(history, panel, of))
            for lag, of in shoppers.items()
        }
    )


def _simulating_lags(
    run: "Run", panel: xr.Dataset, rng: np.random.Generator
) -> Callable[[Point], np.ndarray]:
    """Probabilities along one simulated run of the unknown choices: members' lags are too many to sum over."""
    graph, nothing = ChoiceGraph(run, panel), no_purchase_position(panel)
    lags = {"previous": graph.data.unit_of_row, "member_previous": pd.factorize(member_labels(panel))[0]}
    step = pd.Series(lags["previous"]).groupby(lags["previous"]).cumcount().to_numpy()

    def probabilities(point: Point) -> np.ndarray:
        choice = panel["choice"].values.copy()
        for now in range(step.max() + 1):
            bought = {
                lag: last_bought(np.where(choice < 0, np.nan, choice), group, nothing)
                for lag, group in lags.items()
            }
            graph.data.set_last_brands(
                *(np.where(bought[lag] >= 0, bought[lag], panel[lag].values) for lag in lags)
            )
            result = graph.probabilities(point)
            open_rows = (step == now) & (choice == UNKNOWN)
            choice[open_rows] = rng.multinomial(1, result[open_rows]).argmax(axis=1)
        return result

    return probabilities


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


def _predicted(run: "Run", panel: xr.Dataset, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    graph = ChoiceGraph(run, panel)
    household, choice = graph.data.unit_of_row, panel["choice"].values
    rows, brands = len(choice), panel.sizes["brand"]
    start = panel["previous"].values[np.unique(household, return_index=True)[1]]
    dynamic = getattr(run.specification.options, "state_dependence", False)
    if not (dynamic and (choice[:-1][np.diff(household) == 0] == UNKNOWN).any()):
        probabilities = graph.probabilities
    elif graph.data.member_of_row is None:
        probabilities = _summing_over_lags(run, panel, start)
    else:
        probabilities = _simulating_lags(run, panel, rng)

    mean, square, count = np.zeros((rows, brands)), np.zeros((rows, brands)), 0
    for count, point in enumerate(graph.draws(draws, rng), 1):
        deviation = probabilities(point) - mean
        mean += deviation / count
        square += deviation**2 * (count - 1) / count

    known = graph.fitted_position("household") >= 0
    labels = [name for name in ("household", "member", "occasion") if name in panel.coords]
    return pd.DataFrame(
        {
            **{name: np.repeat(panel[name].values, brands) for name in labels},
            "brand": np.tile(names(panel, "brand"), rows),
            "probability": mean.ravel(),
            "probability_sd": np.sqrt(square / count).ravel(),
            "known_household": np.repeat(known[household], brands),
        }
    )


def predict_choices(run: "Run", panel: xr.Dataset, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """One row per occasion and brand. Where an earlier choice is not given, it is summed over."""
    panel, notes = _continuing(run.panel, panel), notes_of(panel)
    table = pd.concat([_predicted(run, chunk, draws, rng) for chunk in in_chunks(panel)], ignore_index=True)
    if strangers := table.loc[~table["known_household"], "household"].nunique():
        notes.append(f"{strangers:,} household(s) were not fitted: drawn from the population.")
    start = panel["previous"].values[np.unique(panel["household"].values, return_index=True)[1]]
    if getattr(run.specification.options, "state_dependence", False) and (
        fresh := int((start == UNKNOWN).sum())
    ):
        notes.append(f"{fresh:,} household(s) have no earlier purchase: they start with no last brand.")
    table.attrs["notes"] = notes
    return table
