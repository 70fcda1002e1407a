"""Choice probabilities for new occasions, going on from the fitted histories, and learning from new choices.

Each sample of its effects is weighted by how well it explains the household's earlier new choices. For a fitted
household the samples are the posterior's own draws; for another they come from adaptive importance sampling.
"""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelzoo.data_loaders.choices.derived import Larder
from panelzoo.data_loaders.choices.first_purchases import (
    PREFIXES,
    levels_of,
    starts_after,
    units_of,
    with_later_members,
    with_starts,
)
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import last_bought, no_purchase_position, several_so_far
from panelzoo.data_loaders.panels import (
    household_codes,
    names,
    not_held_out,
    noted,
    notes_of,
    stacked,
    sum_before,
)
from panelzoo.errors import UnreliableUpdate, listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.reading import modelled_rows
from panelzoo.families.common.graph import WITH_HISTORY, differ, in_chunks
from panelzoo.families.common.unseen_households import Importance
from panelzoo.inference.graphs import Point
from panelzoo.runs.run import Run

TELLING = "telling"  # the panel's variable that marks the choices to learn from
_SAMPLES, _RELIABLE = 4000, 50


def _before(history: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The history up to each household's first new occasion, or all of it where the two cannot be ordered."""
    if not history.attrs["order_kind"] == panel.attrs["order_kind"] != "label":
        return history
    starts = pd.Series(panel["order"].values).groupby(panel["household"].values).first()
    return history.isel(obs=history["order"].values < starts.reindex(history["household"].values).to_numpy())


def _last_brands(past: xr.Dataset, panel: xr.Dataset, level: str) -> np.ndarray:
    bought = pd.Series(past["choice"].values, units_of(past, level))
    last = bought[bought != no_purchase_position(past)].groupby(level=0).last()
    return last.reindex(units_of(panel, level), fill_value=UNKNOWN).to_numpy()


def continuing(run: Run, panel: xr.Dataset) -> xr.Dataset:
    """The panel, going on from the run's data. No row learns anything from a later one."""
    history = run.panel
    past = _before(history, panel)
    levels = [level for level in levels_of(panel) if level in levels_of(history)]
    if run.specification.design.first_purchases:
        # A fitted unit's effects were sampled given its own first purchase, whichever occasion is predicted.
        earlier = {}
        for level in levels:
            fitted = starts_after(not_held_out(history), level)
            begun = fitted.index.isin(units_of(run.fitted_panel, level)) & (fitted["first_brand"] >= 0)
            earlier[level] = fitted[begun].combine_first(starts_after(past, level))
        panel = with_starts(panel, earlier)
    if "later_members" in history:
        panel = with_later_members(panel, not_held_out(history))
    if "member" in levels:
        known = [not_held_out(history), past]
        panel = panel.assign(several_members=("obs", several_so_far(panel, known)))
    lags = {f"{PREFIXES[level]}previous": _last_brands(past, panel, level) for level in levels}
    return panel.assign({lag: panel[lag].where(panel[lag] >= 0, last) for lag, last in lags.items()})


def after_history(past: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The panel with each household's rows of `past` before its own. Those are `given`."""
    households = pd.Index(pd.unique(panel["household"].values))
    past = past.isel(obs=households.get_indexer(past["household"].values) >= 0)
    unshared = {*past.variables} ^ {*panel.variables} | {"position"}
    whole = stacked([part.drop_vars(unshared, errors="ignore") for part in (past, panel)])
    whole["given"] = "obs", np.arange(whole.sizes["obs"]) < past.sizes["obs"]
    order = np.argsort(households.get_indexer(whole["household"].values), kind="stable")
    return whole.isel(obs=order).assign_attrs(panel.attrs | {WITH_HISTORY: 1})


def modelled_before(run: Run, panel: xr.Dataset | None = None) -> xr.Dataset:
    """The run's rows before the panel's, or all of them, but for those that only start a lag."""
    past = run.panel if panel is None else _before(run.panel, panel)
    return past.isel(obs=modelled_rows(past, run.specification.options))


def _already_fitted(run: Run, panel: xr.Dataset) -> np.ndarray:
    """Occasions that are merely counted may share a label by chance, so the shelf and the choice must match too."""

    def keys(own: xr.Dataset) -> pd.MultiIndex:
        shelf = own["marketing"].isel(x=0).sum("brand").round(8)
        labels = [own[name].values for name in ("household", "occasion", "choice")]
        return pd.MultiIndex.from_arrays([*labels, shelf.values])

    return keys(panel).isin(keys(run.fitted_panel))


def with_telling_choices(run: Run, panel: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Marks the choices that the fit has not seen. One that only starts the lag tells as a first purchase does."""
    given = panel["choice"].values != UNKNOWN
    again = given & _already_fitted(run, panel)
    telling = given & ~again & modelled_rows(panel, run.specification.options)
    notes = [f"Learnt from {telling.sum():,} new choice(s), each for its household's later occasions only."]
    if again.any():
        notes.append(f"{again.sum():,} choice(s) are in the fit already, and are not counted twice.")
    return panel.assign({TELLING: ("obs", telling)}), notes


def updated_moments(
    graph: ChoiceGraph, probabilities: Callable[[Point], np.ndarray], draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(3, obs, brand): the probabilities' mean and sd, and the effective number of samples behind them."""
    panel, household = graph.panel, graph.data.unit_of_row
    telling, choice = panel[TELLING].values, np.maximum(panel["choice"].values, 0)
    rows = np.arange(len(choice))
    strangers = (graph.fitted_position("household") < 0) & (np.bincount(household, telling) > 0)
    count = max(draws, _SAMPLES)
    if strangers.any():
        logp = pt.where(telling, pm.logp(graph.choice, pt.as_tensor(choice), warn_rvs=False), 0.0)
        points, log_ratios, _ = Importance(graph, logp, rng, count // 2, strangers).sample(count)
    else:
        points = list(graph.draws(count, rng))
        log_ratios = np.zeros((len(points), len(strangers)))

    peak = np.full(len(rows), -1e300)
    mass, squared = np.zeros((2, len(rows)))
    sums = np.zeros((2, *panel["available"].shape))
    for point, log_ratio in zip(points, log_ratios, strict=True):
        own = np.nan_to_num(probabilities(point))
        evidence = np.log(np.maximum(own[rows, choice], 1e-300)) * telling
        log_weight = log_ratio[household] + sum_before(evidence, household)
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
    household, choice = household_codes(panel), panel["choice"].values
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
    many_lags = dynamic and (reach.earlier or graph.data.member_of_row is not None)
    if gaps and ("quantity" in panel or reads.choices_from_panel or many_lags):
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
        asked = ~whole["given"].values
        moments[:, rows] = _before_and_after_first_purchases(run, whole, draws, rng)[:, asked]
    return moments


def require_predictions(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_rows()
    ChoiceGraph.reads(run).require_no_peeking()


def _notes(run: Run, panel: xr.Dataset, known: np.ndarray) -> list[str]:
    notes, household = notes_of(panel), panel["household"].values
    if strangers := len(set(household[~known])):
        notes.append(f"{strangers:,} household(s) were not fitted: drawn from the population.")
    fresh = ~pd.Index(household).duplicated() & (panel["previous"].values < 0) & ChoiceGraph.has_lag(run)
    mixed = fresh & (panel["first_brand"].values < 0 if run.specification.design.first_purchases else False)
    starts = {"are a mixture over first brands": mixed, "start with no last brand": fresh & ~mixed}
    for start, rows in starts.items():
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
    columns["brand"] = np.tile(names(panel, "brand"), rows)
    columns |= {name: own.ravel() for name, own in values.items()}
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
    mean, sd, effective = np.hstack([_in_context(run, chunk, draws, rng) for chunk in in_chunks(panel)])
    known = pd.Index(panel["household"].values).isin(run.fitted_panel["household"].values)
    labels = ["household", "member", "occasion"]
    table = by_occasion_and_brand(panel, labels, known, probability=mean, probability_sd=sd)
    if update:
        table["effective_samples"] = effective.ravel()
        for doubt in unreliable(table) if TELLING in panel and panel[TELLING].any() else ():
            warnings.warn(doubt.removeprefix("WARNING: "), UnreliableUpdate, stacklevel=5)
            learnt.append(doubt)
    return noted(table, *_notes(run, panel, known) + learnt)
