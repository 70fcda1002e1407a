"""Share forecasts by simulation (Fok, 2003, section 2.6), through the fitted model's own graph."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_softmax, softmax

from panelzoo.data_loaders.brand_traits import brand_index
from panelzoo.data_loaders.share_history import earlier_rows, take_rows, with_lags
from panelzoo.errors import InputError
from panelzoo.inference.graphs import Point, interpreted, spread_draws
from panelzoo.models.likelihoods.shares import draw_errors

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


class ShareGraph:
    """A fitted attraction model's graph on any panel with lags."""

    def __init__(self, run: "Run", panel: xr.Dataset) -> None:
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


def lag_order(run: "Run") -> int:
    return int(getattr(run.specification.options, "lags", 1))


def last_rows(panel: xr.Dataset) -> np.ndarray:
    """Each market's last row."""
    return np.searchsorted(panel["market_of"].values, np.arange(panel.sizes["market"]), side="right") - 1


def weeks_ahead(history: xr.Dataset, future: xr.Dataset) -> np.ndarray:
    """1, 2, ... for the rows of `future` that follow `history` without a gap, and 0 for the others."""
    market = future["market_of"].values
    ahead = future["period"].values - history["period"].values[last_rows(history)][market]
    return np.where(ahead == pd.Series(market).groupby(market).cumcount().to_numpy() + 1, ahead, 0)


def next_weeks(history: xr.Dataset, weeks: int) -> xr.Dataset:
    """Each market's next weeks, with the brands of its last one."""
    future = history.isel(obs=np.repeat(last_rows(history), weeks))
    ahead = np.tile(np.arange(1, weeks + 1), history.sizes["market"])
    return future.assign_coords(period=future["period"] + ahead, week=("obs", [f"+{step}" for step in ahead]))


def _replays(
    history: xr.Dataset, future: xr.Dataset, ahead: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Marketing as it was in a random stretch of each market's past with the same brands, wrapping round."""
    market, present = history["market_of"].values, np.isfinite(history["share"].values)
    rows = np.flatnonzero((present >= present[last_rows(history)][market]).all(axis=1))
    counts, own = np.bincount(market[rows]), future["market_of"].values
    while True:
        position = (rng.integers(counts)[own] + ahead) % counts[own]
        replayed = history["marketing"].values[rows[(np.cumsum(counts) - counts)[own] + position]]
        yield np.where(np.isfinite(future["marketing"].values), replayed, np.nan)


def simulate_paths(
    run: "Run",
    history: xr.Dataset,
    future: xr.Dataset,
    draws: int,
    rng: np.random.Generator,
    replay: bool = False,
) -> np.ndarray:
    """Log shares (draw, obs, slot) of `future`, one path per posterior draw; -inf for absent brands."""
    ahead, lags = weeks_ahead(history, future), lag_order(run)
    if not ahead.all():
        row = int(np.argmin(ahead))
        raise InputError(
            f"{future.attrs['source']}, column 'week': week {future['week'].values[row]} of market "
            f"{future['market'].values[future['market_of'].values[row]]!r} does not follow the run's "
            "data without a gap."
        )
    graph, present = ShareGraph(run, with_lags(future, lags)), np.isfinite(future["share"].values)
    market, period = (np.r_[history[name].values, future[name].values] for name in ("market_of", "period"))
    start = history.sizes["obs"]
    recent = earlier_rows(market, period, lags)[start:]
    marketing = np.concatenate([history["marketing"].values, future["marketing"].values])
    log_share = np.log(np.concatenate([history["share"].values, future["share"].values]))
    replays, paths = _replays(history, future, ahead, rng), []
    for point in graph.draws(draws, repeat=True):
        if replay:
            marketing[start:] = next(replays)
        recent_marketing = take_rows(marketing, recent)
        for step in range(1, ahead.max() + 1):
            graph.data.set_recent(recent_marketing, take_rows(log_share, recent))
            attraction, whitener = graph.attraction_and_whitener(point)
            now = np.flatnonzero(ahead == step)
            noisy = np.where(present[now], attraction[now] + draw_errors(whitener[now], rng), -np.inf)
            log_share[start + now] = np.where(present[now], log_softmax(noisy, axis=1), np.nan)
        paths.append(np.where(present, log_share[start:], -np.inf))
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
