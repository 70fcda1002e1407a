"""One draw: Gibbs updates of the utilities and valuation paths, then Hamiltonian Monte Carlo on everything.

The second step works on standardised errors, so that the utilities shift and stretch with the parameters.
That makes it the move for the scale too, which conditional draws could change only by tiny amounts.
"""

import threading

import numpy as np
import pymc as pm

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.hamiltonian import Companion, Hamiltonian
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.learning.noncentred import follow, leap
from panelzoo.inference.steps.learning.utilities import arrange, refresh
from panelzoo.models.learning_data import periods_waited
from panelzoo.models.likelihoods.kalman import filter_utilities
from panelzoo.models.likelihoods.learning import choices_from

_UTILITY_SWEEPS = 2
_SPAN, _MOST_LEAPS = 16.0, 160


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


class Joint(Companion):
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

    def start(self, rng: np.random.Generator) -> None:
        present = self.choices.layout[2][:, :1]
        self._momentum = (rng.standard_normal(self.latent.shape) * present).ravel()

    def leap(self, kick: float, drift: float) -> None:
        leap(self.latent.ravel(), self._momentum, self.d_latent.ravel(), kick, drift)

    def kinetic_energy(self) -> float:
        return float(self._momentum @ self._momentum / 2)

    def utilities(self) -> np.ndarray:
        """(obs, brand), as of the last call."""
        rows, result = self.choices.layout[0], np.empty(self.graph.available.shape)
        result[rows[rows >= 0]] = self._utility.transpose(0, 2, 1)[rows >= 0]
        return result


class LearningChain:
    def __init__(self, target: "LearningTarget") -> None:
        self.target, self.graph, self.choices = target, target.graph, target.choices
        layout = self.graph.layout
        self.hamiltonian = Hamiltonian(layout.size, *layout.blocks(), _SPAN, _MOST_LEAPS)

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

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        density = Joint(self.graph, self.choices, self.refresh(rng))
        proposal, acceptance = self.hamiltonian.propose(density, self.position, rng, density)
        if rng.random() < acceptance:
            self.position, self.utility = proposal, density.utilities()
        if tune:
            self.hamiltonian.tune(
                acceptance, lambda: (Joint(self.graph, self.choices, self.refresh(rng)), self.position)
            )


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
        return float(logp[0] + log_jacobian + graph.log_prior(position, choices.waited))

    def new_chain(self) -> LearningChain:
        return LearningChain(self)
