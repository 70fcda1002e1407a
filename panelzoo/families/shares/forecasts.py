"""Share forecasts by simulation (Fok, 2003, section 2.6), through the fitted model's own graph."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import helmert
from scipy.special import softmax

from panelzoo.data_loaders.shares.brand_traits import brand_index
from panelzoo.data_loaders.shares.history import earlier_rows, last_periods, take_rows, with_lags
from panelzoo.data_loaders.shares.presence import market_rows, still_on_market
from panelzoo.errors import InputError
from panelzoo.inference.graphs import Point, interpreted, spread_draws
from panelzoo.likelihoods.shares import draw_errors
from panelzoo.runs.run import Run

_LONGEST_RECALL = 8  # weeks; a brand that has been away for longer starts from its usual share then


class ShareGraph:
    """A fitted attraction model's graph on any panel with lags."""

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        self.run = run
        self.data, self.model = run.graph(panel)
        if "log_share" not in self.model.named_vars:
            raise InputError(f"{run.name}: scores and forecasts need the model to call `observe_shares`.")
        self.observed = self.model["log_share"]
        parameters = self.observed.owner.op.dist_params(self.observed.owner)
        self.attraction_and_whitener = interpreted(self.model.free_RVs, parameters[:2])

    def draws(self, count: int, repeat: bool = False) -> Iterator[Point]:
        return spread_draws(
            self.run.posterior, count, [variable.name for variable in self.model.free_RVs], repeat
        )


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
    return future.assign(
        share=(("obs", "slot"), np.where(still_on_market(history)[market], 1.0, np.nan))
    ).assign_coords(
        period=("obs", last_periods(history)[market] + ahead), week=("obs", [f"+{step}" for step in ahead])
    )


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
        yield joined[
            (np.cumsum(counts) - counts)[market] + (rng.integers(counts)[market] + step) % counts[market]
        ]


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


def _errors_given(errors: np.ndarray, observed: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Turn a draw of `errors` (obs, slot) into one given the `observed` errors, which are NaN where unknown."""
    unknown, loadings = np.isnan(observed), whitener @ helmert(errors.shape[1])
    precision = np.where(unknown[:, :, None], loadings.mT @ loadings, np.eye(errors.shape[1]))
    return errors + np.linalg.solve(precision, np.nan_to_num(observed - errors)[:, :, None])[:, :, 0]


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
    weeks = weeks.assign(
        share=(("obs", "slot"), np.where(present, 1.0, np.nan)),
        marketing=(("obs", "slot", "x"), marketing[start:]),
    )
    graph, replays = ShareGraph(run, with_lags(weeks, lags)), _replays(history, market, step, wanted, rng)
    paths, asked = [], start + _rows_in(weeks, future)
    for point in graph.draws(draws, repeat=True):
        if replayed.any():
            marketing[start:][replayed] = np.where(present[:, :, None], next(replays), np.nan)[replayed]
        recent_marketing = take_rows(marketing, recent)
        for now in (np.flatnonzero(step == k) for k in range(step.max() + 1)):
            lagged = take_rows(log_share, recent)
            graph.data.set_recent(recent_marketing, lagged)
            attraction, whitener = (values[now] for values in graph.attraction_and_whitener(point))
            errors = draw_errors(whitener, rng)
            if (past[now] >= 0).any():
                observed = np.where(np.isfinite(lagged[now, 1:]).all(axis=1), seen[now] - attraction, np.nan)
                told = np.isfinite(observed).any(axis=1)
                errors[told] = _errors_given(errors[told], observed[told], whitener[told])
            noisy = attraction + errors
            noisy -= np.logaddexp.reduce(np.where(present[now], noisy, -np.inf), axis=1, keepdims=True)
            noisy[~(present[now] | wanted[market[now]])] = np.nan
            log_share[start + now] = np.where(np.isfinite(seen[now]), seen[now], noisy)
        paths.append(np.where(on_sale, log_share[asked], -np.inf))
    return np.array(paths)


def unbiased_and_naive(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the simulated shares, and the shares that the mean log shares imply."""
    return np.exp(paths).mean(axis=0), softmax(paths.mean(axis=0), axis=-1)


def forecast_table(future: xr.Dataset, paths: np.ndarray) -> pd.DataFrame:
    obs, slot = np.nonzero(np.isfinite(future["share"].values))
    brand = pd.Series(future["brand"].values[brand_index(future)[obs, slot]])
    low, high = np.quantile(np.exp(paths), [0.025, 0.975], axis=0)
    unbiased, naive = unbiased_and_naive(paths)
    values = {"share": unbiased, "lower_95": low, "upper_95": high, "naive": naive}
    return pd.DataFrame(
        {
            "market": future["market"].values[future["market_of"].values[obs]],
            "week": future["week"].values[obs],
            "brand": brand.str.partition("/")[2] if future.sizes["market"] > 1 else brand,
            **{name: value[obs, slot] for name, value in values.items()},
        }
    )
