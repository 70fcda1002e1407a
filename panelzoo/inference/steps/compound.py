"""Custom steps for the variables that they know, and a general gradient step for those that an edit adds.

An added term is seldom independent of the built-in ones, and taking turns with them would be slow. So the general
step moves along straight lines on which the built-in variables follow the added ones, as their mean given those does.
The lines come from the Hessian during warm-up. They affect the speed only: the density is the graph's own.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.errors import listing
from panelzoo.inference.density import Layout, LogpAndGradient
from panelzoo.inference.graphs import Point, interpreted, parents_of
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.moves import Chain, Info, Target
from panelzoo.inference.steps.hamiltonian import Hamiltonian, remembering
from panelzoo.inference.whitening import Whitening, hessian_rows
from panelzoo.likelihoods.fused import Tensor

_MOST_POPULATION = 300
_SPAN, _MOST_LEAPS = 2.2, 24  # paths average a quarter of a normal's period, which forgets their start
_SETTLED = 48  # iterations of warm-up, from which on the Hessians are averaged
_MOVES_WITH_UNITS = 3  # per draw: the spread of units' effects mixes slowly
_MOVES = 0.5, 5.0  # per draw: the fewest and the most
_AIMED_AUTOCORRELATION, _FEWEST_TO_JUDGE = 0.25, 50


class Partial(Target):
    """Steps that hold the variables in `rest` fixed. Their density leaves out the terms of those alone."""

    observed: list[Tensor]  # the likelihood that they compute

    @abstractmethod
    def owners(self, variable: Tensor) -> np.ndarray | None:
        """The household or market of each of its numbers, to broadcast against it; None for the population's."""

    @abstractmethod
    def follows(self, variable: Tensor) -> bool:
        """Whether one of the steps' own variables is to move along with the added ones."""


def _by_owner(positions: list[np.ndarray], owners: list[np.ndarray], count: int, spare: int) -> np.ndarray:
    """(owner, k): each one's positions, filled up with `spare`."""
    position, owner = (np.concatenate([np.zeros(0, int), *map(np.ravel, own)]) for own in (positions, owners))
    order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=count)
    table = np.full((count, sizes.max(initial=0)), spare)
    table[np.arange(table.shape[1]) < sizes[:, None]] = position[order]
    return table


class _Leading(Hamiltonian):
    """`population` and `units` each hold the positions that lead, and then those that follow."""

    def __init__(self, size: int, population: list[np.ndarray], units: list[np.ndarray]) -> None:
        super().__init__(size + 1, population[0], units[0], _SPAN, _MOST_LEAPS)
        self._all = np.concatenate(population), np.hstack(units)
        self._moving[size] = False  # the spare position
        self._rows, self._averaged = np.zeros(()), 0

    def _whitening_at(self, states: list[tuple[LogpAndGradient, np.ndarray]]) -> Whitening:
        """A Hessian can cost as much as fifty draws, so one is taken each time and averaged with the earlier ones."""
        rows = hessian_rows(states[-1:], *self._all)
        if not np.isfinite(rows).all():
            return self.whitening
        self._averaged = self._averaged + 1 if self.tuned > _SETTLED else 1
        self._rows = (self._rows * (self._averaged - 1) + rows) / self._averaged
        whole = Whitening.from_rows(self._rows, states[-1][1], *self._all, self.flattest)
        return whole.led_by(len(self.blocks[0]), self.blocks[1].shape[1])


class CompoundTarget(Target):
    def __init__(self, model: pm.Model, steps: Partial) -> None:
        self.model, self.steps, self.rest = model, steps, steps.rest
        if discrete := [variable.name for variable in self.rest if variable.dtype != "float64"]:
            raise GraphMismatch(f"{listing(discrete)} is discrete")
        self.layout = Layout(model, model.free_RVs, model.initial_point(0))
        self.population, self.units = self._positions()
        if sum(map(len, self.population)) > _MOST_POPULATION:
            raise GraphMismatch(f"{listing(v.name for v in self.rest)} adds too many population parameters")
        apart = [
            term
            for term in (*self.rest, *model.potentials, *model.observed_RVs)
            if term not in steps.observed and set(parents_of(model, term)) <= set(self.rest)
        ]
        self._of_the_rest = interpreted(model.value_vars, [model.logp(apart) if apart else pt.zeros(())])

    def _positions(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Of the population, and by unit: first the rest's, then the steps'."""
        population, owned = [], []
        for of_rest in (True, False):
            shared, positions, owners = [np.zeros(0, int)], [], []
            for variable, own in zip(self.layout.variables, self.layout.positions.values(), strict=True):
                if (variable in self.rest) != of_rest or not (of_rest or self.steps.follows(variable)):
                    continue
                owner = self.steps.owners(variable)
                if owner is None or not set(owner.shape) <= {1, *own.shape}:
                    shared.append(own.ravel())
                else:
                    positions.append(own)
                    owners.append(np.broadcast_to(owner, own.shape))
            population.append(np.concatenate(shared))
            owned.append((positions, owners))
        count = 1 + max((int(owner.max()) for _, owners in owned for owner in owners), default=0)
        return population, [_by_owner(*own, count, self.layout.size) for own in owned]

    @cached_property
    def _gradient(self) -> LogpAndGradient:
        return self.layout.with_gradient(self.model.logp(), with_numba=False)

    def compile(self) -> None:
        self.steps.compile()
        self._gradient = self.layout.with_gradient(self.model.logp(), with_numba=True)

    def reread(self) -> None:
        self.steps.reread()

    def density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The graph's, with a spare last position that fills up the units with fewer variables."""
        logp, gradient = self._gradient(position[:-1])
        return logp, np.append(gradient, 0.0)

    def log_density(self, point: Point) -> float:
        return self.steps.log_density(point) + float(self._of_the_rest(point)[0])

    def new_chain(self) -> "CompoundChain":
        return CompoundChain(self)


def moves_per_draw(history: np.ndarray, moves: float) -> float:
    """How many the added parameters need to mix as well as the others, from their `history` with `moves` per draw."""
    if len(history) < _FEWEST_TO_JUDGE or not history.size:
        return moves
    # Half the mean squared jump is the variance times one less the autocorrelation.
    forgotten = (np.diff(history, axis=0) ** 2).mean(axis=0) / np.maximum(2 * history.var(axis=0), 1e-300)
    remembered = np.clip(1 - forgotten.min(), 0.01, 0.99)
    return float(np.clip(moves * np.log(_AIMED_AUTOCORRELATION) / np.log(remembered), *_MOVES))


class CompoundChain(Chain):
    def __init__(self, target: CompoundTarget) -> None:
        self.target, self.steps = target, target.steps.new_chain()
        self.general = _Leading(target.layout.size, target.population, target.units)
        self.general.aim_at(target.acceptance)
        self.diverged = False
        self.moves: float = _MOVES_WITH_UNITS if target.units[0].size else 1
        self._moves_due, self._history = 0.0, list[np.ndarray]()

    def set_point(self, point: Point) -> None:
        self._point = {name: point[name] for name in self.target.layout.positions}
        self.steps.set_point(self._point)
        self._point |= self.steps.point()

    def point(self) -> Point:
        return self._point

    def take_smaller_steps(self) -> None:
        self.general.take_smaller_steps()

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        if self._history and not tune:
            needed = moves_per_draw(np.array(self._history[len(self._history) // 2 :]), self.moves)
            # The history is the population's, and says nothing of how well units mix.
            self.moves, self._history = max(needed, self.moves) if self.target.units[0].size else needed, []
        self.diverged = False
        self.steps.advance(rng, tune)
        self._point = self._point | self.steps.point()
        moves, self._moves_due = divmod(self._moves_due + self.moves, 1)
        if moves:
            self._move(int(moves), rng, tune)
        return Info(self.diverged)

    def _move(self, moves: int, rng: np.random.Generator, tune: bool) -> None:
        layout, density = self.target.layout, remembering(self.target.density)
        start, chances = np.append(layout.flatten(self._point), 0.0), np.empty(moves)
        position = start
        for move in range(moves):
            proposal, chances[move] = self.general.propose(density, position, rng)
            self.diverged |= self.general.diverged
            position = proposal if rng.random() < chances[move] else position
        if position is not start:
            self._point = layout.unflatten(position)
            self.steps.set_point(self._point)
        if tune:
            self.general.tune(float(chances.mean()), lambda: (self.target.density, position))
            self._history.append(position[self.target.population[0]])


def with_general_step(model: pm.Model, steps: Target) -> Target:
    return CompoundTarget(model, steps) if isinstance(steps, Partial) and steps.rest else steps
