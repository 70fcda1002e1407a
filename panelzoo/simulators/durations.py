"""Purchases simulated from the dynamic duration model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.data_loaders.purchases.loading import Purchases
from panelzoo.likelihoods.spells import Path, lengths_at

_ORIGIN = pd.Timestamp("2020-01-06")
MARKETING = ("price", "display", "feature")


def simulated_marketing(weeks: int, brands: int, rng: np.random.Generator) -> np.ndarray:
    """(week, brand, x): a drifting price with cuts, and the shares of stores with a display and a feature."""
    drift = 0.1 * np.sin(np.arange(weeks)[:, None] / rng.uniform(4, 9, brands) + rng.uniform(0, 6, brands))
    cut = (rng.random((weeks, brands)) < 0.2) * rng.uniform(0.1, 0.35, (weeks, brands))
    promoted = rng.random((weeks, brands, 2)) < np.where(cut > 0, 0.3, 0.08)[:, :, None]
    price = np.linspace(1.35, 1.15, brands) + drift - cut
    return np.dstack([price, promoted * rng.uniform(0.05, 0.35, (weeks, brands, 2))]).round(3)


def as_tables(purchases: pd.DataFrame, marketing: np.ndarray) -> Purchases:
    """From columns household, week and brand that count from zero."""
    purchases = purchases.sort_values(["household", "week"], ignore_index=True)
    purchases.insert(1, "date", (_ORIGIN + pd.to_timedelta(7 * purchases.pop("week"), "D")).dt.floor("s"))
    week, brand = np.indices(marketing.shape[:2]).reshape(2, -1)
    calendar = pd.DataFrame({"date": _ORIGIN + pd.to_timedelta(7 * week, "D"), "brand": brand})
    calendar[list(MARKETING)] = marketing[week, brand]
    for table in (purchases, calendar):
        table["brand"] = "brand" + (table["brand"] + 1).astype(str)
    return Purchases(purchases.assign(household="h" + (purchases["household"] + 1).astype(str)), calendar)


@dataclass(frozen=True)
class Households:
    """The parameters of each household. Effects are of the calendar's covariates, then of the purchase's."""

    level: np.ndarray
    first_shift: np.ndarray
    shape: np.ndarray
    first_shape: np.ndarray
    carryover: np.ndarray
    short_run: np.ndarray
    long_run: np.ndarray


def purchase_times(
    households: Households,
    mix: np.ndarray,
    period_ends: np.ndarray,
    own_mix: np.ndarray,
    start: np.ndarray,
    basket: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yields (who, week, basket) for the first purchases, the second ones, and so on.

    `mix` (kind, period, x) holds calendars, of which a household meets `own_mix`. Every round draws
    for all households, so that scenarios with the same seed share their randomness.
    """
    (kinds, periods, in_calendar), weeks = mix.shape, period_ends[-1]
    rows, ends = mix.reshape(kinds * periods, -1), np.tile(np.r_[period_ends[:-1], np.inf], kinds)
    who, lag, bought, before = np.arange(len(start)), None, basket(), None
    while len(who):
        yield who, start, bought[who]
        row = own_mix[who] * periods + np.searchsorted(period_ends, start, "right")
        if lag is None or before is None:
            offset = (households.level + households.first_shift)[who]
            effect, shape = households.long_run[who], households.first_shape[who]
        else:
            rho, effect, shape = households.carryover[who], households.short_run[who], households.shape[who]
            lagged_effect = (1 - rho[:, None]) * households.long_run[who] - effect
            offset = (1 - rho) * households.level[who] + rho * np.log(lag)
            offset += (np.c_[rows[row], before[who]] * lagged_effect).sum(axis=1)
        offset = offset + (bought[who] * effect[:, in_calendar:]).sum(axis=1)
        path = Path(ends, np.c_[start, np.zeros(len(who)), weeks - start], row)
        length = lengths_at(
            rng.exponential(size=len(bought))[who], offset, effect[:, :in_calendar], shape, rows, path
        )
        bought_again = (length < weeks - start) & (start + length < weeks)
        who, start, lag = who[bought_again], (start + length)[bought_again], length[bought_again]
        bought, before = basket(), bought


@dataclass(frozen=True)
class DurationSimulation:
    """The size of the thesis's catsup data, around the averages of its Table 6.4.

    How the segments differ is made up. Covariates are price, display, feature and volume.
    """

    households: int = 1435
    spells: int = 14489  # the calendar ends with the week in which this many are complete
    brands: int = 3
    segment_share: tuple[float, ...] = (0.487, 0.258, 0.209, 0.046)
    short_run: tuple[float, ...] = (1.115, -2.347, -1.652, 0.090)
    long_run: tuple[float, ...] = (-0.437, -1.615, -2.009, 0.065)
    long_run_trait: tuple[float, ...] = (0.006, -0.188)  # income and household_size
    first_shift: float = -0.018
    first_shape_ratio: float = 1.134
    # By segment. `responsiveness` multiplies the short- and long-run effects.
    log_median: tuple[float, ...] = (2.7, 1.7, 2.4, 0.9)  # at typical covariates
    shape: tuple[float, ...] = (1.7, 2.0, 3.2, 2.4)
    carryover: tuple[float, ...] = (0.0, 0.1, -0.1, 0.2)
    responsiveness: tuple[float, ...] = (1.3, 1.0, 0.4, 0.6)
    household_sd: tuple[float, ...] = (0.0, 0.0)  # of normal effects on the intercept and log shape


def simulate_durations(
    settings: DurationSimulation, rng: np.random.Generator
) -> tuple[Purchases, dict[str, Any]]:
    """Each household keeps to one brand, so that its brand weights are known without error."""
    count, share = settings.households, np.array(settings.segment_share)
    by_segment = (settings.log_median, settings.shape, settings.carryover, settings.responsiveness)
    log_median, shape, carryover, responsiveness = (np.array(values)[: len(share)] for values in by_segment)
    short_run = np.outer(responsiveness, settings.short_run)
    long_run = np.outer(responsiveness, settings.long_run)
    intercept = log_median - long_run @ [1.2, 0.02, 0.02, 1.1] - np.dot(settings.long_run_trait, [6.5, 3.5])

    segment = rng.choice(len(share), count, p=share / share.sum())
    brand = rng.integers(settings.brands, size=count)
    traits = np.c_[rng.integers(1, 13, count), rng.integers(1, 7, count)]
    deviation = rng.normal(size=(count, 2)) * settings.household_sd
    own_shape = shape[segment] * np.exp(deviation[:, 1])
    households = Households(
        level=intercept[segment] + traits @ settings.long_run_trait + deviation[:, 0],
        first_shift=np.full(count, settings.first_shift),
        shape=own_shape,
        first_shape=own_shape * settings.first_shape_ratio,
        carryover=carryover[segment],
        short_run=short_run[segment],
        long_run=long_run[segment],
    )
    most_weeks = 20 + int(4 * np.exp(log_median.max()) * settings.spells / count)
    marketing = simulated_marketing(most_weeks, settings.brands, rng)
    rounds = purchase_times(
        households,
        marketing.transpose(1, 0, 2),
        np.arange(1.0, len(marketing) + 1),
        brand,
        rng.uniform(0, 8, count),
        lambda: rng.choice([0.5, 1.0, 1.5, 3.0], (count, 1), p=[0.25, 0.5, 0.18, 0.07]),
        rng,
    )
    who, week, volume = map(np.concatenate, zip(*rounds, strict=True))
    weeks = max(int(np.sort(week)[: count + settings.spells][-1]) + 1, 2)
    table = pd.DataFrame({"household": who, "week": week, "brand": brand[who], "volume": volume[:, 0]})
    table[["income", "household_size"]] = traits[who]

    truth = {
        "short_run": short_run,
        "long_run": long_run,
        "long_run_trait": np.tile(settings.long_run_trait, (len(share), 1)),
        "carryover": carryover,
        "shape": shape,
        "first_shape": shape * settings.first_shape_ratio,
        "first_shift": np.full(len(share), settings.first_shift),
        "intercept": intercept,
    }
    one_segment = {name: own[0] for name, own in truth.items()}
    truth = truth | {"segment_share": share / share.sum()} if len(share) > 1 else one_segment
    if any(settings.household_sd):
        truth["household_sd"] = np.array(settings.household_sd)
    return as_tables(table[week < weeks], marketing[:weeks]), truth
