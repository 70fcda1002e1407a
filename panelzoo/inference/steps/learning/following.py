"""Coordinates in which households' standardised deviations make up for a change in their spreads.

The choices fix some combinations of a household's coefficients, and say little about others. Holding the standardised
deviations still would shift the former whenever a spread moves, and holding the deviations still would pin the spread.
With deviations L raw, a typical household's information H about them, and a typical root L0,

    raw = (I + L' H L)^-1 (I + L' H L0 + (L - L0)' H (L - L0) / 4) z

keeps the former where they are, to first order, and lets the latter stretch. Any H and L0 are valid; good ones
are faster. The last term makes the second bracket's symmetric part I + (L + L0)' H (L + L0) / 4. Without it, that
bracket is singular for some correlations, and paths that come near them diverge however small their steps are.
"""

from typing import NamedTuple

import numpy as np

from panelzoo.inference.density import LogpAndGradient, rejecting_overflow
from panelzoo.inference.steps.hamiltonian import Companion, Hamiltonian, three_stage
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.inference.steps.small_matrices import (
    add_product,
    cholesky,
    cross,
    lower_inverse,
    product,
    transposed,
)
from panelzoo.inference.whitening import Whitening, unit_curvatures
from panelzoo.likelihoods.kernels.jit import kernel, routine

_FIXED = 3.0  # times the prior's curvature. Below that, the standardised errors make up for much of a change.


@routine
def _inverse(symmetric: np.ndarray) -> tuple[np.ndarray, float]:
    """With the log determinant of that."""
    root, log_determinant = lower_inverse(cholesky(symmetric)), 0.0
    for k in range(len(root)):
        log_determinant += 2 * np.log(root[k, k])
    return product(transposed(root), root), log_determinant


@routine
def _through_shift(d_shift: np.ndarray, anchor: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The slope in L, from that in the second bracket."""
    slope = add_product(cross(anchor, d_shift), 0.25, apart, d_shift)
    return add_product(slope, 0.25, apart, transposed(d_shift))


@kernel
def _mapping(root: np.ndarray, information: np.ndarray, typical: np.ndarray) -> tuple[np.ndarray, ...]:
    """The map's matrix, its log determinant and the slope of that in L, and what `_root_slope` needs."""
    weighted, anchor, across = product(information, root), product(information, typical), transposed(root)
    narrowing, lower = _inverse(add_product(np.eye(len(across)), 1.0, across, weighted))
    apart, shift = weighted - anchor, add_product(np.eye(len(across)), 1.0, across, anchor)
    shift = add_product(shift, 0.25, transposed(root - typical), apart)
    squared, upper = _inverse(cross(shift, shift))
    slope = add_product(_through_shift(product(squared, shift), anchor, apart), -2.0, weighted, narrowing)
    return product(narrowing, shift), lower - upper / 2, slope, narrowing, weighted, anchor, apart


@kernel
def _root_slope(
    d_matrix: np.ndarray,
    matrix: np.ndarray,
    narrowing: np.ndarray,
    weighted: np.ndarray,
    anchor: np.ndarray,
    apart: np.ndarray,
) -> np.ndarray:
    d_shift = product(narrowing, d_matrix)
    d_narrowed = cross(d_shift, matrix)
    slope = add_product(_through_shift(d_shift, anchor, apart), -1.0, weighted, d_narrowed)
    return add_product(slope, -1.0, weighted, transposed(d_narrowed))


class Following(NamedTuple):
    graph: LearningGraph
    information: np.ndarray  # H
    typical: np.ndarray  # L0

    @classmethod
    def estimate(cls, graph: LearningGraph, states: list[tuple[LogpAndGradient, np.ndarray]]) -> "Following":
        """From densities of positions in the graph's own coordinates."""
        root = np.mean([graph.joint_root(position) for _, position in states], axis=0)
        curvature = np.nan_to_num(unit_curvatures(states, graph.all_raw)).mean(axis=0)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        half = np.linalg.pinv(root, 1e-6).T @ vectors * np.sqrt(np.where(values > _FIXED, values - 1, 0.0))
        return cls(graph, half @ half.T, np.ascontiguousarray(root))

    def _matrix(self, position: np.ndarray) -> np.ndarray:
        return _mapping(self.graph.joint_root(position), self.information, self.typical)[0]

    def _mapped(self, position: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        moved = position.copy()
        moved[self.graph.all_raw] = position[self.graph.all_raw] @ matrix.T
        return moved

    def to_graph(self, position: np.ndarray) -> np.ndarray:
        return self._mapped(position, self._matrix(position))

    def from_graph(self, position: np.ndarray) -> np.ndarray:
        return self._mapped(position, np.linalg.inv(self._matrix(position)))

    def apply(self, density: LogpAndGradient) -> LogpAndGradient:
        graph, raw = self.graph, self.graph.all_raw

        @rejecting_overflow
        def followed(position: np.ndarray) -> tuple[float, np.ndarray]:
            root = graph.joint_root(position)
            matrix, log_determinant, slope, *parts = _mapping(root, self.information, self.typical)
            logp, gradient = density(self._mapped(position, matrix))
            d_raw = gradient[raw]
            slope = len(raw) * slope + _root_slope(d_raw.T @ position[raw], matrix, *parts)
            gradient[raw] = d_raw @ matrix
            return logp + len(raw) * log_determinant, gradient + graph.pull_back_joint_root(position, slope)

        return followed


class FollowingHamiltonian(Hamiltonian):
    """Moves all the parameters in those coordinates. It takes and gives positions in the graph's own."""

    def __init__(self, graph: LearningGraph, span: float, most_leaps: int) -> None:
        super().__init__(graph.layout.size, *graph.layout.blocks(), span, most_leaps, three_stage)
        self.graph = graph
        self.following: Following | None = None

    def propose(
        self,
        density: LogpAndGradient,
        position: np.ndarray,
        rng: np.random.Generator,
        companion: Companion | None = None,
    ) -> tuple[np.ndarray, float]:
        if (following := self.following) is None:
            return super().propose(density, position, rng, companion)
        proposal, acceptance = super().propose(
            following.apply(density), following.from_graph(position), rng, companion
        )
        return following.to_graph(proposal) if acceptance else position, acceptance

    def _whitening_at(self, states: list[tuple[LogpAndGradient, np.ndarray]]) -> Whitening:
        if not self.graph.raw:
            return super()._whitening_at(states)
        following = self.following = Following.estimate(self.graph, states)
        return super()._whitening_at([(following.apply(own), following.from_graph(at)) for own, at in states])
