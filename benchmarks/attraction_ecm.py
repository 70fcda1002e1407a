"""`attraction-ecm` at the thesis's size against hand-written PyMC, and its time against the number of markets.

The baseline is non-centred and vectorised over markets, with the default priors.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

import panelzoo
from benchmarks.measure import Measurement, compare_over_seeds, cost_of_defaults, ours, plain_pymc
from panelzoo.likelihoods.half_t_covariance import NU
from panelzoo.models.attraction_ecm import Priors
from panelzoo.workflows.fitting import prepare

VARIABLES = [
    "short_run_mean",
    "long_run_mean",
    "short_run_sd",
    "long_run_sd",
    "short_run",
    "long_run",
    "carryover",
    "short_run_correlation",
    "long_run_correlation",
]


def baseline(table: object) -> pm.Model:
    specification, panel, _ = prepare("attraction-ecm", table)
    data, _ = specification.graph(specification.model.family.fitted(panel, specification.options))
    priors, traits, markets = Priors(), data.traits.get_value(), len(data.brand_of)
    variance = data.panel["share_variance"].values
    trait_sd = np.c_[[priors.mean_effect_sd] + [priors.trait_slope_sd] * (traits.shape[1] - 1)]
    marketing = data.marketing.get_value().reshape(markets, -1, 2, 4, 3)
    share = (data.log_share.get_value() - data.typical.get_value()).reshape(markets, -1, 4)
    last, exists = data.past.get_value().reshape(markets, -1, 4), data.brand_of[:, 1:] >= 0
    below = np.nonzero(exists[:, :, None] & np.tri(3, k=-1, dtype=bool))
    with pm.Model() as model:
        effects = []
        for name in ("short_run", "long_run"):
            by_trait = pm.Normal(f"{name}_by_trait", 0, trait_sd, shape=(traits.shape[1], 3))
            # Huang and Wand's prior is an inverse Wishart with half-normal scales.
            scales = pm.HalfNormal(f"{name}_scales", priors.effect_spread_scale * np.sqrt(NU), shape=3)
            relative = pt.linalg.inv(pm.Wishart(f"{name}_precision", nu=NU + 2, V=np.eye(3)))
            covariance = relative * pt.outer(scales, scales)
            root = scales[:, None] * pt.linalg.cholesky(relative)
            own = traits @ by_trait + pm.Normal(f"{name}_z", shape=(len(traits), 3)) @ root.T
            for suffix, value in (
                ("", own),
                ("_mean", by_trait[0]),
                ("_sd", pt.sqrt(pt.diagonal(covariance))),
            ):
                pm.Deterministic(name + suffix, value / data.x_scale)
            sd = pt.sqrt(pt.diagonal(covariance))
            pm.Deterministic(f"{name}_correlation", (covariance / pt.outer(sd, sd))[np.triu_indices(3, 1)])
            effects.append(own[data.brand_of][:, None])
        rho = pm.Uniform("carryover", -1, 1, shape=markets)[:, None, None]
        market, row = np.nonzero(exists)
        level = pm.Normal("level", 0, np.sqrt(variance[market]))
        mu = (1 - rho[:, 0]) * pt.zeros((markets, 3))[market, row].set(level)
        shape, scale = (priors.error_dof + row) / 2, 0.1 * variance
        squares = pm.Gamma("squares", shape, scale[market] / 2, initval=np.full(len(shape), 10.0))
        whitener = pt.zeros((markets, 3, 3))[market, row, row].set(pt.sqrt(squares))
        whitener = whitener[below].set(pm.Normal("below", 0, scale[below[0]] ** -0.5))
        change = (effects[0] * (marketing[:, :, 0] - marketing[:, :, 1])).sum(axis=3)
        errors = share - last - change - (rho - 1) * (last - (effects[1] * marketing[:, :, 1]).sum(axis=3))
        white = (errors @ helmert(4).T - mu[:, None]) @ whitener.mT
        pm.Potential("shares", 0.5 * last.shape[1] * pt.log(squares).sum() - 0.5 * (white**2).sum())
    return model


def speed() -> Measurement:
    table, _ = panelzoo.simulate("attraction-ecm")
    return compare_over_seeds(
        partial(ours, "attraction-ecm", table, VARIABLES, draws=1000),
        partial(plain_pymc, baseline(table), VARIABLES, chains=4, draws=1000),
        target=40,
    )


def main() -> None:
    cost_of_defaults(
        speed(),
        ours("attraction-ecm", panelzoo.simulate("attraction-ecm")[0], VARIABLES, draws=1000, paper=True),
    )
    for markets in (14, 100, 300, 1000):
        table, _ = panelzoo.simulate("attraction-ecm", markets=markets)
        seconds = panelzoo.fit("attraction-ecm", table, chains=1, tune=10, draws=50, progress=False).record[
            "seconds"
        ]
        per_draw = 1000 * seconds["sampling_cpu"] / 60
        print(
            f"{markets:>5,} markets: {per_draw:7.1f} ms per iteration, {per_draw / markets:.3f} per market",
            flush=True,
        )
