"""`observation-heterogeneity` on the simulated credit cards against the same model written by hand in PyMC.

The baseline is written to be quick: non-centred effects, the rule summed out, and probabilities that are
multiplied and added directly, with one logarithm per decision.
"""

import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import compare, ours, plain_pymc
from panelzoo.inference.fit import prepare

MODEL, W = "observation-heterogeneity", ["balance", "adopted"]
VARIABLES = ["beta", "beta_sd", "beta_correlation", "gamma", "gamma_sd"]


def baseline() -> pm.Model:
    specification, panel, _ = prepare(MODEL, "credit-cards", w=W)
    data, _ = specification.graph(panel)
    household, count = data.unit_of_row, len(data.coords["household"])
    sign = 2 * panel["choice"].values - 1
    gap = sign[:, None, None] * (panel["offer"].values[:, None] - panel["reference"].values) / data.x_scale
    with pm.Model() as model:
        beta, sd = pm.Normal("mean", 0, 3, shape=(2, 2)), pm.HalfNormal("sd", 2.5, shape=(2, 2))
        rho = pm.Deterministic("beta_correlation", 2 * pm.Beta("half", 2, 2, shape=2) - 1)  # LKJ(2)
        first, second = (pm.Normal(name, shape=(count, 2)) for name in ("first", "second"))
        apr = beta[:, 0] + sd[:, 0] * first
        fee = beta[:, 1] + sd[:, 1] * (rho * first + pt.sqrt(1 - rho**2) * second)
        chance = pm.math.invprobit(gap[:, :, 0] * apr[household] + gap[:, :, 1] * fee[household])
        intercept, slopes = pm.Normal("intercept"), pm.Normal("slopes", shape=2)
        own = intercept + pm.HalfNormal("gamma_sd", 1) * pm.Normal("own", shape=count)
        weight = pm.math.invprobit(own[household] + data.traits.get_value() @ slopes)
        pm.Potential("response", pt.log(weight * chance[:, 0] + (1 - weight) * chance[:, 1]).sum())
        pm.Deterministic("beta", beta / data.x_scale)
        pm.Deterministic("beta_sd", sd / data.x_scale)
        pm.Deterministic("gamma", data.per_unit_of_traits(intercept, slopes))
    return model


def main() -> None:
    fast = ours(MODEL, "credit-cards", VARIABLES, w=W, chains=4, draws=750)
    compare(fast, plain_pymc(baseline(), VARIABLES, chains=4, draws=2000), target=3)
