"""Share forecasts by simulation (Fok, 2003, section 2.6), with errors drawn from the fitted model's own graph."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import helmert
from scipy.special import softmax

from panelzoo.data_loaders.files.clock.order import week_labels
from panelzoo.data_loaders.panels import with_values
from panelzoo.data_loaders.shares.brand_traits import brand_index
from panelzoo.data_loaders.shares.history import (
    earlier_rows,
    last_periods,
    market_rows,
    still_on_market,
    take_rows,
    with_lags,
)
from panelzoo.errors import Refused
from panelzoo.families.shares.graph import ShareGraph, reads_of, require_other_weeks, with_recent
from panelzoo.inference.graphs import Point
from panelzoo.likelihoods.shares import draw_errors
from panelzoo.reports.tables import interval_of
from panelzoo.runs.run import Run

_PATHS_AT_ONCE = 250
_LONGEST_RECALL = 8  # weeks; a brand that has been away for longer starts from its usual share then


def _errors_given(errors: np.ndarray, observed: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Turn a draw of `errors` (obs, slot) into one given the `observed` errors, which are NaN where unknown."""
    unknown, loadings = np.isnan(observed), whitener @ helmert(errors.shape[1])
    precision = np.where(unknown[:, :, None], loadings.mT @ loadings, np.eye(errors.shape[1]))
    return errors + np.linalg.solve(precision, np.nan_to_num(observed - errors)[:, :, None])[:, :, 0]


def _weights_given(
    observed: np.ndarray, whitener: np.ndarray, dof: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each week's factor on the precision of Student-t errors, given those of them that were `observed`."""
    told, squares = np.isfinite(observed).any(axis=1), np.zeros(len(observed))
    expected = _errors_given(np.zeros(observed[told].shape), observed[told], whitener[told])
    white = whitener[told] @ (expected @ helmert(observed.shape[1]).T)[:, :, None]
    squares[told] = (white**2).sum(axis=(1, 2))
    return rng.chisquare(dof + np.isfinite(observed).sum(axis=1) - told) / (dof + squares)


class NextWeek:
    def __init__(self, graph: ShareGraph, rng: np.random.Generator) -> None:
        self.graph, self.rng, self.lay_out = graph, rng, graph.alignment.drawing(rng)

    @cached_property
    def _redraw(self) -> Callable[[Point], list[np.ndarray]]:
        return self.graph.function([self.graph.observed], self.rng)

    def _hand_written(self, point: Point, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        try:
            (values,) = self._redraw(point)
        except NotImplementedError:
            raise Refused("No forecasts: log_share cannot be drawn from. Give it a `random`.") from None
        if values.shape != self.graph.data.counted.shape:
            raise Refused("No forecasts: log_share does not hold log shares as (obs, slot).")
        if np.isfinite(seen).any():
            raise Refused(
                "No forecast through a recent stock-out: a hand-written log_share does not say what the other brands' "
                "errors tell of the absent one's. For Student-t errors, give `observe_shares` a `dof`."
            )
        return values[rows]

    def draw(self, point: Point, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """For `rows` of the graph, given their `seen` log shares, which are NaN where unknown."""
        if self.graph.is_hand_written:
            return self._hand_written(point, rows, seen)
        attraction, whitener, *dof = self.graph.attraction_and_whitener(point)
        attraction, whitener = attraction[rows], whitener[rows]
        observed = seen - attraction
        if dof:
            own = np.broadcast_to(dof[0], len(self.graph.data.counted))[rows]
            whitener = whitener * np.sqrt(_weights_given(observed, whitener, own, self.rng))[:, None, None]
        errors = draw_errors(whitener, self.rng)
        if (told := np.isfinite(observed).any(axis=1)).any():
            errors[told] = _errors_given(errors[told], observed[told], whitener[told])
        return attraction + errors


def lag_order(run: Run) -> int:
    return int(getattr(run.specification.options, "lags", 1))


def last_rows(panel: xr.Dataset) -> np.ndarray:
    """Each market's last row."""
    return np.searchsorted(panel["market_of"].values, np.arange(panel.sizes["market"]), side="right") - 1


def weeks_ahead(history: xr.Dataset, future: xr.Dataset) -> np.ndarray:
    """How long after its market's last week in `history` each row of `future` comes."""
    return future["period"].values - history["period"].values[last_rows(history)][future["market_of"].values]


def next_weeks(history: xr.Dataset, weeks: int) -> xr.Dataset:
    """Each market's next weeks, with the brands that have not left it."""
    future = history.isel(obs=np.repeat(last_rows(history), weeks))
    ahead, market = np.tile(np.arange(1, weeks + 1), history.sizes["market"]), future["market_of"].values
    future["share"] = ("obs", "slot"), np.where(still_on_market(history)[market], 1.0, np.nan)
    period, week = last_periods(history)[market] + ahead, [f"+{step}" for step in ahead]
    return future.assign_coords(period=("obs", period), week=("obs", week))


def _replays(
    history: xr.Dataset, market: np.ndarray, step: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Marketing as it was in a random stretch of each market's past with the `wanted` brands, wrapping round."""
    present, marketing, stretches = np.isfinite(history["share"].values), history["marketing"].values, []
    for rows, slots in zip(market_rows(history), wanted, strict=True):
        slots = slots & present[rows].any(axis=0)
        rows = rows[min(present[rows][:, slots].argmax(axis=0).max(initial=0), len(rows) - 1) :]
        # A brand that was out of stock keeps the marketing of its last week.
        filled = pd.DataFrame(marketing[rows].reshape(len(rows), -1)).ffill().bfill()
        stretches.append(filled.to_numpy().reshape(marketing[rows].shape))
    counts, joined = np.array([len(stretch) for stretch in stretches]), np.concatenate(stretches)
    while True:
        within = (rng.integers(counts)[market] + step) % counts[market]
        yield joined[(np.cumsum(counts) - counts)[market] + within]


def _weeks_to_simulate(history: xr.Dataset, future: xr.Dataset, wanted: np.ndarray, lags: int) -> xr.Dataset:
    """Every week to the end of `future`, from the first whose lags have all the `wanted` (market, slot) brands."""
    complete = np.isfinite(history["share"].values) | ~wanted[history["market_of"].values]
    ends = last_periods(future.drop_vars("dropped_at_end", errors="ignore"))
    rows, periods = list[int](), list[float]()
    for market, own in enumerate(market_rows(history)):
        if wanted[market].any():
            period = history["period"].values[own]
            known, first = set(period[complete[own].all(axis=1)]), period[-1] + 1
            earliest = max(first - _LONGEST_RECALL, period[0] + 1)
            while first > earliest and not known.issuperset(range(first - lags, first)):
                first -= 1
            periods += range(first, ends[market] + 1)
            rows += [own[-1]] * (len(periods) - len(rows))
    return history.isel(obs=rows).assign_coords(period=("obs", periods))


def _rows_in(panel: xr.Dataset, weeks: xr.Dataset) -> np.ndarray:
    keys = [pd.MultiIndex.from_arrays([p["market_of"].values, p["period"].values]) for p in (panel, weeks)]
    return keys[0].get_indexer(keys[1])


def require_week_labels(run: Run) -> None:
    """Weeks that no table names get labels from the clock, which must then be like the fitted ones."""
    panel, term = run.panel, reads_of(run).week_labels
    if term and not np.array_equal(
        week_labels(panel.attrs["clock"], panel["period"].values), panel["week"].values
    ):
        raise Refused(
            f"{term} reads the labels in `week`, and those of later weeks are unknown. Read `period` instead."
        )


def _labels(run: Run, history: xr.Dataset, future: xr.Dataset, weeks: xr.Dataset) -> np.ndarray:
    past, planned = _rows_in(history, weeks), _rows_in(future, weeks)
    labels = week_labels(history.attrs["clock"], weeks["period"].values).astype(object)
    named = (planned >= 0) & ~np.char.startswith(future["week"].values.astype(str), "+")[planned]
    labels[past >= 0] = history["week"].values[past[past >= 0]]
    labels[named] = future["week"].values[planned[named]]
    if not (named | (past >= 0)).all():
        require_week_labels(run)
    return labels.astype(str)


def simulate_paths(
    run: Run,
    history: xr.Dataset,
    future: xr.Dataset,
    draws: int,
    rng: np.random.Generator,
    replay: bool = False,
) -> np.ndarray:
    """Log shares (draw, obs, slot) of `future`, one path per posterior draw; -inf for absent brands.

    The paths run through holes. A missing week is simulated under replayed marketing. A brand that is out of
    stock carries on unseen at its mean marketing, with errors drawn given those of its rivals.
    """
    require_other_weeks(run)
    lags, on_sale = lag_order(run), np.isfinite(future["share"].values)
    wanted = np.zeros(history["brand_of"].shape, bool)
    np.logical_or.at(wanted, future["market_of"].values, on_sale)
    weeks = _weeks_to_simulate(history, future, wanted, lags)
    market, past, planned = weeks["market_of"].values, _rows_in(history, weeks), _rows_in(future, weeks)
    step = pd.Series(market).groupby(market).cumcount().to_numpy()
    seen, missing = np.log(take_rows(history["share"].values, past)), (past < 0) & (planned < 0)
    present = np.isfinite(seen) | np.isfinite(take_rows(future["share"].values, planned))
    present[missing] = wanted[market[missing]]
    marketing = np.fmax(
        take_rows(history["marketing"].values, past), take_rows(future["marketing"].values, planned)
    )
    replayed = missing | (replay & (planned >= 0))

    before = history.drop_isel(obs=past[past >= 0])
    start = before.sizes["obs"]
    markets, periods = (np.r_[before[k].values, weeks[k].values] for k in ("market_of", "period"))
    recent = earlier_rows(markets, periods, lags)[start:]
    marketing = np.concatenate([before["marketing"].values, marketing])
    log_share = np.concatenate([np.log(before["share"].values), seen])
    weeks = with_values(weeks, share=np.where(present, 1.0, np.nan), marketing=marketing[start:])
    weeks = with_lags(weeks.assign_coords(week=("obs", _labels(run, history, future, weeks))), lags)
    replays = _replays(history, market, step, wanted, rng)
    steps = [np.flatnonzero(step == k) for k in range(step.max() + 1)]
    asked, unfitted = start + _rows_in(weeks, future), np.full(len(step), -1)

    def graph_on(rows: np.ndarray, recent_marketing: np.ndarray, lagged: np.ndarray) -> NextWeek:
        panel = with_recent(weeks.isel(obs=rows), recent_marketing, lagged)
        return NextWeek(ShareGraph(run, panel, unfitted[rows]), rng)

    # What a graph read from the panel is fixed in it, so it is built again for each week of many paths at once.
    week = graph_on(np.arange(len(step)), take_rows(marketing, recent), take_rows(log_share, recent))
    rebuilt = reads_of(run).from_panel
    paths = []
    for points in batched(week.graph.as_saved(draws, repeat=True), _PATHS_AT_ONCE if rebuilt else 1):
        plans, shares = [], [log_share.copy() for _ in points]
        for _ in points:
            if replayed.any():
                marketing[start:][replayed] = np.where(present[:, :, None], next(replays), np.nan)[replayed]
            plans.append(take_rows(marketing, recent))
        point = {} if rebuilt else week.lay_out(points[0])
        for now in steps:
            lagged = [take_rows(own, recent) for own in shares]
            if rebuilt:
                of_now = (np.concatenate([own[now] for own in each]) for each in (plans, lagged))
                week = graph_on(np.tile(now, len(points)), *of_now)
            else:
                week.graph.data.set_recent(plans[0], lagged[0])
            for k, own in enumerate(shares):
                told = np.where(np.isfinite(lagged[k][now, 1:]).all(axis=1), seen[now], np.nan)
                if rebuilt:
                    noisy = week.draw(week.lay_out(dict(points[k])), k * len(now) + np.arange(len(now)), told)
                else:
                    noisy = week.draw(point, now, told)
                noisy -= np.logaddexp.reduce(np.where(present[now], noisy, -np.inf), axis=1, keepdims=True)
                noisy[~(present[now] | wanted[market[now]])] = np.nan
                own[start + now] = np.where(np.isfinite(seen[now]), seen[now], noisy)
        paths += [np.where(on_sale, own[asked], -np.inf) for own in shares]
    return np.array(paths)


def unbiased_and_naive(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the simulated shares, and the shares that the mean log shares imply."""
    return np.exp(paths).mean(axis=0), softmax(paths.mean(axis=0), axis=-1)


def forecast_table(future: xr.Dataset, paths: np.ndarray) -> pd.DataFrame:
    obs, slot = np.nonzero(np.isfinite(future["share"].values))
    brand = pd.Series(future["brand"].values[brand_index(future)[obs, slot]])
    unbiased, naive = unbiased_and_naive(paths)
    values = {"share": unbiased, **interval_of(np.exp(paths)), "naive": naive}
    labels = {
        "market": future["market"].values[future["market_of"].values[obs]],
        "week": future["week"].values[obs],
        "brand": brand.str.partition("/")[2] if future.sizes["market"] > 1 else brand,
    }
    return pd.DataFrame(labels | {name: value[obs, slot] for name, value in values.items()})
