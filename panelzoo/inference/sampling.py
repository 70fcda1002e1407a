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


@dataclass(frozen=True)
class Sampling:
    sampler: Literal["auto", "nuts", "gibbs"] = "auto"
    chains: int = 4
    draws: int | None = None  # per chain; None goes on until converged, or until max_draws
    max_draws: int = 8000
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

    def advance(self, draws: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        """Warm up if need be, then continue every chain. Returns posterior draws and sampler statistics."""


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat([part.drop_vars(["chain", "draw"], errors="ignore") for part in parts], "draw")
    return joined.assign_coords(draw=np.arange(joined.sizes["draw"]), chain=np.arange(joined.sizes["chain"]))


def sample(sampler: Sampler, settings: Sampling, reporter: Reporter) -> xr.DataTree:
    rng = np.random.default_rng(settings.seed)
    limit = settings.draws or settings.max_draws
    more = settings.draws or min(_FIRST_DRAWS, limit)
    posteriors: list[xr.Dataset] = []
    statistics: list[xr.Dataset] = []
    while True:
        posterior, stats = sampler.advance(more, rng)
        posteriors, statistics = [_joined([*posteriors, posterior])], [_joined([*statistics, stats])]
        tree = xr.DataTree.from_dict({"posterior": relabel(posteriors[0]), "sample_stats": statistics[0]})
        done = posteriors[0].sizes["draw"]
        if done >= limit:
            return tree
        verdict = judge(tree)
        if verdict.mixed or settings.chains == 1:  # more draws cure neither divergences nor a lone chain
            return tree
        # R-hat seldom stays under 1.01 on dozens of parameters below twice the least allowed ESS.
        wanted = done * (2 * MIN_ESS / max(verdict.min_ess, 1.0) - 1)
        more = min(500 * math.ceil(min(max(wanted, done / 2), 3 * done) / 500), limit - done)
        reporter.say(
            f"R-hat {verdict.max_rhat:.3f} and ESS {verdict.min_ess:,.0f} so far; drawing {more:,} more."
        )
