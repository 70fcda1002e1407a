"""Household effects that depend on the first purchase, so that a lagged choice cannot stand in for taste.

    deviation_i = L (z_i + G' (r_i - m)),   z_i ~ N(0, I),   G ~ N(0, first_purchase_sd)

r_i describes unit i's first purchase and has mean zero in the sample; m is its mean in the population.
The population's covariance is then L (I + G' Cov(r) G) L'. G is in units of the spread, so a spread of
zero stays possible.

With many brands G has too many entries to learn, and the one that matters, a first brand's effect on the taste for
that brand, is shrunk with the rest. Choosing brand j from shares p tilts a normal population along Sigma (e_j - p),
so a *tilted* G moves the standardised coefficients along R (e_j - p), where R are their correlations, and only
how far is free.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from panelzoo.blocks.choice_data import ChoiceData, data_tensor
from panelzoo.blocks.declared import in_units_of, normal_population
from panelzoo.data_loaders.choices.first_purchases import Starts, root_of
from panelzoo.likelihoods.fused import Tensor

FirstPurchase = Literal["conditioned", "given"]
EFFECT_ENDING = "_first_effect_standardised"


@dataclass(frozen=True)
class FirstPurchaseEffect:
    """On the standardised deviations of one level. Without conditioning it is zero, and adds no variables."""

    features: Any = None  # (unit, feature)
    effect: Tensor | None = None  # (feature, term)
    covariance: Any = None  # of the features
    error: Any = None  # m, the features' mean in the population

    @property
    def shift(self) -> Tensor | float:
        """(unit, term)."""
        return 0.0 if self.effect is None else (self.features - self.error) @ self.effect

    def added_to(self, values: Tensor, cholesky: Tensor) -> Tensor:
        if self.effect is None:
            return values
        effect = in_units_of(cholesky, self.effect)  # first, so that there is one product over all units
        return values - self.error @ effect + self.features @ effect

    def overall(self, cholesky: Tensor) -> Tensor:
        """A root of the covariance over all first purchases, from the root given the first purchase."""
        if self.effect is None:
            return cholesky
        return pt.concatenate([cholesky, cholesky @ self.effect.T @ root_of(self.covariance)], axis=1)


def _tilts(data: ChoiceData, starts: Starts, brands: Sequence[str]) -> dict[str, np.ndarray]:
    """For each kind of feature, (feature, brand): its direction among those brands' intercepts."""
    shares, count = np.array(starts.shares), len(starts.covariance)
    contrasts = helmert(np.count_nonzero(shares)) @ np.eye(len(shares))[shares > 0]
    blocks = {
        "first brand": contrasts,
        "later members": contrasts[: count - len(contrasts) - bool(starts.rates)],
    }
    blocks["eagerness"] = np.tile(shares, (bool(starts.rates), 1))
    columns = [data.coords["brand"].index(brand) for brand in brands]
    return {kind: block[:, columns] for kind, block in blocks.items() if len(block)}


def first_purchase_effect(
    data: ChoiceData,
    name: str,
    dims: tuple[str, str],
    priors: Any,
    beside_traits: bool = False,
    nested: bool = False,
    tilted: Sequence[str] = (),
    root: Any = None,
) -> FirstPurchaseEffect:
    """For the deviations `name`. A `nested` level has mean zero by definition. Reads `first_purchase_sd`.

    For a tilted effect, `tilted` lists the brands whose intercepts are the first rows of the covariance's `root`.
    """
    level, starts, model = dims[0], data.starts(dims[0]), pm.modelcontext(None)
    if starts is None or not starts.covariance:
        return FirstPurchaseEffect()
    covariance = starts.covariance_given_traits if beside_traits else starts.covariance
    feature, error = f"{level}_start", np.zeros(len(covariance))
    if feature not in model.coords:
        model.add_coord(feature, np.arange(1, len(covariance) + 1))
    if not nested:
        if f"{level}_first_mean_raw" not in model.named_vars:
            pm.Normal(f"{level}_first_mean_raw", dims=feature)
        error_root = data_tensor(f"{level}_first_error", root_of(covariance) / np.sqrt(starts.units))
        error = model[f"{level}_first_mean_raw"] @ error_root
    sd = getattr(priors, "first_purchase_sd", 1.0)
    if tilted:
        tilts, rows = _tilts(data, starts, tilted), root[: len(tilted)]
        model.add_coord(f"{level}_tilt", list(tilts))
        size = pm.Normal(f"{name}{EFFECT_ENDING}", 0.0, sd, dims=f"{level}_tilt")
        directions = pt.concatenate([size[k] * block for k, block in enumerate(tilts.values())])
        effect = directions @ (rows / pt.sqrt((rows**2).sum(axis=1, keepdims=True) + 1e-30))
    else:
        effect = pm.Normal(f"{name}{EFFECT_ENDING}", 0.0, sd, dims=(feature, dims[1]))
    return FirstPurchaseEffect(data.first_purchases(level, beside_traits), effect, covariance, error)


def conditioned_population(
    data: ChoiceData,
    name: str,
    mean: Any,
    root: Tensor,
    dims: tuple[str, str],
    priors: Any,
    centred: bool = False,
    **kind: Any,
) -> tuple[Tensor, FirstPurchaseEffect]:
    """A `normal_population` that the first purchases shift, and that effect. `kind` is for `first_purchase_effect`."""
    first = first_purchase_effect(data, name, dims, priors, root=root, **kind)
    return normal_population(data, name, first.added_to(mean, root), root, dims, centred), first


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
