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
from panelzoo.inference.steps.rules.kernels import Population, given_deviations, move_households
from panelzoo.inference.steps.rules.views import given_mapped_coefficients, given_mapped_deviations, mapped

_SWEEPS_PER_DRAW = 6
_FEW_DECISIONS = 5000
_SPAN, _MOST_LEAPS = 3.5, 6


class RulesChain:
    def __init__(self, graph: RulesGraph) -> None:
        self.graph, everything, no_units = graph, np.arange(graph.layout.size), np.zeros((0, 0), int)
        self.noncentred, self.reversed, self.centred = (
            Hamiltonian(len(everything), moving, no_units, _SPAN, _MOST_LEAPS)
            for moving in (everything, everything, np.setdiff1d(everything, graph.fixed))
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

    def _move_households(self, rng: np.random.Generator, tune: bool) -> None:
        population, steps = self._population(self.position), self.steps[:, None] / np.sqrt(self.curvature)
        gains, forces = move_households(self.graph.data, population, self.raw, steps, rng)
        if tune:
            chances = np.nan_to_num(np.exp(np.minimum(gains, 0.0)))
            self.tuned += 1
            # On average, a squared slope of the log density equals its curvature.
            self.curvature = np.maximum(
                self.curvature + (forces**2 - self.curvature) * 2 / (self.tuned + 10), 1.0
            )
            self.steps = np.minimum(self.steps * np.exp((chances - 0.75) / self.tuned**0.5), 1.0)

    def _move_given_deviations(self, rng: np.random.Generator, tune: bool) -> None:
        data, raw = self.graph.data, self.raw.copy()
        self._move(self.noncentred, self.with_prior(lambda own: given_deviations(data, own, raw)), rng, tune)

    def _move_given_reversed_deviations(self, rng: np.random.Generator, tune: bool) -> None:
        """A correlation then shifts the earlier of its two coefficients, and not the later."""
        graph = self.graph
        raw = mapped(self._population(self.position), graph.reversal)[1] @ self.raw
        term = partial(given_mapped_deviations, graph.reversed_data, mapping=graph.reversal, raw=raw)
        self._move(self.reversed, self.with_prior(term), rng, tune)
        self.raw = mapped(self._population(self.position), graph.reversal)[1].T @ raw

    def _move_given_coefficients(self, rng: np.random.Generator, tune: bool) -> None:
        """Combinations of coefficients that no decision depends on are integrated out, and then drawn again."""
        graph, rows = self.graph, self.graph.rows(self.raw)
        before, rotation = mapped(self._population(self.position), graph.identified)
        coefficients = before.mean + rows @ (before.root @ rotation).T
        average = coefficients.mean(axis=0)
        term = partial(
            given_mapped_coefficients,
            mapping=graph.identified,
            average=average,
            scatter=(coefficients - average).T @ (coefficients - average),
            count=len(rows),
        )
        self._move(self.centred, self.with_prior(term), rng, tune)
        after, rotation = mapped(self._population(self.position), graph.identified)
        own, free = (coefficients - after.mean) @ np.linalg.inv(after.root).T, rng.standard_normal(rows.shape)
        self.raw = graph.lanes(free + (own - free @ rotation.T) @ rotation)

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        graph = self.graph
        has_free_terms = len(graph.identified) < self.raw.shape[1]
        for sweep in range(_SWEEPS_PER_DRAW):
            self._move_households(rng, tune)
            if sweep % 2 and graph.width > 1:
                self._move_given_reversed_deviations(rng, tune)
            else:
                self._move_given_deviations(rng, tune)
            if has_free_terms or rng.random() < 0.3:  # otherwise it helps only with long histories
                self._move_given_coefficients(rng, tune)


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
