"""`observation-heterogeneity` on the cheese decisions against the same model written by hand in PyMC.

Both have the paper's intercept. The baseline is written to be quick: non-centred effects, the rule summed out, and
probabilities that are multiplied and added directly, with one logarithm per decision.
"""

from functools import partial

import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import compare_over_seeds, ours, plain_pymc
from panelzoo.workflows.fitting import prepare

MODEL, W = "observation-heterogeneity", ["basket_spend", "recency"]
VARIABLES = ["beta", "beta_sd", "gamma", "gamma_sd"]


def baseline() -> pm.Model:
    specification, panel, _ = prepare(MODEL, "cheese", w=W)
    data, _ = specification.graph(panel)
    household, count = data.unit_of_row, len(data.coords["household"])
    sign = 2 * panel["choice"].values - 1
    gap = sign[:, None, None] * (panel["offer"].values[:, None] - panel["reference"].values) / data.x_scale
    with pm.Model() as model:
        beta, sd = pm.Normal("mean", 0, 3, shape=2), pm.HalfNormal("sd", 2.5, shape=2)
        coefficients = beta + sd * pm.Normal("raw", shape=(count, 2))
        chance = pm.math.invprobit(gap[:, :, 0] * coefficients[household])
        intercept, slopes = pm.Normal("intercept"), pm.Normal("slopes", shape=2)
        own = intercept + pm.HalfNormal("gamma_sd", 1) * pm.Normal("own", shape=count)
        weight = pm.math.invprobit(own[household] + data.traits.get_value() @ slopes)
        pm.Potential("response", pt.log(weight * chance[:, 0] + (1 - weight) * chance[:, 1]).sum())
        pm.Deterministic("beta", beta / data.x_scale)
        pm.Deterministic("beta_sd", sd / data.x_scale)
        pm.Deterministic("gamma", data.per_unit_of_traits(intercept, slopes))
    return model


def speed() -> None:
    compare_over_seeds(
        partial(ours, MODEL, "cheese", VARIABLES, w=W, intercept="rule", chains=2, draws=4000),
        partial(plain_pymc, baseline(), VARIABLES, chains=2, draws=4000),
        target=10,
    )


main = speed
