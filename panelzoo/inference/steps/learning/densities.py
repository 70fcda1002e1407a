"""Two views of the learning model's posterior: given the utilities, and given their standardised errors."""

import numpy as np

from panelzoo.inference.density import rejecting_overflow
from panelzoo.inference.steps.hamiltonian import Companion
from panelzoo.inference.steps.learning.choices import Choices
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.learning.noncentred import follow, leap
from panelzoo.likelihoods.kernels.kalman import filter_utilities
from panelzoo.likelihoods.kernels.lane_arrays import aligned


class Collapsed:
    """The log density of the parameters and `utility`, with the valuations integrated out by the Kalman filter."""

    def __init__(self, graph: LearningGraph, choices: Choices, utility: np.ndarray) -> None:
        self.graph, self.choices, self.utility = graph, choices, utility

    @rejecting_overflow
    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph, waited = self.graph, self.choices.waited
        *means, covariance = graph.dynamics(position, waited)
        given = graph.omega(covariance), self.utility, self.choices.updates, graph.first
        logp, *slopes, d_omega = filter_utilities(*means, *given)[:5]
        copies, size = len(d_omega) // len(covariance), len(covariance)
        d_covariance = d_omega.reshape(copies, size, copies, size).sum(axis=(0, 2))
        prior, gradient = graph.pull_back_dynamics(position, waited, *slopes, d_covariance)
        return float(logp[0] + prior), gradient


class Joint(Companion):
    """The log density of the parameters and `latent`, as a function of the former. A call also fills `d_latent`."""

    def __init__(self, graph: LearningGraph, choices: Choices, latent: np.ndarray) -> None:
        self.graph, self.choices, self.latent = graph, choices, latent
        self.d_latent, self._utility = aligned(latent), aligned(latent[0])

    @rejecting_overflow
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph, waited = self.graph, self.choices.waited
        parameters = graph.dynamics(position, waited)
        logp, *slopes = follow(self.latent, self.d_latent, self._utility, *parameters, self.choices.layout)
        prior, gradient = graph.pull_back_dynamics(position, waited, *slopes)
        return logp + float(prior), gradient

    def start(self, rng: np.random.Generator) -> None:
        present = self.choices.layout.flags[:, :1]
        self._momentum = aligned(rng.standard_normal(self.latent.shape) * present).ravel()

    def leap(self, kick: float, drift: float) -> None:
        leap(self.latent.ravel(), self._momentum, self.d_latent.ravel(), kick, drift)

    def kinetic_energy(self) -> float:
        return float(self._momentum @ self._momentum / 2)

    def utilities(self) -> np.ndarray:
        """(obs, brand), as of the last call."""
        rows, result = self.choices.layout.rows, np.empty(self.graph.available.shape)
        result[rows[rows >= 0]] = self._utility.transpose(0, 2, 1)[rows >= 0]
        return result
