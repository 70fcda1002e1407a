"""`intra-household` on a simulated panel of two brands against the same model written by hand in PyMC.

The baseline is the model of `--paper`, written to be quick: non-centred at both levels, with one
product of terms and coefficients.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import panelzoo
from benchmarks.measure import compare, cost_of_defaults, ours, plain_pymc
from panelzoo.likelihoods.fused import Tensor
from panelzoo.workflows.fitting import prepare

MODEL, CHAINS, TERMS = "intra-household", 2, 5
VARIABLES = ["beta", "state_dependence", "member_state_dependence", "household_sd", "member_sd"]
PANEL: dict[str, Any] = {
    "households": 200,
    "with_several_members": 100,
    "trips": 3000,
    "prices": (1.5, 1.2),
    "intercept": (4.0, 3.0),
    "beta": (-3.0, 0.5),
    "household_sd": (1.0, 1.0, 0.5, 0.4, 0.5),
    "member_sd": (1.0, 0.8, 0.2, 0.5, 0.5),
}


def _deviations(level: str, count: int, units: np.ndarray) -> Tensor:
    """State dependence, the last term, is independent of the others."""
    root, _, sd = pm.LKJCholeskyCov(
        f"{level}_root", n=TERMS - 1, eta=1.5, sd_dist=pm.HalfCauchy.dist(2.5, shape=TERMS - 1)
    )
    habit_sd, z = pm.HalfCauchy(f"{level}_habit_sd", 2.5, shape=1), pm.Normal(level, shape=(count, TERMS))
    pm.Deterministic(f"{level}_sd", pt.concatenate([sd, habit_sd]) * units)
    return pt.concatenate([z[:, :-1] @ root.T, z[:, -1:] * habit_sd], axis=1)


def baseline(table: pd.DataFrame) -> pm.Model:
    specification, panel, _ = prepare(MODEL, table, outside_good=True, paper=True)
    data, _ = specification.graph(specification.model.family.fitted(panel, specification.options))
    members, units = data.members(everyone=False), np.diag(data.term_units(TERMS))
    terms, member_of_trip = data.terms(data.bought_last).get_value(), members.position.get_value()
    choice = data.choice.get_value()
    with pm.Model() as model:
        mean, own_habit = pm.Normal("mean", 0, 10, shape=TERMS), pm.Normal("member_state_dependence", 0, 10)
        household = mean + _deviations("household", data.unit_of_row.max() + 1, units)
        member = _deviations("member", member_of_trip.max() + 1, units)[member_of_trip]
        own = household[data.unit_of_row] + (
            member * np.outer(members.included, np.arange(TERMS) < TERMS - 1)
        )
        utility = (terms * own[:, None, :]).sum(axis=2)
        utility += (own_habit + member[:, -1:]) * members.bought_last.get_value()
        pm.Potential(
            "choice", (utility[np.arange(len(choice)), choice] - pt.logsumexp(utility, axis=1)).sum()
        )
        pm.Deterministic("beta", (mean * units)[2:4])
        pm.Deterministic("state_dependence", mean[-1])
    return model


def main() -> None:
    table = panelzoo.simulate(MODEL, **PANEL)[0]
    fast, default = (
        ours(MODEL, table, VARIABLES, outside_good=True, chains=CHAINS, draws=2000, paper=paper)
        for paper in (True, False)
    )
    cost_of_defaults(default, fast)
    compare(fast, plain_pymc(baseline(table), VARIABLES, chains=CHAINS, draws=1000))
