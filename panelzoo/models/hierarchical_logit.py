"""The hierarchical logit: every coefficient varies over households, or over their members.

The two benchmarks of Bruno, Cebollada and Chintagunta (2018), section 4.1.

    U_ijt = alpha_ij + X_ijt' beta_i + delta_i y_ij,t-1 + e_ijt,   e extreme-value
    (alpha_i, beta_i, delta_i) ~ N(mean + Delta' W_i, Sigma)

The coefficients depend on the first purchase; mean and Sigma are over all first purchases.
With `unit = "member"`, i is a shopper, y is that shopper's own last brand, and households play no part.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.first_purchases import FirstPurchase, first_purchase_effect
from panelzoo.blocks.random_coefficients import mean_coefficients, record_level, trait_shift, x_part
from panelzoo.likelihoods.choice import Choice
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky, lkj_cholesky
from panelzoo.likelihoods.household_dot import household_dot
from panelzoo.simulators.choices import LogitSimulation, simulate_logit

MODEL = "hierarchical-logit"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = LogitSimulation, simulate_logit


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
    # lkj: half-Cauchy standard deviations and LKJ correlations.
    spread_scale: float | list[float] = 2.5
    lkj_shape: float = 1.5
    # inverse-wishart: Sigma ~ IW(scale * I, dof). None is bayesm's default, the number of terms plus 3.
    wishart_dof: float | None = None
    wishart_scale: float | None = None
    first_purchase_sd: float = 1.0


@dataclass(frozen=True)
class Options:
    unit: Literal["household", "member"] = "household"
    covariance_prior: Literal["lkj", "inverse-wishart"] = "lkj"
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"


PAPER_PRIORS = Priors()
PAPER_OPTIONS = Options(first_purchase="given")


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    unit = options.unit
    members = data.members(everyone=True) if unit == "member" else None
    position, bought_last = (
        (members.position, members.bought_last) if members else (data.household, data.bought_last)
    )
    terms = data.term_labels(*["state_dependence"] * options.state_dependence)
    size = len(terms)

    with pm.Model(coords={**data.coords, "term": terms}) as model:
        mean = mean_coefficients(data, priors, options.state_dependence)
        shift = trait_shift(data, priors.trait_effect_sd)
        if options.covariance_prior == "lkj":
            sd = pm.HalfCauchy(f"{unit}_sd_standardised", priors.spread_scale, dims="term")
            cholesky = sd[:, None] * lkj_cholesky(f"{unit}_correlation", size, priors.lkj_shape)
        else:
            dof = priors.wishart_dof or size + 3
            cholesky = inverse_wishart_cholesky(f"{unit}_covariance", size, dof, priors.wishart_scale or dof)
        first = first_purchase_effect(data, unit, (unit, "term"), priors, beside_traits=True)
        deviation = (pm.Normal(f"{unit}_raw", dims=(unit, "term")) + first.shift) @ cholesky.T
        coefficients = mean + (shift[data.household_of_member()] if members else shift) + deviation

        design = data.terms(bought_last if options.state_dependence else None)
        utility = household_dot(design, coefficients, position)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        spread = record_level(
            data, f"{unit}_coefficients", coefficients, first.overall(cholesky), (unit, "term")
        )
        pm.Deterministic("beta_sd", x_part(data, spread), dims="x")
    return model
