"""Cells for the timing models. The households have been buying for a year when the panel begins."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bias.cell import Cell, Truth

_ORIGIN, _EARLIER_WEEKS = pd.Timestamp("2020-01-06"), 52
_BRANDS = np.array(["a", "b", "c"])
_SAMPLING = {"chains": 2, "draws": 300, "tune": 150, "same_day": "keep"}


def _prices(weeks: int, rng: np.random.Generator) -> np.ndarray:
    """(week, brand), from a year before the panel: a slow wander that the brands share, and one-week cuts."""
    wander = np.zeros(_EARLIER_WEEKS + weeks)
    for week in range(1, len(wander)):
        wander[week] = 0.8 * wander[week - 1] + rng.normal(0, 0.08)
    shape = len(wander), len(_BRANDS)
    return (
        np.array([1.3, 1.2, 1.1])
        + wander[:, None]
        - (rng.random(shape) < 0.25) * rng.uniform(0.2, 0.5, shape)
    )


def _tables(
    histories: list[list[tuple[float, int]]], prices: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    purchases = [
        (f"h{household}", _ORIGIN + pd.Timedelta(seconds=int(604_800 * time)), _BRANDS[brand])
        for household, history in enumerate(histories)
        for time, brand in history
    ]
    calendar = [
        (_ORIGIN + pd.Timedelta(weeks=week), brand, price)
        for week, shelf in enumerate(prices[_EARLIER_WEEKS:])
        for brand, price in zip(_BRANDS, shelf, strict=True)
    ]
    return (
        pd.DataFrame(purchases, columns=["household", "date", "brand"]),
        pd.DataFrame(calendar, columns=["date", "brand", "price"]),
    )


def _next_purchase(start: float, scores: np.ndarray, shape: float, rng: np.random.Generator) -> float:
    """When a log-logistic hazard with a score for each week ends the spell; infinite if it outlasts them."""
    week = np.arange(int(start), len(scores))
    early, late = (
        np.log1p((np.maximum(edge - start, 0) / np.exp(scores[week])) ** shape) for edge in (week, week + 1)
    )
    left = rng.exponential() - np.r_[0, np.cumsum(late - early)]
    if left[-1] > 0:
        return np.inf
    k = int((left[1:] <= 0).argmax())
    return float(start + np.exp(scores[week[k]]) * np.expm1(early[k] + left[k]) ** (1 / shape))


def spells(
    rng: np.random.Generator,
    short_run: float,
    long_run: float,
    carryover: float,
    spread: float,
    households: int = 300,
    weeks: int = 26,
) -> tuple[Any, Truth]:
    """Each household has its own shares of the brands. Its level of log weeks is skewed, with sd `spread`."""
    prices, histories = _prices(weeks, rng), list[list[tuple[float, int]]]()
    while len(histories) < households:
        shares = rng.dirichlet([0.8, 0.5, 0.3])
        mix, level = prices @ shares - 1.15, 1.5 + spread * (rng.gamma(4) - 4) / 2
        time, log_lag, history = rng.uniform(0, 4), level, []
        while time < len(prices):
            if time > _EARLIER_WEEKS:
                history.append((time - _EARLIER_WEEKS, int(rng.choice(len(shares), p=shares))))
            lagged = ((1 - carryover) * long_run - short_run) * mix[int(time)]
            scores = level + carryover * (log_lag - level) + short_run * mix + lagged
            before, time = time, _next_purchase(time, scores, 2.5, rng)
            log_lag = np.log(time - before)
        histories += [history] * bool(history)
    truth = {"short_run[price]": short_run, "long_run[price]": long_run, "carryover": carryover}
    return _tables(histories, prices), truth


def purchases(
    rng: np.random.Generator, state_dependence: float, taste_sd: float, households: int = 300, weeks: int = 16
) -> tuple[Any, Truth]:
    """In each week a household prefers a brand by a logit, and buys it with a chance that its price moves."""
    prices, beta, short_run = _prices(weeks, rng), -3.0, -1.5
    count = 2 * households  # some never buy within the panel
    tastes = np.array([0.5, 0.0, -0.3]) + taste_sd * rng.normal(size=(count, len(_BRANDS)))
    last, histories = (
        rng.integers(len(_BRANDS), size=count),
        [list[tuple[float, int]]() for _ in range(count)],
    )
    for week, shelf in enumerate(prices):
        utility = tastes + beta * shelf + state_dependence * np.eye(len(_BRANDS))[last]
        preferred = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
        buys = -1.0 + short_run * (shelf[preferred] - 1.1) + rng.logistic(size=count) > 0
        last = np.where(buys, preferred, last)
        for household in np.flatnonzero(buys & (week >= _EARLIER_WEEKS)):
            histories[household].append((week - _EARLIER_WEEKS + 0.5, int(last[household])))
    truth = {"state_dependence": state_dependence, "beta[price]": beta, "short_run[price]": short_run}
    return _tables([history for history in histories if history][:households], prices), truth


def _over_segments(run: Any) -> dict[str, np.ndarray]:
    """The paper's settings have segments, and the defaults none."""
    posterior = run.posterior.sel(x="price")
    if "segment_share" not in posterior:
        return {}
    return {
        label: (posterior[label.partition("[")[0]] * posterior["segment_share"]).sum("segment").values.ravel()
        for label in ("short_run[price]", "long_run[price]", "carryover")
    }


CELLS = [
    Cell(
        "duration",
        "300 households of about 5 purchases; skewed levels; price has no long-run effect",
        "duration",
        partial(spells, short_run=1.0, long_run=0.0, carryover=0.0, spread=0.4),
        _SAMPLING,
        _over_segments,
    ),
    Cell(
        "purchase-timing",
        "300 households of about 4 purchases; tastes differ; no state dependence",
        "purchase-timing",
        partial(purchases, state_dependence=0.0, taste_sd=1.0),
        _SAMPLING | {"time": "discrete", "duration_dependence": True},
    ),
]
