"""One chain of the engine: where it is, and in which coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelzoo.inference.engine.graph import EngineGraph, Evaluation
from panelzoo.inference.engine.integrator import System, follow
from panelzoo.inference.engine.recentring import log_scales, standardised
from panelzoo.inference.engine.transition import iterate
from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import Chain, Info
from panelzoo.inference.tape.native import NativeFunction


class Metric(NamedTuple):
    """The population is `centre + y @ strides` in the warps' coordinates, where y is about standard normal."""

    settings: list[np.ndarray]  # of the warps
    centre: np.ndarray
    strides: np.ndarray


class EngineChain(Chain):
    """Its position is y, and then each level's u."""

    state: np.ndarray  # as the integrator has it

    def __init__(self, graph: EngineGraph, acceptance: float) -> None:
        self.graph, self.acceptance, size, households = graph, acceptance, graph.layout.size, graph.households
        self.settings, self.steps = graph.first_settings, np.r_[np.full(households + 1, -1.0), -1.3]
        self._function = function = NativeFunction(graph.function, np.zeros(graph.size), *self.settings)
        self._latest = Evaluation.of(function.outputs, len(graph.levels))  # a view of the tape's memory
        kept = np.delete(function.native.outputs[: -len(graph.levels)], 1, axis=0)
        ends = (2 * graph.size + np.r_[0, np.diff(kept)[:, 0].cumsum()]).tolist()
        shapes = [own.shape for own in function.outputs]
        self._length, self._parts = ends[-1], list(zip(ends, ends[1:], shapes[:1] + shapes[2:], strict=False))
        owners = [np.tile(level.household, level.sites.size) for level in graph.levels]
        group = np.concatenate([np.full(size, households), *owners])
        self.system = System(function.native, np.zeros(size), np.eye(size), group, kept, np.zeros(1, int))
        self.independent = True  # whether households are, given the population, as far as the moves have seen
        self.approaching = False  # in early warm-up, when the population may be far from its posterior
        self.tuned, self._shrunk = 0, 1.0
        self.observe: Callable[[EngineChain], None] = lambda _: None  # after each iteration of warm-up

    @property
    def seen(self) -> Evaluation:
        """At the present state, whose memory it shares."""
        density, *rest = (self.state[start:end].reshape(shape) for start, end, shape in self._parts)
        gradient = self.state[self.graph.size : 2 * self.graph.size]
        return Evaluation.of([density, gradient, *rest], len(self.graph.levels))

    def unwhitened(self) -> np.ndarray:
        """The position as the graph reads it."""
        position, size = self.state[: self.graph.size].copy(), self.graph.layout.size
        position[:size] = self.system.centre + position[:size] @ self.system.strides
        return position

    def _at(self, position: np.ndarray) -> np.ndarray:
        start, angles = np.pad(position, (0, self._length - len(position))), np.zeros(len(self.steps) - 1)
        state = follow(self.system, start, np.zeros(len(position)), angles, 1)[0]
        self._function.check()
        return state

    def _placed(self, population: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
        """The state at this population, as PyMC has it, and these values of the units."""
        for place, own in zip(self._function.inputs[1:], self.settings, strict=True):
            place[...] = own
        position, warped = np.zeros(self.graph.size), self.graph.warped(population[None], self.settings)[0]
        position[: len(warped)] = np.linalg.solve(self.system.strides.T, warped - self.system.centre)
        for k, (level, wanted) in enumerate(zip(self.graph.levels, values, strict=True)):
            self._at(position)
            change = np.ascontiguousarray(wanted - self._latest.levels[k].values)
            position[level.span] = standardised(self._latest.saved[k], level.sites.order, change).ravel()
        return self._at(position)

    def take(self, metric: Metric) -> None:
        """Stay at the same point under a new metric, or new sites."""
        self.settings, seen = metric.settings, self.seen
        self.system = self.system._replace(centre=metric.centre, strides=metric.strides)
        self.state = self._placed(seen.population, [own.values for own in seen.levels])

    def log_density(self, point: Point) -> float:
        """The graph's own, from the engine's."""
        graph, seen = self.graph, self._latest
        with np.errstate(all="ignore"):
            u = self._placed(graph.layout.flatten(point), graph.values_at(point))[
                graph.layout.size : graph.size
            ]
            scales = [
                log_scales(own, *level.shape) for level, own in zip(graph.levels, seen.saved, strict=True)
            ]
            return float(seen.density.sum() - u @ u / 2 - sum(scales) - seen.volume)

    def set_point(self, point: Point) -> None:
        self.state = self._placed(self.graph.layout.flatten(point), self.graph.values_at(point))

    def point(self) -> Point:
        return self.graph.point(self.seen)

    def take_smaller_steps(self) -> None:
        self._shrunk /= 2

    def _centre_here(self) -> None:
        """So that the population's paths turn around where it is. That is not reversible: warm-up only."""
        size, (position, gradient) = self.graph.layout.size, self.state[: 2 * self.graph.size].reshape(2, -1)
        self.system = self.system._replace(centre=self.unwhitened()[:size].copy())
        gradient[:size] -= position[:size]
        position[:size] = 0.0

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        approaching, self.tuned = tune and self.approaching and self.independent, self.tuned + tune
        if approaching:
            self._centre_here()
        settings = self._shrunk, self.independent, approaching, self.acceptance, self.tuned * tune
        self.state, diverged, self.independent = iterate(self.system, self.state, self.steps, *settings, rng)
        self._function.check()
        if tune:
            self.observe(self)
        return Info(diverged)
