"""Brand choice with household preferences and marketing effects: the standard rival model.

Fok, Paap and Franses (2008), equation (20).

    U_ijt = mu_j + omega_ij + alpha y_ij,t-1 + X_ijt' beta_i + e_ijt
    omega_i ~ N(0, Sigma_omega),  beta_i ~ N(beta, Sigma_beta)

The household buys the available brand with the highest utility. The errors e are independent and
normal (probit) or extreme-value (logit). omega_i and beta_i depend on the household's first purchase.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks import (
    Choice,
    ChoiceData,
    FirstPurchase,
    Kernel,
    Preferences,
    ProbitVariation,
    Responses,
    household_dot,
    preferences_and_responses,
    response_prior,
)
from panelzoo.simulators.choices import ProbitSimulation, simulate_probit

MODEL = "probit"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = ProbitSimulation, simulate_probit


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate or brand."""

    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 5.0
    intercept_mean: float | list[float] = 0.0
    intercept_sd: float | list[float] = 5.0
    state_dependence_mean: float = 0.0
    state_dependence_sd: float = 2.5
    # Giving a scale or dof makes that Sigma ~ InverseWishart(scale * I, dof).
    preference_scale: float | None = None
    preference_dof: float | None = None
    response_scale: float | None = None
    response_dof: float | None = None
    segment_sd: float = 2.0
    segment_concentration: float = 4.0
    _: KW_ONLY
    # Without an inverse Wishart: half Student-t standard deviations over households, and LKJ correlations.
    preference_spread_scale: float | list[float] = 2.0
    response_spread_scale: float | list[float] = 0.5
    lkj_shape: float = 2.0
    first_purchase_sd: float = 1.0
    log_beta_mean: float = 0.0  # in the place of beta_*, for the log of an effect that keeps its sign
    log_beta_sd: float = 1.5
    # For the options `factors`, `trait_effects` and `components`, as in hierarchical-logit.
    loading_sd: float = 0.5
    trait_effect_sd: float = 1.0
    component_sd: float = 3.0
    component_concentration: float = 5.0


@dataclass(frozen=True)
class Options(ProbitVariation):
    kernel: Kernel = "probit"
    preferences: Preferences | None = None  # None is normal, or segments if their number is given
    segments: int | None = None
    responses: Responses = "normal"
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"
    wtp_space: bool = False


PAPER_PRIORS = Priors(
    beta_sd=1.0, intercept_sd=1.0, state_dependence_sd=1.0, preference_scale=10.0, response_scale=10.0
)
PAPER_OPTIONS = Options(first_purchase="given", factors=0)


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    shopper, bought_last = data.shoppers(options.unit)
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta_standardised", *response_prior(data, priors, options), dims="x")
        intercept = pm.Normal(
            "intercept_standardised", priors.intercept_mean, priors.intercept_sd, dims="nonbase_brand"
        )
        own = preferences_and_responses(data, intercept, beta, priors, options)  # mu + omega_i, and beta_i

        utility = data.with_base(own.intercept)[shopper] + household_dot(data.marketing, own.beta, shopper)
        if options.state_dependence:
            state_dependence = pm.Normal(
                "state_dependence", priors.state_dependence_mean, priors.state_dependence_sd
            )
            utility += state_dependence * bought_last

        Choice("choice", utility, data.available, kernel=options.kernel, observed=data.choice, dims="obs")

        # The same parameters in the units of the data.
        pm.Deterministic("beta", own.mean_beta / data.x_scale, dims="x")
        pm.Deterministic(
            "intercept", own.mean_intercept - data.intercept_shift(own.mean_beta), dims="nonbase_brand"
        )
    return model
