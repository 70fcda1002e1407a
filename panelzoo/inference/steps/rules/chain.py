"""One sweep: each household, then the population given their standardised deviations and given their coefficients."""

from functools import cached_property, partial

import numpy as np
import pymc as pm

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.density import LogpAndGradient
from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import DIVERGENT, Chain, Info, Target, chance_of, log_step_change
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from panelzoo.inference.steps.rules.crossing import Crossing
from panelzoo.inference.steps.rules.graph import RulesGraph
from panelzoo.inference.steps.rules.kernels import Population, given_deviations
from panelzoo.inference.steps.rules.sweeps import (
    COEFFICIENTS,
    DEVIATIONS,
    MOST_LEAPS,
    REVERSED,
    SPAN,
    Graph,
    Moves,
    conditional,
    hold,
    sweeps,
)
from panelzoo.inference.tape.native import NativeFunction

_FEWEST_SWEEPS, _MOST_SWEEPS, _DECISIONS_PER_DRAW = 6, 60, 120_000
_LEAST_ACCEPTANCE = 0.92  # at 0.8 they mix no faster, and some chains diverge in one move of a hundred
_HOUSEHOLDS_ACCEPTANCE = 0.75
_CENTRED_SHARE = 0.3  # unless some terms are free, that move helps only with long histories


def _sweeps_per_draw(graph: RulesGraph) -> int:
    """Where households keep one rule and the rules have intercepts, their shares wander slowly on a small panel."""
    if graph.switching or not graph.has_intercepts:
        return _FEWEST_SWEEPS
    return int(np.clip(_DECISIONS_PER_DRAW // graph.data[0].present.sum(), _FEWEST_SWEEPS, _MOST_SWEEPS))


class RulesChain(Chain):
    def __init__(self, graph: RulesGraph, acceptance: float = TARGET_ACCEPTANCE) -> None:
        self.graph, everything, no_units = graph, np.arange(graph.layout.size), np.zeros((0, 0), int)
        self.hamiltonians = [  # by what is held
            Hamiltonian(len(everything), moving, no_units, SPAN, MOST_LEAPS)
            for moving in (everything, everything, np.setdiff1d(everything, graph.fixed))
        ]
        for own in self.hamiltonians:
            own.aim_at(max(acceptance, _LEAST_ACCEPTANCE), usual=_LEAST_ACCEPTANCE)
        self.curvature = np.ones_like(graph.read(graph.layout.start))
        self.steps, self.tuned = np.full_like(self.curvature[:, 0], 0.3), 0
        self._moves, self.sweeps = self._tuned_moves(), _sweeps_per_draw(graph)
        self.crossing = Crossing(graph.effects)

    def take_smaller_steps(self) -> None:
        for kind in (DEVIATIONS, REVERSED):
            self.hamiltonians[kind].take_smaller_steps()
        self._moves = self._tuned_moves()

    def set_point(self, point: Point) -> None:
        self.position, self.raw = self.graph.layout.flatten(point), self.graph.read(point)

    def point(self) -> Point:
        return self.graph.layout.unflatten(self.position) | self.graph.write(self.raw)

    @cached_property
    def _for_kernels(self) -> Graph:
        graph, position = self.graph, self.position
        slopes = map(np.zeros_like, graph.parameters(position))
        self._functions = (
            NativeFunction(graph.evaluate, position),
            NativeFunction(graph.pull_back, position, *slopes),
        )
        return Graph._make(
            (*(own.native for own in self._functions), graph.data, graph.mappings, len(graph.order))
        )

    def _tuned_moves(self) -> Moves:
        has_free_terms = len(self.graph.mappings[COEFFICIENTS]) < self.curvature.shape[1]
        return Moves(
            np.array([own.directions() for own in self.hamiltonians]),
            np.array([own.step_size for own in self.hamiltonians]),
            np.array([own.most_leaps for own in self.hamiltonians]),
            self.steps[:, None] / np.sqrt(self.curvature),
            reversed_share=0.5 * (self.graph.width > 1),
            centred_share=1.0 if has_free_terms else _CENTRED_SHARE,
            intercept_share=0.7 * self.graph.has_intercepts,
            reversible=False,
        )

    def conditional(self, kind: int) -> tuple[LogpAndGradient, np.ndarray]:
        """The population's density with that held, and its position."""
        held = hold(self._for_kernels, kind, self.position, self.raw)
        return partial(conditional, self._for_kernels, held), self.position

    def _tune(self, gains: np.ndarray, squares: np.ndarray, made: np.ndarray) -> None:
        self.tuned += 1
        # On average, a squared slope of the log density equals its curvature.
        seen = squares / self.sweeps / self._moves.household_steps**2
        self.curvature = np.maximum(self.curvature + (seen - self.curvature) * 2 / (self.tuned + 2), 1.0)
        change = log_step_change(chance_of(gains).mean(axis=0), _HOUSEHOLDS_ACCEPTANCE, self.tuned)
        self.steps = np.minimum(self.steps * np.exp(change), 1.0)
        for kind, own in enumerate(self.hamiltonians):
            if len(gains := made[made[..., 0] == kind, 1]):
                own.tune(chance_of(gains).mean(), partial(self.conditional, kind))
        self._moves = self._tuned_moves()

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        self.position, self.raw, gains, squares, made = sweeps(
            self.sweeps, self._for_kernels, self._moves, self.position, self.raw, rng
        )
        self.position, self.raw = self.crossing.advance(
            self._for_kernels, self._moves, self.position, self.raw, rng, tune
        )
        for function in self._functions:
            function.check()
        if tune:
            self._tune(gains, squares, made)
        # Of the moves given the deviations, which have to reach everywhere.
        return Info(diverged_share=float(np.mean(~(made[:, 0, 1] > -DIVERGENT))))


class RulesTarget(Target):
    def __init__(self, model: pm.Model) -> None:
        self.graph = RulesGraph(model)

    def compile(self) -> None:
        self.graph.compile()

    def reread(self) -> None:
        self.graph.read_decisions()

    def log_density(self, point: Point) -> float:
        position, raw = self.graph.layout.flatten(point), self.graph.read(point)
        logp = given_deviations(self.graph.data[0], Population(*self.graph.parameters(position)), raw)[0]
        return float(logp + self.graph.log_prior(position) - (raw**2).sum() / 2)

    def new_chain(self) -> RulesChain:
        return RulesChain(self.graph, self.acceptance)
