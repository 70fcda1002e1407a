"""Two views of the learning model's posterior: given the utilities, and given their standardised errors."""

import numpy as np

from panelzoo.inference.density import rejecting_overflow
from panelzoo.inference.steps.integrator import Path
from panelzoo.inference.steps.learning.choices import Choices
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.learning.noncentred import follow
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
        *means, factors, omega = graph.dynamics(position, waited)
        logp, *slopes, d_omega = filter_utilities(
            *means, omega, self.utility, self.choices.updates, graph.first
        )[:5]
        prior, gradient = graph.pull_back(position, waited, *slopes, 0 * factors, d_omega)
        return float(logp[0] + prior), gradient


class Joint:
    """The log density of the parameters and `latent`, as a function of the former. A call also fills `d_latent`.

    Those two are views of its `path`, so that they move along with the parameters.
    """

    def __init__(self, graph: LearningGraph, choices: Choices, latent: np.ndarray) -> None:
        self.graph, self.choices, self._utility = graph, choices, aligned(latent[0])
        position = np.r_[latent.ravel(), np.zeros(graph.layout.size)][:, None]
        self.path = Path(aligned(position), aligned(position), np.zeros(1))
        self.latent, self.d_latent = (own[: latent.size].reshape(latent.shape) for own in self.path[:2])

    @rejecting_overflow
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph, waited = self.graph, self.choices.waited
        *parameters, omega = graph.dynamics(position, waited)
        logp, *slopes = follow(self.latent, self.d_latent, self._utility, *parameters, self.choices.layout)
        prior, gradient = graph.pull_back(position, waited, *slopes, 0 * omega)
        return logp + float(prior), gradient

    def utilities(self) -> np.ndarray:
        """(obs, brand), as of the last call."""
        rows, result = self.choices.layout.rows, np.empty(self.graph.available.shape)
        result[rows[rows >= 0]] = self._utility.transpose(0, 2, 1)[rows >= 0]
        return result
