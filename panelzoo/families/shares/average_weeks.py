"""Shares in an average week of a market under other marketing or prices: in that week, and once they have settled."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import batched
from typing import Literal, get_args

import numpy as np
from scipy.special import log_softmax

from panelzoo.data_loaders.panels import names, not_held_out, position_in
from panelzoo.data_loaders.shares.brand_traits import in_levels
from panelzoo.data_loaders.shares.history import average_week
from panelzoo.errors import InputError, Refused, listing, unknown
from panelzoo.families.common.pricing.search import Demand, price_among
from panelzoo.families.shares.dynamics import Slopes, require_slopes, usual_weeks
from panelzoo.families.shares.forecasts import lag_order
from panelzoo.families.shares.graph import (
    ShareGraph,
    reads_of,
    require_location,
    require_other_weeks,
    with_recent,
)
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run

Horizon = Literal["short run", "long run"]
MOST_UNSTABLE = 0.025  # of the draws: as much as one tail of an interval
_ROWS_AT_ONCE, _MOST_STEPS, _SETTLED = 2000, 60, 1e-10
_STALLED, _NUDGE, _STEEPEST = 0.25, 1e-6, 1 - 1e-6


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _toward_stable(slopes: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Newton's step, but away from a resting point that the weeks themselves would leave."""
    steepest = np.linalg.eigvals(slopes).real.max(axis=-1)[..., None, None]
    flattened = slopes * np.where(steepest < _STEEPEST, 1.0, 0.9 / np.maximum(steepest, _STEEPEST))
    return np.linalg.solve(np.eye(gap.shape[-1]) - flattened, gap[..., None])[..., 0]


def require_average_weeks(run: Run) -> None:
    require_other_weeks(run)
    require_location(run)


class AverageWeeks:
    """A row for each of `markets`, which may repeat. Without a change, each has its market's mean shares."""

    def __init__(self, run: Run, markets: np.ndarray, draws: int) -> None:
        require_average_weeks(run)
        shares, marketing = average_week(not_held_out(run.panel))
        self.run, self.markets, self.usual, self.marketing = run, markets, shares[markets], marketing[markets]
        self._weeks = usual_weeks(run).isel(obs=markets)
        self._is_unshifted = False
        self._steady = self._at_every_lag(self.marketing), self._at_every_lag(np.log(self.usual))
        self._graph = self._graph_on(*self._steady)
        self._points = list(self._graph.draws(draws))
        self._unchanged = self._attractions(*self._steady)

    def _at_every_lag(self, values: np.ndarray, axis: int = 1) -> np.ndarray:
        return np.repeat(np.expand_dims(values, axis), lag_order(self.run) + 1, axis)

    def _graph_on(self, marketing: np.ndarray, log_share: np.ndarray) -> ShareGraph:
        weeks = self._weeks.isel(obs=np.arange(len(marketing)) % len(self.markets))
        zeros = np.zeros(len(marketing), int)
        graph = ShareGraph(self.run, with_recent(weeks, marketing, log_share), rows=zeros)
        if self._is_unshifted:
            graph.data.after.set_value(zeros)
        return graph

    def unshifted(self) -> "AverageWeeks":
        """The same weeks, had an entry or exit left all parameters as they were."""
        other = copy(self)
        other._is_unshifted = True
        other._graph = other._graph_on(*self._steady)
        return other

    def _attractions(self, marketing: np.ndarray, log_share: np.ndarray) -> np.ndarray:
        """(draw, row, slot). The log shares (row, lag, slot) may differ by draw."""
        log_share = np.broadcast_to(log_share, (len(self._points), *log_share.shape[-3:]))
        if reads_of(self.run).from_panel:
            return np.array(list(self._rebuilding(marketing, log_share)))
        values = []
        for point, own in zip(self._points, log_share, strict=True):
            self._graph.data.set_recent(marketing, own)
            values.append(self._graph.attraction_and_whitener(point)[0])
        return np.array(values)

    def _rebuilding(self, marketing: np.ndarray, log_share: np.ndarray) -> Iterator[np.ndarray]:
        """What a graph read from the panel is fixed in it, so it is built again, on the rows of many draws at once."""
        rows, saved = len(marketing), list(self._graph.as_saved(len(self._points)))
        for draws in batched(range(len(saved)), max(1, _ROWS_AT_ONCE // rows)):
            graph = self._graph_on(
                np.concatenate([marketing] * len(draws)), np.concatenate(log_share[list(draws)])
            )
            lay_out = graph.alignment.drawing(np.random.default_rng(0))
            for k, draw in enumerate(draws):
                yield graph.attraction_and_whitener(lay_out(saved[draw]))[0][k * rows : (k + 1) * rows]

    def _log_shares(self, marketing: np.ndarray, log_share: np.ndarray) -> np.ndarray:
        moved = np.log(self.usual) + self._attractions(marketing, log_share) - self._unchanged
        return log_softmax(np.where(np.isnan(self.usual), -np.inf, moved), axis=2)

    @cached_property
    def _feedback(self) -> tuple[np.ndarray, np.ndarray]:
        """(draw, row, slot, slot): what the last log shares do to the log attractions; and where that never settles."""
        slopes = Slopes.of(self.run, len(self._points))
        unstable = slopes.unstable()[:, self.markets]
        return slopes.past.sum(axis=2)[:, self.markets] * ~unstable[:, :, None, None], unstable

    @property
    def unstable(self) -> np.ndarray:
        """(draw, row)."""
        return self._feedback[1]

    def shares(self, marketing: np.ndarray, horizon: Horizon) -> np.ndarray:
        """(draw, row, slot) under `marketing` (row, slot, x). NaN in the long run where the shares never settle."""
        recent = self._at_every_lag(marketing)
        if horizon == "short run":
            recent[:, 1:] = self._steady[0][:, 1:]
            return np.exp(self._log_shares(recent, self._steady[1]))
        return np.exp(self._settled(lambda now: self._log_shares(recent, self._at_every_lag(now, 2))))

    def _settled(self, week: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The log shares that `week` repeats, by Newton's method.

        It starts with the usual week's slopes. An edit can bend those, so they are measured where it stalls.
        """
        (feedback, unstable), identity = self._feedback, np.eye(self.usual.shape[1])
        ignored = np.isnan(self.usual) | unstable[..., None]
        now = np.broadcast_to(np.log(self.usual), self._unchanged.shape)
        slopes, last = None, np.full(unstable.shape, np.inf)
        for _ in range(_MOST_STEPS):
            following = week(now)
            gap = np.where(ignored, 0.0, following - now)
            if not (unsettled := ~(abs(gap) < _SETTLED * (1 + abs(np.nan_to_num(now)))).all(axis=2)).any():
                break
            if (unsettled & (abs(gap).max(axis=2) > _STALLED * last)).any():
                with np.errstate(invalid="ignore"):
                    slopes = np.stack([week(now + _NUDGE * own) - following for own in identity], -1) / _NUDGE
                slopes = _finite(slopes) * ~ignored[..., None]
            own = _finite((identity - np.exp(following)[:, :, None]) @ feedback) if slopes is None else slopes
            step = _toward_stable(own, gap)
            if slopes is not None:  # a long step could pass the nearest resting point
                step /= np.maximum(abs(step).max(axis=2, keepdims=True), 1.0)
            now, last = now + step, abs(gap).max(axis=2)
        if slopes is not None and lag_order(self.run) == 1:
            unsettled |= abs(np.linalg.eigvals(slopes)).max(axis=2) >= 1
        return np.where((unstable | unsettled)[..., None], np.nan, following)


def _market(run: Run, named: Sequence[object], market: str | None) -> int:
    markets = names(run.panel, "market")
    if market is not None or len(markets) == 1:
        return 0 if market is None else position_in(markets, market, "market")
    is_named = np.isin(names(run.panel, "brand"), list(map(str, named)))
    if len(found := set(np.nonzero(run.panel["brand_of"].values >= 0)[0][is_named])) != 1:
        raise InputError(
            f"Prices are set in one market at a time. Give `market`: one of {listing(markets, 8)}."
        )
    return int(found.pop())


class ShareDemand(Demand):
    has_utilities, is_closed, cell = False, True, "draws"

    def __init__(
        self,
        run: Run,
        named: Sequence[object] = (),
        price: str | None = None,
        market: str | None = None,
        horizon: Horizon = "short run",
        draws: int = 200,
    ) -> None:
        super().__init__()
        if horizon not in get_args(Horizon):
            raise unknown("horizon", horizon, get_args(Horizon))
        if draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        price = price_among(names(run.panel, "x"), price or run.specification.reading.price)
        panel, position = run.panel, _market(run, named, market)
        self.price, self._horizon, self.is_smooth = price, horizon, has_built_in_likelihood(run)
        self._column = names(panel, "x").index(price)
        self._weeks = AverageWeeks(run, np.array([position]), draws)
        self._logged = bool(panel["logged"][self._column])
        self._slots = np.flatnonzero(np.isfinite(self._weeks.usual[0]))
        self._prefix = f"{names(panel, 'market')[position]}/" * (panel.sizes["market"] > 1)
        self._labels = [names(panel, "brand")[j] for j in panel["brand_of"].values[position, self._slots]]
        self.brands = [label.removeprefix(self._prefix) if market else label for label in self._labels]

        rows = (panel["market_of"].values == position) & ~panel["held_out"].values
        prices, sold = in_levels(panel)[rows, :, self._column], np.isfinite(panel["share"].values[rows])
        self.seen = [prices[sold[:, slot], slot] for slot in self._slots]
        mean = self._weeks.marketing[0, self._slots, self._column]
        self.today = np.exp(mean) if self._logged else mean
        self.remedy = (
            f"An effect of log {price} above -1 does that. Fit with --form mnl"
            if self._logged
            else f"An effect of {price} that is positive or zero does that. Fit more weeks, or pool "
            "brands with --effects RE"
        )
        self.notes = [
            f"For an average week in the {horizon}; today's {price} is its "
            f"{'geometric ' * self._logged}mean, unless given. "
            "Profit is per unit sold in the market, whose size is taken as fixed."
            + " For a price that is to stay, ask for horizon='long run'."
            * (horizon == "short run" and lag_order(run) > 0)
        ]
        self._stable = np.ones(len(self._weeks.shares(self._weeks.marketing, "short run")), bool)
        if horizon == "long run":
            require_slopes(run)
            self._stable = ~self._weeks.unstable[:, 0]
            reason = f"in {1 - self._stable.mean():.1%} of the draws the shares never settle"
            if 1 - self._stable.mean() > MOST_UNSTABLE:
                raise Refused(
                    f"No long-run prices: {reason}. Ask for the short run, or add what makes them drift to --x."
                )
            self.notes += [f"{reason.capitalize()}, and those are left out."] * (not self._stable.all())

    def position(self, brand: object, argument: str) -> int:
        for label in (str(brand), f"{self._prefix}{brand}"):
            if label in self._labels:
                return self._labels.index(label)
        return super().position(brand, argument)

    def cells(self, prices: np.ndarray) -> np.ndarray:
        marketing = self._weeks.marketing.copy()
        marketing[0, self._slots, self._column] = np.log(prices) if self._logged else prices
        return self._weeks.shares(marketing, self._horizon)[self._stable][:, :, self._slots]

    def _shares(self, prices: np.ndarray) -> np.ndarray:
        if np.isnan(shares := self.cells(prices)[:, 0]).any():
            raise Refused(
                f"At prices of {listing((f'{own:.4g}' for own in prices), 20)} the shares of "
                f"{self._weeks.run.name} do not "
                "settle, or are not finite. Give `bounds`."
            )
        return shares
