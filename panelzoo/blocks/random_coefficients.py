"""What the logit models whose every coefficient varies have in common."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.heterogeneity import record_spread
from panelzoo.blocks.tastes import Tastes
from panelzoo.errors import InputError
from panelzoo.likelihoods.fused import Tensor


def mean_coefficients(
    data: ChoiceData,
    priors: Any,
    state_dependence: bool,
    tastes: Tastes | None = None,
    family: Any = pm.Normal,
) -> Tensor:
    """The latent means, in the order of `data.terms`. Where they are the mean coefficients, they are recorded too.

    Each is `family(name, mean, sd, dims=...)`, with the priors `intercept_*`, `beta_*` and `state_dependence_*`.
    """
    parts, plain = [], tastes is None or tastes.is_plain
    if data.coords["nonbase_brand"]:
        sd = priors.intercept_sd
        if (
            data.design.uncentred
        ):  # the prior is meant for the mean covariates, and the intercepts are at zero
            sd = np.hypot(sd, np.linalg.norm(data.design.uncentred / data.x_scale * priors.beta_sd))
        parts.append(family("intercept_standardised", priors.intercept_mean, sd, dims="nonbase_brand"))
    names = ("beta_mean", "beta_sd")
    prior = [tastes.prior(priors, name, f"log_{name}") if tastes else getattr(priors, name) for name in names]
    parts.append(beta := family("beta_standardised", *prior, dims="x"))
    if plain:
        pm.Deterministic("beta", beta / data.x_scale, dims="x")
    if plain and data.coords["nonbase_brand"]:
        pm.Deterministic("intercept", parts[0] - data.intercept_shift(beta), dims="nonbase_brand")
    if state_dependence:
        latent = tastes and (tastes.is_mixture or tastes.money is not None)
        name = "state_dependence_standardised" if latent else "state_dependence"
        parts.append(family(name, priors.state_dependence_mean, priors.state_dependence_sd)[None])
    return pt.concatenate(parts)


def varying_terms(tastes: Tastes) -> list[str]:
    return tastes.coords["term"]


def trait_shift(data: ChoiceData, prior_sd: float, tastes: Tastes | None = None) -> Tensor:
    """(household, term): how a household's traits move its mean latent coefficients. Zero without traits."""
    model = pm.modelcontext(None)
    if len(data.coords["w"]) == 1:
        return pt.zeros((len(data.coords["household"]), 1))
    model.add_coord("trait", data.coords["w"][1:])
    effect = pm.Normal("trait_effect_standardised", 0.0, prior_sd, dims=("trait", "term"))
    units = data.term_units(len(tastes.labels if tastes else model.coords["term"]))
    if tastes:
        units = np.diag(np.where(tastes.signed, 1.0, tastes.latent_units)) if tastes.signed.any() else units
        units = units[np.ix_(tastes.varies, tastes.varies)]
    in_units = effect @ units.T / np.array(data.design.w_scale)[:, None]
    pm.Deterministic("trait_effect", in_units, dims=("trait", "term"))
    return data.household_traits() @ effect


def record_level(
    data: ChoiceData,
    name: str,
    coefficients: Tensor,
    cholesky: Tensor,
    dims: tuple[str, str],
    independent: int = 0,
) -> Tensor:
    """Add `<name>`, each unit's coefficients, and the level's sd and correlations, in the units of the data.

    Intercepts vary as they do at the mean covariates. At a price of zero, their spread would mostly
    repeat that of the price coefficient.
    """
    units = data.term_units(len(pm.modelcontext(None).coords[dims[1]]))
    pm.Deterministic(name, coefficients @ units.T, dims=dims)
    return record_spread(dims[0], np.diag(units)[:, None] * cholesky, dims[1], independent=independent)


def x_part(data: ChoiceData, by_term: Tensor) -> Tensor:
    first = len(data.coords["nonbase_brand"])
    return by_term[first : first + len(data.coords["x"])]


def nested_utility(data: ChoiceData, utility: Tensor, coefficients: Tensor, nesting: Tensor) -> Tensor:
    """Logit utilities under which P(buy) = logistic(a + nesting * log sum_j exp(U_j - a)).

    a, the shopper's mean brand intercept, is the propensity to buy the category: a separate one could not
    be told from the level of the intercepts. `coefficients` (obs, term) start with those intercepts.
    """
    if not data.panel.attrs["outside_good"]:
        raise InputError("--nested models whether to buy at all, so it needs --outside-good.")
    if not (brands := len(data.coords["nonbase_brand"])):
        raise InputError(
            "--nested takes the propensity to buy from the intercepts. Leave out --no-intercepts."
        )
    propensity = coefficients[:, :brands].mean(axis=1, keepdims=True)
    on_shelf = data.available[:, :brands]
    value = pt.logsumexp(pt.where(on_shelf, utility[:, :brands] - propensity, -1e10), axis=1)
    return utility + ((nesting - 1) * value * on_shelf.any(axis=1))[:, None] * (
        np.arange(brands + 1) < brands
    )
