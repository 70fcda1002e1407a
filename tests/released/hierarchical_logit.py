"""The hierarchical logit: every coefficient varies over households, or over their members.

The two benchmarks of Bruno, Cebollada and Chintagunta (2018), section 4.1.

    U_ijt = alpha_ij + X_ijt' beta_i + delta_i y_ij,t-1 + e_ijt,   e extreme-value
    (alpha_i, beta_i, delta_i) ~ N(mean + Delta' W_i, Sigma)

The coefficients depend on the first purchase; mean and Sigma are over all first purchases.
With `unit = "member"`, i is a shopper, y is that shopper's own last brand, and households play no part.
Options fix some coefficients, keep their signs, state them in money, or make the normal a mixture of several.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.components import mixture_of_normals
from panelzoo.blocks.first_purchases import FirstPurchase, first_purchase_effect
from panelzoo.blocks.heterogeneity import uncorrelated
from panelzoo.blocks.populations import record_population
from panelzoo.blocks.random_coefficients import mean_coefficients, trait_shift, varying_terms
from panelzoo.blocks.tastes import Normals, Tastes, Variation
from panelzoo.likelihoods.choice import Choice
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky, lkj_cholesky
from panelzoo.likelihoods.fused import Tensor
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
    # In the place of beta_* and spread_scale, for the log of an effect that keeps its sign.
    log_beta_mean: float = 0.0
    log_beta_sd: float = 1.5
    log_spread_scale: float = 0.5
    # A mixture: how many of its own sd a component lies from the centre, and the Dirichlet prior of the shares.
    component_sd: float = 3.0
    component_concentration: float = 5.0


@dataclass(frozen=True)
class Options(Variation):
    unit: Literal["household", "member"] = "household"
    covariance_prior: Literal["lkj", "inverse-wishart"] = "lkj"
    state_dependence: bool = True
    first_purchase: FirstPurchase = "conditioned"
    wtp_space: bool = False
    components: int = 1


PAPER_PRIORS = Priors()
PAPER_OPTIONS = Options(first_purchase="given")


def covariance_root(tastes: Tastes, priors: Priors, options: Options) -> Tensor:
    unit, size = options.unit, len(tastes.varying)
    independent = uncorrelated(options, size, wishart=options.covariance_prior != "lkj")
    if options.covariance_prior == "lkj":
        scale = tastes.prior(priors, "spread_scale", "log_spread_scale", tastes.varies)
        sd = pm.HalfCauchy(f"{unit}_sd_standardised", scale, dims="term")
        return sd[:, None] * lkj_cholesky(f"{unit}_correlation", size, priors.lkj_shape, independent)
    dof = priors.wishart_dof or size + 3
    return inverse_wishart_cholesky(f"{unit}_covariance", size, dof, priors.wishart_scale or dof)


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    unit = options.unit
    members = data.members(everyone=True) if unit == "member" else None
    position, bought_last = (
        (members.position, members.bought_last) if members else (data.household, data.bought_last)
    )
    tastes = Tastes(data, options, data.term_labels(*["state_dependence"] * options.state_dependence))

    with pm.Model(coords={**data.coords, "term": varying_terms(tastes)}) as model:
        mean = mean_coefficients(data, priors, options.state_dependence, tastes)
        shift = trait_shift(data, priors.trait_effect_sd, tastes)
        if options.components == 1:
            cholesky = covariance_root(tastes, priors, options)
            first = first_purchase_effect(data, unit, (unit, "term"), priors, beside_traits=True)
            deviation = (pm.Normal(f"{unit}_raw", dims=(unit, "term")) + first.shift) @ cholesky.T
            population = Normals.around_zero(first.overall(cholesky))
        else:
            deviation, population = mixture_of_normals(data, tastes, priors, options)
        shift = shift[data.household_of_member()] if members else shift
        coefficients = tastes.linked(mean + tastes.widened(shift + deviation))

        design = data.terms(bought_last if options.state_dependence else None)
        utility = household_dot(design, coefficients, position)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        record_population(tastes, unit, coefficients, mean, population)
    return model
