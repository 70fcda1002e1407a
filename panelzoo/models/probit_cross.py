"""Brand choice in which traits of the trip or household shift the marketing effects.

Fok, Paap and Franses (2008), equation (21).

    U_ijt = mu_j + omega_ij + alpha y_ij,t-1 + X_ijt' (beta_i + Gamma' W_it) + e_ijt
    omega_i ~ N(0, Sigma_omega),  beta_i ~ N(beta, Sigma_beta)

W is centred, so beta is the effect on an average trip. The rest is as in `probit`.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks import (
    Choice,
    ChoiceData,
    InputError,
    household_dot,
    preferences_and_responses,
    refuse_signs,
)
from panelzoo.models import probit
from panelzoo.simulators.choices import CrossSimulation, simulate_cross

MODEL = "probit-cross"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = CrossSimulation, simulate_cross
Options = probit.Options
PAPER_OPTIONS = probit.PAPER_OPTIONS


@dataclass(frozen=True)
class Priors(probit.Priors):
    cross_effect_mean: float = 0.0
    cross_effect_sd: float = 1.0


PAPER_PRIORS = Priors(**vars(probit.PAPER_PRIORS))


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    if len(data.coords["w"]) == 1:
        raise InputError("probit-cross needs traits to cross with x. Name them with --w, or fit probit.")
    if options.trait_effects:
        raise InputError(
            "In probit-cross the traits shift the responses already. For --trait-effects, fit probit."
        )
    refuse_signs(options)
    shopper, bought_last = data.shoppers(options.unit)
    with pm.Model(coords={**data.coords, "trait": data.coords["w"][1:]}) as model:
        beta = pm.Normal("beta_standardised", priors.beta_mean, priors.beta_sd, dims="x")
        cross_effect = pm.Normal(
            "cross_effect_standardised", priors.cross_effect_mean, priors.cross_effect_sd, dims=("trait", "x")
        )
        intercept = pm.Normal(
            "intercept_standardised", priors.intercept_mean, priors.intercept_sd, dims="nonbase_brand"
        )
        own = preferences_and_responses(data, intercept, beta, priors, options)  # mu + omega_i, and beta_i

        crossed = data.traits[:, 1:] @ cross_effect
        utility = data.with_base(own.intercept)[shopper]
        utility += household_dot(data.marketing, own.beta[shopper] + crossed, data.obs)
        if data.centring().any():  # W is crossed with X as given, which matters against an outside good
            utility += crossed @ data.centring().T
        if options.state_dependence:
            state_dependence = pm.Normal(
                "state_dependence", priors.state_dependence_mean, priors.state_dependence_sd
            )
            utility += state_dependence * bought_last

        Choice("choice", utility, data.available, kernel=options.kernel, observed=data.choice, dims="obs")

        # The same parameters in the units of the data.
        pm.Deterministic("beta", own.mean_beta / data.x_scale, dims="x")
        units = np.outer(data.design.w_scale, data.x_scale)
        pm.Deterministic("cross_effect", cross_effect / units, dims=("trait", "x"))
        pm.Deterministic(
            "intercept", own.mean_intercept - data.intercept_shift(own.mean_beta), dims="nonbase_brand"
        )
    return model
