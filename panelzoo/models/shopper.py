"""Who makes a household's next trip: its primary shopper, or another member.

Bruno, Cebollada and Chintagunta (2018), section 5.2.1.

    P(the primary shopper makes trip t) = logistic(lambda_h0 + X_ht' lambda_h)

Each coefficient is normal over households, independently of the others.
"""

from dataclasses import dataclass

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.declared import normal_population
from panelzoo.blocks.first_purchases import FirstPurchase, first_purchase_effect
from panelzoo.blocks.random_coefficients import mean_coefficients, record_level, x_part
from panelzoo.likelihoods.choice import Choice
from panelzoo.likelihoods.household_dot import household_dot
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
    terms = data.term_labels()
    with pm.Model(coords={**data.coords, "term": terms}) as model:
        mean = mean_coefficients(data, priors, state_dependence=False)
        sd = pm.HalfCauchy("household_sd_standardised", priors.spread_scale, dims="term")
        first = first_purchase_effect(data, "household", ("household", "term"), priors)
        root = sd * pt.eye(len(terms))
        coefficients = normal_population(
            data, "household", first.added_to(mean, root), root, ("household", "term")
        )
        utility = household_dot(data.terms(None), coefficients, data.household)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        root = first.overall(root)
        spread = record_level(
            data, "household_coefficients", coefficients, root, ("household", "term"), len(terms)
        )
        pm.Deterministic("beta_sd", x_part(data, spread), dims="x")
    return model
