"""`hierarchical-logit` on Cracker against bayesm and against hand-written PyMC, each with the same priors.

Both baselines take first purchases as given, as `--paper` does.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from benchmarks import bayesm
from benchmarks.measure import Measurement, compare, compare_over_seeds, cost_of_defaults, ours, plain_pymc
from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.workflows.fitting import prepare
from replications.files import Unavailable, require_bayesm

VARIABLES = ["intercept", "beta", "state_dependence", "household_sd", "household_correlation"]
CHAINS = 4


def _cracker() -> tuple[ChoiceData, np.ndarray]:
    specification, panel, _ = prepare("hierarchical-logit", "cracker", paper=True)
    data, _ = specification.graph(specification.model.family.fitted(panel, specification.options))
    return data, data.terms(data.bought_last).get_value()


def with_bayesm(seed: int) -> Measurement:
    data, terms = _cracker()
    draws, _, seconds = bayesm.sample(data, terms, bayesm.Mixture(), seed=seed)
    units = np.diag(data.term_units(7))
    parts = np.split(draws * np.r_[units, units, np.ones(21)], [3, 6, 7, 14], axis=2)
    posterior = xr.Dataset(
        {name: (("chain", "draw", f"{name}_k"), part) for name, part in zip(VARIABLES, parts, strict=True)}
    )
    result = Measurement("bayesm", posterior, VARIABLES, seconds)
    print(result, flush=True)
    return result


def baseline() -> pm.Model:
    data, terms = _cracker()
    choice, units = data.choice.get_value(), np.diag(data.term_units(7))
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 10, shape=7)
        root, correlation, sd = pm.LKJCholeskyCov(
            "root", n=7, eta=1.5, sd_dist=pm.HalfCauchy.dist(2.5, shape=7)
        )
        own = mean + pm.Normal("z", shape=(data.unit_of_row.max() + 1, 7)) @ root.T
        utility = (terms * own[data.unit_of_row, None, :]).sum(axis=2)
        pm.Potential(
            "choice", (utility[np.arange(len(choice)), choice] - pt.logsumexp(utility, axis=1)).sum()
        )
        parts = mean[:3], mean[3:6] * units[3:6], mean[6], sd * units, correlation[np.triu_indices(7, 1)]
        for name, part in zip(VARIABLES, parts, strict=True):
            pm.Deterministic(name, part)
    return model


def speed() -> None:
    try:
        require_bayesm()
    except Unavailable as reason:
        print(f"Skipped bayesm: {reason}.")
        return
    flat = dict.fromkeys(("intercept_sd", "beta_sd", "state_dependence_sd"), 1e4)
    settings = {"covariance_prior": "inverse-wishart", "priors": flat, "paper": True, "draws": 1000}
    compare_over_seeds(  # on one core, as bayesm
        partial(ours, "hierarchical-logit", "cracker", VARIABLES, cores=1, **settings), with_bayesm, target=40
    )


def main() -> None:
    print("Inverse Wishart prior, flat on the means:")
    speed()
    print("LKJ and half-Cauchy priors:")
    correlated = {"state_dependence_correlated": True}  # as in the baseline
    fast = ours("hierarchical-logit", "cracker", VARIABLES, draws=1000, paper=True, priors=correlated)
    cost_of_defaults(ours("hierarchical-logit", "cracker", VARIABLES, draws=1000), fast)
    compare(fast, plain_pymc(baseline(), VARIABLES, chains=CHAINS, draws=1000), target=10)
