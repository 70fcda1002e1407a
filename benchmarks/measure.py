"""The kinds of case. Speed is the least bulk ESS per CPU-second, warm-up included and compilation left out."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from scipy.stats import norm

from benchmarks.fits import Fit, Sample, timed
from measurements.ledger import Figures

type Sampler = Callable[[int], Sample]  # from a seed
_FALSE_ALARM, _MOST_RHAT = 0.002, 1.05


def _ratios(one: Sampler, other: Sampler, seeds: int, is_same_posterior: bool) -> Figures:
    """Two samplers of one posterior are judged on the parameters that both report."""
    speeds, rhats, gaps = [], [], list[float]()
    for seed in range(seeds):
        samples = one(seed), other(seed)
        ours, theirs = (sample.table for sample in samples)
        if is_same_posterior:
            ours, theirs = ours.align(theirs, join="inner")
            errors = np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
            gaps += list(abs(ours["mean"] - theirs["mean"]) / errors)
        for sample, table in zip(samples, (ours, theirs), strict=True):
            ess, seconds = table["ess_bulk"], sample.cpu_seconds
            speeds.append(ess.min() / seconds)
            rhats.append(table["r_hat"].max())
            print(
                f"Seed {seed}: ESS {ess.min():,.0f} ({ess.idxmin()}, the least of {len(ess)}) in {seconds:,.1f} CPU-s, "
                f"R-hat {rhats[-1]:.3f}",
                flush=True,
            )
    ratios = np.divide(speeds[::2], speeds[1::2]).tolist()
    found: Figures = {"ratio": median(ratios), "ratios": ratios}
    found |= {
        "figures": [median(speeds[::2]), median(speeds[1::2])],
        "max_rhat": [max(rhats[::2]), max(rhats[1::2])],
    }
    if is_same_posterior:
        found |= {"largest_gap": max(gaps), "agree": bool(max(gaps) < norm.isf(_FALSE_ALARM / 2 / len(gaps)))}
    return found


def speed(
    about: str,
    ours: Sampler,
    baseline: Sampler,
    aims: tuple[float, float],
    seeds: int,
    is_same_posterior: bool = True,
) -> Figures:
    found = _ratios(ours, baseline, seeds, is_same_posterior)
    met = found["ratio"] >= aims[0] and found.get("agree", True) and found["max_rhat"][0] < _MOST_RHAT
    return {"about": about, **found, "target": aims[0], "goal": aims[1], "met": bool(met)}


def growth(about: str, small: Fit, large: Fit, target: float, seeds: int) -> Figures:
    found = _ratios(small, large, seeds, is_same_posterior=False)
    met = found["ratio"] <= target and max(found["max_rhat"]) < _MOST_RHAT
    return {"about": about, **found, "target": target, "met": bool(met)}


def real_size(about: str, fit: Fit, minutes: float, gigabytes: float | None, seeds: int) -> Figures:
    """One fit, whatever `seeds` is."""
    own = fit(0, whole=True)
    met = own.converged and own.seconds <= 60 * minutes and own.gigabytes <= (gigabytes or np.inf)
    found = {"minutes": own.seconds / 60, "gigabytes": own.gigabytes, "verdict": own.verdict.split(". ")[0]}
    return {"about": about, **found, "target": minutes, "most_gigabytes": gigabytes, "met": bool(met)}


def first_fit(fit: Fit, target: float, seeds: int) -> Figures:
    """What counts is how much longer a short fit takes with empty caches."""
    with tempfile.TemporaryDirectory() as caches:
        cold, warm = (fit.but(chains=1, tune=10, draws=4)(0, caches=Path(caches)).seconds for _ in range(2))
    return {"cold": cold, "warm": warm, "waited": cold - warm, "target": target, "met": cold - warm <= target}


def demo(target: float, seeds: int) -> Figures:
    """All of its time counts."""
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (
            timed("-m", "panelzoo", "demo", "--out", Path(folder, own), caches=Path(folder)) for own in "ab"
        )
    return {"cold": cold, "warm": warm, "waited": cold, "target": target, "met": cold <= target}
