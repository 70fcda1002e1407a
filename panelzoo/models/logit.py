"""The plain multinomial logit: everyone has the same coefficients.

    U_ijt = alpha_j + X_ijt' beta + e_ijt,   e extreme-value
    P(i chooses j at t) = exp(alpha_j + X_ijt' beta) / the sum of that over the available brands

It is the baseline for the other choice models. Its intervals take all occasions as independent, so they are too
narrow where the same households choose again and again and differ in their tastes.
"""

from dataclasses import dataclass

import numpy as np  # noqa: F401 (for edits)
import pymc as pm
import pytensor.tensor as pt  # noqa: F401 (for edits)

from panelzoo.blocks import Choice, ChoiceData, Tastes, mean_coefficients, record_pooled
from panelzoo.simulators.choices import PlainSimulation, simulate_plain

MODEL = "logit"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = PlainSimulation, simulate_plain


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate or brand."""

    intercept_mean: float | list[float] = 0.0
    intercept_sd: float | list[float] = 10.0
    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 10.0
    state_dependence_mean: float = 0.0
    state_dependence_sd: float = 10.0
    log_beta_mean: float = 0.0  # in the place of beta_*, for the log of an effect that keeps its sign
    log_beta_sd: float = 1.5


@dataclass(frozen=True)
class Options:
    state_dependence: bool = False
    negative: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    wtp_space: bool = False


PAPER_PRIORS = Priors()


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    tastes = Tastes(data, options)
    with pm.Model(coords=data.coords) as model:
        mean = mean_coefficients(data, priors, options.state_dependence, tastes, pm.Normal)
        design = data.terms(data.bought_last if options.state_dependence else None)
        utility = (design * tastes.linked(mean)).sum(axis=2)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")

        record_pooled(tastes, mean)
    return model
