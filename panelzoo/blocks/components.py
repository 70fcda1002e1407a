"""Household coefficients from a mixture of normals, as in bayesm's `rhierMnlRwMixture`.

    deviation_i ~ sum_c share_c N(L_c (component_sd u_c + G_c' r_i), L_c L_c'),   u_c ~ N(0, I)

r_i describes the first purchase, as in `first_purchases`, and the shares are free for each first brand.
L_c L_c' is inverse Wishart. By default its scales are estimated, one per term for all components together.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData, data_tensor
from panelzoo.blocks.declared import mixed_population
from panelzoo.blocks.first_purchases import EFFECT_ENDING, shares_by_first_brand
from panelzoo.blocks.tastes import Normals, Tastes
from panelzoo.errors import InputError
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky
from panelzoo.likelihoods.fused import Tensor

_SPARE_DOF = 3  # beyond the number of terms, as in bayesm. Each variance is then inverse gamma with shape 2.
_MOST = 20


class Components(NamedTuple):
    """The free variables and data behind a mixture, for the steps that draw them. A tag of its own variable."""

    covariance: Tensor  # packed inverse Wishart factors, or unless `correlated` inverse gamma variances
    correlated: bool
    scale: Tensor | None  # (term): half-normal, for all components
    shares: Tensor  # Dirichlet, for each first brand or for everyone
    first_brand: Tensor  # (household, row of the shares)
    effects: list[Tensor]  # u and any G
    features: Tensor  # (household, feature): ones for u, then r
    means: Tensor  # (trait, term): the centre, then the traits' effects. Each entry is one number of a free variable.
    traits: Tensor  # (household, trait), starting with ones


def _wishart_roots(size: int, dof: float, scale: float, relative: bool) -> tuple[Tensor, Tensor]:
    roots = inverse_wishart_cholesky("segment_covariance", size, dof, scale, "segment", relative=relative)
    return roots, pm.modelcontext(None)["segment_covariance_packed"]


def _declaring(roots: Tensor, covariance: Tensor, correlated: bool, scale: Tensor | None) -> Tensor:
    roots.tag.priors = covariance, correlated, scale
    return roots


def component_roots(tastes: Tastes, priors: Any, options: Any, scale: Any = None) -> Tensor:
    """(component, term, term): L_c for the option `components`. `scale` takes the place of the prior `spread_scale`."""
    if not 1 < options.components <= _MOST or options.unit != "household":
        raise InputError(
            f"--components takes a number from 1 to {_MOST}, and above 1 needs --unit household."
        )
    pm.modelcontext(None).add_coord("segment", np.arange(1, options.components + 1))
    size, independent = len(tastes.varying), tastes.correlations.independent
    if getattr(options, "covariance_prior", "lkj") == "inverse-wishart":
        dof = priors.wishart_dof or size + _SPARE_DOF
        return _declaring(*_wishart_roots(size, dof, priors.wishart_scale or dof, False), True, None)
    unit = tastes.prior(priors, "spread_scale", "log_spread_scale", tastes.varies) if scale is None else scale
    scale = pm.HalfNormal("segment_scale_standardised", unit, dims="term")
    if independent:
        variance = pm.InverseGamma("segment_variance_raw", 2.0, 2.0, dims=("segment", "term"))
        return _declaring(
            scale[:, None] * pt.sqrt(variance)[:, :, None] * np.eye(size), variance, False, scale
        )
    roots, packed = _wishart_roots(size, size + _SPARE_DOF, 4.0, relative=True)
    return _declaring(scale[:, None] * roots, packed, True, scale)


def _by_first_brand(features: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features' mean for each first brand, and their covariance given it."""
    means = first.T @ features / np.maximum(first.sum(axis=0), 1e-9)[:, None]
    residuals = features - first @ means
    return means, residuals.T @ residuals / len(features)


def mixture_of_normals(data: ChoiceData, tastes: Tastes, priors: Any, options: Any) -> tuple[Tensor, Normals]:
    """The deviations alone, under the prior of `component_roots`."""
    return mixture_with_roots(data, 0.0, component_roots(tastes, priors, options), priors, beside_traits=True)


def mixture_with_roots(
    data: ChoiceData, mean: Any, roots: Tensor, priors: Any, beside_traits: bool, means: Tensor | None = None
) -> tuple[Tensor, Normals]:
    """`mean` plus the deviations (household, term), and their population: a normal per first brand and component.

    Unless it is zero, `mean` is declared to come from `means`, as in `Components`.
    """
    model, declared = pm.modelcontext(None), getattr(roots.tag, "priors", None)
    count, size = len(model.coords["segment"]), len(model.coords["term"])
    starts, everyone = data.starts("household"), np.ones((len(data.coords["household"]), 1))
    if starts and np.count_nonzero(starts.shares) > 1:
        brands, shares, first = shares_by_first_brand(data, count, priors.component_concentration)
        free_shares = shares
        in_sample = data.first_brands("household").get_value()[:, np.flatnonzero(starts.shares)]
    else:
        concentration = np.full(count, priors.component_concentration)
        free_shares = pm.Dirichlet("segment_share", concentration, dims="segment")
        brands, shares = np.ones(1), free_shares[None]
        first, in_sample = data_tensor("everyone", everyone), everyone

    roots = pt.specify_shape(roots, (count, size, size))
    shift = pm.Normal("segment_shift_raw", 0, priors.component_sd, dims=("segment", "term"))
    own = typical = (roots * shift[:, None, :]).sum(axis=2)[None]
    covariances, free_effects, columns = roots @ roots.mT, [shift], [pt.ones_like(first[:, :1])]
    if starts and starts.covariance:
        model.add_coord("household_start", np.arange(1, len(starts.covariance) + 1))
        dims = ("segment", "household_start", "term")
        free_effects.append(pm.Normal(f"household{EFFECT_ENDING}", 0, priors.first_purchase_sd, dims=dims))
        columns.append(features := data.first_purchases("household", beside_traits))
        effects = free_effects[1] @ roots.mT
        average, covariance = _by_first_brand(features.get_value(), in_sample)
        own, typical = (own + pt.tensordot(rows, effects, [[1], [1]]) for rows in (features, average))
        covariances += effects.mT @ covariance @ effects
    own += pt.zeros_like(first[:, :1, None])
    values = mixed_population(
        data, "household_deviation", mean, first @ shares, own, roots, ("household", "term")
    )
    traits = pt.concatenate([columns[0], data.household_traits()], axis=1) if beside_traits else columns[0]
    if means is None:
        means, traits = pt.zeros((0, size)), traits[:, :0]
    if declared:
        parts = free_shares, first, free_effects, pt.concatenate(columns, axis=1), means, traits
        model["household_deviation_raw"].tag.components = Components._make((*declared, *parts))
    groups = in_sample.shape[1]
    typical = (typical + np.zeros((groups, 1, 1))).reshape((-1, size))
    return values, Normals((brands[:, None] * shares).ravel(), typical, pt.tile(covariances, (groups, 1, 1)))
