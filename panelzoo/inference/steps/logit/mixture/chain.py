"""One sweep of a mixture, and its tuning."""

import numpy as np
from scipy.special import logsumexp

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.added_terms import AddedTerms
from panelzoo.inference.steps.logit.graph import LogitGraph
from panelzoo.inference.steps.logit.levels import Levels, refresh
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.mixture.graph import MixtureGraph
from panelzoo.inference.steps.logit.mixture.interweaving import interweave
from panelzoo.inference.steps.logit.mixture.population import (
    draw_components,
    draw_shared,
    draw_shares,
    draw_spread,
)
from panelzoo.inference.steps.logit.mixture.state import Mixture, unit_weights
from panelzoo.inference.steps.logit.mixture.units import draw_labels, jump, log_volume, move_given_labels
from panelzoo.inference.steps.logit.offsets import Offsets
from panelzoo.inference.steps.logit.tuning import log_likelihood, tune_steps, unit_curvature
from panelzoo.likelihoods.kernels.jit import kernel

SWEEPS = 10  # per draw


@kernel
def _sweeps(
    count: int,
    trips: Trips,
    levels: Levels,
    mixture: Mixture,
    steps: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Returns the summed chances of acceptance of each household, and of the interweaving."""
    level, logp = levels[0], refresh(trips, levels)
    accepted, woven = np.zeros(len(logp)), 0.0
    for _ in range(count):
        draw_labels(level, mixture, rng)
        chances = move_given_labels(trips, levels, mixture, logp, steps[0], rng)
        for n in range(len(logp)):
            accepted[n] += chances[n]
        jump(trips, levels, mixture, logp, rng)
        draw_shares(mixture, rng)
        draw_components(level, mixture, rng)
        draw_spread(mixture, rng)
        draw_shared(level, mixture, rng)
        woven += interweave(trips, levels, mixture, logp, steps[1][0], rng)
    return accepted, woven


class MixtureChain:
    """The labels are summed out of the graph. They are drawn at the start of each sweep, and not kept."""

    def __init__(self, graph: LogitGraph, added: AddedTerms | None = None) -> None:
        self.graph, self.offsets, self.levels = MixtureGraph(graph), Offsets(graph, added), graph.new_levels()
        self.trips, self.mixture, self.tuned = self.offsets.trips, self.graph.new_mixture(), 0
        self.steps = np.full(len(self.mixture.label), 0.5), np.full(1, 0.3)

    def set_point(self, point: Point) -> None:
        self._constant, self._brands = self.offsets.move_to(point), self.graph.of_brands(point)
        self.graph.read(point, self.levels[0], self.mixture)

    def point(self) -> Point:
        return self.graph.write(self.levels[0], self.mixture) | self._brands

    def height(self) -> float:
        """By which modes are ranked. The density alone would favour any component that is narrow."""
        return self._log_density() + log_volume(self.levels[0], self.mixture)

    def _log_density(self) -> float:
        level = self.levels[0]
        units = log_likelihood(self.trips, self.levels) + logsumexp(unit_weights(level, self.mixture), axis=0)
        return float(units.sum() + self.graph.log_prior(level, self.mixture, self._brands) + self._constant)

    def log_density(self, point: Point) -> float:
        self.set_point(point)
        return self._log_density()

    def _learn_curvature(self, weight: float) -> None:
        level, size = self.levels[0], self.graph.size
        curvature = unit_curvature(self.trips, self.levels, level)
        level.curvature[:] += weight * (curvature - level.curvature)
        anchor = level.gradient[:size] + np.einsum("kjn,jn->kn", curvature[:size, :size], level.values[:size])
        self.mixture.anchor[:] += weight * (anchor - self.mixture.anchor)

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        if self.tuned == 0 or (tune and (self.tuned < 30 or self.tuned % 2 == 0)):
            self._learn_curvature(min(1.0, (2 if self.tuned < 30 else 4) / (self.tuned + 1)))
        accepted = _sweeps(SWEEPS, self.trips, self.levels, self.mixture, self.steps, rng)
        self._brands = self.graph.draw_brands(rng)
        if tune or self.tuned == 0:
            self.tuned += 1
            tune_steps(self.steps, [own / SWEEPS for own in accepted], self.tuned)
