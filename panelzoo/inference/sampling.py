"""Sampling settings, and the loop that draws until the chains have converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
import xarray as xr

from panelzoo.diagnostics.convergence import MAX_RHAT, MIN_ESS, judge
from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE, too_many_divergences
from panelzoo.errors import InputError
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.progress import Reporter
from panelzoo.machine import usable_cores

_FIRST_DRAWS, _FIRST_DEAR_DRAWS, _MANY_PARAMETERS = 1000, 300, 20_000
_MEMORY = 350_000_000  # bytes of stored draws
FEWEST_KEPT = 500
_FEWEST_SAVED = 4
# NUTS aims at this after the first round. A posterior that needs more rounds is far from normal, and a long run
# reaches its steepest places.
CAREFUL_ACCEPTANCE = 0.9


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
    target_accept: float = TARGET_ACCEPTANCE
    compile: bool = True  # False interprets the graph: slower draws, but no wait
    until_converged: bool = False  # go on after `draws` too
    household_thin: int | None = (
        None  # draws per draw of the households' parameters; None is 1 unless they are huge
    )
    max_memory: float | None = None  # in GB; None is the machine's
    max_depth: int = 10  # NUTS takes at most 2 to this power steps per iteration
    save_every: float = 10.0  # seconds

    def __post_init__(self) -> None:
        for name, least in {
            "chains": 1,
            "draws": 4,
            "max_draws": 4,
            "thin": 1,
            "tune": 10,
            "seed": 0,
            "cores": 1,
            "household_thin": 1,
            "max_memory": 0.1,
            "save_every": 0,
            "max_depth": 1,
        }.items():
            if (value := getattr(self, name)) is not None and value < least:
                raise InputError(f"The setting {name!r} must be at least {least}, not {value}.")
        if not 0 < self.target_accept < 1:
            raise InputError(
                f"The setting 'target_accept' must lie between 0 and 1, not {self.target_accept}."
            )

    @property
    def open_ended(self) -> bool:
        return self.until_converged or self.draws is None

    @property
    def workers(self) -> int:
        return min(self.chains, self.cores or usable_cores())


# Takes a function that gathers the draws so far, if there are any, and whether they are about to be lost.
type Watch = Callable[[Callable[[], Any], bool], None]


def unwatched(so_far: Callable[[], Any], last_chance: bool) -> None:
    pass


class Sampler(Protocol):
    name: str
    kept: int  # draws kept before this call of `advance`
    watch: Watch  # called now and then during it

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        """Warm up if need be, then continue every chain. Returns posterior draws and sampler statistics."""


def with_first_round(settings: Sampling, parameters: int) -> Sampling:
    """Where draws are dear, the first look at convergence comes early."""
    if settings.draws or parameters < _MANY_PARAMETERS:
        return settings
    return replace(settings, draws=min(_FIRST_DEAR_DRAWS, settings.max_draws), until_converged=True)


def most_kept(settings: Sampling, bytes_per_draw: int) -> int:
    """Per chain. Unless `draws` asks for more, a run that would outgrow its share of memory is thinned."""
    room = min(max(FEWEST_KEPT, _MEMORY // (bytes_per_draw * settings.chains)), settings.max_draws)
    return max(settings.draws or 0, room * settings.open_ended)


def draws_wanted(settings: Sampling, tree: xr.DataTree | None, reporter: Reporter | None = None) -> int:
    """How many more to draw next, at the run's present thinning."""
    done, thin = (
        (0, settings.thin)
        if tree is None
        else (tree["posterior"].sizes["draw"], int(tree["posterior"].attrs.get("thin", 1)))
    )
    asked = settings.draws or min(_FIRST_DRAWS, settings.max_draws)
    if settings.open_ended:
        asked = math.ceil(asked * settings.thin / thin)
    left = settings.max_draws * settings.thin // thin - done
    if tree is None or done < asked or not settings.open_ended or left <= 0:
        return max(asked - done, 0)
    verdict = judge(tree, settings.workers)
    if verdict.mixed or verdict.modes or settings.chains == 1:  # more draws would cure nothing
        return 0
    if reporter:
        reporter.say(f"R-hat {verdict.max_rhat:.3f} and ESS {verdict.min_ess:,.0f} so far; drawing more.")
    # R-hat seldom gets under 1.01 on dozens of parameters below twice the least allowed ESS.
    aim, least = (1.25 * MIN_ESS, done / 4) if verdict.max_rhat <= MAX_RHAT else (2 * MIN_ESS, done / 2)
    wanted = done * (aim / max(verdict.min_ess, 1.0) - 1)
    return min(100 * math.ceil(min(max(wanted, least), 3 * done) / 100), left)


def _spoiling_divergences(settings: Sampling, first_round: xr.DataTree) -> str:
    """Those that a second try with smaller steps could avoid. Empty if the user has set the run's length."""
    may_go_on = settings.open_ended and settings.max_draws > (settings.draws or _FIRST_DRAWS)
    if not may_go_on or settings.target_accept >= CAREFUL_ACCEPTANCE:
        return ""
    return too_many_divergences(first_round)


def sample(
    sampler: Sampler,
    settings: Sampling,
    reporter: Reporter,
    bytes_per_draw: int = 1,
    earlier: xr.DataTree | None = None,
    watch: Watch = unwatched,
    on_second_try: Callable[[str], None] | None = None,
) -> xr.DataTree:
    """Draw in rounds, after any `earlier` draws. `watch` is offered the unfinished run's tree on the way.

    With `on_second_try`, a first round that diverges counts as warm-up, and it is told how much.
    """
    kept, tree, thin = None, earlier, settings.thin
    if earlier is not None:
        kept, thin = DrawSet.of(earlier), int(earlier["posterior"].attrs.get("thin", 1))
    rng = np.random.default_rng([settings.seed, kept.length * thin] if kept else settings.seed)
    room, household_thin = most_kept(settings, bytes_per_draw), settings.household_thin or 1

    def unfinished(new: DrawSet | None) -> xr.DataTree | None:
        draws = kept if new is None else new.after(kept)
        if draws is None or draws.length < max(_FEWEST_SAVED, household_thin):
            return None
        result = draws.tree(thin, household_thin)
        result["posterior"].attrs["unfinished"] = 1
        return result

    sampler.watch = lambda so_far, last_chance: watch(lambda: unfinished(so_far()), last_chance)
    while more := draws_wanted(settings, tree, reporter):
        tree = None
        while more + (kept.length if kept else 0) > room:
            kept, thin, more = kept and kept.halved(), 2 * thin, math.ceil(more / 2)
        sampler.kept = kept.length if kept else 0
        kept = DrawSet(*sampler.advance(more, thin, rng)).after(kept)
        tree = kept.tree(thin, household_thin)
        if on_second_try and earlier is None and (divergences := _spoiling_divergences(settings, tree)):
            on_second_try(divergences)
            kept, tree, thin = None, None, settings.thin
        on_second_try = None
    assert kept is not None
    return kept.tree(thin, household_thin) if tree is None or tree is earlier else tree
