"""A market's demand, and the prices at which no owner gains by a change. With one owner, they are its best prices."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize, root

from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, Refused, listing, unknown

_SLOPE_STEP = 1e-4  # of a price
CEILING = 10  # times a brand's highest known price: where the search ends without an upper bound
_FAR = 100  # times that price: where the revenue must have stopped rising
_MOST_RISING = 0.001  # of the cells
_STEP, _NUDGE = 2e-3, 1e-4  # in log prices
_MOST_MARGINAL_PROFIT = 1e-5  # that the first-order conditions allow, as a part of the brand's share
_MOST_ROUNDS, _MOST_RESTARTS, _GRID = 25, 4, 12
_NEARBY = np.array([-0.15, -0.04, 0.04, 0.15])
_WORTHWHILE, _HIDDEN = 1e-4, 0.01  # of an owner's profit


def number(value: Any, what: str) -> float:
    try:
        if np.isfinite(value := float(value)):
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a finite number, not {value!r}.")


def price_among(columns: list[str], name: str) -> str:
    """The column, whatever its capitals."""
    for column in sorted(columns, key=lambda own: own != name):
        if plain_name(column) == plain_name(name):
            return column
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
        self.dropped: list[str] = []  # brands taken off the shelf, which settings may still name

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
        steps = np.diag(_SLOPE_STEP * prices)[changed]
        rises = [
            (self.shares(prices + step) - self.shares(prices - step)) / (2 * step.sum()) for step in steps
        ]
        return np.stack(rises, axis=2)

    def named(self, brands: Any, most: int = 5) -> str:
        """The brands at these positions, or under this mask."""
        return listing(np.array(self.brands)[brands], most)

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


@dataclass(frozen=True)
class Game:
    demand: Demand
    costs: np.ndarray
    portfolios: list[np.ndarray]  # each owner's brands. Those in none keep today's price.
    lower: np.ndarray  # NaN without a bound
    upper: np.ndarray

    @property
    def _highest(self) -> np.ndarray:
        known = [np.array([own.max() for own in self.demand.seen]), self.demand.today, self.costs, self.lower]
        return np.nanmax(known, axis=0)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        upper = np.where(np.isnan(self.upper), CEILING * self._highest, self.upper)
        return np.fmax(self.lower, 1e-3 * np.minimum(upper, self.demand.today)), upper

    @property
    def _free(self) -> np.ndarray:
        return np.concatenate(self.portfolios)

    def profit(self, prices: np.ndarray, brands: np.ndarray) -> float:
        return float(self.demand.shares(prices).mean(axis=0)[brands] @ (prices - self.costs)[brands])

    def _rising(self, brands: np.ndarray) -> float:
        """The share of the cells whose revenue from these brands still rises with their prices, far beyond the data."""
        revenues = []
        for factor in (_FAR, 2 * _FAR):
            prices = self.demand.today.copy()
            prices[brands] = factor * self._highest[brands]
            revenues.append(np.array([own[:, brands] @ prices[brands] for own in self.demand.cells(prices)]))
        return float((revenues[1] > np.maximum(revenues[0], 1e-200)).mean())

    def require_a_maximum(self) -> list[str]:
        """Refuses profits that grow without limit. Returns a warning where only a trace of the market lets them."""
        demand, notes = self.demand, []
        bound = "give upper `bounds`, or bounds='data' to stay within the prices seen"
        for brands in self.portfolios:
            if not len(free := brands[np.isnan(self.upper[brands])]):
                continue
            if (captive := demand.captive(free)) > _MOST_RISING:
                outside = "Fit with --outside-good and the trips without a purchase, leave"
                remedy = outside if demand.has_utilities else "Leave"
                where = f" that is on the shelf on {captive:.1%} of the occasions," * (captive < 1)
                raise Refused(
                    f"Profit has no maximum: one owner has every brand{where} and there is no outside good, so "
                    f"raising all its prices loses no sale{' there' * bool(where)}. "
                    f"{remedy} a brand to a rival, or {bound}."
                )
            groups = [free, *free[:, None]] if len(free) > 1 else [free]
            share, group = max(((self._rising(own), own) for own in groups), key=lambda pair: pair[0])
            reason = (
                f"in {100 * share:.2g}% of the {demand.cell}, revenue from {demand.named(group)} keeps rising with "
                f"the {demand.price}, however high"
            ).replace("1e+02%", "100%")
            if share > _MOST_RISING:
                raise Refused(f"Profit has no maximum: {reason}. {demand.remedy}, or {bound}.")
            if share:
                notes.append(
                    f"WARNING: {reason}. So this price is the best only up to {CEILING} times the highest one seen."
                )
        return notes

    def _marginal_profits(self, prices: np.ndarray, brands: np.ndarray) -> np.ndarray:
        """How the owner's profit changes with each price. Divided by the brand's share, so small brands count alike."""
        rises = self.demand.slopes(prices, brands).mean(axis=0) * (prices - self.costs)[:, None]
        owned = {j: own for own in self.portfolios for j in own}
        effects = np.array([rises[owned[j], k].sum() for k, j in enumerate(brands)])
        shares = self.demand.shares(prices).mean(axis=0)[brands]
        # A brand that sells nothing can only gain by a lower price.
        return 1 + np.divide(effects, shares, out=np.full(len(brands), -2.0), where=shares > 0)

    def _moved(self, prices: np.ndarray, brands: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """With these brands' prices multiplied by exp(`logs`), as far as their limits allow."""
        moved, (lower, upper) = prices.copy(), self.limits
        moved[brands] = np.clip(prices[brands] * np.exp(np.minimum(logs, 50)), lower[brands], upper[brands])
        return moved

    def _room(self, prices: np.ndarray, brands: np.ndarray) -> np.ndarray:
        """(down or up, brand): how far the log prices may move."""
        return np.log(np.array(self.limits)[:, brands] / prices[brands])

    def _is_on_a_peak(self, prices: np.ndarray, brand: int) -> bool:
        """The first-order condition at a kink or a jump: profit falls on either side."""
        own = next(own for own in self.portfolios if brand in own)
        nudged = (self._moved(prices, np.array([brand]), np.array([way])) for way in (-_NUDGE, _NUDGE))
        return max(self.profit(moved, own) for moved in nudged) <= self.profit(prices, own)

    def _unsettled(self, prices: np.ndarray) -> np.ndarray:
        """The brands that fail their first-order condition, which a bound meets if profit rises towards it."""
        free = self._free
        gains = np.clip(self._marginal_profits(prices, free), *self._room(prices, free))
        failing = free[~(abs(gains) <= _MOST_MARGINAL_PROFIT)]
        return np.array(
            [j for j in failing if self.demand.is_smooth or not self._is_on_a_peak(prices, j)], int
        )

    def _root_near(self, prices: np.ndarray) -> np.ndarray:
        """Of all the conditions at once. A price stops at its bound, and the excess stands for the multiplier."""
        free = self._free
        room = self._room(prices, free)

        # The unknowns start at one, since the solver's steps are relative to them.
        def conditions(unknowns: np.ndarray) -> np.ndarray:
            logs = unknowns - 1
            return self._marginal_profits(self._moved(prices, free, logs), free) - logs + np.clip(logs, *room)

        found = root(conditions, np.ones(len(free)), options={"eps": 1e-10, "factor": 1.0})
        return self._moved(prices, free, found.x - 1)

    def _best_reply(self, prices: np.ndarray, brands: np.ndarray) -> np.ndarray:
        """One owner's nearest peak. A search without slopes can end on the edge of a jump."""
        scale = float(self.demand.shares(prices).mean(axis=0)[brands] @ prices[brands]) or 1.0
        start = np.zeros(len(brands))
        simplex = {"initial_simplex": np.vstack([start, 0.02 * np.eye(len(brands))]), "xatol": _NUDGE / 100}
        found = minimize(
            lambda logs: -self.profit(self._moved(prices, brands, logs), brands) / scale,
            start,
            method="L-BFGS-B" if self.demand.is_smooth else "Nelder-Mead",
            bounds=Bounds(*self._room(prices, brands)),
            options=None if self.demand.is_smooth else simplex,
        )
        return self._moved(prices, brands, found.x)

    def _after_best_replies(self, prices: np.ndarray) -> np.ndarray:
        for brands in self.portfolios:
            prices = self._best_reply(prices, brands)
        return prices

    def _settled(self, prices: np.ndarray) -> np.ndarray:
        """Prices that meet the first-order conditions. Where no root is found, best replies give a nearer start."""
        for _ in range(_MOST_ROUNDS):
            if not len(unsettled := self._unsettled(prices)):
                return prices
            if not len(self._unsettled(found := self._root_near(prices))):
                return found
            prices, before = self._after_best_replies(prices), prices
            if np.array_equal(prices, before):
                break
        raise Refused(
            f"No prices were found that meet the first-order conditions: a small change in that of "
            f"{self.demand.named(unsettled)} still pays. Give `bounds` around the prices that you would consider."
        )

    def _deviations(self, prices: np.ndarray, brands: np.ndarray) -> Iterator[np.ndarray]:
        """Each brand's price, and all the owner's together, over their whole range and nearby."""
        lower, upper = self.limits
        floor = np.clip(np.fmax(self.costs, prices / CEILING), lower, prices)
        for group in [brands, *brands[:, None]] if len(brands) > 1 else [brands]:
            line = np.tile(prices, (_GRID + len(_NEARBY), 1))
            grid = np.r_[
                np.geomspace(floor[group], upper[group], _GRID), np.exp(_NEARBY)[:, None] * prices[group]
            ]
            line[:, group] = np.clip(grid, lower[group], upper[group])
            yield from line
            if not self.demand.is_smooth and len(group) == 1:
                yield from self._between(np.unique(line, axis=0), brands, self.profit(prices, brands))

    def _between(self, line: np.ndarray, brands: np.ndarray, best: float) -> Iterator[np.ndarray]:
        """More prices wherever a jump in the shares could hide a higher profit between two that were tried."""
        gaps = list(pairwise(line))
        while gaps:
            low, high = gaps.pop()
            shares = np.maximum(*(self.demand.shares(own).mean(axis=0) for own in (low, high)))
            at_best = shares[brands] @ (high - self.costs)[brands]
            if at_best > best + _HIDDEN * abs(best) and (high / low).max() > 1 + _STEP:
                yield (middle := np.sqrt(low * high))
                best = max(best, self.profit(middle, brands))
                gaps += [(low, middle), (middle, high)]

    def better(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An owner that would gain, and the prices after its move."""
        for brands in self.portfolios:
            best = max(self._deviations(prices, brands), key=lambda own: self.profit(own, brands))
            now = self.profit(prices, brands)
            if self.profit(best, brands) > now + _WORTHWHILE * abs(now):
                return brands, best
        return None

    def solve(self) -> np.ndarray:
        free, (lower, upper), prices = self._free, self.limits, self.demand.today.copy()
        prices[free] = np.clip(np.where(prices > self.costs, prices, 1.05 * self.costs), lower, upper)[free]
        for _ in range(_MOST_RESTARTS):
            prices = self._settled(prices)
            if (found := self.better(prices)) is None:
                break
            brands, prices = found[0], self._after_best_replies(found[1])
        else:
            raise Refused(
                f"No equilibrium was found: wherever the prices settle, the owner of {self.demand.named(brands)} gains "
                "by a jump to others. There may be none. Give narrower `bounds`, or ask `best_prices` for each owner."
            )
        if len(stuck := free[np.isnan(self.upper[free]) & (prices[free] >= upper[free] * (1 - _STEP))]):
            raise Refused(
                f"Profit has no maximum within reach: it still rises at {CEILING} times the highest "
                f"{self.demand.price} seen for {self.demand.named(stuck)}, from the buyers who hardly react to it. "
                "Give upper `bounds`, or bounds='data' to stay within the prices seen."
            )
        is_unbounded = ~(self.lower[free] >= lower[free])
        if len(sunk := free[is_unbounded & (prices[free] <= lower[free] * (1 + _STEP))]):
            raise Refused(
                f"Profit has no maximum at a positive {self.demand.price}: it still rises as that of "
                f"{self.demand.named(sunk)} nears zero. Give positive `costs`, or lower `bounds`."
            )
        return prices
