"""nutpie's NUTS on a whitened posterior, one thread per chain."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from panelzoo.inference.density import Density, LogpAndGradient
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
        self.recent: np.ndarray | None = None  # (chain, draw, position), ending at each chain's last draw

    def _run(
        self,
        label: str,
        whitening: Whitening,
        starts: np.ndarray,
        tune: int,
        draws: int,
        rng: np.random.Generator,
        thin: int = 1,
        **extra: Any,
    ) -> tuple[np.ndarray, xr.Dataset]:
        positions = np.empty((len(starts), draws, self.density.size))
        chains = [
            _Chain(self.logp_and_gradient, whitening, *pair) for pair in zip(starts, positions, strict=True)
        ]
        seeds = rng.integers(2**63, size=len(chains)).tolist()

        def launch(k: int) -> None:
            chains[k].launch(tune, thin, seed=seeds[k], target_accept=self.settings.target_accept, **extra)

        # An interpreted graph keeps its intermediate values in one place, so threads cannot share it.
        with self.reporter.bar(label, len(chains) * (tune + draws * thin)) as show:
            _run_in_turn(chains, launch, self.settings.workers if self.settings.compile else 1, show)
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

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        tune = min(_RETUNE, self.settings.tune)
        if self.recent is None:
            pilot = self.settings.tune * 2 // 5
            starts = np.array([self._scattered_start(rng) for _ in range(self.settings.chains)])
            identity = Whitening.identity(self.density.size)
            self._run(
                "Finding the posterior", identity, starts, pilot - pilot // 4, pilot // 4, rng, maxdepth=5
            )
            tune = self.settings.tune - pilot
        assert self.recent is not None
        points = self.recent.reshape(-1, self.density.size)
        points = points[np.linspace(0, len(points) - 1, min(len(points), _HESSIAN_POINTS)).astype(int)]
        whitening = Whitening.estimate(self.logp_and_gradient, points, *self.density.blocks())
        positions, statistics = self._run("Sampling", whitening, self.recent[:, -1], tune, draws, rng, thin)
        return self.density.posterior(positions, rng), statistics
