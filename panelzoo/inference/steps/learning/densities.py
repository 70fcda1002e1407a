"""Views of the learning model's posterior: given the utilities, their standardised errors, or the deviations."""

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


class GivenDeviations:
    """A log density in which `position` has each standardised deviation replaced by the one that `complete` gives.

    Where the choices fix households' deviations well, a spread can hardly move while the standardised ones stay put.
    """

    def __init__(self, graph: LearningGraph, waited: np.ndarray, position: np.ndarray) -> None:
        self.graph, self.waited = graph, waited
        self._parameters = graph.dynamics(position, waited)
        self._deviations = position[graph.raw] @ graph.root(position).T
        self._no_slopes = list(map(np.zeros_like, self._parameters))

    def complete(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position with the same deviations, and the inverse of its root."""
        position, inverse = position.copy(), np.linalg.inv(self.graph.root(position))
        position[self.graph.raw] = self._deviations @ inverse.T
        return position, inverse

    def keeps_likelihood(self, position: np.ndarray) -> bool:
        """An edited graph may use a spread for more than the deviations. Such a move must be refused."""
        pairs = zip(self._parameters, self.graph.dynamics(position, self.waited), strict=True)
        return all(abs(old - new).max() < 1e-9 for old, new in pairs)

    @rejecting_overflow
    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph, raw, (position, inverse) = self.graph, self.graph.raw, self.complete(position)
        logp, gradient = graph.pull_back(position, self.waited, *self._no_slopes)
        slope = -inverse.T @ (gradient[raw].T @ position[raw] + len(raw) * np.eye(len(inverse)))
        log_jacobian = len(raw) * np.linalg.slogdet(inverse)[1]
        return float(logp + log_jacobian), gradient + graph.root_slope(position, slope)
