"""The chains of the engine or of a model's own steps, one thread each."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import xarray as xr

from panelzoo.inference.density import Density
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.graphs import Point
from panelzoo.inference.guard import Guard
from panelzoo.inference.mode_search import on_the_other_side
from panelzoo.inference.moves import Info
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, Watch, unwatched
from panelzoo.inference.turns import Turns


def _statistics(infos: list[list[Info]], draws: int, thin: int) -> xr.Dataset:
    """From each chain's iterations. A divergence among those that are thinned out still counts."""
    summaries: dict[str, Callable[..., np.ndarray]] = {
        "diverging": np.any,
        "diverged_share": np.mean,
        "lp": np.mean,
    }
    values = np.array([own[: draws * thin] for own in infos], float).reshape(len(infos), draws, thin, -1)
    return xr.Dataset(
        {
            name: (("chain", "draw"), summaries[name](values[..., k], axis=2))
            for k, name in enumerate(Info._fields)
            if infos[0][0][k] is not None
        }
    )


class Driver:
    name = "gibbs"

    def __init__(self, density: Density, guard: Guard, settings: Sampling, reporter: Reporter) -> None:
        self.density, self.guard, self.settings, self.reporter = density, guard, settings, reporter
        self.target = guard.target
        if settings.compile:
            self.target.compile()
        self.target.acceptance = settings.target_accept
        self.chains = [self.target.new_chain() for _ in range(settings.chains)]
        self.warm, self.starts, self.kept = False, list[Point](), 0
        self.watch: Watch = unwatched
        self._steps_to_shrink = False
        # Compile now, so that it is not counted as sampling.
        spare = self.target.new_chain()
        spare.set_point(guard.start)
        spare.advance(np.random.default_rng(0), tune=True)

    def take_smaller_steps(self) -> None:
        """From the next draw on. Warm-up would undo it, so it waits for that."""
        self._steps_to_shrink = True

    def restart(self) -> None:
        """Forget the chains, after the observed values have changed."""
        self.guard.reread()
        self.chains, self.warm = [self.target.new_chain() for _ in self.chains], False

    def continue_from(self, draws: xr.Dataset) -> None:
        """The chains warm up again, since their tuning is not saved."""
        self.starts = list(
            map(self.density.unflatten, self.density.unconstrained(draws.isel(draw=[-1]))[:, 0])
        )

    def _scattered_starts(self, rngs: list[np.random.Generator]) -> list[Point]:
        centre = self.guard.start
        *others, last = ({name: rng.uniform(-1, 1, v.shape) for name, v in centre.items()} for rng in rngs)
        last = {name: on_the_other_side(v, [other[name] for other in others]) for name, v in last.items()}
        starts = ({name: v + own[name] for name, v in centre.items()} for own in (*others, last))
        return list(map(self.guard.where_rounding_is_small, starts))

    def _in_threads(
        self, iterations: int, iterate: Callable[[int], None], meanwhile: Callable[[], None]
    ) -> None:
        """Calls `iterate` so many times with each chain's number."""
        turns = Turns(1 if self.target.mostly_python else self.settings.workers)

        def run(k: int) -> None:
            for _ in range(iterations):
                turns.take(k)
                if turns.closed:
                    return
                iterate(k)
            turns.leave(k)

        with ThreadPoolExecutor(len(self.chains)) as pool:
            try:
                pending = {pool.submit(run, k) for k in range(len(self.chains))}
                while pending:
                    finished, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    if pending:
                        meanwhile()
            finally:
                turns.close()

    def _warm_up(self, rngs: list[np.random.Generator], show: Callable[[int], None]) -> None:
        done = [0] * len(rngs)
        for chain, start in zip(self.chains, self.starts or self._scattered_starts(rngs), strict=True):
            chain.set_point(start)
            chain.is_new = not self.starts

        def iterate(k: int) -> None:
            self.chains[k].advance(rngs[k], tune=True)
            done[k] += 1

        for iterations in self.target.warm_up(self.chains, self.settings.tune):
            self._in_threads(iterations, iterate, lambda: show(sum(done)))
        self.warm = True

    def advance(self, draws: int, thin: int, rng: np.random.Generator) -> DrawSet:
        chains, rngs = self.chains, rng.spawn(len(self.chains))
        store, infos = self.density.new_store(len(chains), draws, self.kept), [list[Info]() for _ in chains]
        warming = len(chains) * (0 if self.warm else self.settings.tune)

        def iterate(k: int) -> None:
            infos[k].append(chains[k].advance(rngs[k], tune=False))
            if len(infos[k]) % thin == 0:
                store.record(k, len(infos[k]) // thin - 1, chains[k].point(), rngs[k])

        def so_far() -> DrawSet | None:
            if not (count := min(store.done)):
                return None
            # An edit may matter only where the posterior is, which the guard's random points need not have reached.
            self.guard.verify(store.latest)
            return DrawSet(store.dataset(count), _statistics(infos, count, thin))

        def meanwhile() -> None:
            show(warming + sum(map(len, infos)))
            self.watch(so_far, False)

        with self.reporter.bar("Sampling", warming + len(chains) * draws * thin) as show:
            if warming:
                self._warm_up(rngs, show)
            for chain in chains if self._steps_to_shrink else ():
                chain.take_smaller_steps()
            try:
                self._in_threads(draws * thin, iterate, meanwhile)
            except KeyboardInterrupt:
                self.watch(so_far, True)
                raise
        self._steps_to_shrink, result = False, so_far()
        assert result is not None
        return result
