"""One sweep: each household, then the population given their standardised deviations and given their coefficients."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.density import LogpAndGradient, rejecting_overflow
from panelzoo.inference.graphs import Point
from panelzoo.inference.moves import Chain, Info, Target
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from panelzoo.inference.steps.rules.crossing import Crossing
from panelzoo.inference.steps.rules.graph import RulesGraph
from panelzoo.inference.steps.rules.kernels import Population, given_deviations
from panelzoo.inference.steps.rules.sweeps import (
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

_FEWEST_SWEEPS, _MOST_SWEEPS, _DECISIONS_PER_DRAW = 6, 60, 120_000
_LEAST_ACCEPTANCE = 0.92  # at 0.8 they mix no faster, and some chains diverge in one move of a hundred
_CENTRED_SHARE = 0.3  # unless some terms are free, that move helps only with long histories


def _sweeps_per_draw(graph: RulesGraph) -> int:
    """Where households keep one rule and the rules have intercepts, their shares wander slowly on a small panel."""
    if graph.switching or not graph.has_intercepts:
        return _FEWEST_SWEEPS
    return int(np.clip(_DECISIONS_PER_DRAW // graph.data.present.sum(), _FEWEST_SWEEPS, _MOST_SWEEPS))


class RulesChain(Chain):
    def __init__(self, graph: RulesGraph, acceptance: float = TARGET_ACCEPTANCE) -> None:
        self.graph, everything, no_units = graph, np.arange(graph.layout.size), np.zeros((0, 0), int)
        self.hamiltonians = [  # by what is held
            Hamiltonian(len(everything), moving, no_units, SPAN, MOST_LEAPS)
            for moving in (everything, everything, np.setdiff1d(everything, graph.fixed))
        ]
        self.noncentred, _, self.centred = self.hamiltonians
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

    def _population(self, position: np.ndarray) -> Population:
        return Population(*self.graph.parameters(position))

    def with_prior(self, term: Callable[[Population], tuple[Any, ...]]) -> LogpAndGradient:
        @rejecting_overflow
        def density(position: np.ndarray) -> tuple[float, np.ndarray]:
            logp, *slopes = term(self._population(position))
            prior, gradient = self.graph.pull_back(position, *slopes)
            return logp + float(prior), gradient

        return density

    @cached_property
    def _for_kernels(self) -> Graph:
        graph = self.graph
        parameters, pull_back = self._functions = graph.for_kernels(self.position)
        views = graph.reversed_data, graph.reversal, graph.identified
        return Graph(parameters.native, pull_back.native, graph.data, *views, len(graph.order))

    def _tuned_moves(self) -> Moves:
        has_free_terms = len(self.graph.identified) < self.curvature.shape[1]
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
        held = hold(self._for_kernels, kind, self._population(self.position), self.raw)
        return self.with_prior(partial(conditional, self._for_kernels, held)), self.position

    def _tune(self, chances: np.ndarray, squared_forces: np.ndarray, tally: np.ndarray) -> None:
        self.tuned += 1
        # On average, a squared slope of the log density equals its curvature.
        change = (squared_forces - self.curvature) * 2 / (self.tuned + 2)
        self.curvature = np.maximum(self.curvature + change, 1.0)
        self.steps = np.minimum(self.steps * np.exp(2 * (chances - 0.75) / self.tuned**0.5), 1.0)
        for kind, (accepted, made, _) in enumerate(tally):
            if made:
                self.hamiltonians[kind].tune(accepted / made, partial(self.conditional, kind))
        self._moves = self._tuned_moves()

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        self.position, self.raw, chances, squares, tally = sweeps(
            self.sweeps, self._for_kernels, self._moves, self.position, self.raw, rng
        )
        _, made, diverged = tally[DEVIATIONS] + tally[REVERSED]  # the moves that have to reach everywhere
        self.position, self.raw = self.crossing.advance(
            self._for_kernels, self._moves, self.position, self.raw, rng, tune
        )
        for function in self._functions:
            function.check()
        if tune:
            self._tune(chances / self.sweeps, squares / self.sweeps, tally)
        return Info(diverged_share=diverged / made)


class RulesTarget(Target):
    def __init__(self, model: pm.Model) -> None:
        self.graph = RulesGraph(model)

    def compile(self) -> None:
        self.graph.compile()

    def reread(self) -> None:
        self.graph.read_decisions()

    def log_density(self, point: Point) -> float:
        position, raw = self.graph.layout.flatten(point), self.graph.read(point)
        logp = given_deviations(self.graph.data, Population(*self.graph.parameters(position)), raw)[0]
        return float(logp + self.graph.log_prior(position) - (raw**2).sum() / 2)

    def new_chain(self) -> RulesChain:
        return RulesChain(self.graph, self.acceptance)
