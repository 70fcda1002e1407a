"""The hierarchical logit: every coefficient varies over households, or over their members.

The two benchmarks of Bruno, Cebollada and Chintagunta (2018), section 4.1.

    U_ijt = alpha_ij + X_ijt' beta_i + delta_i y_ij,t-1 + e_ijt,   e extreme-value
    (alpha_i, beta_i, delta_i) ~ N(mean + Delta' W_i, Sigma)

With `unit = "member"`, i is a shopper, y is that shopper's own last brand, and households play no part.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm

from panelzoo.errors import InputError
from panelzoo.models.choice_data import ChoiceData
from panelzoo.models.choice_simulation import ChoiceSimulation, Simulated, Trips, simulate_choices
from panelzoo.models.likelihoods.choice import Choice, Kernel
from panelzoo.models.likelihoods.covariance import inverse_wishart_cholesky, lkj_cholesky
from panelzoo.models.likelihoods.household_dot import household_dot
from panelzoo.models.random_coefficients import mean_coefficients, record_level, trait_shift, x_part

MODEL = "hierarchical-logit"  # gives a copy of this file the same loader, steps, scores and report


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


@dataclass(frozen=True)
class Options:
    unit: Literal["household", "member"] = "household"
    covariance_prior: Literal["lkj", "inverse-wishart"] = "lkj"
    state_dependence: bool = True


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
        deviation = pm.Normal(f"{unit}_raw", dims=(unit, "term")) @ cholesky.T
        coefficients = mean + (shift[data.household_of_member()] if members else shift) + deviation

        design = data.terms(bought_last if options.state_dependence else None)
        utility = household_dot(design, coefficients, position)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        spread = record_level(data, f"{unit}_coefficients", coefficients, cholesky, (unit, "term"))
        pm.Deterministic("beta_sd", x_part(data, spread), dims="x")
    return model


@dataclass(frozen=True)
class Simulation(ChoiceSimulation):
    """About the size of the Cracker data."""

    households: int = 136
    purchases: int = 3292
    kernel: Kernel = "logit"
    intercept: tuple[float, ...] = (-0.5, 0.5, 1.0)
    beta: tuple[float, ...] = (-1.0, 0.4, 0.2)
    state_dependence: float = 0.6
    state_dependence_sd: float = 0.5


def simulate(settings: Simulation, rng: np.random.Generator) -> Simulated:
    if settings.segment_share:
        raise InputError("The hierarchical logit has no segments.")
    habit = rng.normal(settings.state_dependence, settings.state_dependence_sd, (settings.households, 1))

    def utility(trips: Trips) -> np.ndarray:
        return (
            np.r_[settings.intercept, 0] + habit[trips.household] * trips.bought_last + trips.marketing_effect
        )

    table, truth = simulate_choices(settings, len(settings.intercept) + 1, settings.beta, utility, rng)
    spreads = np.r_[truth.pop("preference_sd"), truth["beta_sd"], settings.state_dependence_sd]
    means = {"intercept": settings.intercept, "state_dependence": settings.state_dependence}
    return table, {**truth, **means, "household_sd": spreads}
