"""Household coefficients from a mixture of normals, as in bayesm's `rhierMnlRwMixture`.

    deviation_i ~ sum_c share_c N(L_c (component_sd u_c + G_c' r_i), L_c L_c'),   u_c ~ N(0, I)

r_i describes the first purchase, as in `first_purchases`, and the shares are free for each first brand.
L_c L_c' is inverse Wishart. By default its scales are estimated, one per term for all components together.
"""

from typing import Any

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
        return inverse_wishart_cholesky(
            "segment_covariance", size, dof, priors.wishart_scale or dof, "segment"
        )
    unit = tastes.prior(priors, "spread_scale", "log_spread_scale", tastes.varies) if scale is None else scale
    scale = pm.HalfNormal("segment_scale_standardised", unit, dims="term")[:, None]
    if independent:
        variance = pm.InverseGamma("segment_variance_raw", 2.0, 2.0, dims=("segment", "term"))
        return scale * pt.sqrt(variance)[:, :, None] * np.eye(size)
    dof = size + _SPARE_DOF
    return scale * inverse_wishart_cholesky("segment_covariance", size, dof, 4.0, "segment", relative=True)


def _by_first_brand(features: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features' mean for each first brand, and their covariance given it."""
    means = first.T @ features / np.maximum(first.sum(axis=0), 1e-9)[:, None]
    residuals = features - first @ means
    return means, residuals.T @ residuals / len(features)


def mixture_of_normals(data: ChoiceData, tastes: Tastes, priors: Any, options: Any) -> tuple[Tensor, Normals]:
    """The deviations alone, under the prior of `component_roots`."""
    return mixture_with_roots(data, 0.0, component_roots(tastes, priors, options), priors, beside_traits=True)


def mixture_with_roots(
    data: ChoiceData, mean: Any, roots: Tensor, priors: Any, beside_traits: bool
) -> tuple[Tensor, Normals]:
    """`mean` plus the deviations (household, term), and their population: a normal per first brand and component."""
    model = pm.modelcontext(None)
    count, size = len(model.coords["segment"]), len(model.coords["term"])
    starts, everyone = data.starts("household"), np.ones((len(data.coords["household"]), 1))
    if starts and np.count_nonzero(starts.shares) > 1:
        brands, shares, first = shares_by_first_brand(data, count, priors.component_concentration)
        in_sample = data.first_brands("household").get_value()[:, np.flatnonzero(starts.shares)]
    else:
        concentration = np.full(count, priors.component_concentration)
        brands, shares = np.ones(1), pm.Dirichlet("segment_share", concentration, dims="segment")[None]
        first, in_sample = data_tensor("everyone", everyone), everyone

    roots = pt.specify_shape(roots, (count, size, size))
    shift = pm.Normal("segment_shift_raw", 0, priors.component_sd, dims=("segment", "term"))
    own = typical = (roots * shift[:, None, :]).sum(axis=2)[None]
    covariances = roots @ roots.mT
    if starts and starts.covariance:
        model.add_coord("household_start", np.arange(1, len(starts.covariance) + 1))
        dims = ("segment", "household_start", "term")
        effects = pm.Normal(f"household{EFFECT_ENDING}", 0, priors.first_purchase_sd, dims=dims) @ roots.mT
        features = data.first_purchases("household", beside_traits)
        means, covariance = _by_first_brand(features.get_value(), in_sample)
        own, typical = (own + pt.tensordot(rows, effects, [[1], [1]]) for rows in (features, means))
        covariances += effects.mT @ covariance @ effects
    own += pt.zeros_like(first[:, :1, None])
    deviation = mixed_population(
        data, "household_deviation", mean, first @ shares, own, roots, ("household", "term")
    )
    groups = in_sample.shape[1]
    typical = (typical + np.zeros((groups, 1, 1))).reshape((-1, size))
    return deviation, Normals(
        (brands[:, None] * shares).ravel(), typical, pt.tile(covariances, (groups, 1, 1))
    )
