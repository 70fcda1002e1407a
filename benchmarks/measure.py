"""Minimum bulk ESS per CPU-second, warm-up included and compilation left out."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any

import nutpie
import psutil
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

import panelzoo
from panelzoo.diagnostics.convergence import summarise

SEEDS = (0, 1, 2)
_LEAST_KEPT = 2 / 3


@dataclass(frozen=True)
class Measurement:
    label: str
    posterior: xr.Dataset
    variables: list[str]
    cpu_seconds: float

    @property
    def speed(self) -> float:
        return float(summarise(self.posterior, self.variables)["ess_bulk"].min() / self.cpu_seconds)

    def __str__(self) -> str:
        table = summarise(self.posterior, self.variables)
        return (
            f"{self.label:<26}{self.speed:9.2f} ESS/s   ESS {table['ess_bulk'].min():,.0f} "
            f"({table['ess_bulk'].idxmin()}) in {self.cpu_seconds:,.1f} CPU-s, R-hat {table['r_hat'].max():.3f}"
        )


def ours(model: str, data: Any, variables: list[str], **settings: Any) -> Measurement:
    run = panelzoo.fit(model, data, progress=False, **settings)
    label = f"panelzoo ({run.record['sampler']}){' --paper' * settings.get('paper', False)}"
    result = Measurement(label, run.posterior, variables, run.record["seconds"]["sampling_cpu"])
    print(result, flush=True)
    return result


_compiled = cache(nutpie.compile_pymc_model)


def plain_pymc(model: pm.Model, variables: list[str], seed: int = 0, **settings: Any) -> Measurement:
    """nutpie with its defaults, which is what `pm.sample` runs."""
    compiled = _compiled(model)
    with threadpool_limits(1):
        began = time.process_time()
        tree = nutpie.sample(compiled, seed=seed, progress_bar=False, **settings)
        seconds = time.process_time() - began
    result = Measurement("plain PyMC, nutpie", tree["posterior"].to_dataset(), variables, seconds)
    print(result, flush=True)
    return result


def compare(fast: Measurement, baseline: Measurement, target: float | None = None) -> None:
    """The ratio, and a check that both sampled the same posterior."""
    one, other = (summarise(m.posterior, m.variables).reset_index() for m in (fast, baseline))
    z = (one["mean"] - other["mean"]).abs() / (one["mcse_mean"] ** 2 + other["mcse_mean"] ** 2) ** 0.5
    ratio = fast.speed / baseline.speed
    verdict = f"; target {target:g}x {'met' if ratio >= target else 'MISSED'}" if target else ""
    print(
        f"{ratio:.1f}x {baseline.label}{verdict}. "
        f"The {len(z)} posterior means differ by at most {z.max():.1f} Monte Carlo standard errors.",
        flush=True,
    )


def report_ratios(ratios: list[float], target: float) -> None:
    verdict = "met" if median(ratios) >= target else "MISSED"
    spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
    print(
        f"Median of {len(ratios)} seeds: {median(ratios):.1f}x ({spread}); target {target:g}x {verdict}.",
        flush=True,
    )


def compare_over_seeds(
    fast: Callable[..., Measurement], baseline: Callable[..., Measurement], target: float
) -> Measurement:
    """Both take a `seed`. Returns our run of median speed."""
    runs, ratios = [], []
    for seed in SEEDS:
        runs.append(fast(seed=seed))
        compare(runs[-1], slow := baseline(seed=seed))
        ratios.append(runs[-1].speed / slow.speed)
    report_ratios(ratios, target)
    return sorted(runs, key=lambda run: run.speed)[len(runs) // 2]


def cost_of_defaults(default: Measurement, paper: Measurement) -> None:
    """These are two posteriors, so only their speeds compare."""
    kept = default.speed / paper.speed
    verdict = "met" if kept >= _LEAST_KEPT else "MISSED"
    print(f"The defaults have {kept:.2f} of the speed of --paper; target 2/3 {verdict}.", flush=True)


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform == "win32":
        return result, psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak resident megabytes of a process that does nothing else."""
    # A process started from this one would inherit its peak; one from the small fork server does not.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    ) as pool:
        return pool.submit(_with_peak, function, *arguments).result()
