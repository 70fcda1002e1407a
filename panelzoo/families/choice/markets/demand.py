"""The shares on the fitted occasions, with one price for each brand."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.terms import acted_on, amounts_of, attributes, context_of, levels_in, sold
from panelzoo.data_loaders.ids import id_columns
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.markets.market import Market
from panelzoo.families.choice.scenarios import Changes, early_trips_note, market_of, scenario
from panelzoo.families.common.pricing.search import Demand, price_among
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run


class ChoiceDemand(Demand):
    has_utilities, cell = True, "occasions and draws"

    def __init__(
        self,
        run: Run,
        price: str | None = None,
        set: Changes | None = None,
        without: str | Sequence[str] = (),
        draws: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.price, fitted = price or run.specification.reading.price, market_of(run)
        if self.price in levels_in(fitted):
            raise InputError(
                f"{self.price!r} holds levels, and a best price needs it as a number. Fit it as one."
            )
        self.price = price_among(amounts_of(fitted), self.price)
        if self.price in (set or {}):
            raise InputError(f"Give today's {self.price} in `prices`, and not in `set`.")
        self.market = Market(run, draws, seed, scenario(fitted, set, without=without))
        panel, self._column = self.market.panel, names(fitted, "x").index(self.price)
        priced = acted_on(run.specification.design.terms_of(panel), panel, self.price)
        # What is always free, such as walking, has no price to set.
        self._brands = priced[
            (sold(panel) & (panel["marketing"].values[:, :, self._column] != 0)).any(axis=0)[priced]
        ]
        self.dropped = [str(brand) for brand in ([without] if isinstance(without, str) else without)]
        if not len(self._brands):
            raise InputError(f"No brand with a {self.price} is left on the shelf.")
        self.brands = [names(panel, "brand")[j] for j in self._brands]

        prices, on_sale = fitted["marketing"].values[:, :, self._column], sold(fitted)
        weights = fitted["weight"].values if "weight" in fitted else np.ones(len(prices))
        self.seen = [prices[on_sale[:, j], j] for j in self._brands]
        self.today = np.array(
            [np.average(prices[:, j], weights=weights * on_sale[:, j]) for j in self._brands]
        )
        self.is_closed = bool(panel["available"].values.any(axis=0).sum() == len(self._brands))
        self.remedy, self.is_smooth = _remedy(run, self.price), has_built_in_likelihood(run)
        self.notes = [
            f"Each brand has one {self.price} on all occasions; today's is its mean, unless given. "
            "Profit is per occasion.",
            *self.market.notes,
            *early_trips_note(run, fitted),
        ]
        if ChoiceGraph.has_lag(run) or "quantity" in panel:
            self.notes.append(
                "This is the short run: last brands and stocks stay as they were. `long_run` lets them respond."
            )
        if id_columns(panel).get("brand", "") is not None:
            self.changes = ("set",) * bool(set) + ("without",) * bool(self.dropped)
        elif loose := [
            name for name in attributes(panel) if name not in (self.price, *(set or ()), *context_of(panel))
        ]:
            self.notes.append(
                "WARNING: the alternatives have no labels, so a 'brand' is a position whose attributes change from "
                f"task to task. Define the products by giving {listing(loose)} in `set`."
            )

    def captive(self, brands: np.ndarray) -> float:
        rivals = np.delete(self.market.panel["available"].values, self._brands[brands], axis=1)
        return float((~rivals.any(axis=1)).mean())

    def _at(self, prices: np.ndarray) -> xr.Dataset:
        marketing = self.market.panel["marketing"].copy()
        marketing.values[:, self._brands, self._column] = prices
        return self.market.panel.assign(marketing=marketing)

    def cells(self, prices: np.ndarray) -> Iterator[np.ndarray]:
        return (own[:, self._brands] for own in self.market.probabilities(self._at(prices)))

    def _shares(self, prices: np.ndarray) -> np.ndarray:
        return self.market.shares(self._at(prices))[:, self._brands]


def _remedy(run: Run, price: str) -> str:
    if "state" in run.posterior.dims:
        return f"This model's unresponsive trips ignore the {price}. Fit hierarchical-logit with --negative {price}"
    if not has_built_in_likelihood(run):
        return (
            f"A positive {price} coefficient does that, and so does a term of {run.name} that bends upwards, such as a "
            f"square. Fit with --negative {price} and without such a term"
        )
    if price in run.specification.reading.utility.logged:
        return (
            f"A coefficient of log({price}) above -1 does that. Fit the {price} without --log, and "
            f"with --negative {price}"
        )
    return f"Households whose {price} coefficient is positive or zero do that. Fit with --negative {price}"
