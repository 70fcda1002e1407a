"""Choices simulated from the learning model, period by period."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class LearningSimulation:
    """The size, prices and Table 4 of the paper, whose standard deviations serve as spreads over households.

    The last brand, `other`, is the composite. Its price cells are empty.
    """

    households: int = 69
    weeks: int = 51
    prices: tuple[float, ...] = (19.11, 24.89, 22.80, 22.01)
    price_sd: tuple[float, ...] = (2.22, 1.36, 0.90, 1.24)
    beta: tuple[float, ...] = (-0.185, 0.312, 0.208)  # log price, the trend, and elapsed time (minus alpha)
    beta_sd: tuple[float, ...] = (0.117, 0.288, 0.084)
    carryover: tuple[float, ...] = (0.127, 0.490, 0.367, 0.217, -0.073)
    carryover_sd: tuple[float, ...] = (0.050, 0.098, 0.086, 0.076, 0.078)
    initial: float = -1.0
    initial_sd: float = 0.5
    valuation_share: float = 0.55  # of each utility's unit error variance; 1 leaves no utility error
    updating: Literal["purchase", "always"] = "purchase"


def simulate_learning(
    settings: LearningSimulation, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    count, weeks, priced = settings.households, settings.weeks, len(settings.prices)
    size, share = priced + 1, settings.valuation_share
    beta = rng.normal(settings.beta, settings.beta_sd, (count, 3))
    carry = rng.normal(settings.carryover[:size], settings.carryover_sd[:size], (count, size))
    carry = carry.clip(-0.99, 0.99)
    price = rng.normal(settings.prices, settings.price_sd[:priced], (weeks, priced)).clip(0.01).round(2)
    valuation, elapsed = rng.normal(settings.initial, settings.initial_sd, (count, size)), np.ones((count, 1))
    chosen = np.zeros((count, weeks, size), int)
    for week in range(weeks):
        marketing = np.c_[beta[:, :1] * np.log(price[week]), beta[:, 1] * np.log(week + 1)]
        mean = carry * valuation + marketing + beta[:, 2:] * elapsed
        v, unrelated, w = (
            rng.normal(size=(3, count, size)) * np.sqrt([share, share, 1 - share])[:, None, None]
        )
        utility = mean + v + w
        top = utility.max(axis=1, keepdims=True)
        chosen[:, week] = (utility == top) & (top > 0)
        valuation = mean + np.where((top > 0) | (settings.updating == "always"), v, unrelated)
        elapsed = np.where(top > 0, 1, elapsed + 1)

    household, week_of_row, brand = np.indices(chosen.shape).reshape(3, -1)
    table = pd.DataFrame(
        {
            "household": np.strings.add("h", (household + 1).astype(str)),
            "occasion": week_of_row + 1,
            "brand": np.array([*(f"brand{j}" for j in range(1, size)), "other"])[brand],
            "chosen": chosen.ravel(),
            "price": np.pad(price, [(0, 0), (0, 1)], constant_values=np.nan)[week_of_row, brand],
        }
    )
    return table, {"beta": settings.beta, "beta_sd": settings.beta_sd, "carryover": settings.carryover[:size]}
