"""Each unit's site: a quadratic that stands for its log likelihood, learned in warm-up."""

import math
from collections.abc import Callable

import numpy as np
import pytensor

from panelzoo.likelihoods.kernels.lane_arrays import aligned
from panelzoo.likelihoods.kernels.lanes import LANES


def _in_blocks(values: np.ndarray) -> np.ndarray:
    """(unit, ...) to (block, ..., lane)."""
    spare = np.zeros((-len(values) % LANES, *values.shape[1:]))
    whole = np.concatenate([values, spare])
    return np.moveaxis(whole.reshape(len(whole) // LANES, LANES, *values.shape[1:]), 1, -1)


def with_eigenvalues(matrices: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Symmetric matrices, with that change made to their eigenvalues."""
    strengths, directions = np.linalg.eigh(matrices)
    return (directions * change(strengths)[..., None, :]) @ directions.mT


def _positive(matrices: np.ndarray) -> np.ndarray:
    return with_eigenvalues(matrices, lambda own: np.maximum(own, 0.0))


class Sites:
    """Of one level, for `given` further things that its likelihood reads. Every chain's tape points at these arrays."""

    def __init__(self, size: int, units: int, given: int) -> None:
        self.size, self.units, self.given, self.order = size, units, given, np.arange(size)
        shapes = (size, size), (size, given), (size,)
        self._arrays = [aligned(_in_blocks(np.zeros((units, *shape)))) for shape in shapes]
        self.tensors = [
            pytensor.shared(own, borrow=True, shape=own.shape) for own in (self.order, *self._arrays)
        ]
        self.forget()

    def forget(self) -> None:
        """Standardised coefficients are seldom far from zero."""
        curvature = np.broadcast_to(np.eye(self.size), (self.units, self.size, self.size))
        self._set(
            np.arange(self.size),
            curvature,
            np.zeros((self.units, self.size, self.given)),
            np.zeros((self.units, self.size)),
        )

    def _set(self, order: np.ndarray, curvature: np.ndarray, cross: np.ndarray, linear: np.ndarray) -> None:
        self.order[:], self._curvature = order, curvature
        parts = (
            _in_blocks(curvature[:, order][:, :, order]),
            _in_blocks(cross[:, order]),
            _in_blocks(linear[:, order]),
        )
        for array, part in zip(self._arrays, parts, strict=True):
            array[...] = part

    def _loosened(
        self, curvature: np.ndarray, precision: np.ndarray, scatter: np.ndarray, draws: int
    ) -> np.ndarray:
        """Where a likelihood is flat but for a wall, its mean curvature is far tighter than the draws.

        `scatter` is the covariance of u under the present sites.
        """
        order, back = self.order, np.argsort(self.order)
        scales = np.linalg.inv(np.linalg.cholesky((precision + self._curvature)[:, order][:, :, order]))[
            :, :, back
        ]
        root = np.linalg.cholesky(precision + curvature)
        variances, directions = np.linalg.eigh((whitening := scales @ root).mT @ scatter @ whitening)
        noise = (1 + math.sqrt(2 * self.size / draws)) ** 2
        directions = root @ directions
        return _positive(
            directions * np.where(variances > noise, variances, 1.0)[:, None] ** -0.5 @ directions.mT
            - precision
        )

    def learn(
        self,
        bends: np.ndarray,
        draws: int,
        values: np.ndarray,
        slope: np.ndarray,
        given: np.ndarray,
        precision: np.ndarray,
        u: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        """From means over so many draws. `bends` is minus the slope's derivatives: (unit, term, term and given)."""
        own, cross = np.split(np.nan_to_num(bends, posinf=0.0, neginf=0.0), [self.size], axis=2)
        curvature = _positive((own + own.mT) / 2)
        if draws >= 10 * self.size:
            curvature = self._loosened(curvature, precision, (squares - u[:, None] * u).T, draws)
        linear = slope.T + np.einsum("nab,bn->na", curvature, values) + np.einsum("nab,bn->na", cross, given)
        # The last term's values depend on its own u alone, so a term that hardly varies cannot bend them.
        strength = np.diagonal(curvature, 0, 1, 2).mean(axis=0) * np.diag(np.linalg.inv(precision))
        self._set(np.argsort(strength, kind="stable"), curvature, cross, linear)
