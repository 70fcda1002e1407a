"""Chains of a custom sampler, one thread each."""

from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import xarray as xr

from panelzoo.diagnostics.divergences import DIVERGED_SHARE
from panelzoo.inference.density import Density
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.graphs import Point
from panelzoo.inference.mode_search import on_the_other_side
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, Watch, unwatched
from panelzoo.inference.steps.guard import Aiming, Guard, Shrinking
from panelzoo.inference.turns import Turns


class Gibbs:
    name = "gibbs"

    def __init__(self, density: Density, guard: Guard, settings: Sampling, reporter: Reporter) -> None:
        self.density, self.guard, self.settings, self.reporter = density, guard, settings, reporter
        if settings.compile:
            guard.compile()
        if isinstance(guard.target, Aiming):
            guard.target.aim_at(settings.target_accept)
        self.chains = [guard.target.new_chain() for _ in range(settings.chains)]
        self.warm, self.starts, self.kept = False, list[Point](), 0
        self.watch: Watch = unwatched
        self._steps_to_shrink = False
        # Compile now, so that it is not counted as sampling.
        spare = guard.target.new_chain()
        spare.set_point(guard.start)
        spare.advance(np.random.default_rng(0), tune=True)

    @property
    def can_try_again(self) -> bool:
        """With smaller steps, after a first round that diverged."""
        return isinstance(self.chains[0], Shrinking)

    @property
    def counts_divergences(self) -> bool:
        return getattr(self.chains[0], "counts_divergences", False)

    def take_smaller_steps(self) -> None:
        """From the next draw on. Warm-up would undo it, so it waits for that."""
        self._steps_to_shrink = True

    def restart(self) -> None:
        """Forget the chains, after the observed values have changed."""
        self.guard.reread()
        self.chains, self.warm = [self.guard.target.new_chain() for _ in self.chains], False

    def continue_from(self, draws: xr.Dataset) -> None:
        """The chains warm up again, since their tuning is not saved."""
        self.starts = list(
            map(self.density.unflatten, self.density.unconstrained(draws.isel(draw=[-1]))[:, 0])
        )

    def _scattered_starts(self, rngs: list[np.random.Generator]) -> list[Point]:
        centre = self.guard.start
        *others, last = ({name: rng.uniform(-1, 1, v.shape) for name, v in centre.items()} for rng in rngs)
        last = {name: on_the_other_side(v, [other[name] for other in others]) for name, v in last.items()}
        return [{name: v + own[name] for name, v in centre.items()} for own in (*others, last)]

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> DrawSet:
        tune = 0 if self.warm else self.settings.tune
        store = self.density.new_store(len(self.chains), draws, self.kept)
        # Chains that spend half their time in Python would only fight over the GIL.
        cores = 1 if getattr(self.guard.target, "mostly_python", False) else self.settings.workers
        done, turns = [0] * len(self.chains), Turns(cores)

        heights = np.zeros(
            (len(self.chains), draws)
        )  # the log density, from chains that may sit in different modes

        diverging = np.zeros(heights.shape, bool)  # for the steps that tell
        shares = np.zeros(heights.shape)  # for those that tell what share of their moves diverged
        rngs = rng.spawn(len(self.chains))
        scattered = [] if self.warm else self._scattered_starts(rngs)

        def run(k: int, rng: np.random.Generator) -> None:
            chain = self.chains[k]
            turns.take(k)
            if not self.warm:
                chain.set_point((self.starts or scattered)[k])
            for iteration in range(-tune, draws * thin):
                turns.take(k)
                if turns.closed:
                    return
                if iteration == 0 and self._steps_to_shrink and isinstance(chain, Shrinking):
                    chain.take_smaller_steps()
                chain.advance(rng, tune=iteration < 0)
                if iteration >= 0 and getattr(chain, "diverged", False):
                    diverging[k, iteration // thin] = True
                if iteration >= 0:
                    shares[k, iteration // thin] += getattr(chain, DIVERGED_SHARE, 0.0) / thin
                if iteration >= 0 and (iteration + 1) % thin == 0:
                    heights[k, iteration // thin] = chain.height() if hasattr(chain, "height") else 0.0
                    store.record(k, iteration // thin, chain.point(), rng)
                done[k] += 1
            turns.leave(k)

        def so_far() -> DrawSet | None:
            if not (count := min(store.done)):
                return None
            # An edit may matter only where the posterior is, which the guard's random points need not have reached.
            self.guard.verify(store.latest)
            statistics = {"diverging": diverging[:, :count].copy()}
            statistics |= {"lp": heights[:, :count].copy()} if heights.any() else {}
            if hasattr(self.chains[0], DIVERGED_SHARE):
                statistics[DIVERGED_SHARE] = shares[:, :count].copy()
            return DrawSet(
                store.dataset(count),
                xr.Dataset({name: (("chain", "draw"), own) for name, own in statistics.items()}),
            )

        total = len(self.chains) * (tune + draws * thin)
        with self.reporter.bar("Sampling", total) as show, ThreadPoolExecutor(len(self.chains)) as pool:
            pending = {pool.submit(run, *job) for job in enumerate(rngs)}
            try:
                while pending:
                    finished, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    show(sum(done))
                    if pending:
                        self.watch(so_far, False)
            except KeyboardInterrupt:
                turns.close()
                self.watch(so_far, True)
                raise
            finally:
                turns.close()
        self.warm, self._steps_to_shrink, result = True, False, so_far()
        assert result is not None
        return result
