"""What can be asked of a fitted model of brand choice."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.terms import amounts_of
from panelzoo.data_loaders.panels import names, noted
from panelzoo.families.choice import households, mean_effects, prediction, recorded, scenarios, targeting
from panelzoo.families.choice.long_run import long_run
from panelzoo.families.choice.market import ChoiceDemand
from panelzoo.families.choice.reading import Prices, in_terms_of, read_new
from panelzoo.families.choice.responsiveness import (
    ONLY_PROMOTIONS,
    has_trips_blind_to,
    require_lasting_prices,
)
from panelzoo.families.choice.scenarios import Changes, Scenario
from panelzoo.families.choice.targeting import DISCOUNTS, Campaign, Coupon, WhoShops, coupon_response
from panelzoo.families.common.pricing.run import PricingRun
from panelzoo.families.common.reading import require_price_level
from panelzoo.runs.family import Tables, question
from panelzoo.runs.run import FileSettings, Folder, Run
from panelzoo.runs.saving import read_run
from panelzoo.settings import make
from panelzoo.writing import as_path


def _changed(*changes: Changes | None) -> list[str]:
    return [column for own in changes for column in own or ()]


class _ScenarioRun(Run):
    @question
    def what_if(
        self,
        *,
        set: Changes | None = None,
        scale: Changes | None = None,
        add: Changes | None = None,
        without: str | Sequence[str] = (),
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Shares on the fitted occasions under a scenario, beside the shares without it.

        Covariates are `set`, then multiplied by `scale`, then added to: for all brands, as in
        `{"display": 1}`, or for some, as in `{"price": {"nabisco": 0.9}}`. `without` takes brands off the shelf.
        Name the data's columns; logs and interactions follow. A column of levels is set to one: `{"pack": "can"}`.
        """
        require_price_level(self, scale or ())
        panel, price = scenarios.market_of(self), self.specification.reading.price
        changed = scenarios.scenario(panel, set, scale, add, without)
        before, after = scenarios.share_draws(self, [panel, changed], draws, np.random.default_rng(seed))
        table = scenarios.share_changes(before, after, pd.Index(names(panel, "brand"), name="brand"))
        notes = scenarios.early_trips_note(self, panel) + scenarios.steadied_notes(panel, set)
        is_blind = price in _changed(set, scale, add) and has_trips_blind_to(self, price)
        return noted(table, *notes, *[ONLY_PROMOTIONS] * is_blind)


class ShopperRun(_ScenarioRun):
    """A fitted `shopper` model, whose alternatives are the primary shopper and the other members."""


class DynamicRun(Run):
    """A model in which a choice bears on the later ones."""

    def _over_time(self, change: Scenario, periods: int, lasting: int, draws: int, seed: int) -> pd.DataFrame:
        raise NotImplementedError

    @question
    def long_run(
        self,
        *,
        set: Changes | None = None,
        scale: Changes | None = None,
        add: Changes | None = None,
        without: str | Sequence[str] = (),
        periods: int = 20,
        lasting: int = 1,
        permanent: bool = True,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A scenario of `what_if`, simulated forward so that last brands, stocks and valuations respond.

        Args:
            periods: How many occasions of each household to follow. For `learning`, they are its last fitted ones.
            lasting: For how many of them the temporary change holds.
            permanent: False leaves out the permanent change, which `responsiveness` refuses for a price.

        Returns:
            The columns of `what_if`, by `kind` (temporary or permanent), `period` and `brand`.
        """
        require_price_level(self, scale or ())
        is_for_good = permanent or lasting == periods > 1
        if is_for_good and self.specification.reading.price in _changed(set, scale, add):
            remedy = "For a promotion alone, pass --no-permanent and a --lasting below --periods."
            require_lasting_prices(self, remedy=remedy)
        change = partial(scenarios.scenario, set=set, scale=scale, add=add, without=without)
        table = self._over_time(change, periods, lasting, draws, seed)
        table.attrs["notes"] += scenarios.steadied_notes(self.fitted_panel, set)
        return table if permanent else table.loc[["temporary"]]


class ChoiceRun(_ScenarioRun, DynamicRun, PricingRun):
    """A fitted model of brand choice. `draws` is the number of posterior draws that an answer uses."""

    _CONDITIONS = ("set", "without", "seed")
    _over_time = long_run

    def _demand_under(self, named: Sequence[object], **conditions: Any) -> ChoiceDemand:
        require_lasting_prices(self, conditions.get("price"))
        return ChoiceDemand(self, **conditions)

    @question
    def predict(
        self,
        data: Tables,
        *,
        draws: int = 500,
        seed: int = 0,
        prices: Prices = "planned",
        update: bool = False,
        **reading: Unpack[FileSettings],
    ) -> pd.DataFrame:
        """Each brand's probability on new occasions, for known and unseen households alike.

        `prices` matters with instruments: an observed price reveals a demand shock, and a planned one does not.
        With `update`, each household's choices in `data` tell about its tastes on its later occasions there.
        """
        panel = read_new(self, data, prices, **reading)
        table = prediction.predict_choices(self, panel, draws, np.random.default_rng(seed), update)
        return in_terms_of(table, self, data, panel, **reading)

    @question
    def households(self, draws: int = 4000) -> pd.DataFrame:
        """A row per fitted household and term: its coefficient's mean, sd and 95% interval, in the data's units."""
        return households.households(self, draws)

    @question
    def distribution(self, draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """The density over the population of each coefficient that varies, on a grid of values, with a 95% band."""
        return households.distribution(self, draws, seed)

    @question
    def part_worths(self) -> pd.DataFrame:
        """By attribute and level: the mean utility against the attribute's first level, with its interval."""
        return recorded.part_worths(self)

    @question
    def importances(self) -> pd.DataFrame:
        """By attribute: its range of utility as a share of all the ranges, averaged over households."""
        return recorded.importances(self)

    @question
    def elasticities(
        self, x: str | Sequence[str] | None = None, draws: int = 200, seed: int = 0
    ) -> xr.DataArray:
        """(draw, x, brand, changed_brand): the shares' short-run elasticities to `x`, by default to every covariate."""
        covariates = amounts_of(self.panel) if x is None else [x] if isinstance(x, str) else x
        require_price_level(self, covariates)
        panel, rng = scenarios.market_of(self), np.random.default_rng(seed)
        return scenarios.share_elasticities(self, panel, covariates, draws, rng)

    @question
    def willingness_to_pay(self, price: str | None = None) -> pd.DataFrame:
        """What each brand and covariate is worth in units of `price`, to a household with the mean coefficients."""
        return mean_effects.willingness_to_pay(self, price)

    @question
    def target(
        self,
        brand: str,
        *,
        level: Literal["individual", "household"] = "individual",
        budget: float | None = None,
        who_shops: WhoShops | None = None,
        shopper: Run | Folder | None = None,
        paper: bool = False,
        price: str | None = None,
        promotion: str | None = None,
        margin: float = Coupon.margin,
        discounts: Sequence[float] = DISCOUNTS,
        draws: int = Coupon.draws,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Who should get which discount on `brand`: one row per coupon, the most valuable first.

        A coupon lowers the covariate `price` by one of the `discounts`, and sets `promotion` to 1. `margin` is the
        retailer's share of the price, and `budget` the most that redemptions may be expected to cost. `who_shops`
        says which member makes the next trip: by default each with their share of the household's trips, and with
        `paper` the recipient. `shopper` is a run of the shopper model, which then says so instead.
        """
        campaign = make(Campaign, {"level": level, "budget": budget, "who_shops": who_shops, "paper": paper})
        terms = Coupon.of(brand, price, promotion, margin, discounts, draws, seed)
        return targeting.target(self, terms, campaign, self._opened(shopper))

    @question
    def policies(
        self,
        brand: str,
        *,
        shopper: Run | Folder | None = None,
        price: str | None = None,
        promotion: str | None = None,
        margin: float = Coupon.margin,
        discounts: Sequence[float] = DISCOUNTS,
        draws: int = Coupon.draws,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The incremental revenue per household of blanket, household and individual coupons, as in `target`."""
        response = coupon_response(self, Coupon.of(brand, price, promotion, margin, discounts, draws, seed))
        several = "several_members" in self.panel and self.panel["several_members"].any()
        shopper = self._opened(shopper) or (targeting.fit_shopper_model(self) if several else None)
        return targeting.policies(self, response, shopper)

    def _opened(self, other: Run | Folder | None) -> Run | None:
        return read_run(as_path(other)) if isinstance(other, str | PathLike) else other
