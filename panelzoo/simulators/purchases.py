"""Purchases and brands simulated from the purchase-timing models."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, softmax

from panelzoo.data_loaders.purchases.loading import Purchases
from panelzoo.simulators.durations import as_tables, simulated_marketing

Mix = Literal["choice-shares", "inclusive-value", "weighted-mix", "weighted-hazard", "latent-preference"]
Time = Literal["continuous", "discrete"]


@dataclass(frozen=True)
class PurchaseSimulation:
    """About the size of the thesis's catsup sample. It prints no estimates, so the values are made up."""

    mix: Mix = "latent-preference"
    time: Time = "continuous"
    households: int = 363
    weeks: int = 104
    intercept: tuple[float, ...] = (1.0, 0.3)  # the last brand is the base
    beta: tuple[float, ...] = (-3.0, 3.0, 2.0)  # price, display, feature
    state_dependence: float = 1.0
    short_run: tuple[float, ...] = (-1.5, 2.0, 1.5)
    inclusive_value: float = 0.5
    long_run_trait: float = 0.1  # household_size
    shape: float = 1.8
    log_median: float = 1.5
    timing_intercept: float | None = None  # at typical covariates; None is 0, or -4 in discrete time
    # The second of two segments adds these to the first brand's intercept and to the timing intercept.
    segment_share: tuple[float, ...] = ()
    segment_shift: tuple[float, ...] = (-2.0, 0.9)


def simulate_purchases(
    settings: PurchaseSimulation, rng: np.random.Generator
) -> tuple[Purchases, dict[str, Any]]:
    """Under choice-shares, the weights are the segment's logit shares at equal marketing, not a history's."""
    count, brands, discrete = settings.households, len(settings.intercept) + 1, settings.time == "discrete"
    marketing = simulated_marketing(settings.weeks, brands, rng)
    centred = marketing - marketing.mean(axis=(0, 1))
    segment = (
        rng.choice(2, count, p=settings.segment_share) if settings.segment_share else np.zeros(count, int)
    )
    intercept = np.array([settings.intercept] * 2)
    intercept[1, 0] += settings.segment_shift[0]
    preferences, size = np.pad(intercept, [(0, 0), (0, 1)])[segment], rng.integers(1, 7, count)
    typical = -4.0 * discrete if settings.timing_intercept is None else settings.timing_intercept
    levels = typical + settings.segment_shift[1] * segment + settings.long_run_trait * (size - 3.5)

    last_time, last_brand = rng.uniform(0, 4, count), rng.integers(brands, size=count)
    rows = [np.c_[np.arange(count), last_time, last_brand]]
    last_time = np.ceil(last_time) if discrete else last_time
    for week in range(settings.weeks):
        who = np.flatnonzero(last_time < week + 1)
        while len(who):
            utility = preferences[who] + centred[week] @ settings.beta
            utility += settings.state_dependence * np.eye(brands)[last_brand[who]]
            begin, end = np.maximum(week - last_time[who], 0), week + 1 - last_time[who]
            level = levels[who] + discrete * (settings.shape - 1) * np.log(end)
            by_brand = level[:, None] + centred[week] @ settings.short_run
            preference = softmax(utility, axis=1)
            brand = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
            value = logsumexp(utility, axis=1) - logsumexp(preferences[who], axis=1)
            link = expit if discrete else np.exp
            rate = {
                "choice-shares": link((softmax(preferences[who], axis=1) * by_brand).sum(axis=1)),
                "inclusive-value": link(level + settings.inclusive_value * value),
                "weighted-mix": link((preference * by_brand).sum(axis=1)),
                "weighted-hazard": (preference * link(by_brand)).sum(axis=1),
                "latent-preference": link(by_brand[np.arange(len(who)), brand]),
            }[settings.mix]
            if discrete:
                buys, moment = rng.random(len(who)) < rate, np.full(len(who), week + 1.0)
            else:
                median = np.exp(settings.log_median)
                reach = np.log1p((begin / median) ** settings.shape) + rng.exponential(size=len(who)) / rate
                length = median * np.expm1(np.minimum(reach, 500)) ** (1 / settings.shape)
                buys, moment = length < end, last_time[who] + length
            who = who[buys]
            last_time[who], last_brand[who] = moment[buys], brand[buys]
            rows.append(np.c_[who, last_time[who] - 0.5 * discrete, last_brand[who]])
            who = who[last_time[who] < week + 1]

    table = pd.DataFrame(np.vstack(rows), columns=["household", "week", "brand"])
    table = table.astype({"household": int, "brand": int})
    inclusive = settings.mix == "inclusive-value"
    truth: dict[str, Any] = {
        "intercept": intercept if settings.segment_share else intercept[0],
        "beta": settings.beta,
        "state_dependence": settings.state_dependence,
        "short_run": settings.inclusive_value * np.array(settings.beta) if inclusive else settings.short_run,
        "long_run_trait": [settings.long_run_trait],
        "shape": settings.shape,
    }
    truth |= {} if discrete else {"log_median": settings.log_median}
    truth |= {"segment_share": settings.segment_share} if settings.segment_share else {}
    return as_tables(table.assign(household_size=size[table["household"]]), marketing), truth
