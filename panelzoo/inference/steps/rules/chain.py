"""One sweep: each household, then the population given their standardised deviations and given their coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from panelzoo.inference.density import LogpAndGradient, rejecting_overflow
from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from panelzoo.inference.steps.rules.graph import RulesGraph
from panelzoo.inference.steps.rules.kernels import (
    Population,
    given_coefficients,
    given_deviations,
    move_households,
)

_SWEEPS_PER_DRAW = 6
_FEW_DECISIONS = 5000
_SPAN, _MOST_LEAPS = 3.5, 6


class RulesChain:
    def __init__(self, graph: RulesGraph) -> None:
        self.graph, everything, no_units = graph, np.arange(graph.layout.size), np.zeros((0, 0), int)
        self.noncentred, self.centred = (
            Hamiltonian(len(everything), moving, no_units, _SPAN, _MOST_LEAPS)
            for moving in (everything, np.setdiff1d(everything, graph.fixed))
        )
        self.curvature = np.ones_like(graph.read(graph.layout.start))
        self.steps, self.tuned = np.full_like(self.curvature[:, 0], 0.3), 0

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

    def _move(
        self, step: Hamiltonian, density: LogpAndGradient, rng: np.random.Generator, tune: bool
    ) -> None:
        proposal, acceptance = step.propose(density, self.position, rng)
        if rng.random() < acceptance:
            self.position = proposal
        if tune:
            step.tune(acceptance, lambda: (density, self.position))

    def _sweep(self, rng: np.random.Generator, tune: bool) -> None:
        graph, steps = self.graph, self.steps[:, None] / np.sqrt(self.curvature)
        gains, forces = move_households(graph.data, self._population(self.position), self.raw, steps, rng)
        if tune:
            chances = np.nan_to_num(np.exp(np.minimum(gains, 0.0)))
            self.tuned += 1
            # On average, a squared slope of the log density equals its curvature.
            self.curvature = np.maximum(
                self.curvature + (forces**2 - self.curvature) * 2 / (self.tuned + 10), 1.0
            )
            self.steps = np.minimum(self.steps * np.exp((chances - 0.75) / self.tuned**0.5), 1.0)
        raw = self.raw.copy()
        self._move(
            self.noncentred, self.with_prior(lambda own: given_deviations(graph.data, own, raw)), rng, tune
        )

        if rng.random() < 0.7:  # the last step helps only with long histories
            return
        before, rows = self._population(self.position), graph.rows(raw)
        coefficients = before.mean + rows @ before.root.T
        average = coefficients.mean(axis=0)
        term = partial(
            given_coefficients,
            average=average,
            scatter=(coefficients - average).T @ (coefficients - average),
            count=len(rows),
        )
        self._move(self.centred, self.with_prior(term), rng, tune)
        after = self._population(self.position)
        self.raw = graph.lanes((coefficients - after.mean) @ np.linalg.inv(after.root).T)

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        for _ in range(_SWEEPS_PER_DRAW):
            self._sweep(rng, tune)


class RulesTarget:
    def __init__(self, model: pm.Model) -> None:
        self.graph = RulesGraph(model)
        self.mostly_python = self.graph.data.present.sum() < _FEW_DECISIONS

    def compile(self) -> None:
        self.graph.compile()

    def reread(self) -> None:
        self.graph.read_decisions()

    def log_density(self, point: Point) -> float:
        position, raw = self.graph.layout.flatten(point), self.graph.read(point)
        logp = given_deviations(self.graph.data, Population(*self.graph.parameters(position)), raw)[0]
        return float(logp + self.graph.log_prior(position) - (raw**2).sum() / 2)

    def new_chain(self) -> RulesChain:
        return RulesChain(self.graph)
