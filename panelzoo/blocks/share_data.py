"""A share panel as the tensors that an attraction model's graph reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.shares.brand_traits import brand_index, by_brand
from panelzoo.errors import InputError
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.shares import one_by_one, reach_and_holes


@dataclass(frozen=True)
class ShareDesign:
    """What the fitted weeks fix for all later ones."""

    log_share_mean: list[float]  # by brand
    x_mean: list[list[float]]  # by brand
    x_scale: list[float]  # the sd around those means, pooled over brands
    trait_names: list[str]
    traits: list[list[float]]  # by brand
    base: str | None = None
    break_period: float | None = None
    incumbents: int | None = None  # how many brands, the first, are modelled on both sides of the break

    @classmethod
    def of(cls, panel: xr.Dataset, traits: pd.DataFrame, **others: Any) -> "ShareDesign":
        marketing = by_brand(panel, panel["marketing"].values)
        scale = (marketing.obj - marketing.transform("mean")).std(ddof=0)
        for name, spread, size in zip(names(panel, "x"), scale, marketing.obj.abs().max(), strict=True):
            if not spread > 1e-12 * size:
                raise InputError(
                    f"{panel.attrs['source']}, column {name!r}, all fitted rows: it never changes for "
                    "any brand, so its "
                    "effect cannot be estimated. Leave it out of --x, or name it in --w."
                )
        log_share = by_brand(panel, np.log(panel["share"].values)).mean()[0].tolist()
        return cls(
            log_share,
            marketing.mean().values.tolist(),
            scale.tolist(),
            list(traits),
            traits.values.tolist(),
            **others,
        )


class ShareData:
    """The tensors of one panel with lags. Each brand's values are centred on its own fitted means.

    marketing (obs, lag, slot, x)   standardised; lag 0 is this week; zero where a brand is absent
    past (obs, lag, slot)           centred log shares; index 0 is last week
    market (obs)                    position in the `market` dimension
    after (obs)                     1 from the week of an entry or exit on
    traits (brand, w)               a column of ones, then the standardised traits
    used (obs)                      how many slots are modelled before the first that is not
    reach (obs), holes              how many slots hold all that are modelled, and which of those are not; or None
    """

    def __init__(self, panel: xr.Dataset, design: ShareDesign) -> None:
        self.panel, self.design = panel, design
        self.brand_of = panel["brand_of"].values
        self.market_of_brand, self.slot_of_brand = np.nonzero(self.brand_of >= 0)
        self.unit_of_row = panel["market_of"].values
        self.coords: dict[str, Any] = {
            "obs": np.arange(panel.sizes["obs"]),
            "slot": np.arange(panel.sizes["slot"]),
            **{dim: names(panel, dim) for dim in ("market", "brand", "x")},
            "w": ["intercept", *design.trait_names],
        }
        self.x_scale, self.x_mean = np.array(design.x_scale), np.array(design.x_mean)
        self.log_share_mean = np.array(design.log_share_mean)
        self._brand = np.maximum(brand_index(panel), 0)

        traits = np.array(design.traits).reshape(panel.sizes["brand"], len(design.trait_names))
        self.trait_mean, self.trait_scale = traits.mean(axis=0), traits.std(axis=0)
        self.traits = data_tensor(
            "traits", np.c_[np.ones(len(traits)), (traits - self.trait_mean) / self.trait_scale]
        )
        self.market = data_tensor("market_of_obs", self.unit_of_row)
        self.brand = data_tensor("brand_of_obs", self._brand)
        self.counted = panel["counted"].values
        self.used = data_tensor("used", self.counted.cumprod(axis=1).sum(axis=1))
        # A shift in the covariance mixes the incumbents' contrasts, so their rows go together.
        reach, holes = reach_and_holes(self.counted, design.incumbents or 0)
        self.reach = data_tensor("reach", reach) if holes.any() else self.used
        self.holes = data_tensor("holes", one_by_one(holes)) if holes.any() else None
        later = panel["period"].values >= (np.inf if design.break_period is None else design.break_period)
        self.after = data_tensor("after", later.astype(int))
        log_share = np.log(panel["recent_share"].values)
        marketing, past = self._centred(panel["recent_marketing"].values, log_share)
        self.marketing, self.past = data_tensor("marketing", marketing), data_tensor("past", past)
        self.typical = data_tensor("typical_log_share", self.log_share_mean[self._brand])
        self.log_share = data_tensor("observed_log_share", np.nan_to_num(log_share[:, 0]))

    def _centred(self, marketing: np.ndarray, log_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marketing = (marketing - self.x_mean[self._brand][:, None]) / self.x_scale
        return np.nan_to_num(marketing), np.nan_to_num(
            log_share[:, 1:] - self.log_share_mean[self._brand][:, None]
        )

    def set_recent(self, marketing: np.ndarray, log_share: np.ndarray) -> None:
        """Change the recent weeks under a graph that is already built, to simulate forward."""
        for tensor, values in zip(
            (self.marketing, self.past), self._centred(marketing, log_share), strict=True
        ):
            tensor.set_value(values, borrow=True)

    def by_slot(self, values: Tensor) -> Tensor:
        """(brand, ...) to (obs, slot, ...)."""
        return values[self.brand]
