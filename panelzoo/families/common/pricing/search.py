"""The prices at which no owner gains by a change. With one owner, they are its best prices."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from panelzoo.errors import Refused, listing
from panelzoo.families.common.pricing.demand import Demand

CEILING = 10  # times a brand's highest known price: where the search ends without an upper bound
_FAR = 100  # times that price: where the revenue must have stopped rising
_MOST_RISING = 0.001  # of the cells
_STEP, _SETTLED, _LONGEST_MOVE = 2e-3, 1e-4, 0.25  # all in log prices
_MOST_MOVES, _MOST_RESTARTS, _GRID = 150, 4, 12
_NEARBY = np.array([-0.15, -0.04, 0.04, 0.15])
_WORTHWHILE, _HIDDEN = 1e-4, 0.01  # of an owner's profit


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

    def profit(self, prices: np.ndarray, brands: np.ndarray) -> float:
        return float(self.demand.shares(prices).mean(axis=0)[brands] @ (prices - self.costs)[brands])

    def _names(self, brands: np.ndarray) -> str:
        return listing(np.array(self.demand.brands)[brands])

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
                remedy = (
                    "Fit with --outside-good and the trips without a purchase, leave"
                    if demand.has_utilities
                    else "Leave"
                )
                where = f" that is on the shelf on {captive:.1%} of the occasions," * (captive < 1)
                raise Refused(
                    f"Profit has no maximum: one owner has every brand{where} and there is no outside good, so "
                    f"raising all its prices loses no sale{' there' * bool(where)}. "
                    f"{remedy} a brand to a rival, or {bound}."
                )
            groups = [free, *free[:, None]] if len(free) > 1 else [free]
            share, group = max(((self._rising(own), own) for own in groups), key=lambda pair: pair[0])
            reason = (
                f"in {100 * share:.2g}% of the {demand.cell}, revenue from {self._names(group)} keeps rising with the "
                f"{demand.price}, however high"
            ).replace("1e+02%", "100%")
            if share > _MOST_RISING:
                raise Refused(f"Profit has no maximum: {reason}. {demand.remedy}, or {bound}.")
            if share:
                notes.append(
                    f"WARNING: {reason}. So this price is the best only up to {CEILING} times the highest one seen."
                )
        return notes

    def _newton_moves(self, prices: np.ndarray) -> np.ndarray:
        """For each brand, Newton's step in its log price on its owner's profit; infinite where that is convex."""
        moves = np.zeros(len(prices))
        for brands in self.portfolios:
            for j in brands:
                factor = np.exp(_STEP * (np.arange(len(prices)) == j))
                down, here, up = (self.profit(prices * factor**k, brands) for k in (-1, 0, 1))
                slope, bend = (up - down) / 2, up - 2 * here + down
                moves[j] = -_STEP * slope / bend if bend < 0 else np.copysign(np.inf, slope) if slope else 0.0
        return moves

    def _climbed(self, prices: np.ndarray) -> np.ndarray:
        """A brand's moves shrink when it turns back, which also settles it on a kink."""
        reach, last, (lower, upper) = np.full(len(prices), _LONGEST_MOVE), np.zeros(len(prices)), self.limits
        free, alone = (
            np.concatenate(self.portfolios),
            self.portfolios[0] if len(self.portfolios) == 1 else None,
        )
        for _ in range(_MOST_MOVES):
            moves = self._newton_moves(prices)
            reach = np.where(
                np.sign(moves) * last < 0,
                np.minimum(reach, abs(last)) / 2,
                np.minimum(1.5 * reach, _LONGEST_MOVE),
            )
            moved = prices.copy()
            moved[free] = np.clip(prices * np.exp(np.clip(moves, -reach, reach)), lower, upper)[free]
            last = np.log(moved / prices)
            if abs(last).max() < _SETTLED:
                return (
                    prices
                    if alone is not None and self.profit(moved, alone) < self.profit(prices, alone)
                    else moved
                )
            if alone is not None and self.profit(moved, alone) < self.profit(prices, alone):
                reach, last = abs(last) / 3 + _SETTLED / 10, 0 * last
            else:
                prices = moved
        raise Refused(
            "The search for prices did not settle. Give `bounds` around the prices that you would consider."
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
            if (
                shares[brands] @ (high - self.costs)[brands] > best + _HIDDEN * abs(best)
                and (high / low).max() > 1 + _STEP
            ):
                yield (middle := np.sqrt(low * high))
                best = max(best, self.profit(middle, brands))
                gaps += [(low, middle), (middle, high)]

    def better(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An owner that would gain, and the prices after its move."""
        for brands in self.portfolios:
            best, now = (
                max(self._deviations(prices, brands), key=lambda own: self.profit(own, brands)),
                self.profit(prices, brands),
            )
            if self.profit(best, brands) > now + _WORTHWHILE * abs(now):
                return brands, best
        return None

    def solve(self) -> np.ndarray:
        free, (lower, upper), prices = np.concatenate(self.portfolios), self.limits, self.demand.today.copy()
        prices[free] = np.clip(np.fmax(prices, 1.05 * self.costs), lower, upper)[free]
        for _ in range(_MOST_RESTARTS):
            prices = self._climbed(prices)
            if (found := self.better(prices)) is None:
                break
            brands, prices = found
        else:
            raise Refused(
                f"No equilibrium was found: wherever the prices settle, the owner of {self._names(brands)} gains by a "
                "jump to others. There may be none. Give narrower `bounds`, or ask `best_prices` for each owner."
            )
        if len(stuck := free[np.isnan(self.upper[free]) & (prices[free] >= upper[free] * (1 - _STEP))]):
            raise Refused(
                f"Profit has no maximum within reach: it still rises at {CEILING} times the highest "
                f"{self.demand.price} "
                f"seen for {self._names(stuck)}, from the buyers who hardly react to it. Give upper `bounds`, or "
                "bounds='data' to stay within the prices seen."
            )
        today = self.demand.today
        stays = (
            np.allclose(prices, today, rtol=3 * _SETTLED, atol=0)
            and (np.clip(today, lower, upper) == today)[free].all()
        )
        return today.copy() if stays else prices  # or the search's own error would count as a gain
