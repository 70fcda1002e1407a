"""Brand choice by households that respond to marketing on some trips and ignore it on others.

Fok, Paap and Franses (2008), equations (3)-(10); the options are from chapter 7 of Fok (2003).

    P(responsive on trip t) = F(W_it' gamma)
    unresponsive:  U_ijt = mu_j^u + omega_ij + alpha^u y_ij,t-1 + e_ijt
    responsive:    U_ijt = mu_j^r + omega_ij + alpha^r y_ij,t-1 + X_ijt' beta_i + e_ijt
    omega_i ~ N(0, Sigma_omega),  beta_i ~ N(beta, Sigma_beta)

The household buys the available brand with the highest utility. F and the errors e are normal
(probit) or logistic and extreme-value (logit). omega_i and beta_i depend on the household's first purchase.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    ChoiceData,
    FirstPurchase,
    Kernel,
    Preferences,
    ProbitVariation,
    Responses,
    TwoStateChoice,
    household_dot,
    preferences_and_responses,
    response_prior,
)
from panelzoo.simulators.choices import ResponsivenessSimulation, simulate_responsiveness

MODEL = "responsiveness"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = ResponsivenessSimulation, simulate_responsiveness
STATES = ["unresponsive", "responsive"]
LINK_SD = {"probit": 1.0, "logit": 1.8}
# By state. Under wide priors, a few odd trips can make up an unresponsive state of their own.
INTERCEPT_SD = np.array([[1.0], [5.0]])
STATE_DEPENDENCE_SD = np.array([1.0, 2.5])


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate, brand or state."""

    gamma_mean: float | list[float] = 0.0
    gamma_sd: float | list[float] | None = None  # None spreads the share of responsive trips evenly
    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 5.0
    intercept_mean: float | list[float] = 0.0
    intercept_sd: float | list[float] | None = None  # None is INTERCEPT_SD
    state_dependence_mean: float | list[float] = 0.0
    state_dependence_sd: float | list[float] | None = None  # None is STATE_DEPENDENCE_SD
    # Giving a scale or dof makes that Sigma ~ InverseWishart(scale * I, dof).
    preference_scale: float | None = None
    preference_dof: float | None = None
    response_scale: float | None = None
    response_dof: float | None = None
    segment_sd: float = 2.0
    segment_concentration: float = 4.0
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
    link: Kernel | None = None  # None follows the kernel
    preferences: Preferences | None = None  # None is normal, or segments if their number is given
    segments: int | None = None
    responses: Responses = "normal"
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"


PAPER_PRIORS = Priors(
    gamma_sd=1.0,
    beta_sd=1.0,
    intercept_sd=1.0,
    state_dependence_sd=1.0,
    preference_scale=10.0,
    response_scale=10.0,
)
PAPER_OPTIONS = Options(first_purchase="given", factors=0)


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    link = options.link or options.kernel
    shopper, bought_last = data.shoppers(options.unit)
    with pm.Model(coords={**data.coords, "state": STATES}) as model:
        gamma = pm.Normal("gamma_standardised", priors.gamma_mean, priors.gamma_sd or LINK_SD[link], dims="w")
        beta = pm.Normal("beta_standardised", *response_prior(data, priors, options), dims="x")
        intercept = pm.Normal(
            "intercept_standardised",
            priors.intercept_mean,
            priors.intercept_sd or INTERCEPT_SD,
            dims=("state", "nonbase_brand"),
        )
        own = preferences_and_responses(
            data, intercept[1], beta, priors, options
        )  # mu^r + omega_i, and beta_i

        gap = intercept[0] - intercept[1]
        unresponsive = data.with_base(own.intercept + gap)[shopper]
        responsive = data.with_base(own.intercept)[shopper] + household_dot(data.marketing, own.beta, shopper)
        if options.state_dependence:
            state_dependence = pm.Normal(
                "state_dependence",
                priors.state_dependence_mean,
                priors.state_dependence_sd or STATE_DEPENDENCE_SD,
                dims="state",
            )
            unresponsive += state_dependence[0] * bought_last
            responsive += state_dependence[1] * bought_last

        TwoStateChoice(
            "choice",
            (data.traits * gamma).sum(axis=1),
            unresponsive,
            responsive,
            data.available,
            kernel=options.kernel,
            link=link,
            observed=data.choice,
            dims="obs",
        )

        # The same parameters in the units of the data.
        pm.Deterministic("gamma", data.per_unit_of_traits(gamma), dims="w")
        pm.Deterministic("beta", own.mean_beta / data.x_scale, dims="x")
        by_state = [own.mean_intercept + gap, own.mean_intercept - data.intercept_shift(own.mean_beta)]
        pm.Deterministic("intercept", pt.stack(by_state), dims=("state", "nonbase_brand"))
    return model
