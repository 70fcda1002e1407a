"""One chain of the engine, and its moves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelzoo.inference.engine.graph import EngineGraph, Evaluation, Seen
from panelzoo.inference.engine.integrator import follow
from panelzoo.inference.engine.recentring import log_scales, standardised
from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import DIVERGENT, Chain, Info
from panelzoo.inference.tape.native import NativeFunction

_SPAN = (
    1.2,
    3.3,
)  # of a path, as angles. A normal forgets its start at 1.6, and what is far from normal needs longer.
_STRETCH = 1.2  # the population's steps over the units', whose errors add up
_STIFFEST = 1.5  # a household's step on a joint path, over that of its own moves
_OWN_MOVES = 0.35  # per iteration, so that a stiff household keeps up
_SHORT_SHARE = 0.1  # of paths with short steps, which get out of steep places
_RETRY = 4  # a path that diverges is tried again with so many times the leaps
_APPROACH_LEAPS, _MOST_LEAPS = 3, 100


class Metric(NamedTuple):
    """The population is `centre + y @ strides` in the warps' coordinates, where y is about standard normal."""

    settings: list[np.ndarray]  # of the warps
    centre: np.ndarray
    strides: np.ndarray


@dataclass
class Steps:
    """Angles per leap, in logs."""

    units: np.ndarray  # by household
    population: float  # given u
    joint: float


class State(NamedTuple):
    position: np.ndarray  # y, then each level's u
    gradient: np.ndarray
    seen: Evaluation

    def copied(self) -> "State":
        """Until then, its evaluation is a view of the tape's memory."""
        density, _, population, volume, levels, _ = self.seen
        kept = map(np.ndarray.copy, (density, self.gradient, population, volume))
        return self._replace(
            seen=Evaluation._make([*kept, [Seen(*map(np.ndarray.copy, own)) for own in levels], []])
        )


def _chance(gain: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(np.fmax(gain, -np.inf), 0.0))


class EngineChain(Chain):
    state: State

    def __init__(self, graph: EngineGraph, acceptance: float) -> None:
        self.graph, self.acceptance, size, households = graph, acceptance, graph.layout.size, graph.households
        owners = [np.tile(level.household, level.sites.size) for level in graph.levels]
        self._group = np.concatenate([np.full(size, households), *owners])
        self.metric = Metric(graph.first_settings, np.zeros(size), np.eye(size))
        self.steps = Steps(np.full(households, -1.0), -1.0, -1.3)
        self._function = NativeFunction(graph.function, np.zeros(graph.size), *graph.first_settings)
        self._seen = Evaluation.of(self._function.outputs)
        self.independent = True  # whether households are, given the population, as far as the moves have seen
        self.approaching = False  # in early warm-up, when the population may be far from its posterior
        self.tuned, self.gradients, self._shrunk = 0, 0, 1.0
        self.observe: Callable[[EngineChain], None] = lambda _: None  # after each iteration of warm-up

    def unwhitened(self) -> np.ndarray:
        """The position as the graph reads it."""
        (_, centre, strides), position = self.metric, self.state.position
        return np.r_[centre + position[: len(centre)] @ strides, position[len(centre) :]]

    def _follow(self, start: State, momentum: np.ndarray, angles: np.ndarray, leaps: int) -> State:
        position, gradient = start.position.copy(), start.gradient.copy()
        self.gradients += follow(
            self._function.native, *self.metric[1:], angles, self._group, leaps, position, momentum, gradient
        )
        self._function.check()
        return State(position, gradient, self._seen)

    def _at(self, position: np.ndarray) -> State:
        for place, own in zip(self._function.inputs[1:], self.metric.settings, strict=True):
            place[...] = own
        still = np.zeros(len(position))
        return self._follow(State(position, still, self._seen), still, np.zeros(self.graph.households + 1), 1)

    def _placed(self, population: np.ndarray, values: list[np.ndarray]) -> State:
        """At this population, as PyMC has it, and these values of the units."""
        position, (settings, centre, strides) = np.zeros(self.graph.size), self.metric
        position[: len(centre)] = np.linalg.solve(
            strides.T, self.graph.warped(population[None], settings)[0] - centre
        )
        for k, (level, wanted) in enumerate(zip(self.graph.levels, values, strict=True)):
            seen = self._at(position).seen
            change = np.ascontiguousarray(wanted - seen.levels[k].values)
            position[level.span] = standardised(seen.saved[k], level.sites.order, change).ravel()
        return self._at(position)

    def take(self, metric: Metric) -> None:
        """Stay at the same point under a new metric, or new sites."""
        self.metric, seen = metric, self.state.seen
        self.state = self._placed(seen.population, [own.values for own in seen.levels]).copied()

    def log_density(self, point: Point) -> float:
        """The graph's own, from the engine's."""
        graph = self.graph
        with np.errstate(all="ignore"):
            state = self._placed(graph.layout.flatten(point), graph.values_at(point))
            scales = [
                log_scales(own, *level.shape)
                for level, own in zip(graph.levels, state.seen.saved, strict=True)
            ]
            return -float(self._energies(state, np.zeros(graph.size)).sum() + sum(scales) + state.seen.volume)

    def set_point(self, point: Point) -> None:
        self.state = self._placed(self.graph.layout.flatten(point), self.graph.values_at(point)).copied()

    def point(self) -> Point:
        return self.graph.point(self.state.seen)

    def take_smaller_steps(self) -> None:
        self._shrunk /= 2

    def _energies(self, state: State, momentum: np.ndarray) -> np.ndarray:
        """By household, and last the population's."""
        squares, size = momentum**2, len(self.metric.centre)
        squares[size:] += state.position[size:] ** 2
        return np.bincount(self._group, squares) / 2 - state.seen.density

    def _propose(
        self, start: State, momentum: np.ndarray, angles: np.ndarray, leaps: int
    ) -> tuple[State, np.ndarray]:
        """Also the energy lost. The momentum is moved in place."""
        before = self._energies(start, momentum)
        end = self._follow(start, momentum, angles, leaps)
        return end, before - self._energies(end, momentum)

    def _move(
        self, angles: np.ndarray, leaps: int, rng: np.random.Generator, retry: bool
    ) -> tuple[float, bool]:
        """One path, accepted as a whole. Returns its chance, and whether it diverged.

        The second try is a delayed rejection (Modi, Barnett and Carpenter, 2023): it may end only where the first
        would diverge on the way back too. So it enters a funnel's neck, and only its own divergence counts.
        """
        momentum, threshold = rng.standard_normal(self.graph.size), -rng.standard_exponential()
        end, gains = self._propose(self.state, momentum.copy(), angles, leaps)
        if (gain := gains.sum()) > -DIVERGENT or not retry:
            self.state = end.copied() if gain > threshold else self.state
            return float(_chance(gain)), not gain > -DIVERGENT
        end, gains = self._propose(self.state, momentum, angles / _RETRY, leaps * _RETRY)
        if gains.sum() > threshold:
            end = end.copied()
            if not self._propose(end, -momentum, angles, leaps)[1].sum() > -DIVERGENT:
                self.state = end
        return 0.0, not gains.sum() > -DIVERGENT

    def _move_jointly(self, rng: np.random.Generator, tune: bool) -> tuple[float, bool]:
        step = math.exp(self.steps.joint)
        leaps = math.ceil(rng.uniform(*_SPAN) * min(1 / step, _MOST_LEAPS / _SPAN[1]) / self._shrunk)
        angles = np.append(np.minimum(step / _STRETCH, _STIFFEST * np.exp(self.steps.units)), step)
        jitter = rng.uniform(0.8, 1.15) if rng.random() > _SHORT_SHARE else rng.uniform(0.2, 0.6)
        return self._move(angles * (jitter * self._shrunk), leaps, rng, retry=not tune)

    def _approach(self, rng: np.random.Generator) -> tuple[float, bool]:
        """The population given u. Its paths turn around where it is, which is not reversible: warm-up only."""
        size, (position, gradient, _) = len(self.metric.centre), self.state
        self.metric = self.metric._replace(centre=self.unwhitened()[:size])
        gradient[:size] -= position[:size]
        position[:size] = 0.0
        step = math.exp(self.steps.population) * rng.uniform(0.6, 1.2)
        leaps = min(math.ceil(1.6 / step), 2 * _APPROACH_LEAPS)
        return self._move(np.append(np.zeros(self.graph.households), step), leaps, rng, retry=False)

    def _settle(self, position: np.ndarray, expected: np.ndarray) -> None:
        """Moving each household on its own is right only if the others' densities stay, which this checks."""
        state, expected = self._at(position), np.append(expected, self.state.seen.density[-1])
        if (abs(state.seen.density - expected) <= 1e-7 * (1 + abs(expected))).all():
            self.state = state.copied()
        elif np.isfinite(expected).all():
            self.independent = False

    def _move_units(self, leaps: int, rng: np.random.Generator) -> np.ndarray:
        """Given the population. Returns each household's chance."""
        angles = np.exp(self.steps.units) / math.sqrt(leaps) * rng.uniform(0.6, 1.2, len(self.steps.units))
        end, gains = self._propose(
            self.state, rng.standard_normal(self.graph.size), np.append(angles, 0.0), leaps
        )
        accepted = np.append(gains[:-1] > -rng.standard_exponential(len(angles)), False)
        expected = np.where(accepted, end.seen.density, self.state.seen.density)[:-1]
        self._settle(np.where(accepted[self._group], end.position, self.state.position), expected)
        return _chance(gains[:-1])

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        steps, approaching, self.tuned = self.steps, tune and self.approaching, self.tuned + tune
        rate = max(0.15, 1.5 / math.sqrt(self.tuned)) if tune else 0.0
        with np.errstate(all="ignore"):
            if self.independent and (approaching or rng.random() < _OWN_MOVES):
                chances = self._move_units(_APPROACH_LEAPS if approaching else 1, rng)
                steps.units = np.minimum(
                    steps.units + rate * (chances - self.acceptance), math.log(math.pi / 2)
                )
            if approaching and self.independent:
                chance, diverged = self._approach(rng)
                steps.population = min(steps.population + rate * (chance - self.acceptance), 0.0)
            else:
                chance, diverged = self._move_jointly(rng, tune)
                steps.joint = min(steps.joint + rate * (chance - self.acceptance), 0.0)
            if tune:
                self.observe(self)
        return Info(diverged)
