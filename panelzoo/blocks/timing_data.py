"""A panel of spells as the tensors that a timing model's graph reads."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.data_loaders.choices.terms import Term
from panelzoo.data_loaders.panels import mean_traits, names
from panelzoo.data_loaders.purchases.calendar import on_sale, period_at
from panelzoo.data_loaders.purchases.spells import Pieces, ragged, seen_marketing, seen_shares, weighted_mix
from panelzoo.errors import unknown
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.spells import Path


@dataclass(frozen=True)
class TimingDesign:
    """What the fitted sample fixes for all later data. Moments are of the x, then the w."""

    base: str
    mean: list[float]
    scale: list[float]
    steady: list[bool]  # constant within every household
    # By brand, where the model reads the households' past brands: the means of `Histories` over the spells.
    history_mean: list[float] = field(default_factory=list)
    first_brand_share: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, panel: xr.Dataset, base: str | None) -> "TimingDesign":
        brands, pieces = names(panel, "brand"), Pieces.of(panel)
        base = base or brands[np.bincount(panel["previous"].values).argmax()]
        if base not in brands:
            raise unknown("base brand", base, brands)
        buyer, traits = panel["buyer_of"].values[pieces.spell], panel["traits"].values
        marketing = seen_marketing(panel, buyer, pieces.period)[on_sale(panel).any(axis=1)[pieces.period]]
        mean = np.r_[marketing.mean(axis=0), mean_traits(panel)]
        scale = np.r_[marketing.std(axis=0), traits.std(axis=0)]
        # A change of the weights is no change of marketing.
        parts = (
            pd.DataFrame(weighted_mix(panel, buyer, pieces.period)).groupby(buyer),
            pd.DataFrame(traits).groupby(panel["household"].values),
        )
        change = np.concatenate([(own.max() - own.min()).max().to_numpy(float) for own in parts])
        design = cls(base, mean.tolist(), scale.tolist(), (change <= 1e-9 * (np.abs(mean) + scale)).tolist())
        if "times_bought" not in panel:
            return design
        first = panel["first_brand"].values[np.unique(panel["household"].values, return_index=True)[1]]
        return replace(
            design,
            history_mean=np.log1p(panel["times_bought"].values).mean(axis=0).tolist(),
            first_brand_share=(np.bincount(first, minlength=len(brands)) / len(first)).tolist(),
        )


@dataclass(frozen=True)
class Spells:
    """One row per spell. `x` lists the covariates that change: those of the calendar, then of the purchase."""

    length: Tensor
    first: Tensor  # whether it is the household's first
    log_lag: Tensor  # the log length of the spell before
    lagged: Tensor  # (obs, x) as they stood at the end of the spell before
    basket: Tensor  # (obs, purchase covariate): the volume and the like, at the spell's start
    traits: Tensor  # (obs, trait): what is constant within a household
    mix: Tensor  # (household-period, calendar covariate), by the household's brand and store weights
    path: Path


@dataclass(frozen=True)
class Periods:
    """One row per piece of a spell within a calendar period. Times are weeks since the last purchase."""

    begin: Tensor
    end: Tensor
    outcome: Tensor  # (obs, 2): when it ended, and the brand bought or -1
    marketing: Tensor  # (obs, brand, x), by the household's store weights
    choice_shares: Tensor  # (obs, brand)
    bought_last: Tensor  # (obs, brand)
    traits: Tensor  # (obs, w)
    on_sale: Tensor | None = None  # (obs, brand); None if every brand always is


@dataclass(frozen=True)
class Histories:
    """What a household's brands so far say about its tastes, less the fitted sample's means."""

    bought: Tensor  # (obs, brand): ln(1 + the times it has bought the brand)
    first: Tensor  # (household, brand): 1 for the first brand it bought


class TimingData:
    """A model calls `spells` or `periods`, which settles what a row of `obs` is. Covariates are standardised."""

    def __init__(self, panel: xr.Dataset, design: TimingDesign) -> None:
        self.panel, self.design = panel, design
        self.unit_of_spell, households = pd.factorize(panel["household"].values)
        brands = names(panel, "brand")
        self.coords: dict[str, Any] = {
            "household": list(households),
            "brand": brands,
            "nonbase_brand": [brand for brand in brands if brand != design.base],
        }
        self.to_all_brands = np.delete(np.eye(len(brands)), brands.index(design.base), axis=0)
        self._mean, self._scale = np.array(design.mean), np.array(design.scale)
        self._labels = np.array(names(panel, "x") + names(panel, "w"))
        self._in_calendar = np.arange(len(self._labels)) < panel.sizes["x"]

    def _settle(self, spell_of_row: np.ndarray, in_x: np.ndarray, other: str) -> None:
        self.spell_of_row, self.unit_of_row = spell_of_row, self.unit_of_spell[spell_of_row]
        self.household = data_tensor("household_of_obs", self.unit_of_row)
        self.coords["obs"] = np.arange(len(spell_of_row))
        for dim, own in (("x", in_x), (other, ~in_x)):
            if own.any():  # a log without a calendar may have neither
                self.coords[dim] = self._labels[own].tolist()
        self.x_mean, self.x_scale = self._mean[in_x], self._scale[in_x]
        self.trait_mean, self.trait_scale = self._mean[~in_x], self._scale[~in_x]

    @property
    def x_terms(self) -> list[Term]:
        return [Term(x, x, []) for x in self.coords.get("x", ())]

    def starts(self, level: str) -> None:
        """No population here is conditioned through `first_purchase_effect`: see `histories`."""

    def _standardised(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (values - self._mean[columns]) / self._scale[columns]

    def spells(self) -> Spells:
        panel, changing = self.panel, ~np.array(self.design.steady, bool)
        self._settle(np.arange(panel.sizes["obs"]), changing, "trait")
        start, enter, stop, limit, lag = (panel[v].values for v in ("start", "enter", "stop", "limit", "lag"))
        buyer = panel["buyer_of"].values
        unit = pd.factorize(self.unit_of_spell * panel.sizes["buyer"] + buyer)[0]

        # The periods are stored through to the censoring, once for a household's spells with the same weights.
        entered = period_at(panel, enter, after=True)
        first = pd.Series(entered).groupby(unit).min().to_numpy()
        last = pd.Series(np.maximum(period_at(panel, limit), entered)).groupby(unit).max().to_numpy()
        owner, period = ragged(first, last)
        buyer_of_unit = buyer[np.unique(unit, return_index=True)[1]]
        mix = self._standardised(weighted_mix(panel, buyer_of_unit[owner], period), self._in_calendar)
        path = Path(
            data_tensor("period_end", np.where(period == last[owner], np.inf, panel["end"].values[period])),
            data_tensor("spell_times", np.c_[start, enter - start, limit - start]),
            data_tensor("first_row", (np.searchsorted(owner, np.arange(len(first))) - first)[unit] + entered),
        )
        at_start = weighted_mix(panel, buyer, period_at(panel, start))
        now, before = (
            (np.c_[at_start, panel[name].values] - self._mean) / self._scale
            for name in ("traits", "lagged_traits")
        )
        return Spells(
            length=data_tensor("spell_length", stop - start),
            first=data_tensor("first_spell", np.isnan(lag)),
            log_lag=data_tensor("log_lag", np.log(np.nan_to_num(lag, nan=1.0))),
            lagged=data_tensor("lagged", before[:, changing]),
            basket=data_tensor("basket", now[:, changing & ~self._in_calendar]),
            traits=data_tensor("traits", now[:, ~changing]),
            mix=data_tensor("mix", mix[:, changing[self._in_calendar]]),
            path=path,
        )

    def periods(self) -> Periods:
        panel, pieces = self.panel, Pieces.of(self.panel)
        self._settle(pieces.spell, self._in_calendar, "trait")
        self.coords["outcome"] = ["weeks", "brand"]
        buyer = panel["buyer_of"].values[pieces.spell]
        marketing = self._standardised(seen_marketing(panel, buyer, pieces.period), self._in_calendar)
        last = np.eye(panel.sizes["brand"])[panel["previous"].values[pieces.spell]]
        return Periods(
            begin=data_tensor("piece_begin", pieces.begin),
            end=data_tensor("piece_end", pieces.end),
            outcome=data_tensor("piece_outcome", np.c_[pieces.stop, pieces.choice]),
            marketing=data_tensor("marketing", marketing),
            choice_shares=data_tensor("choice_shares", seen_shares(panel, buyer, pieces.period)),
            bought_last=data_tensor("bought_last", last),
            traits=data_tensor(
                "traits", self._standardised(panel["traits"].values, ~self._in_calendar)[pieces.spell]
            ),
            on_sale=data_tensor("on_sale", on_sale(panel).any(axis=1)[pieces.period])
            if "on_sale" in panel
            else None,
        )

    def histories(self) -> Histories:
        """For the rows of `periods`, which comes first."""
        panel, design = self.panel, self.design
        first = panel["first_brand"].values[np.unique(self.unit_of_spell, return_index=True)[1]]
        bought = np.log1p(panel["times_bought"].values) - design.history_mean
        return Histories(
            data_tensor("times_bought", bought[self.spell_of_row]),
            data_tensor("first_brand", np.eye(panel.sizes["brand"])[first] - design.first_brand_share),
        )
