"""One sweep of a mixture, and its tuning."""

import numpy as np
import pymc as pm
from scipy.cluster.vq import kmeans, vq
from scipy.special import logsumexp

from panelzoo.inference.density import compiled_if_need_be
from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import DIVERGENT, Chain, Info, Target, chance_of, log_step_change
from panelzoo.inference.steps.mixture.graph import MixtureGraph
from panelzoo.inference.steps.mixture.interweaving import interweave
from panelzoo.inference.steps.mixture.population import draw_components, draw_shared, draw_shares, draw_spread
from panelzoo.inference.steps.mixture.state import Level, Mixture, deviations_of, log_weights, refresh
from panelzoo.inference.steps.mixture.units import frame_of, update_units
from panelzoo.inference.tape.native import Native, NativeFunction
from panelzoo.likelihoods.kernels.jit import kernel

SWEEPS = 10  # per draw
_CLUSTERED_AT = 8  # iterations of warm-up, by when the households' values have settled
_NUDGE, _LARGEST_STEP = 1e-4, 0.9


@kernel
def _sweeps(
    count: int,
    likelihood: Native,
    level: Level,
    mixture: Mixture,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(sweep, move): the energies lost in each household's path, and last in the interweaving."""
    refresh(likelihood, level)
    gains = np.empty((count, len(steps)))
    for sweep in range(count):
        for n, gain in enumerate(update_units(likelihood, level, mixture, steps, rng)):
            gains[sweep, n] = gain
        draw_shares(mixture, rng)
        draw_components(level, mixture, rng)
        draw_spread(mixture, rng)
        if len(level.traits):
            draw_shared(level, mixture, rng)
        gains[sweep, -1] = interweave(likelihood, level, mixture, steps[-1], rng)
    return gains


def _positive(matrices: np.ndarray) -> np.ndarray:
    """A likelihood need not be concave. The ridge covers the error of the differences."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices + matrices.mT, posinf=0.0, neginf=0.0) / 2)
    values = abs(values) + 10 * _NUDGE * (abs(values).max(axis=-1, keepdims=True, initial=0.0) + _NUDGE)
    return vectors * values[..., None, :] @ vectors.mT


class MixtureChain(Chain):
    """The labels are summed out of the graph. They are drawn at the start of each sweep, and not kept."""

    def __init__(self, graph: MixtureGraph, acceptance: float) -> None:
        self.graph, self.acceptance, (self.level, self.mixture) = graph, acceptance, graph.new_state()
        values = self.level.values
        self._function = NativeFunction(graph.likelihood, values[: graph.size], values[graph.size :, 0])
        self.steps, self.tuned = np.r_[np.full(graph.households, 0.5), 0.3], 0

    def set_point(self, point: Point) -> None:
        self.graph.read(point, self.level, self.mixture)

    def point(self) -> Point:
        return self.graph.write(self.level, self.mixture)

    def take_smaller_steps(self) -> None:
        self.steps /= 2

    def log_density(self) -> float:
        refresh(self._function.native, self.level)
        units = self.level.logp + logsumexp(log_weights(self.level, self.mixture), axis=0)
        return float(units.sum() + self.graph.log_prior(self.level, self.mixture))

    def _curvature(self) -> np.ndarray:
        """(unit, row, row). All households are differenced at once."""
        level, size, hessian = self.level, self.graph.size, np.empty_like(self.level.curvature)
        for k, row in enumerate(level.values.copy()):
            level.values[k] += _NUDGE
            refresh(self._function.native, level)
            hessian[k], level.values[k] = level.gradient, row
        refresh(self._function.native, level)
        curvature = (level.gradient - hessian).T / _NUDGE
        own, cross = _positive(curvature[:, :size, :size]), np.nan_to_num(curvature[:, :size, size:])
        explained = (cross.mT @ np.linalg.solve(own, cross)).sum(axis=0)
        curvature[0, size:, size:] = explained + _positive(curvature[0, size:, size:] - explained)
        curvature[:, :size, :size], curvature[:, size:, :size] = own, cross.mT
        return curvature

    def _learn_curvature(self, weight: float) -> None:
        level, size, curvature = self.level, self.graph.size, self._curvature().T
        level.curvature[:] += weight * (curvature - level.curvature)
        anchor = level.gradient[:size] + np.einsum("kjn,jn->kn", curvature[:size, :size], level.values[:size])
        self.mixture.anchor[:] += weight * (anchor - self.mixture.anchor)

    def _cluster(self, rng: np.random.Generator) -> None:
        """From scattered starts, components often end up alike, and stay so. Each chain clusters on its own."""
        values = deviations_of(self.level).T
        if len(values) > self.graph.count and np.isfinite(values).all():
            self.mixture.label[:] = vq(values, kmeans(values, self.graph.count, iter=5, rng=rng)[0])[0]
            self.mixture.shares[:] = 1 / self.graph.count
            draw_components(self.level, self.mixture, rng)

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        if self.tuned == 0 or (tune and (self.tuned < 30 or self.tuned % 2 == 0)):
            self._learn_curvature(min(1.0, (2 if self.tuned < 30 else 4) / (self.tuned + 1)))
        if tune and self.tuned == _CLUSTERED_AT and self.is_new:
            self._cluster(rng)
        gains = _sweeps(SWEEPS, self._function.native, self.level, self.mixture, self.steps, rng)
        self._function.check()
        if tune or self.tuned == 0:
            self.tuned += 1
            change = log_step_change(chance_of(gains).mean(axis=0), self.acceptance, self.tuned)
            self.steps = np.minimum(self.steps * np.exp(change), _LARGEST_STEP)
        # The density alone would favour any component that is narrow, so the households' room counts too.
        root = frame_of(self.level, self.mixture, self.mixture.label, self.steps).root
        height = self.log_density() + float(np.log(np.diagonal(root)).sum())
        share = np.mean(~(gains[:, :-1] > -DIVERGENT))
        share += np.mean(gains[:, -1] < -DIVERGENT) if len(self.graph.others) else 0.0
        return Info(diverged_share=float(share), lp=height)


class MixtureTarget(Target):
    def __init__(self, model: pm.Model) -> None:
        self.graph = MixtureGraph(model)

    def log_density(self, point: Point) -> float:
        (chain := self.new_chain()).set_point(point)
        return chain.log_density()

    def new_chain(self) -> MixtureChain:
        return MixtureChain(self.graph, self.acceptance)

    def reread(self) -> None:
        if not self.graph.cut.reread():
            self.graph = MixtureGraph(self.graph.model)

    def compile(self) -> None:
        self.graph.likelihood = compiled_if_need_be(self.graph.likelihood, *self.graph.signature)
