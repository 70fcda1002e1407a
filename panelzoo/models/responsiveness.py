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
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.first_purchases import FirstPurchase
from panelzoo.blocks.heterogeneity import (
    Preferences,
    Responses,
    brand_preferences,
    response_prior,
    responses_and_mean,
)
from panelzoo.blocks.tastes import Variation
from panelzoo.likelihoods.choice import Kernel, TwoStateChoice
from panelzoo.likelihoods.household_dot import household_dot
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


@dataclass(frozen=True)
class Options(Variation):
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
PAPER_OPTIONS = Options(first_purchase="given")


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    link = options.link or options.kernel
    with pm.Model(coords={**data.coords, "state": STATES}) as model:
        gamma = pm.Normal("gamma_standardised", priors.gamma_mean, priors.gamma_sd or LINK_SD[link], dims="w")
        beta = pm.Normal("beta_standardised", *response_prior(data, priors, options), dims="x")
        intercept = pm.Normal(
            "intercept_standardised",
            priors.intercept_mean,
            priors.intercept_sd or INTERCEPT_SD,
            dims=("state", "nonbase_brand"),
        )
        preference = brand_preferences(data, priors, options, intercept[1])
        household_beta, beta = responses_and_mean(data, beta, priors, options)

        unresponsive = data.with_base(intercept[0] - intercept[1] + preference)[data.household]
        responsive = data.with_base(preference)[data.household]
        responsive += household_dot(data.marketing, household_beta, data.household)
        if options.state_dependence:
            state_dependence = pm.Normal(
                "state_dependence",
                priors.state_dependence_mean,
                priors.state_dependence_sd or STATE_DEPENDENCE_SD,
                dims="state",
            )
            unresponsive += state_dependence[0] * data.bought_last
            responsive += state_dependence[1] * data.bought_last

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
        pm.Deterministic("beta", beta / data.x_scale, dims="x")
        shift = data.intercept_shift(beta) * np.array([[0.0], [1.0]])
        pm.Deterministic("intercept", intercept - shift, dims=("state", "nonbase_brand"))
    return model
