"""One draw: Gibbs updates of the utilities and valuation paths, then Hamiltonian Monte Carlo on everything.

The second step works on standardised errors, so that the utilities shift and stretch with the parameters.
That makes it the move for the scale too, which conditional draws could change only by tiny amounts.
"""

import math
import threading
from collections import deque

import numpy as np
import pymc as pm

from panelzoo.inference.density import LogpAndGradient
from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.learning.noncentred import follow, leap
from panelzoo.inference.steps.learning.utilities import arrange, refresh
from panelzoo.inference.whitening import Whitening
from panelzoo.models.learning_data import periods_waited
from panelzoo.models.likelihoods.kalman import filter_utilities
from panelzoo.models.likelihoods.learning import choices_from

_UTILITY_SWEEPS = 2
_TRAJECTORY, _MOST_LEAPS, _TARGET_ACCEPTANCE = 13.0, 200, 0.75
_HESSIAN_POINTS = 6


def _omega(factors: np.ndarray) -> np.ndarray:
    root, shared, _, own = factors
    return np.block([[own @ own.T, shared @ root.T], [root @ shared.T, root @ root.T]])


class Choices:
    """What a set of choices fixes for the kernels."""

    def __init__(self, graph: LearningGraph, choice: np.ndarray) -> None:
        brands, available = np.arange(graph.available.shape[1]), graph.available
        bought = choice < len(brands)
        self.choice, self.waited, self.updates = (
            choice,
            periods_waited(bought, graph.first),
            bought | graph.always,
        )
        self.layout = arrange(
            graph.first, self.updates, np.where(brands == choice[:, None], 1.0, -1.0) * available
        )


class Joint:
    """The log density of the parameters and `latent`, as a function of the former. A call also fills `d_latent`."""

    def __init__(self, graph: LearningGraph, choices: Choices, latent: np.ndarray) -> None:
        self.graph, self.choices, self.latent = graph, choices, latent
        self.d_latent, self._utility = np.empty(latent.shape), np.empty(latent.shape[1:])

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph, waited = self.graph, self.choices.waited
        try:
            parameters = graph.parameters(position, waited)
            logp, *slopes = follow(
                self.latent, self.d_latent, self._utility, *parameters, self.choices.layout
            )
            prior, gradient = graph.pull_back(position, waited, *slopes)
        except (ZeroDivisionError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(position))
        return logp + float(prior), gradient

    def utilities(self) -> np.ndarray:
        """(obs, brand), as of the last call."""
        rows, result = self.choices.layout[0], np.empty(self.graph.available.shape)
        result[rows[rows >= 0]] = self._utility.transpose(0, 2, 1)[rows >= 0]
        return result


class LearningChain:
    def __init__(self, target: "LearningTarget") -> None:
        self.target, self.graph, self.choices = target, target.graph, target.choices
        self.whitening, self.step_size, self.tuned = Whitening.identity(self.graph.layout.size), 0.01, 0
        self._recent: deque[tuple[LogpAndGradient, np.ndarray]] = deque(maxlen=_HESSIAN_POINTS)
        self._next_whitening, self._since_whitening = 3, 0

    def set_point(self, point: Point) -> None:
        with self.target.lock:
            self.position, self.utility = self.graph.layout.flatten(point), self.graph.utilities(point)[0]

    def set_utility(self, utility: np.ndarray) -> None:
        """Condition on the choices that these utilities imply, in place of the observed ones."""
        self.utility, self.choices = utility, Choices(self.graph, choices_from(utility, self.graph.available))

    def point(self) -> Point:
        with self.target.lock:
            return self.graph.layout.unflatten(self.position) | self.graph.unconstrained(self.utility)

    def refresh(self, rng: np.random.Generator, sweeps: int = _UTILITY_SWEEPS) -> np.ndarray:
        """Redraw the utilities, and return the standardised errors of those and of a new valuation path."""
        parameters, choices = self.graph.parameters(self.position, self.choices.waited), self.choices
        given = _omega(parameters[-1]), choices.choice, self.graph.available, choices.layout
        self.utility, latent = refresh(self.utility, *parameters, *given, sweeps, rng)
        return latent

    def _hamiltonian(self, density: Joint, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A proposed position and its chance of acceptance. `density` is left at the proposal's errors."""
        # Warm-up starts with short paths. Occasional short steps get out of regions of high curvature.
        span = min(_TRAJECTORY, 1 + self.tuned / 10) if self.tuned else _TRAJECTORY
        leaps, step = (
            min(math.ceil(span / self.step_size), _MOST_LEAPS),
            self.step_size * rng.uniform(0.5, 1.25),
        )
        position, momentum = self.position, rng.standard_normal(len(self.position))
        own = (rng.standard_normal(density.latent.shape) * self.choices.layout[2][:, :1]).ravel()
        latent, force = density.latent.ravel(), density.d_latent.ravel()
        logp, gradient = density(position)
        energy = (momentum @ momentum + own @ own) / 2 - logp
        for kick, drift in [(step / 2, step), *[(step, step)] * (leaps - 1), (step / 2, 0.0)]:
            if not (np.isfinite(logp) and np.abs(gradient).max() < 1e100):
                return position, 0.0
            momentum += kick * self.whitening.gradient(gradient)
            leap(latent, own, force, kick, drift)
            if drift:
                position = position + self.whitening.displacement(drift * momentum)
                logp, gradient = density(position)
        gain = float(energy + logp - (momentum @ momentum + own @ own) / 2)
        return position, math.exp(min(gain, 0.0)) if gain == gain else 0.0

    def _tune(self, acceptance: float, rng: np.random.Generator) -> None:
        self.tuned, self._since_whitening = self.tuned + 1, self._since_whitening + 1
        self.step_size *= math.exp(
            (acceptance - _TARGET_ACCEPTANCE) * max(0.03, 0.7 / self._since_whitening**0.6)
        )
        if self.tuned % max(1, self._next_whitening // (2 * _HESSIAN_POINTS)) == 0:
            self._recent.append((Joint(self.graph, self.choices, self.refresh(rng)), self.position))
        if self.tuned == self._next_whitening:
            states = list(self._recent)[-max(1, self.tuned // 12) :]
            # The priors alone give a curvature of about one, whatever a few points suggest.
            self.whitening = Whitening.averaged(states, *self.graph.layout.blocks(), flattest=1.0)
            self.step_size = max(self.step_size, 0.05)
            self._next_whitening, self._since_whitening = 2 * self.tuned, 0

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        density = Joint(self.graph, self.choices, self.refresh(rng))
        proposal, acceptance = self._hamiltonian(density, rng)
        if rng.random() < acceptance:
            self.position, self.utility = proposal, density.utilities()
        if tune:
            self._tune(acceptance, rng)


class LearningTarget:
    def __init__(self, model: pm.Model) -> None:
        self.graph, self.lock = LearningGraph(model), threading.Lock()
        self.choices = Choices(self.graph, self.graph.choice)

    def compile(self) -> None:
        self.graph.compile()

    def log_density(self, point: Point) -> float:
        graph, choices = self.graph, self.choices
        position, (utility, log_jacobian) = graph.layout.flatten(point), graph.utilities(point)
        if not np.array_equal(choices_from(utility, graph.available), choices.choice):
            return -np.inf
        parameters = graph.parameters(position, choices.waited)
        logp = filter_utilities(
            *parameters[:3], _omega(parameters[3]), utility, choices.updates, graph.first
        )[0]
        return float(
            logp[0]
            + log_jacobian
            + graph.pull_back(position, choices.waited, *map(np.zeros_like, parameters))[0]
        )

    def new_chain(self) -> LearningChain:
        return LearningChain(self)
