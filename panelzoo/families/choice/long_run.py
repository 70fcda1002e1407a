"""Shares trip after trip, with the last brand and the stock at home responding to a scenario.

Households meet their own fitted occasions again, in order and wrapping round. A path starts from every occasion, so
in each period the paths together meet just the fitted shelves, and the first period is that of `what_if`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.derived import Larder
from panelzoo.data_loaders.choices.first_purchases import PREFIXES, levels_of, units_of
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.panels import household_codes, names, noted
from panelzoo.data_loaders.purchases.spells import ragged
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.market import Market
from panelzoo.families.choice.scenarios import (
    Scenario,
    during,
    early_trips_note,
    market_of,
    over_time,
    require_periods,
)
from panelzoo.families.common.graph import WITH_HISTORY
from panelzoo.inference.graphs import Point
from panelzoo.runs.run import Run

_PATHS, _MOST_REPEATS = 2000, 4  # simulated in each draw; and how often the households are, to get as many


def require_dynamics(run: Run) -> None:
    reach, reads = ChoiceGraph.reach(run), ChoiceGraph.reads(run)
    reach.require_new_rows()
    reads.require_no_peeking()
    reads.require_settable("the choices that follow a scenario")


def _histories(panel: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """For each row, its household's first row and its number of rows."""
    household = household_codes(panel)
    return np.unique(household, return_index=True)[1][household], np.bincount(household)[household]


def _cycles(panel: xr.Dataset, starts: np.ndarray, periods: int) -> np.ndarray:
    """(period, start): the rows that follow these."""
    first, length = (own[starts] for own in _histories(panel))
    return first + (starts - first + np.arange(periods)[:, None]) % length


def _by_markov_chain(market: Market, change: Scenario, lengths: Sequence[int], periods: int) -> np.ndarray:
    """Exact where a household's last brand is all that carries over."""
    panel, brands, nothing = market.panel, market.panel.sizes["brand"], no_purchase_position(market.panel)
    rows, lags = np.arange(panel.sizes["obs"]), np.r_[: brands if nothing is None else nothing, UNKNOWN]
    graphs = [ChoiceGraph(market.run, own) for own in (panel, change(panel))]
    following = _cycles(panel, rows, 2)[1]
    before, start = np.argsort(following), 1.0 * (lags[:, None] == panel["previous"].values)
    shares = np.empty((len(lengths), len(market.points), periods, brands))

    def given_each_lag(graph: ChoiceGraph, point: Point) -> np.ndarray:
        result = np.empty((len(lags), brands, len(rows)))
        for own, lag in zip(result, lags, strict=True):
            graph.set_lags(graph.lags | {"household": np.full(len(rows), lag)})
            own[:] = graph.quick_probabilities(point).T
        return result

    for draw, point in enumerate(market.points):
        usual, changed = (given_each_lag(graph, point) for graph in graphs)
        for plan, length in enumerate(lengths):
            belief = start
            for period in range(periods):
                given = changed if period < length else usual
                chosen = np.einsum("ln,ljn->jn", belief, given)
                shares[plan, draw, period] = chosen @ market.weights
                kept = np.zeros(belief.shape) if nothing is None else belief * given[:, nothing]
                kept[:-1] += chosen[: len(lags) - 1]
                belief = kept[:, before]
    return shares


@dataclass(frozen=True)
class _Paths:
    """Where each path is in each period: in the market's panel, and in the panel that the graphs are built on."""

    fitted: np.ndarray  # (period, path)
    rows: np.ndarray
    weights: np.ndarray
    graphs: list[list[ChoiceGraph]]  # by plan and period


def _from_every_occasion(market: Market, change: Scenario, lengths: Sequence[int], periods: int) -> _Paths:
    panel = market.panel
    usual, changed = (ChoiceGraph(market.run, own) for own in (panel, change(panel)))
    rows = _cycles(panel, np.arange(panel.sizes["obs"]), periods)
    graphs = [[changed if period < length else usual for period in range(periods)] for length in lengths]
    return _Paths(rows, rows, market.weights[rows], graphs)


def _after_histories(
    market: Market, change: Scenario, lengths: Sequence[int], periods: int, cut: float
) -> _Paths:
    """For a graph that reads along a history: one path for each household, after a part of its own rows."""
    first, length = _histories(market.panel)
    first, length = np.unique(first), length[np.unique(first)]
    starts = first + (length * ((cut + 0.618034 * np.arange(len(first))) % 1)).astype(int)
    fitted = _cycles(market.panel, starts, periods)
    owner, source = ragged(first, starts + periods - 1)
    period = source - starts[owner]
    source[period >= 0] = fitted.T.ravel()
    panel = market.panel.isel(obs=source).assign_attrs({WITH_HISTORY: 1})
    panel = panel.assign_coords(position=panel["position"].where(period <= 0, -1))
    plans = [during(panel, change(panel), (period >= 0) & (period < own)) for own in lengths]
    graphs = [[ChoiceGraph(market.run, plan)] * periods for plan in plans]
    rows, weights = np.flatnonzero(period >= 0).reshape(-1, periods).T, market.weights[fitted] * length
    return _Paths(fitted, rows, weights / weights.sum(axis=1, keepdims=True), graphs)


class _Homes:
    """What each row starts from: the last brand of its household and of every member, and the stock."""

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        household, self.nothing = household_codes(panel), no_purchase_position(panel)
        self.slots, self.lags, choice = {}, {}, panel["choice"].values
        for level in levels_of(panel):
            unit = pd.Series(pd.factorize(units_of(panel, level))[0])
            slot = unit.groupby(household).rank(method="dense").to_numpy(int) - 1
            lag, own = panel[f"{PREFIXES[level]}previous"].values, slot[:, None] == np.arange(slot.max() + 1)
            coming, left = (
                pd.DataFrame(np.where(own, values[:, None], np.nan)).groupby(household)
                for values in (lag, np.where(choice == self.nothing, lag, choice))
            )
            self.slots[level] = slot
            self.lags[level] = coming.bfill().fillna(left.ffill()).fillna(UNKNOWN).to_numpy(int)
        self.stocks: dict[str, np.ndarray] = {}
        if "quantity" in panel:
            habits = Larder(run.panel).habits(run.panel["quantity"].values).iloc[panel["position"].values]
            # The first of a history follows its last, at the usual gap.
            later = np.diff(household, prepend=-1) == 0
            self.stocks = {
                "now": panel["marketing"].sel(x="inventory").max("brand").values,
                "used": habits["rate"].to_numpy() * np.where(later, habits["gap"], habits["usual_gap"]),
                "bought": habits["usual_amount"].to_numpy(),
            }

    def simulate(self, paths: _Paths, plan: int, point: Point, uniforms: np.ndarray) -> np.ndarray:
        """(period, brand). Each period's shares are probabilities, given the choices drawn before it."""
        lags = {level: own[paths.fitted[0]] for level, own in self.lags.items()}
        every = np.arange(paths.rows.shape[1])
        shares, stock = [], self.stocks["now"][paths.fitted[0]] if self.stocks else np.zeros(0)
        for period, graph in enumerate(paths.graphs[plan]):
            fitted, rows = paths.fitted[period], paths.rows[period]
            written = {level: own.copy() for level, own in graph.lags.items()}
            for level, own in written.items():
                own[rows] = lags[level][every, self.slots[level][fitted]]
            graph.set_lags(written)
            if self.stocks:
                stock = np.maximum(stock - self.stocks["used"][fitted], 0.0) if period else stock
                column = graph.data.column("inventory").max(axis=1)
                column[rows] = stock
                graph.data.set_covariate("inventory", column[:, None])
            chances = graph.quick_probabilities(point)[rows]
            shares.append(paths.weights[period] @ chances)
            choice = (chances.cumsum(axis=1)[:, :-1] < uniforms[period, :, None]).sum(axis=1)
            bought = choice != self.nothing
            for level, own in lags.items():
                own[every[bought], self.slots[level][fitted[bought]]] = choice[bought]
            if self.stocks:
                stock = stock + bought * self.stocks["bought"][fitted]
        return np.array(shares)


def _by_simulation(
    market: Market, change: Scenario, lengths: Sequence[int], periods: int, rng: np.random.Generator
) -> np.ndarray:
    """All plans of a draw share their random numbers, so that their differences have little noise."""
    panel, along_histories = market.panel, ChoiceGraph.reach(market.run).earlier
    count = len(pd.unique(panel["household"].values)) if along_histories else panel.sizes["obs"]
    repeats, homes = min(-(-_PATHS // count), _MOST_REPEATS), _Homes(market.run, panel)
    shares = np.zeros((len(lengths), len(market.points), periods, panel.sizes["brand"]))
    for repeat in range(repeats):
        if along_histories:
            paths = _after_histories(market, change, lengths, periods, (repeat + 0.5) / repeats)
        elif not repeat:
            paths = _from_every_occasion(market, change, lengths, periods)
        for draw, point in enumerate(paths.graphs[0][0].draws(len(market.points), rng)):
            uniforms = rng.random(paths.rows.shape)
            for plan in range(len(lengths)):
                shares[plan, draw] += homes.simulate(paths, plan, point, uniforms) / repeats
    return shares


def long_run(run: Run, change: Scenario, periods: int, lasting: int, draws: int, seed: int) -> pd.DataFrame:
    require_periods(periods, lasting)
    require_dynamics(run)
    whole = market_of(run)
    market, lengths = Market(run, draws, seed, whole, whole_histories=True), (0, lasting, periods)
    graph, notes = market.graph_on(market.panel), [*market.notes, *early_trips_note(run, whole)]
    lag, stock, history = ChoiceGraph.has_lag(run), "quantity" in whole, ChoiceGraph.reach(run).earlier
    if stock or history or (lag and graph.data.member_of_row is not None):
        shares = _by_simulation(market, change, lengths, periods, np.random.default_rng(seed))
        notes.append("The choices are simulated, so the intervals include some simulation noise.")
        notes += [
            "Each purchase adds the household's usual amount to its stock, which it uses up at its rate in the data."
        ] * stock
        notes += [
            "Each household follows only a few of its stretches of shelves, so a share can be off by "
            "a point or two; changes less so."
        ] * bool(history)
    else:
        shares = _by_markov_chain(market, change, lengths, periods)
        notes += [f"In {run.name} nothing carries over from one occasion to the next."] * (not lag)
    table = over_time(shares, names(whole, "brand"))
    return noted(table, "A period is one occasion of each household.", *notes)
