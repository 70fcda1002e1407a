"""nutpie's NUTS on a whitened posterior, one thread per chain."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from panelzoo.inference.density import Density, LogpAndGradient
from panelzoo.inference.draw_sets import DrawSet, thinned_statistics
from panelzoo.inference.draws import DrawStore
from panelzoo.inference.mode_search import ModeSearch, on_the_other_side
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import CAREFUL_ACCEPTANCE, Sampling, Watch, unwatched
from panelzoo.inference.turns import Turns
from panelzoo.inference.whitening import Whitening

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "logp": "lp",
}
_HESSIAN_POINTS = 40
_RETUNE = 100
_PILOT_DEPTH = 5
_SCALES_FIXED = 0.85  # of warm-up; until then, nutpie's own scaling would undo a stretch
_MOST_MISFIT, _FEWEST_TO_JUDGE, _MANY_COORDINATES = 0.1, 20, 500
# Solves the standard normal part exactly. Its errors add up over the coordinates, and would shorten the steps.
# nutpie's `target_integration_time` has no place here: its paths are not reversible, and narrow the posterior.
_EXACT_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.0}


class _Lengths(NamedTuple):
    tune: int
    draws: int
    thin: int = 1


def _spread(draws: int) -> list[int]:
    """Evenly spaced, and ending at the last."""
    return np.linspace(draws - 1, 0, min(draws, _HESSIAN_POINTS)).astype(int)[::-1].tolist()


class _Chain:
    """One chain in the background. It hands each draw, on the model's scale, to `keep`."""

    def __init__(self, number: int, turns: Turns, keep: Callable[[int, int, np.ndarray], None]) -> None:
        self.number, self.turns, self.keep, self.iterations = number, turns, keep, 0
        self.error: Exception | None = None
        self.trace: xr.DataTree | None = None

    def launch(
        self,
        density: LogpAndGradient,
        whitening: Whitening,
        start: np.ndarray,
        lengths: _Lengths,
        **settings: Any,
    ) -> None:
        tune, draws, thin = lengths
        whitened = whitening.apply(density)

        def record(y: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal whitening, whitened
            self.iterations += 1
            if self.iterations == min(tune - 1, math.ceil(_SCALES_FIXED * tune)):
                whitening = whitening.stretched(y)
                whitened = whitening.apply(density)
            if self.iterations > tune and (self.iterations - tune) % thin == 0:
                try:
                    self.keep(self.number, (self.iterations - tune) // thin - 1, whitening.to_model(y))
                except Exception as error:  # nutpie would panic, and lose the message
                    self.error = self.error or error
            if self.iterations < tune + draws * thin:
                self.turns.take(self.number)
            else:
                self.turns.leave(self.number)
            return {"unused": np.zeros(1)}

        start = whitening.from_model(start)
        model = from_pyfunc(
            len(start),
            lambda: lambda y: whitened(y),
            lambda *_: record,
            [np.dtype(float)],
            [(1,)],
            ["unused"],
            make_initial_point_fn=lambda seed: (
                start + 1e-8 * np.random.default_rng(seed).normal(size=len(start))
            ),
        )
        self.sampler = nutpie.sample(
            model, tune=tune, draws=draws * thin, chains=1, blocking=False, progress_bar=False, **settings
        )

    def finished(self) -> bool:
        """Waits a moment. An error in the chain is raised here."""
        if self.trace is None:
            with suppress(TimeoutError):
                self.trace = self.sampler.wait(timeout=0.02)
        if self.error:
            raise self.error
        return self.trace is not None

    def statistics(self) -> xr.Dataset:
        """Of the iterations after warm-up so far."""
        try:
            trace = self.sampler.inspect() if self.trace is None else self.trace
        except (ValueError, RuntimeError):  # it has just ended
            trace = self.trace = self.sampler.wait()
        return trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS).drop_attrs()


def _so_far(chains: list[_Chain], store: DrawStore, thin: int) -> DrawSet | None:
    if not (count := min(store.done)):
        return None
    statistics = [chain.statistics() for chain in chains]
    if not (count := min(count, *(own.sizes["draw"] // thin for own in statistics))):
        return None
    joined = xr.concat([own.isel(draw=slice(count * thin)) for own in statistics], "chain")
    return DrawSet(
        store.dataset(count), thinned_statistics(joined.assign_coords(chain=np.arange(len(chains))), thin)
    )


class Nuts:
    name = "nuts"

    def __init__(self, density: Density, settings: Sampling, reporter: Reporter) -> None:
        self.density, self.settings, self.reporter = density, settings, reporter
        self.logp_and_gradient, self.kept = density.compile(settings.compile), 0
        self.watch: Watch = unwatched
        self._target_accept = settings.target_accept
        self.workers = settings.workers if settings.compile else 1  # an interpreted graph holds the GIL
        self.recent: np.ndarray | None = None  # (chain, draw, position), ending at each chain's last draw

    def take_smaller_steps(self) -> None:
        """Every round after the first does so anyway."""

    def restart(self) -> None:
        """Forget the chains, after the observed values have changed."""
        self.recent = None

    def continue_from(self, draws: xr.Dataset) -> None:
        self.recent = self.density.unconstrained(draws.isel(draw=_spread(draws.sizes["draw"])))

    def _run(
        self,
        label: str,
        whitenings: list[Whitening],
        starts: np.ndarray,
        lengths: _Lengths,
        rng: np.random.Generator,
        store: DrawStore | None = None,
    ) -> DrawSet | None:
        (tune, draws, thin), turns = lengths, Turns(self.workers)
        depth = self.settings.max_depth if store else min(self.settings.max_depth, _PILOT_DEPTH)
        places = {draw: place for place, draw in enumerate(_spread(draws))}
        recent = np.empty((len(starts), len(places), self.density.size))
        seeds = rng.integers(2**63, size=len(starts)).tolist()
        paths = self._path_settings(whitenings) if store else {}
        own_rngs = [np.random.default_rng(seed) for seed in seeds]

        def keep(chain: int, draw: int, position: np.ndarray) -> None:
            if draw in places:
                recent[chain, places[draw]] = position
            if store:
                store.record(chain, draw, self.density.unflatten(position), own_rngs[chain])

        def so_far() -> DrawSet | None:
            return _so_far(chains, store, thin) if store else None

        chains: list[_Chain] = []
        with self.reporter.bar(label, len(starts) * (tune + draws * thin)) as show:
            try:
                for k, (whitening, start) in enumerate(zip(whitenings, starts, strict=True)):
                    chain = _Chain(k, turns, keep)
                    chain.launch(
                        self.logp_and_gradient,
                        whitening,
                        start,
                        lengths,
                        seed=seeds[k],
                        target_accept=self._target_accept,
                        maxdepth=depth,
                        **paths,
                    )
                    chains.append(chain)
                while sum(chain.finished() for chain in chains) < len(chains):
                    show(sum(chain.iterations for chain in chains))
                    self.watch(so_far, False)
            except KeyboardInterrupt:
                self.watch(so_far, True)
                raise
            finally:
                turns.close()
                for chain in chains:
                    if chain.trace is None:
                        with suppress(ValueError, RuntimeError):  # the chain that failed has stopped already
                            chain.sampler.cancel()
        if any(chain.iterations != tune + draws * thin for chain in chains):
            raise RuntimeError("nutpie did not report each iteration exactly once")
        self.recent = recent
        return so_far()

    def _path_settings(self, whitenings: list[Whitening]) -> dict[str, Any]:
        assert self.recent is not None
        if any(len(own.population) + own.units.size < self.density.size for own in whitenings):
            return {}
        if (
            households := whitenings[0].units.size
        ) > 0:  # among those, a funnel in the population would not show
            return _EXACT_NORMAL if households >= _MANY_COORDINATES else {}
        is_nearly_normal = self.recent.shape[1] >= _FEWEST_TO_JUDGE and all(
            own.misfit(self.logp_and_gradient, points) < _MOST_MISFIT
            for own, points in zip(whitenings, self.recent, strict=True)
        )
        return _EXACT_NORMAL if is_nearly_normal else {}

    def _scattered_start(self, rng: np.random.Generator, others: list[np.ndarray]) -> np.ndarray:
        centre = self.density.flatten(self.density.start)
        for width in 0.5 ** np.arange(20):
            offset = rng.uniform(-width, width, len(centre))
            # The other side may lie behind a hard bound.
            for own in (on_the_other_side(offset, [other - centre for other in others]), offset):
                logp, gradient = self.logp_and_gradient(centre + own)
                if np.isfinite(logp) and np.isfinite(gradient).all():
                    return centre + own
        return centre

    def _whitenings(self, points: np.ndarray) -> list[Whitening]:
        """From (chain, draw, position). Chains that label their segments differently cannot share one."""

        def estimate(draws: np.ndarray, most: int) -> Whitening:
            spread = draws[np.linspace(0, len(draws) - 1, min(len(draws), most)).astype(int)]
            return Whitening.estimate(self.logp_and_gradient, spread, *self.density.blocks())

        if self.density.has_segments:
            with ThreadPoolExecutor(self.workers) as pool:
                return list(pool.map(lambda draws: estimate(draws, _HESSIAN_POINTS // 4), points))
        return [estimate(points.reshape(-1, self.density.size), _HESSIAN_POINTS)] * len(points)

    def _pilot(self, iterations: int, rng: np.random.Generator) -> None:
        chains, centre = self.settings.chains, self.density.flatten(self.density.start)
        if self.density.has_segments and not self.density.blocks()[1].size:
            self.reporter.say("Searching for the best segments from several starts per chain.")
            search = ModeSearch(self.logp_and_gradient, centre, self.settings.tune)
            starts = search.starts(rng.spawn(chains), self.workers)
            whitenings = self._whitenings(starts[:, None])
        else:
            others = [self._scattered_start(rng, []) for _ in range(chains - 1)]
            starts = np.array([*others, self._scattered_start(rng, others)])
            whitenings = [Whitening.identity(self.density.size)] * chains
        draws = iterations // 4
        self._run("Finding the posterior", whitenings, starts, _Lengths(iterations - draws, draws), rng)

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> DrawSet:
        tune = min(_RETUNE, self.settings.tune)
        self._target_accept = max(self.settings.target_accept, CAREFUL_ACCEPTANCE)
        if self.recent is None:
            self._target_accept = self.settings.target_accept
            pilot = self.settings.tune * 2 // 5
            self._pilot(pilot, rng)
            tune = self.settings.tune - pilot
        assert self.recent is not None
        whitenings = self._whitenings(self.recent)
        store = self.density.new_store(len(whitenings), draws, self.kept)
        result = self._run(
            "Sampling", whitenings, self.recent[:, -1], _Lengths(tune, draws, thin), rng, store
        )
        assert result is not None
        return result
