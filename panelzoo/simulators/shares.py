"""Simulated market shares, in plain NumPy and in distributed-lag form, so that recovery tests the graphs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from panelzoo.errors import InputError
from panelzoo.simulators.scanner_panels import Simulated

INSTRUMENTS = ("price", "coupon", "feature")
_THESIS_BRANDS = (4, 4, 4, 4, 4, 4, 2, 2, 4, 4, 3, 3, 4, 4)
# Table 4.1 of Fok (2003). Rows: intercept, coupon and feature intensity, relative price, concentration, leader.
_SHORT_RUN = [
    [-5.952, 0.918, 0.173],
    [-3.210, -0.045, 0.054],
    [-3.138, -0.090, -0.069],
    [-0.222, -0.027, 0.004],
    [-5.242, 0.372, -0.062],
    [1.030, -0.004, -0.074],
]
_LONG_RUN = [
    [-3.241, 1.185, 0.472],
    [-2.632, -0.062, 0.257],
    [-0.756, -0.435, -0.194],
    [-0.215, -0.032, 0.005],
    [-2.462, 0.384, 0.051],
    [0.813, -0.127, -0.087],
]


def _marketing(weeks: int, brands: int, rng: np.random.Generator) -> np.ndarray:
    """(week, brand, x): log price, which is persistent and cut when featured, coupon and feature."""
    promoted = rng.random((weeks, brands, 2)) < rng.uniform(0.1, 0.5, (brands, 2))
    price = rng.normal(0, 0.06, (weeks, brands))
    for week in range(1, weeks):
        price[week] += 0.6 * price[week - 1]
    return np.dstack([price + rng.normal(0.5, 0.2, brands) - 0.08 * promoted[:, :, 1], promoted])


def _log_shares(
    level: np.ndarray, marketing: np.ndarray, now: Any, lagged: Any, carryover: float, errors: np.ndarray
) -> np.ndarray:
    """Log shares that settle at `level` when marketing is at its mean."""
    centred = marketing - marketing.mean(axis=0)
    push = (centred * now).sum(axis=2) + (np.roll(centred, 1, axis=0) * lagged).sum(axis=2) + errors
    log_share = np.tile(level, (len(marketing) + 1, 1))
    for week in range(len(marketing)):
        log_share[week + 1] = log_softmax((1 - carryover) * level + carryover * log_share[week] + push[week])
    return log_share[1:]


def _table(log_share: np.ndarray, marketing: np.ndarray, **labels: str) -> pd.DataFrame:
    weeks, brands, instruments = marketing.shape
    values = dict(zip(INSTRUMENTS, marketing.reshape(-1, instruments).T, strict=False))
    table = pd.DataFrame(
        {
            **labels,
            "week": np.repeat(np.arange(1, weeks + 1), brands),
            "brand": np.tile([f"brand{j + 1}" for j in range(brands)], weeks),
            "share": np.exp(log_share).ravel(),
            **values | {"price": np.exp(values["price"])},
        }
    )
    return table[table["share"] > 0].reset_index(drop=True)


@dataclass(frozen=True)
class MarketsSimulation:
    """The size and Table 4.1 values of the thesis. It does not print the spreads, which are only plausible."""

    markets: int = 14
    weeks: int = 123
    short_run_sd: tuple[float, float, float] = (1.0, 0.15, 0.1)
    long_run_sd: tuple[float, float, float] = (0.7, 0.2, 0.15)
    error_sd: float = 0.2


def simulate_markets(settings: MarketsSimulation, rng: np.random.Generator) -> Simulated:
    tables, short_run, long_run = [], [], []
    carryover = rng.uniform(0.1, 0.7, settings.markets)
    for market, rho in enumerate(carryover):
        brands = _THESIS_BRANDS[market % len(_THESIS_BRANDS)]
        marketing = _marketing(settings.weeks, brands, rng)
        level = log_softmax(-np.cumsum(rng.uniform(0.3, 0.8, brands)))
        price, concentration = np.exp(marketing[:, :, 0]).mean(axis=0), np.full(brands, np.exp(level) @ level)
        intensity, is_leader = marketing[:, :, 1:].mean(axis=0), level == level.max()
        traits = np.c_[np.ones(brands), intensity, price / price.max(), concentration, is_leader]
        alpha = rng.normal(traits @ _SHORT_RUN, settings.short_run_sd)
        gamma = rng.normal(traits @ _LONG_RUN, settings.long_run_sd)
        errors = rng.normal(size=(settings.weeks, brands)) * settings.error_sd * rng.uniform(0.7, 1.3, brands)
        log_share = _log_shares(level, marketing, alpha, (1 - rho) * gamma - alpha, rho, errors)
        tables.append(_table(log_share, marketing, market=f"market{market + 1}"))
        short_run.append(alpha)
        long_run.append(gamma)
    return pd.concat(tables, ignore_index=True), {
        "short_run": np.vstack(short_run),
        "long_run": np.vstack(long_run),
        "carryover": carryover,
        "short_run_trait_effect": _SHORT_RUN,
        "long_run_trait_effect": _LONG_RUN,
        "short_run_sd": settings.short_run_sd,
        "long_run_sd": settings.long_run_sd,
    }


@dataclass(frozen=True)
class MarketSimulation:
    """Common dynamics and independent errors. Price effects differ by brand (RC), the promotions' do not (RE)."""

    weeks: int = 123
    price: tuple[float, ...] = (-1.5, -3.5, -2.5, -4.0)
    lagged_price: float = 1.0
    promotions: tuple[float, ...] = (0.4, 0.2)
    carryover: float = 0.5
    error_sd: float = 0.15


def simulate_market(settings: MarketSimulation, rng: np.random.Generator) -> Simulated:
    brands = len(settings.price)
    now = np.c_[settings.price, np.tile(settings.promotions, (brands, 1))]
    lagged = np.eye(now.shape[1])[0] * settings.lagged_price
    marketing = _marketing(settings.weeks, brands, rng)[:, :, : now.shape[1]]
    errors = rng.normal(0, settings.error_sd, (settings.weeks, brands))
    level, rho = log_softmax(-0.3 * np.arange(brands)), settings.carryover
    table = _table(_log_shares(level, marketing, now, lagged, rho, errors), marketing)
    return table, {"short_run": now, "long_run": (now + lagged) / (1 - rho), "carryover": rho}


@dataclass(frozen=True)
class EntrySimulation:
    """The design of Table 3.1 of the thesis, with simulated prices. The last brand enters."""

    brands: int = 5
    weeks_before: int = 37
    weeks_after: int = 96
    price_shift_sd: float = 0.0
    variance_ratio: float = 1.0
    error_sd: float = 1.0


def simulate_entry(settings: EntrySimulation, rng: np.random.Generator) -> Simulated:
    if settings.brands < 3:
        raise InputError("An entry needs two incumbents, so at least 3 brands.")
    weeks, brands = settings.weeks_before + settings.weeks_after, settings.brands
    after = (np.arange(weeks) >= settings.weeks_before)[:, None]
    marketing = _marketing(weeks, brands, rng)[:, :, :1]
    intercept, before = rng.normal(size=(2, brands))
    later = before + np.r_[rng.normal(0, settings.price_shift_sd, brands - 1), 0.0]
    errors = rng.normal(0, settings.error_sd, (weeks, brands)) * np.sqrt(settings.variance_ratio) ** after
    attraction = intercept + np.where(after, later, before) * marketing[:, :, 0] + errors
    attraction[: settings.weeks_before, -1] = -np.inf
    table = _table(log_softmax(attraction, axis=1), marketing)
    return table, {"short_run": before[:, None], "short_run_after": later[:, None]}
