"""The spreads over households, given the households' own deviations and not their standardised ones.

Where the choices fix those deviations well, a spread can hardly move while the standardised ones stay put.
"""

import numpy as np

from panelzoo.inference.density import rejecting_overflow
from panelzoo.inference.steps.learning.graph import LearningGraph


class GivenDeviations:
    """A log density in which `position` has each standardised deviation replaced by the one that `complete` gives."""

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
        return float(logp + len(raw) * np.linalg.slogdet(inverse)[1]), gradient + graph.root_slope(
            position, slope
        )
