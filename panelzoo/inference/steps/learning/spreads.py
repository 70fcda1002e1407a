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
        self._parameters, roots = graph.dynamics(position, waited), graph.roots(position, waited)
        self._deviations = [position[raw] @ root for raw, root in zip(graph.raw, roots, strict=True)]
        self._no_slopes = list(map(np.zeros_like, self._parameters))

    def complete(self, position: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The position with the same deviations, and the inverses of its roots."""
        position, inverses = (
            position.copy(),
            list(map(np.linalg.inv, self.graph.roots(position, self.waited))),
        )
        for raw, deviations, inverse in zip(self.graph.raw, self._deviations, inverses, strict=True):
            position[raw] = deviations @ inverse
        return position, inverses

    def keeps_likelihood(self, position: np.ndarray) -> bool:
        """An edited graph may use a spread for more than the deviations. Such a move must be refused."""
        pairs = zip(self._parameters, self.graph.dynamics(position, self.waited), strict=True)
        return all(abs(old - new).max() < 1e-9 for old, new in pairs)

    @rejecting_overflow
    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        graph = self.graph
        position, inverses = self.complete(position)
        logp, gradient = graph.pull_back_dynamics(position, self.waited, *self._no_slopes)
        slopes = []
        for raw, inverse in zip(graph.raw, inverses, strict=True):
            logp = logp + len(raw) * np.linalg.slogdet(inverse)[1]
            slopes.append(-position[raw].T @ gradient[raw] @ inverse.T - len(raw) * inverse.T)
        return float(logp), gradient + graph.pull_back_roots(position, slopes)
