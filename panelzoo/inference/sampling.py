"""Sampling settings, and the loop that draws until the chains have converged."""

import math
import os
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import xarray as xr

from panelzoo.diagnostics.convergence import MIN_ESS, judge
from panelzoo.errors import InputError
from panelzoo.inference.progress import Reporter
from panelzoo.inference.segments import relabel

_FIRST_DRAWS = 1000
_MEMORY = 350_000_000  # bytes of stored draws
_FEWEST_KEPT = 500


@dataclass(frozen=True)
class Sampling:
    sampler: Literal["auto", "nuts", "gibbs"] = "auto"
    chains: int = 4
    draws: int | None = None  # per chain; None goes on until converged, or until max_draws
    max_draws: int = 8000
    thin: int = 1  # iterations per draw
    tune: int = 300
    seed: int = 0
    cores: int | None = None
    target_accept: float = 0.8
    compile: bool = True  # False interprets the graph: slower draws, but no wait

    def __post_init__(self) -> None:
        for name, least in {
            "chains": 1,
            "draws": 4,
            "max_draws": 4,
            "thin": 1,
            "tune": 10,
            "seed": 0,
            "cores": 1,
        }.items():
            if (value := getattr(self, name)) is not None and value < least:
                raise InputError(f"The setting {name!r} must be at least {least}, not {value}.")
        if not 0 < self.target_accept < 1:
            raise InputError(
                f"The setting 'target_accept' must lie between 0 and 1, not {self.target_accept}."
            )

    @property
    def workers(self) -> int:
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(self.chains, self.cores or usable)


class Sampler(Protocol):
    name: str

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        """Warm up if need be, then continue every chain. Returns posterior draws and sampler statistics."""


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    joined = (
        xr.concat([part.drop_vars(["chain", "draw"], errors="ignore") for part in parts], "draw")
        if len(parts) > 1
        else parts[0]
    )
    return joined.assign_coords(draw=np.arange(joined.sizes["draw"]), chain=np.arange(joined.sizes["chain"]))


def thinned_statistics(statistics: xr.Dataset, thin: int) -> xr.Dataset:
    """Every `thin`-th draw's statistics. A divergence among those left out still counts."""
    diverging = statistics["diverging"]
    kept = statistics.isel(draw=slice(thin - 1, None, thin))
    starts = np.arange(kept.sizes["draw"]) * thin
    return kept.assign(diverging=(diverging.dims, np.logical_or.reduceat(diverging.values, starts, axis=1)))


def sample(sampler: Sampler, settings: Sampling, reporter: Reporter, bytes_per_draw: int = 1) -> xr.DataTree:
    """Unless `draws` is set, a run that would outgrow its share of memory is thinned as it goes."""
    rng = np.random.default_rng(settings.seed)
    room = max(_FEWEST_KEPT, _MEMORY // (bytes_per_draw * settings.chains))
    thin, more = settings.thin, settings.draws or min(_FIRST_DRAWS, settings.max_draws)
    limit = (settings.draws or settings.max_draws) * thin
    posteriors: list[xr.Dataset] = []
    statistics: list[xr.Dataset] = []
    while True:
        while not settings.draws and more + sum(part.sizes["draw"] for part in posteriors) > room:
            posteriors = [part.isel(draw=slice(1, None, 2)).copy(deep=True) for part in posteriors]
            statistics = [thinned_statistics(part, 2) for part in statistics]
            thin, more = 2 * thin, math.ceil(more / 2)
        posterior, stats = sampler.advance(more, thin, rng)
        posteriors, statistics = [_joined([*posteriors, posterior])], [_joined([*statistics, stats])]
        del posterior
        tree = xr.DataTree.from_dict({"posterior": relabel(posteriors[0]), "sample_stats": statistics[0]})
        tree["posterior"].attrs["thin"] = thin
        done = posteriors[0].sizes["draw"]
        left = limit // thin - done
        if left <= 0:
            return tree
        verdict = judge(tree)
        if verdict.mixed or verdict.modes or settings.chains == 1:  # more draws would cure nothing
            return tree
        del tree
        # R-hat seldom stays under 1.01 on dozens of parameters below twice the least allowed ESS.
        wanted = done * (2 * MIN_ESS / max(verdict.min_ess, 1.0) - 1)
        more = min(100 * math.ceil(min(max(wanted, done / 2), 3 * done) / 100), left)
        reporter.say(f"R-hat {verdict.max_rhat:.3f} and ESS {verdict.min_ess:,.0f} so far; drawing more.")
