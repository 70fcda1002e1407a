"""What a price search needs to know of a market."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, unknown

_STEP = 1e-4  # of a price


def number(value: Any, what: str) -> float:
    try:
        if np.isfinite(value := float(value)):
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a finite number, not {value!r}.")


def price_among(columns: list[str], name: str) -> str:
    """The column, whatever its capitals."""
    if (
        name in columns
        or (name := next((own for own in columns if plain_name(own) == plain_name(name)), name)) in columns
    ):
        return name
    raise InputError(f"{unknown('price covariate', name, columns)} Name it with price=NAME, or --price NAME.")


class Demand(ABC):
    """Expected shares when each of `brands` has one price. Every call uses the same posterior draws."""

    price: str  # the column
    brands: list[str]  # those that are on sale and have a price
    today: np.ndarray  # their prices
    seen: list[np.ndarray]  # each one's prices in the fitted data
    is_closed: bool  # whether everyone must buy one of them
    is_smooth: bool  # whether the shares are known not to jump
    has_utilities: bool  # whether the area under its curves is a consumer surplus
    notes: list[str]
    changes: tuple[str, ...] = ()  # the conditions that make it differ from the market in the data
    remedy: str  # for demand that does not fall with the price
    cell: str  # what `cells` has a value for, in the plural

    def __init__(self) -> None:
        self._known: dict[bytes, np.ndarray] = {}
        self.dropped: list[
            str
        ] = []  # brands that the question took off the shelf; settings may still name them

    @abstractmethod
    def cells(self, prices: np.ndarray) -> Iterable[np.ndarray]:
        """For each draw, the shares (cell, brand) on the occasions or weeks that make up the market."""

    @abstractmethod
    def _shares(self, prices: np.ndarray) -> np.ndarray: ...

    def captive(self, brands: np.ndarray) -> float:
        """The part of the market that has nothing to choose but these brands."""
        return float(self.is_closed and len(brands) == len(self.brands))

    def shares(self, prices: np.ndarray) -> np.ndarray:
        """(draw, brand)."""
        if (key := prices.tobytes()) not in self._known:
            self._known[key] = self._shares(prices)
        return self._known[key]

    def slopes(self, prices: np.ndarray, changed: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(draw, brand, changed brand): the change in a share per unit of a price."""
        steps = np.diag(_STEP * prices)[changed]
        rises = [
            (self.shares(prices + step) - self.shares(prices - step)) / (2 * step.sum()) for step in steps
        ]
        return np.stack(rises, axis=2)

    def position(self, brand: object, argument: str) -> int:
        for label in (str(brand), plain_id(brand)):
            if label in self.brands:
                return self.brands.index(label)
        raise unknown(f"brand in {argument}", brand, self.brands)

    def by_brand(self, values: Mapping[Any, float] | None, argument: str) -> np.ndarray:
        """NaN for the brands that are not named."""
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"{argument} takes a number for each brand, as in {{{self.brands[0]!r}: 1.5}}.")
        result = np.full(len(self.brands), np.nan)
        for brand, value in () if values is None else values.items():
            if str(brand) not in self.dropped:
                result[self.position(brand, argument)] = number(value, f"The value for {brand} in {argument}")
        return result

    def start_from(self, prices: Mapping[Any, float] | None) -> None:
        """These become today's prices."""
        given = self.by_brand(prices, "prices")
        self.today = np.where(np.isnan(given), self.today, given)
        for brand, price in zip(self.brands, self.today, strict=True):
            if not price > 0:
                raise InputError(
                    f"Today's {self.price} of {brand} is {price:g}, and a price must be positive. If the column is in "
                    "logs or centred, fit again with the price itself (and --log). Otherwise give `prices`."
                )
