"""Coordinates for the correlations in which the likelihood is about as steep everywhere.

Each row of their factor is a point on a hemisphere. Slants project it from the centre, and run off to infinity as a
correlation nears one. The stereographic projection y, with slants = 2 y / (1 - |y|^2), stretches by at most two.
"""

import numpy as np

from panelzoo.inference.steps.logit.levels import SLANT


class Projection:
    """Of the slants among a block's `entries`. The other parameters stay as they are."""

    def __init__(self, entries: np.ndarray) -> None:
        self._at = np.flatnonzero(entries[:, 1] == SLANT)
        self._row = np.unique(entries[self._at, :3], axis=0, return_inverse=True)[1].ravel()
        self._width = np.bincount(self._row)[self._row]

    def _row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._row, values)[self._row]

    def from_slants(self, parameters: np.ndarray) -> np.ndarray:
        position, slants = parameters.copy(), parameters[self._at]
        position[self._at] = slants / (1 + np.sqrt(1 + self._row_sums(slants**2)))
        return position

    def to_slants(self, position: np.ndarray) -> np.ndarray | None:
        """None beyond the hemisphere's edge."""
        parameters, own = position.copy(), position[self._at]
        if not ((gap := 1 - self._row_sums(own**2)) > 0).all():
            return None
        parameters[self._at] = 2 * own / gap
        return parameters

    def pull_back(self, position: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        """The log Jacobian, and the gradient of it plus a term with that slope in the slants."""
        own, gradient = position[self._at], slope.copy()
        gap, d_slants = 1 - self._row_sums(own**2), slope[self._at]
        outwards = 2 * self._row_sums(own * d_slants) / gap**2 + (self._width + 1) / gap + 1 / (2 - gap)
        gradient[self._at] = 2 * d_slants / gap + 2 * own * outwards
        return float((np.log(2 / gap) + np.log(2 / gap - 1) / self._width).sum()), gradient

    def jacobian(self, position: np.ndarray) -> np.ndarray:
        own, matrix = position[self._at], np.eye(len(position))
        gap, same_row = 1 - self._row_sums(own**2), self._row[:, None] == self._row
        matrix[np.ix_(self._at, self._at)] = np.diag(2 / gap) + 4 * same_row * np.outer(own / gap, own / gap)
        return matrix
