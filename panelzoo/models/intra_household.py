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

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.declared import normal_population
from panelzoo.blocks.first_purchases import FirstPurchase, between_and_within, first_purchase_effect
from panelzoo.blocks.heterogeneity import uncorrelated
from panelzoo.blocks.populations import record_households_and_members
from panelzoo.blocks.random_coefficients import mean_coefficients, nested_utility, trait_shift, varying_terms
from panelzoo.blocks.tastes import Tastes, Variation
from panelzoo.likelihoods.choice import Choice
from panelzoo.likelihoods.covariance import lkj_cholesky
from panelzoo.likelihoods.household_dot import household_dot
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


@dataclass(frozen=True)
class Options(Variation):
    member_effects: Literal["several", "everyone"] = "several"
    nested: bool = False
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"


PAPER_PRIORS = Priors()
PAPER_OPTIONS = Options(first_purchase="given")


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    members = data.members(everyone=options.member_effects == "everyone")
    dynamic = options.state_dependence
    tastes = Tastes(data, options, data.term_labels(*["state_dependence"] * dynamic))
    size, by_household, by_member = len(varying_terms(tastes)), ("household", "term"), ("member", "term")
    independent = uncorrelated(options, size) or int(dynamic and tastes.varies[-1])

    with pm.Model(coords={**data.coords, "term": tastes.varying}) as model:
        mean = mean_coefficients(data, priors, dynamic, tastes)
        shift = trait_shift(data, priors.trait_effect_sd, tastes)
        scale = tastes.prior(priors, "household_scale", "log_spread_scale", tastes.varies)
        household_root = pm.HalfCauchy("household_sd_standardised", scale, dims="term")[:, None]
        household_root *= lkj_cholesky("household_correlation", size, priors.lkj_shape, independent)
        first = first_purchase_effect(data, "household", by_household, priors, beside_traits=True)
        centre = first.added_to(tastes.of_varying(mean) + shift, household_root)
        latent = tastes.with_fixed(
            normal_population(data, "household", centre, household_root, by_household), mean
        )
        household = tastes.linked(latent)

        scale = tastes.prior(priors, "member_scale", "log_spread_scale", tastes.varies)
        member_root = pm.HalfCauchy("member_sd_standardised", scale, dims="term")[:, None]
        member_root *= lkj_cholesky("member_correlation", size, priors.lkj_shape, independent)
        own_first = first_purchase_effect(data, "member", by_member, priors, beside_traits=True, nested=True)
        own_mean = pt.zeros(len(tastes.labels))
        if dynamic:
            own_habit = pm.Normal(
                "member_state_dependence", priors.state_dependence_mean, priors.state_dependence_sd
            )
            own_mean = own_habit * np.eye(len(tastes.labels))[-1]
        centre = own_first.added_to(tastes.of_varying(own_mean), member_root)
        member = tastes.with_fixed(
            normal_population(data, "member", centre, member_root, by_member), own_mean
        )
        if tastes.signed.any():  # the two levels add up in logs
            owner = data.household_of_member()
            member = tastes.linked(latent[owner] + member) - household[owner]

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

        roots = between_and_within(data, (household_root, first), (member_root, own_first))
        record_households_and_members(tastes, (household, member), mean, roots, members.included.mean())
    return model
