"""`responsiveness` on Cracker against the same model written by hand in PyMC.

The baseline is the model of `--paper`, written to be quick: non-centred effects, only the three rivals of
the chosen brand, products of probabilities instead of sums of logs, and just 16 Gauss-Hermite nodes.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import Measurement, compare_over_seeds, cost_of_defaults, ours, plain_pymc
from panelzoo.likelihoods.fused import Tensor
from panelzoo.workflows.fitting import prepare

VARIABLES = [
    *("gamma", "beta", "intercept", "state_dependence"),
    *("preference_sd", "preference_correlation", "beta_sd", "beta_correlation"),
]


def _deviations(name: str, households: int, unit: np.ndarray | float) -> Tensor:
    precision = pm.Wishart(f"{name}_precision", nu=10, V=np.eye(3) / 10)
    covariance = pt.linalg.inv(precision)
    sd = pt.sqrt(pt.diagonal(covariance))
    pm.Deterministic(f"{name}_sd", sd / unit)
    pm.Deterministic(f"{name}_correlation", (covariance / pt.outer(sd, sd))[np.triu_indices(3, 1)])
    return pm.Normal(f"{name}_z", shape=(households, 3)) @ pt.linalg.cholesky(covariance).T


def baseline() -> pm.Model:
    specification, panel, _ = prepare("responsiveness", "cracker", paper=True)
    data, _ = specification.graph(specification.model.family.fitted(panel, specification.options))
    choice, household = data.choice.get_value(), data.unit_of_row
    rows = np.arange(len(choice))[:, None]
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
        gamma, beta = pm.Normal("gamma", shape=1), pm.Normal("beta_standardised", shape=3)
        intercept, alpha = pm.Normal("intercept", shape=(2, 3)), pm.Normal("state_dependence", shape=2)
        pm.Deterministic("beta", beta / data.x_scale)
        omega = _deviations("preference", household.max() + 1, 1.0)
        own_beta = beta + _deviations("beta", household.max() + 1, data.x_scale)
        off, on = (
            (brand * (intercept[s] + omega)[household, None]).sum(axis=2) + alpha[s] * habit for s in (0, 1)
        )
        on += (marketing * own_beta[household, None]).sum(axis=2)
        share = pm.math.invprobit(gamma[0])
        pm.Potential("choice", pt.log((1 - share) * probability(off) + share * probability(on)).sum())
    return model


def speed() -> Measurement:
    return compare_over_seeds(
        partial(ours, "responsiveness", "cracker", VARIABLES, chains=2, draws=1000, paper=True),
        partial(plain_pymc, baseline(), VARIABLES, chains=2, draws=1000),
        target=50,
    )


def main() -> None:
    cost_of_defaults(ours("responsiveness", "cracker", VARIABLES, chains=2, draws=1000), speed())
