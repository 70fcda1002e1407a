"""One sweep: Hamiltonian Monte Carlo for each household on its own, and then for the population.

A move of all variables at once must take smaller steps the more households there are. Here each household is accepted
by itself, and the population's move has a fixed number of dimensions, so a sweep does as much at any size. While the
population moves, every household follows as its mean given the population does. Those lines and the mass matrices come
from the Hessian during warm-up. They affect the speed only: the density is the graph's own.
"""

import math

import numpy as np
import pymc as pm

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.hamiltonian import DIVERGENT, leaps_for
from panelzoo.inference.steps.in_turn.graph import SplitGraph
from panelzoo.inference.whitening import Whitening

_SWEEPS = 3  # per draw; warm-up takes one at a time
# Two such steps make a quarter of a normal's period. Half a period would only mirror a household, and leave its spread.
_UNIT_LEAPS, _LONGEST_UNIT_STEP = 2, 0.9
_SPAN, _MOST_LEAPS = 2.4, 12  # of the population's path
# A Hessian is averaged over fewer points when more households steady it.
_MOST_POINTS, _HOUSEHOLD_POINTS = 12, 3000


class InTurnChain:
    counts_divergences = True

    def __init__(self, graph: SplitGraph) -> None:
        self.graph, self.diverged = graph, False
        self.unit_steps, self.step = np.full(len(graph.units), 0.3), 0.1
        self._whitening: Whitening | None = None
        # Sweeps of warm-up: in all, since the last whitening, and at the next.
        self._tuned, self._since, self._next = 0, 0, 3
        self._points: list[np.ndarray] = []

    def set_point(self, point: Point) -> None:
        self.state = self.graph.at(self.graph.layout.flatten(point))

    def point(self) -> Point:
        return self.graph.layout.unflatten(self.state.position)

    def _whiten(self, points: list[np.ndarray]) -> Whitening:
        states = [(lambda position: self.graph.at(position)[2:], point) for point in points]
        # The priors alone give a curvature of about one, whatever a few points suggest.
        found = Whitening.averaged(states, self.graph.population, self.graph.units, flattest=1.0)
        if found.population.size:
            return found
        (households, size), population = self.graph.units.shape, self.graph.population
        loadings = 1.0 * (population[:, None] == np.arange(len(points[0])))  # the Hessian was not finite
        return Whitening(
            points[0], population, loadings, self.graph.units, np.tile(np.eye(size), (households, 1, 1))
        )

    def _move_households(self, roots: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns each one's chance of acceptance."""
        units, start = self.graph.units, self.state
        step = self.unit_steps[:, None] * rng.uniform(0.6, 1.3, (len(units), 1))
        state, momentum = start, rng.standard_normal(units.shape)
        energy = (momentum**2).sum(axis=1) / 2 - start.by_household
        for leap in range(_UNIT_LEAPS + 1):
            kick = step * (1.0 if 0 < leap < _UNIT_LEAPS else 0.5)
            momentum += kick * np.einsum("hab,ha->hb", roots, state.gradient[units])
            if leap < _UNIT_LEAPS:
                position = state.position.copy()
                position[units] += np.einsum(
                    "hab,hb->ha", roots, step * np.nan_to_num(momentum, posinf=0, neginf=0)
                )
                state = self.graph.at(position)
        gain = energy + state.by_household - (momentum**2).sum(axis=1) / 2
        chance, position = np.nan_to_num(np.exp(np.minimum(gain, 0.0))), start.position.copy()
        taken = units[rng.random(len(units)) < chance]
        position[taken] = state.position[taken]
        self.state = self.graph.at(position)
        return chance

    def _move_population(self, loadings: np.ndarray, rng: np.random.Generator) -> float:
        # Occasional short steps get out of regions of high curvature.
        step = self.step * (rng.uniform(0.7, 1.2) if rng.random() < 0.9 else rng.uniform(0.2, 0.7))
        most_leaps = leaps_for(_MOST_LEAPS, self.graph.acceptance)
        leaps = min(math.ceil(_SPAN * rng.uniform(0.6, 1.1) / self.step), most_leaps)
        state, momentum = self.state, rng.standard_normal(len(loadings))
        energy, force, gain = momentum @ momentum / 2 - state.logp, loadings @ state.gradient, 0.0
        for _ in range(leaps):
            momentum += step / 2 * force
            state = self.graph.at(state.position + (step * momentum) @ loadings)
            momentum += step / 2 * (force := loadings @ state.gradient)
            if not math.isfinite(gain := float(energy + state.logp - momentum @ momentum / 2)):
                gain = -math.inf
                break
        self.diverged |= gain < -DIVERGENT
        if rng.random() < (chance := math.exp(min(gain, 0.0))):
            self.state = state
        return chance

    def _tune(self, unit_chances: np.ndarray, chance: float) -> None:
        self._tuned, self._since = self._tuned + 1, self._since + 1
        rate, acceptance = max(0.03, 0.7 / self._since**0.6), self.graph.acceptance
        self.unit_steps = np.minimum(
            self.unit_steps * np.exp((unit_chances - acceptance) * rate), _LONGEST_UNIT_STEP
        )
        self.step *= math.exp((chance - acceptance) * rate)
        count = int(
            np.clip(
                min(self._next // 16, _HOUSEHOLD_POINTS // len(unit_chances)),
                1 + (self._next > 40),
                _MOST_POINTS,
            )
        )
        if (self._next - self._tuned) % max(1, self._next // (2 * count)) == 0:
            self._points = [*self._points, self.state.position][-count:]
        if self._tuned == self._next:
            self._whitening, self._since, self._next = self._whiten(self._points), 0, 2 * self._next

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        self.diverged = False
        with np.errstate(all="ignore"):
            whitening = self._whitening = self._whitening or self._whiten([self.state.position])
            for _ in range(1 if tune else _SWEEPS):
                chances = (
                    self._move_households(whitening.roots, rng),
                    self._move_population(whitening.loadings, rng),
                )
            if tune:
                self._tune(*chances)


class InTurnTarget:
    def __init__(self, model: pm.Model) -> None:
        self.graph = SplitGraph(model)

    def compile(self) -> None:
        self.graph.compile()

    def reread(self) -> None:
        """The graph reads its own data."""

    def aim_at(self, acceptance: float) -> None:
        self.graph.acceptance = acceptance

    def log_density(self, point: Point) -> float:
        return self.graph.at(self.graph.layout.flatten(point)).logp

    def new_chain(self) -> InTurnChain:
        return InTurnChain(self.graph)
