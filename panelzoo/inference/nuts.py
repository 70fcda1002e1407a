"""nutpie's NUTS on a whitened posterior, one thread per chain."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from panelzoo.inference.density import Density, LogpAndGradient
from panelzoo.inference.mode_search import ModeSearch
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, thinned_statistics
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


class _Chain:
    """One chain in the background. It writes its draws, on the model's scale, into `draws`."""

    def __init__(
        self, density: LogpAndGradient, whitening: Whitening, start: np.ndarray, draws: np.ndarray
    ) -> None:
        self.density, self.whitening, self.start, self.draws = density, whitening, start, draws
        self.iterations = 0

    def launch(self, tune: int, thin: int, **settings: Any) -> None:
        def record(y: np.ndarray) -> dict[str, np.ndarray]:
            self.iterations += 1
            if self.iterations > tune and (self.iterations - tune) % thin == 0:
                self.draws[(self.iterations - tune) // thin - 1] = self.whitening.to_model(y)
            return {"unused": np.zeros(1)}

        start = self.whitening.from_model(self.start)
        model = from_pyfunc(
            len(start),
            lambda: self.whitening.apply(self.density),
            lambda *_: record,
            [np.dtype(float)],
            [(1,)],
            ["unused"],
            make_initial_point_fn=lambda seed: (
                start + 1e-8 * np.random.default_rng(seed).normal(size=len(start))
            ),
        )
        self.sampler = nutpie.sample(
            model,
            tune=tune,
            draws=len(self.draws) * thin,
            chains=1,
            blocking=False,
            progress_bar=False,
            **settings,
        )

    def finished(self) -> bool:
        """Waits a moment. An error in the chain is raised here."""
        try:
            trace = self.sampler.wait(timeout=0.02)
        except TimeoutError:
            return False
        self.statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)]
        return True


def _run_in_turn(
    chains: list[_Chain], launch: Callable[[int], None], workers: int, show: Callable[[int], None]
) -> None:
    launched, running = 0, list[_Chain]()
    try:
        while running or launched < len(chains):
            while len(running) < workers and launched < len(chains):
                launch(launched)
                running.append(chains[launched])
                launched += 1
            for chain in list(running):
                if chain.finished():
                    running.remove(chain)
            show(sum(chain.iterations for chain in chains))
    finally:
        for chain in running:
            with suppress(ValueError, RuntimeError):  # the chain that failed has stopped already
                chain.sampler.cancel()


class Nuts:
    name = "nuts"

    def __init__(self, density: Density, settings: Sampling, reporter: Reporter) -> None:
        self.density, self.settings, self.reporter = density, settings, reporter
        self.logp_and_gradient = density.compile(settings.compile)
        # An interpreted graph keeps its intermediate values in one place, so threads cannot share it.
        self.workers = settings.workers if settings.compile else 1
        self.recent: np.ndarray | None = None  # (chain, draw, position), ending at each chain's last draw

    def _run(
        self,
        label: str,
        whitenings: list[Whitening],
        starts: np.ndarray,
        tune: int,
        draws: int,
        rng: np.random.Generator,
        thin: int = 1,
        **extra: Any,
    ) -> tuple[np.ndarray, xr.Dataset]:
        positions = np.empty((len(starts), draws, self.density.size))
        chains = [
            _Chain(self.logp_and_gradient, *parts)
            for parts in zip(whitenings, starts, positions, strict=True)
        ]
        seeds = rng.integers(2**63, size=len(chains)).tolist()

        def launch(k: int) -> None:
            chains[k].launch(tune, thin, seed=seeds[k], target_accept=self.settings.target_accept, **extra)

        with self.reporter.bar(label, len(chains) * (tune + draws * thin)) as show:
            _run_in_turn(chains, launch, self.workers, show)
        statistics = [chain.statistics for chain in chains]
        if any(chain.iterations != tune + draws * thin for chain in chains):
            raise RuntimeError("nutpie did not report each iteration exactly once")
        self.recent = positions[:, np.linspace(draws - 1, 0, min(draws, _HESSIAN_POINTS)).astype(int)[::-1]]
        joined = xr.concat(statistics, "chain").assign_coords(chain=np.arange(len(chains)))
        return positions, thinned_statistics(joined.rename(_STATISTICS).drop_attrs(), thin)

    def _scattered_start(self, rng: np.random.Generator) -> np.ndarray:
        centre = self.density.flatten(self.density.start)
        for width in 0.5 ** np.arange(20):
            start = centre + rng.uniform(-width, width, len(centre))
            logp, gradient = self.logp_and_gradient(start)
            if np.isfinite(logp) and np.isfinite(gradient).all():
                break
        return start

    def _whitenings(self, points: np.ndarray) -> list[Whitening]:
        """From (chain, draw, position). Chains that label their segments differently cannot share one."""

        def estimate(draws: np.ndarray, most: int) -> Whitening:
            spread = draws[np.linspace(0, len(draws) - 1, min(len(draws), most)).astype(int)]
            return Whitening.estimate(self.logp_and_gradient, spread, *self.density.blocks())

        if self.density.has_segments:
            return self._in_threads(lambda draws: estimate(draws, _HESSIAN_POINTS // 4), points)
        return [estimate(points.reshape(-1, self.density.size), _HESSIAN_POINTS)] * len(points)

    def _in_threads(self, function: Callable[[Any], Any], items: Any) -> list[Any]:
        with ThreadPoolExecutor(self.workers) as pool:
            return list(pool.map(function, items))

    def _pilot(self, iterations: int, rng: np.random.Generator) -> None:
        chains, centre = self.settings.chains, self.density.flatten(self.density.start)
        if self.density.has_segments and not self.density.blocks()[1].size:
            self.reporter.say("Searching for the best segments from several starts per chain.")
            search = ModeSearch(self.logp_and_gradient, centre, self.settings.tune)
            starts = np.array(self._in_threads(search.best, rng.spawn(chains)))
            whitenings = self._whitenings(starts[:, None])
        else:
            starts = np.array([self._scattered_start(rng) for _ in range(chains)])
            whitenings = [Whitening.identity(self.density.size)] * chains
        draws = iterations // 4
        self._run("Finding the posterior", whitenings, starts, iterations - draws, draws, rng, maxdepth=5)

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        tune = min(_RETUNE, self.settings.tune)
        if self.recent is None:
            pilot = self.settings.tune * 2 // 5
            self._pilot(pilot, rng)
            tune = self.settings.tune - pilot
        assert self.recent is not None
        whitenings = self._whitenings(self.recent)
        positions, statistics = self._run("Sampling", whitenings, self.recent[:, -1], tune, draws, rng, thin)
        return self.density.posterior(positions, rng), statistics
