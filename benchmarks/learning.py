"""The learning model's steps against NUTS on the same graph, and their growth with the households."""

import subprocess
import sys
import tarfile
import tempfile
import time
from io import BytesIO
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import panelzoo
from benchmarks.measure import SEEDS, Measurement, compare, cost_of_defaults, ours, report_ratios
from panelzoo.inference.steps.learning import LearningTarget
from panelzoo.inference.steps.learning.densities import Joint

VARIABLES = [
    *("beta", "carryover", "initial", "beta_sd", "carryover_sd", "initial_sd"),
    *("valuation_error_sd", "utility_error_sd", "error_covariance"),
]
_RELEASE, _DRAWS = "40669e0", 1000
_SETTINGS = {"chains": 2, "intercepts": False}  # as the data are simulated, and as that commit fits them


def _released_speed(folder: str, seed: int) -> float:
    """In a process that imports the copy of panelzoo in that folder."""
    call = f"ours('learning', 'data.parquet', {VARIABLES}, sampler='gibbs', chains=2, draws={_DRAWS}, seed={seed})"
    code = f"from benchmarks.measure import ours; print({call}.speed)"
    *_, line, speed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=folder, text=True
    ).splitlines()
    print(f"{line}, at {_RELEASE}", flush=True)
    return float(speed)


def speed() -> Measurement:
    archive, runs, ratios = subprocess.check_output(["git", "archive", _RELEASE]), [], []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        panelzoo.simulate("learning")[0].to_parquet(data := Path(folder, "data.parquet"))
        for seed in SEEDS:
            runs.append(
                ours("learning", data, VARIABLES, sampler="gibbs", draws=_DRAWS, seed=seed, **_SETTINGS)
            )
            ratios.append(runs[-1].speed / _released_speed(folder, seed))
    report_ratios(ratios, target=4)
    return runs[0]


def _costs(households: int) -> tuple[float, float]:
    """Milliseconds per Gibbs update and per gradient."""
    model = panelzoo.build_model(
        "learning", panelzoo.simulate("learning", households=households)[0], intercepts=False
    )
    target, rng = LearningTarget(model), np.random.default_rng(0)
    target.compile()
    chain = target.new_chain()
    chain.set_point(model.initial_point(0))
    density, costs = Joint(target.graph, chain.choices, chain.refresh(rng)), []
    for work in (lambda: chain.refresh(rng), lambda: density(chain.position)):
        work()
        began = time.process_time()
        for _ in range(100):
            work()
        costs.append(10 * (time.process_time() - began))
    return costs[0], costs[1]


def main() -> None:
    table, fast = panelzoo.simulate("learning")[0], speed()
    cost_of_defaults(
        fast, ours("learning", table, VARIABLES, sampler="gibbs", chains=2, draws=_DRAWS, paper=True)
    )
    compare(
        fast, ours("learning", table, VARIABLES, sampler="nuts", tune=150, draws=150, **_SETTINGS), target=20
    )
    for households in (69, 690):
        with threadpool_limits(1):
            update, gradient = _costs(households)
        print(
            f"{households} households: {update:.1f} ms per Gibbs update, {gradient:.2f} ms per gradient",
            flush=True,
        )
