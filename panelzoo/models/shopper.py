"""Who makes a household's next trip: its primary shopper, or another member.

Bruno, Cebollada and Chintagunta (2018), section 5.2.1.

    P(the primary shopper makes trip t) = logistic(lambda_h0 + X_ht' lambda_h)

Each coefficient is normal over households, independently of the others.
"""

from dataclasses import dataclass

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    Choice,
    ChoiceData,
    FirstPurchase,
    conditioned_population,
    household_dot,
    mean_coefficients,
    record_level,
    x_part,
)
from panelzoo.simulators.households import HouseholdSimulation, simulate_shoppers

MODEL = "shopper"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = HouseholdSimulation, simulate_shoppers


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate or term."""

    intercept_mean: float = 0.0
    intercept_sd: float = 10.0
    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 10.0
    spread_scale: float | list[float] = 2.5  # of the half-Cauchy standard deviations
    first_purchase_sd: float = 1.0


@dataclass(frozen=True)
class Options:
    first_purchase: FirstPurchase = "conditioned"  # here, on who made the first trip


PAPER_PRIORS = Priors()
PAPER_OPTIONS = Options(first_purchase="given")


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    terms, dims = data.term_labels(), ("household", "term")
    with pm.Model(coords={**data.coords, "term": terms}) as model:
        mean = mean_coefficients(data, priors, state_dependence=False, family=pm.Normal)
        sd = pm.HalfCauchy("household_sd_standardised", priors.spread_scale, dims="term")
        root = sd * pt.eye(len(terms))
        coefficients, first = conditioned_population(data, "household", mean, root, dims, priors)
        utility = household_dot(data.terms(None), coefficients, data.household)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        spread = record_level(
            data, "household_coefficients", coefficients, first.overall(root), dims, len(terms)
        )
        pm.Deterministic("beta_sd", x_part(data, spread), dims="x")
    return model
