"""How the cost of an effective draw grows from 150 to 1,500 simulated households of 20 purchases.

The variable SEEDS repeats each fit with that many seeds, and the medians count.
"""

import math
import os
from typing import Any

import numpy as np
import pandas as pd

import panelzoo
from panelzoo.diagnostics.convergence import population, summarise

_LOGITS = ("logit", "hierarchical-logit", "intra-household", "shopper")
CASES = tuple((model, "auto") for model in (*_LOGITS, "probit", "probit-cross", "responsiveness"))
ON_REQUEST = (("probit", "gibbs"), ("responsiveness", "gibbs"))
_MOST_GROWTH, _MOST_RHAT = 15, 1.05
# With the simulator's usual weak effects, 150 households cannot tell the two states apart, and no chain settles.
_TRUTHS: dict[str, dict[str, Any]] = {"responsiveness": {"beta": (-1.5, 1.0)}}


def panel(model: str, households: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A simulated table, and the options without which the model refuses it."""
    size: dict[str, Any] = {"purchases": 20 * households}
    options: dict[str, Any] = {"w": ["household_size", "income"]} if model == "probit-cross" else {}
    if model in ("intra-household", "shopper"):
        size = {"with_several_members": households // 2, "trips": 20 * households}
        options = {"outside_good": True}
    table, _ = panelzoo.simulate(model, households=households, **size, **_TRUTHS.get(model, {}))
    return table, options


def _cost(model: str, sampler: str, households: int, seed: int) -> float:
    table, options = panel(model, households)
    run = panelzoo.fit(
        model, table, sampler=sampler, chains=2, draws=500, seed=seed, progress=False, **options
    )
    ess = summarise(run.posterior, population(run.posterior), brief=True)["ess_bulk"]
    seconds, verdict = run.record["seconds"]["sampling_cpu"], run.verdict
    print(
        f"{households:>7,} households: ESS {ess.min():.0f} ({ess.idxmin()}) in {seconds:.1f} CPU-s, "
        f"R-hat {verdict.max_rhat:.3f}, {verdict.divergences} divergences",
        flush=True,
    )
    return float(seconds / ess.min()) if verdict.max_rhat < _MOST_RHAT else math.nan


def measure(model: str, sampler: str = "auto") -> None:
    seeds = range(int(os.environ.get("SEEDS", 1)))
    small, large = (np.median([_cost(model, sampler, size, seed) for seed in seeds]) for size in (150, 1500))
    if math.isnan(large / small):
        print(f"{model}, {sampler}: no figure, since an R-hat is {_MOST_RHAT} or more.", flush=True)
        return
    verdict = "met" if large / small <= _MOST_GROWTH else "MISSED"
    print(
        f"{model}, {sampler}: {large / small:.1f} times the cost; target {_MOST_GROWTH} {verdict}.",
        flush=True,
    )


def speed() -> None:
    for case in CASES:
        measure(*case)


def main() -> None:
    speed()
    for case in ON_REQUEST:
        measure(*case)
