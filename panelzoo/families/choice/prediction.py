"""Choice probabilities for new occasions."""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.first_purchases import PREFIXES, levels_of, units_of
from panelzoo.data_loaders.choices.inventory import Larder
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import last_bought, no_purchase_position
from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.errors import UnreliableUpdate
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.history import after_history, continuing, modelled_before
from panelzoo.families.choice.reading import modelled_rows
from panelzoo.families.choice.updating import TELLING, unreliable, updated_moments, with_telling_choices
from panelzoo.families.common.household_graph import differ, in_chunks
from panelzoo.inference.graphs import Point
from panelzoo.runs.run import Run


def _simulating(graph: ChoiceGraph, rng: np.random.Generator) -> Callable[[Point], np.ndarray]:
    """Probabilities along one simulated run of the unknown choices, where the states are too many to sum over."""
    run, panel, household = graph.run, graph.panel, graph.data.unit_of_row
    asked = ~panel["given"].values if "given" in panel else np.ones(len(household), bool)
    nothing, step = no_purchase_position(panel), pd.Series(asked).groupby(household).cumsum().to_numpy() - 1
    units = {level: pd.factorize(units_of(panel, level))[0] for level in levels_of(panel)}
    known, larder = dict(graph.lags), Larder(panel, run.panel) if "quantity" in panel else None

    def probabilities(point: Point) -> np.ndarray:
        choice = panel["choice"].values.copy()
        for now in range(step.max() + 1):
            so_far = np.where(choice < 0, np.nan, choice)
            bought = {level: last_bought(so_far, unit, nothing) for level, unit in units.items()}
            graph.set_lags({level: np.where(own >= 0, own, known[level]) for level, own in bought.items()})
            if larder:
                drawn = (choice != panel["choice"].values) & (choice != nothing)
                quantity = np.where(drawn, larder.typical_amount, panel["quantity"].values)
                graph.data.set_covariate("inventory", larder.stocks(quantity)[0][:, None])
            result = graph.probabilities(point)
            open_rows = (step == now) & (choice == UNKNOWN)
            choice[open_rows] = rng.multinomial(1, result[open_rows]).argmax(axis=1)
        return result

    return probabilities


def _summing_over_lags(run: Run, panel: xr.Dataset) -> Callable[[Point], np.ndarray]:
    """Probabilities that carry, from occasion to occasion, a belief about each household's last brand."""
    household, choice = pd.factorize(panel["household"].values)[0], panel["choice"].values
    start = panel["previous"].values[np.unique(household, return_index=True)[1]]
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


def _moments(run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The probabilities' mean and sd, and the effective number of samples behind them, as (3, obs, brand)."""
    graph = ChoiceGraph(run, panel)
    gaps = (panel["choice"].values[:-1][np.diff(graph.data.unit_of_row) == 0] == UNKNOWN).any()
    dynamic, reach, reads = ChoiceGraph.has_lag(run), ChoiceGraph.reach(run), ChoiceGraph.reads(run)
    if gaps and "quantity" in panel:
        reach.require_single_rows()
    long_memory = reads.choices_from_panel or (
        dynamic and (reach.earlier or graph.data.member_of_row is not None)
    )
    if gaps and ("quantity" in panel or long_memory):
        reads.require_settable("choices that are not given")
        probabilities = _simulating(graph, rng)
    elif gaps and dynamic:
        probabilities = _summing_over_lags(run, panel)
    else:
        probabilities = graph.probabilities

    if TELLING in panel and panel[TELLING].any() and graph.unit_variables:
        return updated_moments(graph, probabilities, draws, rng)
    (mean, square), count = np.zeros((2, *panel["available"].shape)), 0
    for count, point in enumerate(graph.draws(draws, rng), 1):
        deviation = probabilities(point) - mean
        mean += deviation / count
        square += deviation**2 * (count - 1) / count
    return np.array([mean, np.sqrt(square / count), np.full(mean.shape, count)])


def _before_and_after_first_purchases(
    run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """A graph has one first purchase per unit, so the rows up to it get a graph that does not know it."""
    described = run.specification.design.first_purchases
    firsts = [f"{prefix}first_brand" for level, prefix in PREFIXES.items() if level in described]
    moments, household = np.empty((3, *panel["available"].shape)), pd.Index(panel["household"].values)
    for unknown in product((False, True), repeat=len(firsts)):
        rows, blind = np.ones(len(household), bool), panel
        for name, hidden in zip(firsts, unknown, strict=True):
            rows &= (panel[name].values < 0) == hidden
            blind = blind.assign({name: xr.full_like(panel[name], UNKNOWN)}) if hidden else blind
        if rows.any():
            needed = pd.Series(rows[::-1]).groupby(household[::-1]).cummax().to_numpy()[::-1]
            moments[:, rows] = _moments(run, blind.isel(obs=needed), draws, rng)[:, rows[needed]]
    return moments


def _in_context(run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator) -> np.ndarray:
    """A graph that reads earlier rows gets those that it would have had in the fit."""
    if not ChoiceGraph.reach(run).earlier:
        return _before_and_after_first_purchases(run, panel, draws, rng)
    starts = ~modelled_rows(panel, run.specification.options) & (panel["choice"].values != UNKNOWN)
    moments = np.empty((3, *panel["available"].shape))
    for rows in filter(np.any, (starts, ~starts)):
        past = modelled_before(run, panel)
        past = past.assign({TELLING: xr.zeros_like(past["held_out"])})
        whole = after_history(past, panel.isel(obs=rows))
        moments[:, rows] = _before_and_after_first_purchases(run, whole, draws, rng)[
            :, ~whole["given"].values
        ]
    return moments


def require_predictions(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_rows()
    ChoiceGraph.reads(run).require_no_peeking()


def _notes(run: Run, panel: xr.Dataset, known: np.ndarray) -> list[str]:
    notes, household = notes_of(panel), panel["household"].values
    if strangers := len(set(household[~known])):
        notes.append(f"{strangers:,} household(s) were not fitted: drawn from the population.")
    fresh = np.zeros(len(household), bool)
    fresh[np.unique(household, return_index=True)[1]] = True
    fresh &= (panel["previous"].values == UNKNOWN) & ChoiceGraph.has_lag(run)
    mixed = fresh & (panel["first_brand"].values < 0 if run.specification.design.first_purchases else False)
    for rows, start in (
        (mixed, "are a mixture over first brands"),
        (fresh & ~mixed, "start with no last brand"),
    ):
        if rows.any():
            notes.append(f"{rows.sum():,} household(s) have no earlier purchase: they {start}.")
    if "quantity" in panel and (panel["choice"].values[:-1][household[1:] == household[:-1]] < 0).any():
        notes.append(
            "Choices that are not given are simulated; each purchase adds the household's usual amount."
        )
    return notes


def by_occasion_and_brand(
    panel: xr.Dataset, labels: list[str], known: np.ndarray, **values: np.ndarray
) -> pd.DataFrame:
    """`values` are (obs, brand), and `known` marks the rows of fitted households."""
    rows, brands = panel["available"].shape
    columns = {name: np.repeat(panel[name].values, brands) for name in labels if name in panel.coords}
    columns |= {"brand": np.tile(names(panel, "brand"), rows)} | {
        name: own.ravel() for name, own in values.items()
    }
    return pd.DataFrame(columns).assign(known_household=np.repeat(known, brands))


def predict_choices(
    run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator, update: bool = False
) -> pd.DataFrame:
    """One row per occasion and brand. Where an earlier choice is not given, it is summed over."""
    require_predictions(run)
    panel, learnt = continuing(run, panel), list[str]()
    if update and differ(run):
        panel, learnt = with_telling_choices(run, panel)
    elif update:
        learnt = [
            f"In {run.name} households do not differ, so their choices teach nothing. Fit again to use them."
        ]
    mean, sd, effective = np.concatenate(
        [_in_context(run, chunk, draws, rng) for chunk in in_chunks(panel)], axis=1
    )
    known = pd.Index(panel["household"].values).isin(run.fitted_panel["household"].values)
    labels = ["household", "member", "occasion"]
    table = by_occasion_and_brand(panel, labels, known, probability=mean, probability_sd=sd)
    if update:
        table["effective_samples"] = effective.ravel()
        for doubt in unreliable(table) if TELLING in panel and panel[TELLING].any() else ():
            warnings.warn(doubt.removeprefix("WARNING: "), UnreliableUpdate, stacklevel=5)
            learnt.append(doubt)
    table.attrs["notes"] = _notes(run, panel, known) + learnt
    return table
