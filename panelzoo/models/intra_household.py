"""Brand choice by the members of a household, whose tastes are related but not the same.

Bruno, Cebollada and Chintagunta (2018), equation (2) and sections 2.3-2.5 and 4.6.

    U_hijt = alpha_hij + X_jt' beta_hi + delta1_h [household bought j last] + delta2_hi [i bought j last] + e
    (alpha, beta)_hi = theta_h + eta_hi,   theta_h ~ N(mean + Delta' W_h, Sigma_theta),   eta_hi ~ N(0, Sigma_eta)
    delta1_h and delta2_hi are normal and independent of the rest;  e is extreme-value

With an outside good, not buying has utility 0. In a one-member household, eta cannot be told from
theta nor delta2 from delta1, so by default only households with several members have them.
theta depends on the household's first purchase, and eta on the member's.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    Choice,
    ChoiceData,
    FirstPurchase,
    Tastes,
    Tensor,
    Variation,
    household_and_member_coefficients,
    household_dot,
    mean_coefficients,
    nested_utility,
    normal_population,
)
from panelzoo.simulators.households import HouseholdSimulation, simulate_households

MODEL = "intra-household"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = HouseholdSimulation, simulate_households


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate, brand or term."""

    intercept_mean: float | list[float] = 0.0
    intercept_sd: float | list[float] = 10.0
    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 10.0
    state_dependence_mean: float = 0.0
    state_dependence_sd: float = 10.0
    trait_effect_sd: float = 2.5
    household_scale: float | list[float] = 2.5  # of the half-Cauchy standard deviations
    member_scale: float | list[float] = 2.5
    lkj_shape: float = 1.5
    nesting_mean: float = 1.0
    nesting_sd: float = 0.5
    nesting_scale: float = 0.25  # of the half-normal spread over households
    first_purchase_sd: float = 1.0
    # In the place of beta_* and both scales, for the log of an effect that keeps its sign.
    log_beta_mean: float = 0.0
    log_beta_sd: float = 1.5
    log_spread_scale: float = 0.5
    loading_sd: float = 0.5  # under factors


@dataclass(frozen=True)
class Options(Variation):
    member_effects: Literal["several", "everyone"] = "several"
    nested: bool = False
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"
    factors: int | None = None  # None is a full covariance, unless there are many brands


PAPER_PRIORS = Priors()
PAPER_OPTIONS = Options(first_purchase="given", factors=0)


def covariance_root(unit: str, tastes: Tastes, priors: Priors) -> Tensor:
    """The prior of Sigma_theta or Sigma_eta, through its Cholesky factor."""
    scale = tastes.prior(priors, f"{unit}_scale", "log_spread_scale", tastes.varies)
    sd = pm.HalfCauchy(f"{unit}_sd_standardised", scale, dims="term")
    return sd[:, None] * tastes.correlations.root(unit, priors)  # LKJ, or factors


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    members = data.members(everyone=options.member_effects == "everyone")
    dynamic, tastes = options.state_dependence, Tastes(data, options, habit_apart=True)

    with pm.Model(coords=tastes.coords) as model:
        mean = mean_coefficients(data, priors, dynamic, tastes, pm.Normal)
        own_mean = pt.zeros(len(tastes.labels))  # of eta and delta2
        if dynamic:
            own_habit = pm.Normal(
                "member_state_dependence", priors.state_dependence_mean, priors.state_dependence_sd
            )
            own_mean = own_habit * np.eye(len(tastes.labels))[-1]
        between, within = (
            covariance_root("household", tastes, priors),
            covariance_root("member", tastes, priors),
        )
        household, member = household_and_member_coefficients(tastes, mean, own_mean, between, within, priors)

        household_terms = data.terms(data.bought_last if dynamic else None)
        member_terms = data.terms(members.bought_last if dynamic else None, rows=members.included)
        utility = household_dot(household_terms, household, data.household)
        utility += household_dot(member_terms, member, members.position)
        if options.nested:
            nesting = pm.Normal("nesting", priors.nesting_mean, priors.nesting_sd)
            nesting_sd = pm.HalfNormal("nesting_sd", priors.nesting_scale)
            nesting = normal_population(data, "nesting", nesting, nesting_sd, "household")
            intercepts = household[data.household] + member[members.position] * members.included[:, None]
            utility = nested_utility(data, utility, intercepts, nesting[data.household])
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")
    return model
