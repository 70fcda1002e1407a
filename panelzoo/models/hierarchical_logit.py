"""The hierarchical logit: every coefficient varies over households, or over their members.

The two benchmarks of Bruno, Cebollada and Chintagunta (2018), section 4.1.

    U_ijt = alpha_ij + X_ijt' beta_i + delta_i y_ij,t-1 + e_ijt,   e extreme-value
    (alpha_i, beta_i, delta_i) ~ N(mean + Delta' W_i, Sigma)

The coefficients depend on the first purchase; mean and Sigma are over all first purchases.
With `unit = "member"`, i is a shopper, y is that shopper's own last brand, and households play no part.
Options fix some coefficients, keep their signs, state them in money, give Sigma a few factors, or make
the normal a mixture of several.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks import (
    Choice,
    ChoiceData,
    FirstPurchase,
    Tastes,
    Tensor,
    Variation,
    component_roots,
    household_dot,
    inverse_wishart_cholesky,
    mean_coefficients,
    varying_coefficients,
)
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
    # In the place of beta_* and spread_scale, for the log of an effect that keeps its sign.
    log_beta_mean: float = 0.0
    log_beta_sd: float = 1.5
    log_spread_scale: float = 0.5
    # A mixture: how many of its own sd a component lies from the centre, and the Dirichlet prior of the shares.
    component_sd: float = 3.0
    component_concentration: float = 5.0
    state_dependence_correlated: bool = True  # with the other coefficients, under lkj and one component
    loading_sd: float = 0.5  # under factors


@dataclass(frozen=True)
class Options(Variation):
    unit: Literal["household", "member"] = "household"
    covariance_prior: Literal["lkj", "inverse-wishart"] = "lkj"
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"
    wtp_space: bool = False
    components: int = 1
    factors: int | None = None  # None is a full covariance, unless there are many brands


PAPER_PRIORS = Priors(state_dependence_correlated=False)
PAPER_OPTIONS = Options(first_purchase="given", factors=0)


def covariance_root(tastes: Tastes, priors: Priors, options: Options) -> Tensor:
    """The prior of Sigma, through its Cholesky factor."""
    unit, size = options.unit, len(tastes.varying)
    if options.components != 1:
        return component_roots(tastes, priors, options)
    if options.covariance_prior == "inverse-wishart":
        dof = priors.wishart_dof or size + 3
        return inverse_wishart_cholesky(f"{unit}_covariance", size, dof, priors.wishart_scale or dof)
    scale = tastes.prior(priors, "spread_scale", "log_spread_scale", tastes.varies)
    sd = pm.HalfCauchy(f"{unit}_sd_standardised", scale, dims="term")
    return sd[:, None] * tastes.correlations.root(unit, priors)  # LKJ, or factors


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    shopper, bought_last = data.shoppers(options.unit)
    terms = data.terms(bought_last if options.state_dependence else None)  # brand dummies, X and y
    lkj = options.covariance_prior == "lkj" and options.components == 1
    tastes = Tastes(data, options, habit_apart=lkj and not priors.state_dependence_correlated)

    with pm.Model(coords=tastes.coords) as model:
        mean = mean_coefficients(data, priors, options.state_dependence, tastes, pm.Normal)
        root = covariance_root(tastes, priors, options)
        coefficients = varying_coefficients(tastes, options.unit, mean, root, priors)

        utility = household_dot(terms, coefficients, shopper)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")
    return model
