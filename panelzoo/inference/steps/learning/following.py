"""Coordinates in which households' standardised deviations make up for a change in their spreads.

The choices fix some combinations of a household's coefficients, and say little about others. Holding the standardised
deviations still would shift the former whenever a spread moves, and holding the deviations still would pin the spread.
With deviations L raw, a typical household's information H about them, and a typical root L0, let D = L - L0 and
C = (L + L0) / 2. Then

    (I + C' H L + D' H D / 16) raw = (I + C' H L0 + D' H D / 16) z

keeps the former where they are, to second order in D, and lets the latter stretch. Any H and L0 are valid; good ones
are faster. The last terms make the brackets' symmetric parts I + (C ± D / 4)' H (C ± D / 4). Without them, a
bracket is singular for some correlations, and paths that come near those diverge however small their steps are.
"""

from typing import NamedTuple

import numpy as np

from panelzoo.inference.density import LogpAndGradient, rejecting_overflow
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from panelzoo.inference.steps.integrator import THREE_STAGE, Path
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.small_matrices import add_product, cross, product, transposed
from panelzoo.inference.whitening import Whitening, unit_curvatures
from panelzoo.likelihoods.kernels.jit import kernel, routine

_FIXED = 3.0  # times the prior's curvature. Below that, the standardised errors make up for much of a change.


@routine
def _invert(matrix: np.ndarray) -> float:
    """In place, and give its log determinant. A positive definite symmetric part means that no pivot can vanish."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += np.log(pivot)
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@kernel
def _mapping(root: np.ndarray, information: np.ndarray, typical: np.ndarray) -> tuple[np.ndarray, ...]:
    """The map's matrix and its log determinant, and then the brackets' inverses, H C and H D for `_root_slope`."""
    gap, middle = root - typical, (root + typical) / 2
    weighted_middle, weighted_gap = product(information, middle), product(information, gap)
    shared = add_product(np.eye(root.shape[1]), 1 / 16, transposed(gap), weighted_gap)
    across = transposed(weighted_middle)
    left, right = add_product(shared.copy(), 1.0, across, root), add_product(shared, 1.0, across, typical)
    log_determinant = -_invert(left)
    matrix = product(left, right)
    log_determinant += _invert(right)
    return matrix, log_determinant, left, right, weighted_middle, weighted_gap


@kernel
def _root_slope(
    d_matrix: np.ndarray,
    households: int,
    matrix: np.ndarray,
    left_inverse: np.ndarray,
    right_inverse: np.ndarray,
    weighted_middle: np.ndarray,
    weighted_gap: np.ndarray,
) -> np.ndarray:
    """The slope in L, from that in the map's matrix and from the households' log determinants."""
    left_back = transposed(left_inverse)
    through = product(left_back, d_matrix)
    d_left = -cross(through, matrix) - households * left_back
    d_right = through + households * transposed(right_inverse)
    both, difference = d_left + d_right, (d_left - d_right) / 2
    both = both + transposed(both)
    slope = product(weighted_middle, both / 2 + difference)
    return add_product(slope, 1.0, weighted_gap, both / 16 + transposed(difference) / 2)


class Following(NamedTuple):
    graph: LearningGraph
    information: np.ndarray  # H
    typical: np.ndarray  # L0

    @classmethod
    def estimate(cls, graph: LearningGraph, states: list[tuple[LogpAndGradient, np.ndarray]]) -> "Following":
        """From densities of positions in the graph's own coordinates."""
        root = np.mean([graph.root(position) for _, position in states], axis=0)
        curvature = np.nan_to_num(unit_curvatures(states, graph.raw)).mean(axis=0)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        half = np.linalg.pinv(root, 1e-6).T @ vectors * np.sqrt(np.where(values > _FIXED, values - 1, 0.0))
        return cls(graph, half @ half.T, np.ascontiguousarray(root))

    def _matrix(self, position: np.ndarray) -> np.ndarray:
        return _mapping(self.graph.root(position), self.information, self.typical)[0]

    def _mapped(self, position: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        moved = position.copy()
        moved[self.graph.raw] = position[self.graph.raw] @ matrix.T
        return moved

    def to_graph(self, position: np.ndarray) -> np.ndarray:
        return self._mapped(position, self._matrix(position))

    def from_graph(self, position: np.ndarray) -> np.ndarray:
        return self._mapped(position, np.linalg.inv(self._matrix(position)))

    def apply(self, density: LogpAndGradient) -> LogpAndGradient:
        graph, raw = self.graph, self.graph.raw

        @rejecting_overflow
        def followed(position: np.ndarray) -> tuple[float, np.ndarray]:
            root = graph.root(position)
            matrix, log_determinant, *parts = _mapping(root, self.information, self.typical)
            logp, gradient = density(self._mapped(position, matrix))
            d_raw = gradient[raw]
            slope = _root_slope(d_raw.T @ position[raw], len(raw), matrix, *parts)
            gradient[raw] = d_raw @ matrix
            return logp + len(raw) * log_determinant, gradient + graph.root_slope(position, slope)

        return followed


class FollowingHamiltonian(Hamiltonian):
    """Moves all the parameters in those coordinates. It takes and gives positions in the graph's own."""

    scheme = THREE_STAGE

    def __init__(self, graph: LearningGraph, span: float, most_leaps: int) -> None:
        super().__init__(graph.layout.size, *graph.layout.blocks(), span, most_leaps)
        self.graph = graph
        self.following: Following | None = None

    def propose(
        self, density: LogpAndGradient, start: np.ndarray, rng: np.random.Generator, path: Path | None = None
    ) -> tuple[np.ndarray, float]:
        if (following := self.following) is None:
            return super().propose(density, start, rng, path)
        proposal, acceptance = super().propose(
            following.apply(density), following.from_graph(start), rng, path
        )
        return following.to_graph(proposal) if acceptance else start, acceptance

    def _whitening_at(self, states: list[tuple[LogpAndGradient, np.ndarray]]) -> Whitening:
        if not self.graph.raw.size:
            return super()._whitening_at(states)
        following = self.following = Following.estimate(self.graph, states)
        return super()._whitening_at([(following.apply(own), following.from_graph(at)) for own, at in states])
