"""Chains of a custom sampler, one thread each."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import xarray as xr

from panelzoo.inference.density import Density
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling
from panelzoo.inference.steps.guard import Guard


class Gibbs:
    name = "gibbs"

    def __init__(self, density: Density, guard: Guard, settings: Sampling, reporter: Reporter) -> None:
        self.density, self.guard, self.settings, self.reporter = density, guard, settings, reporter
        if settings.compile:
            guard.compile()
        self.chains = [guard.target.new_chain() for _ in range(settings.chains)]
        self.warm = False
        # Compile now, so that it is not counted as sampling.
        spare = guard.target.new_chain()
        spare.set_point(guard.start)
        spare.advance(np.random.default_rng(0), tune=True)

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        tune = 0 if self.warm else self.settings.tune
        store = self.density.new_store(len(self.chains), draws)
        done, stop = [0] * len(self.chains), threading.Event()

        def run(k: int, rng: np.random.Generator) -> None:
            chain = self.chains[k]
            if not self.warm:
                chain.set_point(
                    {name: v + rng.uniform(-1, 1, v.shape) for name, v in self.guard.start.items()}
                )
            for iteration in range(-tune, draws * thin):
                if stop.is_set():
                    return
                chain.advance(rng, tune=iteration < 0)
                if iteration >= 0 and (iteration + 1) % thin == 0:
                    store.record(k, iteration // thin, chain.point(), rng)
                done[k] += 1

        total = len(self.chains) * (tune + draws * thin)
        with self.reporter.bar("Sampling", total) as show, ThreadPoolExecutor(self.settings.workers) as pool:
            pending = {pool.submit(run, *job) for job in enumerate(rng.spawn(len(self.chains)))}
            try:
                while pending:
                    finished, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    show(sum(done))
            finally:
                stop.set()
        self.warm = True
        # An edit may matter only where the posterior is, which the random points need not have reached.
        self.guard.verify(chain.point() for chain in self.chains)
        diverging = np.zeros((len(self.chains), draws), bool)
        return store.dataset(), xr.Dataset({"diverging": (("chain", "draw"), diverging)})
