"""`responsiveness` on Cracker against the same model written by hand in PyMC.

The baseline is the default model, written to be quick: non-centred effects, only the three rivals of
the chosen brand, products of probabilities instead of sums of logs, and just 16 Gauss-Hermite nodes.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import Measurement, compare_over_seeds, cost_of_defaults, ours, plain_pymc
from panelzoo.data_loaders.choices.first_purchases import root_of
from panelzoo.likelihoods.fused import Tensor
from panelzoo.workflows.fitting import prepare

VARIABLES = [
    *("gamma", "beta", "intercept", "state_dependence"),
    *("preference_sd", "preference_correlation", "beta_sd", "beta_correlation"),
]


def _deviations(
    name: str, scale: float, unit: np.ndarray | float, first: Tensor, first_covariance: np.ndarray
) -> Tensor:
    spread = pm.HalfStudentT.dist(nu=4, sigma=scale, shape=3)
    root = pm.LKJCholeskyCov(f"{name}_root", n=3, eta=2, sd_dist=spread, store_in_trace=False)[0]
    effect = pm.Normal(f"{name}_first_effect", shape=(len(first_covariance), 3))
    covariance = root @ (np.eye(3) + effect.T @ first_covariance @ effect) @ root.T
    sd = pt.sqrt(pt.diagonal(covariance))
    pm.Deterministic(f"{name}_sd", sd / unit)
    pm.Deterministic(f"{name}_correlation", (covariance / pt.outer(sd, sd))[np.triu_indices(3, 1)])
    return (pm.Normal(f"{name}_z", shape=(first.type.shape[0], 3)) + first @ effect) @ root.T


def baseline() -> pm.Model:
    specification, panel, _ = prepare("responsiveness", "cracker")
    data, _ = specification.graph(specification.model.family.fitted(panel, specification.options))
    choice, household = data.choice.get_value(), data.unit_of_row
    rows, starts = np.arange(len(choice))[:, None], data.starts("household")
    assert starts is not None
    first_covariance = np.array(starts.covariance)
    rivals = np.array([np.delete(np.arange(4), chosen) for chosen in choice])

    def leads(values: np.ndarray) -> np.ndarray:
        return values[rows, choice[:, None]] - values[rows, rivals]

    dummies = np.delete(np.eye(4), data.coords["brand"].index("private"), axis=1)
    brand = leads(np.broadcast_to(dummies, (len(choice), 4, 3)))
    marketing, habit = leads(data.marketing.get_value()), leads(data.bought_last.get_value())
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)

    def probability(lead: Tensor) -> Tensor:
        first, second, third = (pt.erfc(-(lead[:, k, None] + nodes) / np.sqrt(2)) / 2 for k in range(3))
        return (first * second * third * (weights / weights.sum())).sum(axis=1)

    with pm.Model() as model:
        gamma, beta = pm.Normal("gamma", shape=1), pm.Normal("beta_standardised", 0, 5, shape=3)
        intercept = pm.Normal("intercept", 0, [[1], [5]], shape=(2, 3))
        alpha = pm.Normal("state_dependence", 0, [1, 2.5], shape=2)
        pm.Deterministic("beta", beta / data.x_scale)
        first_mean = pm.Normal("first_mean", shape=len(first_covariance)) @ root_of(first_covariance)
        first = data.first_purchases("household").get_value() - first_mean / np.sqrt(starts.units)
        omega = _deviations("preference", 2.0, 1.0, first, first_covariance)
        own_beta = beta + _deviations("beta", 0.5, data.x_scale, first, first_covariance)
        off, on = (
            (brand * (intercept[s] + omega)[household, None]).sum(axis=2) + alpha[s] * habit for s in (0, 1)
        )
        on += (marketing * own_beta[household, None]).sum(axis=2)
        share = pm.math.invprobit(gamma[0])
        pm.Potential("choice", pt.log((1 - share) * probability(off) + share * probability(on)).sum())
    return model


def speed() -> Measurement:
    return compare_over_seeds(
        partial(ours, "responsiveness", "cracker", VARIABLES, chains=2, draws=1000),
        partial(plain_pymc, baseline(), VARIABLES, chains=2, draws=1000),
        target=50,
    )


def main() -> None:
    cost_of_defaults(speed(), ours("responsiveness", "cracker", VARIABLES, chains=2, draws=1000, paper=True))
