"""Household effects that depend on the first purchase, so that a lagged choice cannot stand in for taste.

    deviation_i = L (z_i + G' (r_i - m)),   z_i ~ N(0, I),   G ~ N(0, first_purchase_sd)

r_i describes unit i's first purchase and has mean zero in the sample; m is its mean in the population.
The population's covariance is then L (I + G' Cov(r) G) L'. G is in units of the spread, so a spread of
zero stays possible.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData, data_tensor
from panelzoo.data_loaders.choices.first_purchases import root_of
from panelzoo.likelihoods.fused import Tensor

FirstPurchase = Literal["conditioned", "given"]
EFFECT_ENDING = "_first_effect_standardised"


@dataclass(frozen=True)
class FirstPurchaseEffect:
    """On the standardised deviations of one level. Without conditioning it is zero, and adds no variables."""

    shift: Tensor | float = 0.0  # (unit, term)
    effect: Tensor | None = None  # (feature, term)
    covariance: Any = None  # of the features

    def added_to(self, deviations: Tensor, cholesky: Tensor) -> Tensor:
        return deviations if self.effect is None else deviations + self.shift @ cholesky.T

    def overall(self, cholesky: Tensor) -> Tensor:
        """A root of the covariance over all first purchases, from the root given the first purchase."""
        if self.effect is None:
            return cholesky
        return pt.concatenate([cholesky, cholesky @ self.effect.T @ root_of(self.covariance)], axis=1)


def first_purchase_effect(
    data: ChoiceData,
    name: str,
    dims: tuple[str, str],
    priors: Any,
    beside_traits: bool = False,
    nested: bool = False,
) -> FirstPurchaseEffect:
    """For the deviations `name`. A `nested` level has mean zero by definition. Reads `first_purchase_sd`."""
    level, starts, model = dims[0], data.starts(dims[0]), pm.modelcontext(None)
    if starts is None or not starts.covariance:
        return FirstPurchaseEffect()
    covariance = starts.covariance_given_traits if beside_traits else starts.covariance
    features, feature = data.first_purchases(level, beside_traits), f"{level}_start"
    if feature not in model.coords:
        model.add_coord(feature, np.arange(1, len(covariance) + 1))
    if not nested:
        if f"{level}_first_mean_raw" not in model.named_vars:
            pm.Normal(f"{level}_first_mean_raw", dims=feature)
        error = data_tensor(f"{level}_first_error", root_of(covariance) / np.sqrt(starts.units))
        features = features - model[f"{level}_first_mean_raw"] @ error
    sd = getattr(priors, "first_purchase_sd", 1.0)
    effect = pm.Normal(f"{name}{EFFECT_ENDING}", 0.0, sd, dims=(feature, dims[1]))
    return FirstPurchaseEffect(features @ effect, effect, covariance)


def between_and_within(
    data: ChoiceData,
    household: tuple[Tensor, FirstPurchaseEffect],
    member: tuple[Tensor, FirstPurchaseEffect],
) -> tuple[Tensor, Tensor]:
    """Roots of the covariances between and within households, from each level's root and effect.

    Members of a household tend to begin alike, and that part of their shift belongs between households.
    """
    (household_root, of_household), (member_root, of_member) = household, member
    if of_household.effect is None or of_member.effect is None:
        return of_household.overall(household_root), of_member.overall(member_root)
    moments, member_shifts = data.design.first_purchases, member_root @ of_member.effect.T
    shifts = pt.concatenate([household_root @ of_household.effect.T, member_shifts], axis=1)
    return (
        pt.concatenate([household_root, shifts @ root_of(moments["between"])], axis=1),
        pt.concatenate([member_root, member_shifts @ root_of(moments["within"])], axis=1),
    )


def shares_by_first_brand(
    data: ChoiceData, count: int, concentration: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The first brands' shares, the segments' shares given each, and the households' (household, first brand)."""
    starts, model = data.starts("household"), pm.modelcontext(None)
    assert starts is not None
    shares = np.array(starts.shares)
    seen = np.flatnonzero(shares)
    model.add_coords(
        {"segment": np.arange(1, count + 1), "first_brand": [data.coords["brand"][k] for k in seen]}
    )
    given = pm.Dirichlet(
        "segment_share_given_first_raw",
        np.full((len(seen), count), max(concentration / len(seen), min(concentration, 1.0))),
        dims=("first_brand", "segment"),
    )
    brands = pm.Dirichlet("first_brand_share_raw", starts.units * shares[seen], dims="first_brand")
    pm.Deterministic("segment_share", brands @ given, dims="segment")
    return brands, given, data.first_brands("household")[:, seen]


def segments_by_first_brand(data: ChoiceData, count: int, concentration: float) -> tuple[Tensor, Tensor]:
    """As `latent_segments`, with the segments' shares free for each first brand."""
    _, given, first = shares_by_first_brand(data, count, concentration)
    segment = pm.Categorical("household_segment", first @ given, dims="household")
    return pm.modelcontext(None)["segment_share"], segment
