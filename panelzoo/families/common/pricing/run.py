"""The questions on prices, which models of choices and of shares answer alike."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypedDict, Unpack

import pandas as pd

from panelzoo.data_loaders.choices.layouts import NO_PURCHASE
from panelzoo.errors import unknown
from panelzoo.families.common.pricing import answers
from panelzoo.families.common.pricing.answers import Bounds, Owners, is_list
from panelzoo.families.common.pricing.search import Demand
from panelzoo.runs.family import question
from panelzoo.runs.run import Run


class Conditions(TypedDict, total=False):
    """The market in which prices are set.

    Attributes:
        prices: Today's prices by brand. Default: each brand's mean in the data.
        price: The column that holds the price. Default: the run's, or `price`.
        draws: How many posterior draws to use. Default: 200.
        set: For choices, other columns to fix first, as in `what_if`.
        without: For choices, brands to take off the shelf.
        seed: For choices, of the households that have to be drawn.
        market: For shares, which of several markets. A brand's full label, `market/brand`, also tells.
        horizon: For shares, the week of the change (the default), or once the shares have settled.
    """

    prices: Mapping[str, float]
    price: str
    draws: int
    set: Mapping[str, float | str | Mapping[str, float | str]]
    without: str | Sequence[str]
    seed: int
    market: str
    horizon: Literal["short run", "long run"]


class PricingRun(Run):
    """Each brand has one price on all occasions. Profit is per occasion, or per unit sold in the market."""

    _CONDITIONS: tuple[str, ...] = ()

    def _demand_under(self, named: Sequence[object], **conditions: Any) -> Demand:
        """`named` are the labels that the question uses."""
        raise NotImplementedError

    def _demand(self, conditions: Mapping[str, Any], *labels: Any) -> Demand:
        known = ("prices", "price", "draws", *self._CONDITIONS)
        for name in conditions.keys() - known:
            raise unknown(f"setting for the prices of {self.name}", name, known)
        others, named = dict(conditions), list[object]()
        for own in (*labels, prices := others.pop("prices", None)):
            for key, value in own.items() if hasattr(own, "items") else ():
                named += list(value) if is_list(value) else [key]
        demand = self._demand_under(named, **others)
        demand.start_from(prices)
        if self.tree["sample_stats"].data_vars and not self.verdict.converged:
            demand.notes.append("WARNING: the run has NOT CONVERGED, so these figures may be wrong.")
        return demand

    @question
    def best_prices(
        self,
        brands: str | Sequence[str],
        costs: Mapping[str, float],
        *,
        bounds: Bounds = None,
        **conditions: Unpack[Conditions],
    ) -> pd.DataFrame:
        """The prices of `brands` that maximise their joint expected profit, while rivals keep today's.

        Args:
            brands: One brand, or the brands of one owner.
            costs: By brand, the cost of a unit sold, in the units of the price. A rival's gives its profit too.
            bounds: `(lowest, highest)` for all or by brand, with None for no limit. `"data"` is the range seen.
            **conditions: See `Conditions`.

        Returns:
            By brand: the `price`, share and profit before and after with 95% intervals, the probability of a gain,
                and whether the price lies outside the data. Read `attrs["notes"]`.

        Raises:
            Refused: If profit has no maximum.
        """
        own = list(brands) if is_list(brands) else [str(brands)]
        return answers.best_prices(self._demand(conditions, {"": own}, costs), own, costs, bounds)

    @question
    def equilibrium(
        self,
        costs: Mapping[str, float] | None = None,
        owners: Owners = None,
        *,
        owners_before: Owners = None,
        bounds: Bounds = None,
        **conditions: Unpack[Conditions],
    ) -> pd.DataFrame:
        """Nash prices: those at which no owner gains in expected profit by changing its own.

        Args:
            costs: By brand. Those that are missing are the `implied_costs` under `owners_before`.
            owners: Each brand's owner, or each owner's list of brands. A brand that is not named owns itself.
                Default: `owners_before`.
            owners_before: The same for today. With other `owners`, the result simulates a merger.
            bounds: As in `best_prices`.
            **conditions: See `Conditions`.

        Returns:
            The table of `best_prices`, with each brand's `owner`. For choices, `attrs["consumer_surplus"]` is the
                buyers' gain per occasion.

        Raises:
            Refused: If an owner's profit has no maximum, or no equilibrium is found.
        """
        demand = self._demand(conditions, costs, owners, owners_before)
        unchanged = {name: own for name, own in conditions.items() if name not in demand.changes}
        as_it_is = partial(self._demand, unchanged) if demand.changes else lambda: demand
        return answers.equilibrium(demand, costs, owners, owners_before, bounds, as_it_is)

    @question
    def implied_costs(self, owners: Owners = None, **conditions: Unpack[Conditions]) -> pd.DataFrame:
        """By brand: the cost that would make today's prices an equilibrium under `owners`, and the margin it leaves."""
        return answers.implied_costs(self._demand(conditions, owners), owners)

    @question
    def diversion_ratios(self, **conditions: Unpack[Conditions]) -> pd.DataFrame:
        """By `brand` and `to`: where the sales go that a brand loses by a small rise in its price, as fractions."""
        outside = NO_PURCHASE if NO_PURCHASE in self.panel["brand"].values else "others"
        return answers.diversion_ratios(self._demand(conditions), outside)
