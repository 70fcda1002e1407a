"""The probits' brand preferences and responses to marketing: two populations as in the paper, or a joint one."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.components import component_roots
from panelzoo.blocks.heterogeneity import (
    brand_preferences,
    half_t_spreads,
    is_wishart,
    joint_options,
    responses_and_mean,
)
from panelzoo.blocks.tastes import Tastes, Variation
from panelzoo.blocks.varying import coefficients_and_mean
from panelzoo.errors import InputError
from panelzoo.likelihoods.fused import Tensor


@dataclass(frozen=True, kw_only=True)
class ProbitVariation(Variation):
    """The options of `preferences_and_responses`, besides `preferences`, `segments` and `responses`."""

    factors: int | None = None  # None is a full covariance, unless there are many brands
    joint: bool = False  # one population of preferences and responses, which each option below implies
    trait_effects: bool = False
    components: int = 1
    unit: Literal["household", "member"] = "household"


class OwnCoefficients(NamedTuple):
    """On the standardised scale."""

    intercept: Tensor  # (unit, nonbase_brand)
    beta: Tensor  # (unit, x)
    mean_intercept: Tensor
    mean_beta: Tensor


def _joint_root(tastes: Tastes, priors: Any, options: Any) -> Tensor:
    varying = int(tastes.varies[tastes.x].sum())
    scale = np.r_[
        np.broadcast_to(priors.preference_spread_scale, tastes.x.start)[tastes.varies[: tastes.x.start]],
        np.broadcast_to(priors.response_spread_scale, varying),
    ]
    if tastes.is_mixture:
        return component_roots(tastes, priors, options, scale)
    return half_t_spreads(options.unit, scale, "term")[:, None] * tastes.correlations.root(
        options.unit, priors
    )


def _latent_mean(tastes: Tastes, intercept: Tensor, beta: Tensor) -> Tensor:
    """`intercept` has a prior for the mean covariates, also where the population is defined at zero."""
    data, mean = tastes.data, pm.math.concatenate([intercept, beta])
    if not data.design.uncentred:
        return mean
    effects = tastes.linked(mean)
    effects = effects if tastes.money is None else effects / -effects[tastes.money]
    means = data.centring(data.design.uncentred)[np.isin(data.coords["brand"], data.coords["nonbase_brand"])]
    return pm.math.concatenate([intercept - (effects[tastes.x] * means).sum(axis=1), beta])


def preferences_and_responses(
    data: ChoiceData, intercept: Tensor, beta: Tensor, priors: Any, options: Any
) -> OwnCoefficients:
    """Each unit's brand intercepts and effects of marketing, around the latent means `intercept` and `beta`.

    Their standard deviations are half Student-t and their correlations LKJ, unless the priors `preference_*` or
    `response_*` ask for an inverse Wishart.
    """
    if not (asked := joint_options(options)):
        own = brand_preferences(data, priors, options, intercept)
        own_beta, mean_beta = responses_and_mean(data, beta, priors, options)
        return OwnCoefficients(own, own_beta, intercept, mean_beta)
    if options.segments is not None or {options.preferences, options.responses} - {None, "normal"}:
        raise InputError(
            f"{asked[0]} gives preferences and responses one population, so leave out --preferences, --segments "
            "and --responses. Use --fixed for what does not vary, and --components for groups."
        )
    if is_wishart("preference", priors) or is_wishart("response", priors):
        raise InputError(
            f"{asked[0]} gives preferences and responses one population, so it does not go with an inverse Wishart "
            "prior on either, as under --paper."
        )
    if options.trait_effects and len(data.coords["w"]) == 1:
        raise InputError("--trait-effects needs traits. Name them with --w.")
    tastes = Tastes(data, options, data.term_labels())
    pm.modelcontext(None).add_coord("term", tastes.coords["term"])
    mean, root = _latent_mean(tastes, intercept, beta), _joint_root(tastes, priors, options)
    own, average = coefficients_and_mean(tastes, options.unit, mean, root, priors, options.trait_effects)
    brands = slice(tastes.x.start)
    return OwnCoefficients(own[:, brands], own[:, tastes.x], average[brands], average[tastes.x])
