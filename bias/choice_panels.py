"""Simulated households that were shopping long before the panel began. Shares no code with the models."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

BRANDS = np.array(["a", "b", "c"])
_EARLIER_TRIPS = 40


@dataclass(frozen=True)
class Shoppers:
    """Brand c is the base. Taste spreads are those of each brand against it."""

    households: int
    trips: tuple[int, int]  # the fewest and the most in the panel
    habit: float
    errors: Literal["logit", "probit"] = "logit"
    tastes: Literal["normal", "skewed"] = "normal"
    intercept: tuple[float, float] = (0.5, -0.5)
    taste_sd: float = 2.0
    price: float = -2.0
    price_sd: float = 0.0
    responsive: float = 1.0  # the share of trips on which price counts
    no_purchase: float | None = None  # its utility against brand c, for the average household
    off_shelf: float = 0.0  # the chance that a brand is missing on a trip
    regional: float = 1.0  # the share of households whose shop stocks brand a
    members: int = 1
    member_sd: float = 0.0
    member_habit: float = 0.0

    def _tastes(self, rng: np.random.Generator) -> np.ndarray:
        """(household, member, brand)."""
        shape = (self.households, 1, 3)
        standard = (
            rng.normal(size=shape) if self.tastes == "normal" else (rng.gamma(2, size=shape) - 2) / 2**0.5
        )
        own = self.member_sd * rng.normal(size=(self.households, self.members, 3))
        return np.r_[self.intercept, 0] + (self.taste_sd * standard + own) / 2**0.5

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        count, everyone = self.households, np.arange(self.households)
        taste, slope = self._tastes(rng), rng.normal(self.price, self.price_sd, (count, 1))
        lengths = rng.permutation(
            np.linspace(self.trips[0], self.trips[1] + 1, count, endpoint=False).astype(int)
        )
        eagerness = rng.normal(size=count)
        last, own_last, trips = np.full(count, -1), np.full((count, self.members), -1), []
        for trip in range(-_EARLIER_TRIPS, self.trips[1]):
            member, price = rng.integers(self.members, size=count), 2 + 0.3 * rng.normal(size=(count, 3))
            on_shelf = rng.random((count, 3)) >= self.off_shelf
            on_shelf[:, 0] &= everyone < self.regional * count
            on_shelf[~on_shelf.any(axis=1), 1:] = True
            utility = taste[everyone, member] + slope * (price - 2) * (
                rng.random((count, 1)) < self.responsive
            )
            utility += self.habit * (last[:, None] == np.arange(3))
            utility += self.member_habit * (own_last[everyone, member, None] == np.arange(3))
            nothing = np.full(count, -np.inf) if self.no_purchase is None else self.no_purchase - eagerness
            utility = np.c_[np.where(on_shelf, utility, -np.inf), nothing]
            noise = (rng.gumbel if self.errors == "logit" else rng.normal)(size=utility.shape)
            choice = (utility + noise).argmax(axis=1)
            bought = choice < 3
            last[bought] = own_last[everyone[bought], member[bought]] = choice[bought]
            household, brand = np.nonzero(on_shelf & (trip >= 0) & (trip < lengths[:, None]))
            columns = {"household": household, "occasion": trip, "brand": BRANDS[brand]}
            columns |= {"chosen": 1 * (choice[household] == brand), "price": price[household, brand]}
            trips.append(pd.DataFrame(columns | ({"member": member[household]} if self.members > 1 else {})))
        return pd.concat(trips[_EARLIER_TRIPS:], ignore_index=True)
