"""Coordinates in which a population's spreads and correlations are closer to normal than in PyMC's.

A warp turns the engine's numbers into a variable's unconstrained value. Warm-up chooses its settings.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph import ancestors
from scipy.optimize import lsq_linear
from scipy.special import expit, ndtri

from panelzoo.blocks.declared import Declared
from panelzoo.inference.cut import log_determinant, lower_inverse
from panelzoo.inference.density import Layout, span_of, threadsafe_function
from panelzoo.inference.engine.sites import with_eigenvalues
from panelzoo.inference.graphs import family_of, free_behind
from panelzoo.likelihoods.fused import Tensor

_SHARPNESS, _NEWTON_STEPS = 2.0, 12
_KNOTS = _SHARPNESS * np.array([[-1.6], [-0.6], [0.6]])
_FEWEST_FOR_A_SHAPE = 150  # draws
_FLATTEST = 0.6  # of the slope just above the median. Beyond the draws, a flatter line would be a guess.


class Warp(Protocol):
    span: slice  # of the population's vector

    def value(self, population: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers in `span` as PyMC has them, and the log Jacobian. Earlier warps have been applied."""

    def inverse(self, draws: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """From draws (draw, position) of the whole population as PyMC has it."""

    def fitted(self, draws: np.ndarray) -> np.ndarray:
        """The settings that suit such draws."""


class Spreads:
    """Its draws made about normal. In logs, a spread that may be zero has a long tail and a steep wall.

    So the log is a line in y that gets steeper below each of a few knots. The settings weigh `_basis`.
    """

    def __init__(self, span: slice) -> None:
        self.span = span

    def value(self, population: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        own, weights = population[self.span], settings[2:]
        below = _KNOTS - _SHARPNESS * own
        slope = settings[1] + _SHARPNESS * (weights * pt.sigmoid(below)).sum(axis=0)
        logs = settings[0] + settings[1] * own - (weights * pt.softplus(below)).sum(axis=0)
        return logs, pt.log(slope).sum()

    @staticmethod
    def _basis(y: np.ndarray) -> np.ndarray:
        return np.array([np.ones(y.shape), y, *(-np.logaddexp(knot - _SHARPNESS * y, 0) for knot in _KNOTS)])

    def inverse(self, draws: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Newton's steps cannot overshoot a concave curve from its left."""
        logs, weights = draws[:, self.span], settings[:, None]
        y = (logs - settings[0]) / settings[1]
        for _ in range(_NEWTON_STEPS):
            steeper = weights[2:] * expit(_KNOTS[:, None] - _SHARPNESS * y)
            slope = weights[1] + _SHARPNESS * steeper.sum(axis=0)
            y = y + (logs - (weights * self._basis(y)).sum(axis=0)) / slope
        return y

    def fitted(self, draws: np.ndarray) -> np.ndarray:
        """Few draws show only whether a spread is small. A large one stays in logs: it may have no upper bound."""
        logs = np.sort(draws[:, self.span], axis=0)
        if len(logs) < _FEWEST_FOR_A_SHAPE:
            slope = np.clip(np.exp(middle := np.median(logs, axis=0)) / 4, 0.3, 1.0)
            return np.array([middle, slope, *[(1 - slope) / _SHARPNESS / len(_KNOTS)] * len(_KNOTS)])
        basis = self._basis(ndtri((np.arange(len(logs)) + 0.5) / len(logs))).T
        flattest = _FLATTEST * (np.diff(np.quantile(logs, [0.5, 0.84], axis=0), axis=0)[0] + 1e-9)
        return np.transpose(
            [
                lsq_linear(basis, own, ([-np.inf, least, *np.zeros(len(_KNOTS))], np.inf), "bvls").x
                for own, least in zip(logs.T, flattest, strict=True)
            ]
        )


def _sorting(scores: np.ndarray) -> np.ndarray:
    """The matrix that puts terms sorted by their scores back into their own order."""
    return np.eye(len(scores))[:, np.argsort(scores, kind="stable")]


class Correlations:
    """Partial correlations, with the terms whose correlations the data pin down first.

    The packed rows have heavy tails. And given a term with no spread, a known correlation lies on a curve.
    """

    def __init__(self, span: slice) -> None:
        self.span, self.size = span, (1 + math.isqrt(1 + 8 * (span.stop - span.start))) // 2
        self.rows, self.columns = np.tril_indices(self.size, -1)

    def value(self, population: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        size, below, own = self.size, (self.rows, self.columns), population[self.span]
        log_cosh = pt.softplus(2 * own) - own - math.log(2)
        left = pt.exp(-pt.zeros((size, size))[below].set(log_cosh) @ np.tri(size, k=-1).T)
        rows = settings @ (pt.eye(size)[below].set(2 * pt.sigmoid(2 * own) - 1) * left)
        root = pt.linalg.cholesky(rows @ rows.T)
        return root[below] / root[self.rows, self.rows], (log_cosh * (1.0 + self.columns)).sum()

    def _roots(self, draws: np.ndarray) -> np.ndarray:
        root = np.tile(np.eye(self.size), (len(draws), 1, 1))
        root[:, self.rows, self.columns] = draws[:, self.span]
        return root / np.linalg.norm(root, axis=2, keepdims=True)

    def inverse(self, draws: np.ndarray, settings: np.ndarray) -> np.ndarray:
        root = np.linalg.qr((settings.T @ self._roots(draws)).mT, "r").mT
        root *= np.sign(np.diagonal(root, 0, 1, 2))[:, None]
        beyond = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
        return np.arcsinh(root[:, self.rows, self.columns] / beyond[:, self.rows, self.columns + 1])

    def fitted(self, draws: np.ndarray) -> np.ndarray:
        roots = self._roots(draws)
        return _sorting((roots @ roots.mT).var(axis=0).sum(axis=0))


class Effects:
    """Rows G in units of a root L, recentred as units are, with one site for them all.

    Where the data pin down G L', G would have to follow every change in L. `root_of` gives L from the population.
    """

    def __init__(self, span: slice, size: int, root_of: Callable[[Tensor], Tensor]) -> None:
        self.span, self.size, self.root_of = span, size, root_of
        population = pt.vector("population")
        self._root_at = threadsafe_function([population], [root_of(population)], with_numba=False)

    def value(self, population: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        size, own = self.size, population[self.span].reshape((-1, self.size))
        sorting, curvature, linear = settings[:size], settings[size : 2 * size], settings[2 * size :]
        inverse = lower_inverse(self.root_of(population), size)
        inverse_sorted = inverse @ sorting
        scales = lower_inverse(pt.linalg.cholesky(inverse_sorted.T @ inverse_sorted + curvature), size)
        effects = (linear @ scales.T + own) @ scales @ inverse_sorted.T
        return effects.ravel(), own.shape[0] * (log_determinant(scales) + log_determinant(inverse))

    def _shifts(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = np.array([self._root_at(draw)[0] for draw in draws])
        return draws[:, self.span].reshape(len(draws), -1, self.size) @ roots.mT, roots

    def inverse(self, draws: np.ndarray, settings: np.ndarray) -> np.ndarray:
        sorting, curvature, linear = np.split(settings, [self.size, 2 * self.size])
        shifts, roots = self._shifts(draws)
        inverse = np.linalg.solve(roots, sorting[None])
        factor = np.linalg.cholesky(inverse.mT @ inverse + curvature)
        return (shifts @ sorting @ factor - np.linalg.solve(factor, linear.T[None]).mT).reshape(
            len(draws), -1
        )

    def fitted(self, draws: np.ndarray) -> np.ndarray:
        """The site is what the draws' precision has beyond the prior's."""
        shifts, roots = self._shifts(draws)
        root, centre = np.linalg.cholesky((roots @ roots.mT).mean(axis=0)), shifts.mean(axis=0)
        inverse = np.linalg.inv(root)
        scaled = ((shifts - centre) @ inverse.T).reshape(-1, self.size)
        covariance = (scaled.T @ scaled + np.eye(self.size)) / (len(scaled) - len(centre) + 1)
        curvature = (
            inverse.T @ with_eigenvalues(covariance, lambda own: np.maximum(1 / own - 1, 0.0)) @ inverse
        )
        linear = centre @ (inverse.T @ inverse + curvature) * (len(draws) > 1)
        sorting = _sorting(np.diag(curvature) * (root**2).sum(axis=1))
        return np.vstack([sorting, sorting.T @ curvature @ sorting, linear @ sorting])


def warps_of(layout: Layout, marks: list[Declared]) -> list[Warp]:
    """For the variables behind the populations' roots, and then for those in units of a root."""
    model, first, second = layout.model, list[Warp](), list[Warp]()
    roots = [mark.roots for mark in marks]
    behind, marked = free_behind(model, *roots), set(ancestors(roots))
    for variable, own in zip(layout.variables, layout.positions.values(), strict=True):
        span, root = span_of(own), getattr(variable.tag, "root", None)
        if variable in behind and isinstance(model.rvs_to_transforms[variable], LogTransform):
            first.append(Spreads(span))
        elif variable in behind and family_of(variable) == "LkjCholesky":
            first.append(Correlations(span))
        elif variable not in behind and root in marked and own.ndim == 2:
            (root,) = model.replace_rvs_by_values([root])
            second.append(Effects(span, len(own.T), partial(layout.of_vector, root)))
    return first + second
