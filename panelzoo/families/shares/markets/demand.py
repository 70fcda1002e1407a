"""The shares of one market in an average week, with one price for each brand."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from panelzoo.data_loaders.panels import names, position_in
from panelzoo.data_loaders.shares.brand_traits import in_levels
from panelzoo.errors import InputError, Refused, listing, unknown
from panelzoo.families.common.pricing.demand import Demand, price_among
from panelzoo.families.shares.dynamics import require_slopes
from panelzoo.families.shares.forecasts import lag_order
from panelzoo.families.shares.markets.average_weeks import MOST_UNSTABLE, AverageWeeks, Horizon
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run


def _market(run: Run, named: Sequence[object], market: str | None) -> int:
    markets = names(run.panel, "market")
    if market is not None or len(markets) == 1:
        return 0 if market is None else position_in(markets, market, "market")
    owners = dict(
        zip(names(run.panel, "brand"), np.nonzero(run.panel["brand_of"].values >= 0)[0], strict=True)
    )
    if len(found := {owners[str(label)] for label in named if str(label) in owners}) != 1:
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
        self._weeks, self._logged = (
            AverageWeeks(run, np.array([position]), draws),
            bool(panel["logged"][self._column]),
        )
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
            else (
                f"An effect of {price} that is positive or zero does that. Fit more weeks, or pool "
                "brands with --effects RE"
            )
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
