"""A linear change of variables that makes a hierarchical posterior roughly round.

Households are independent given the population, so the Hessian is an arrow: a dense population block,
one small block per household, and the terms between the two. All households can be differenced at once,
so it costs one gradient per population parameter and per household coordinate. The map is linear and
invertible: a poor estimate slows the sampler but cannot change what it samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelzoo.inference.density import LogpAndGradient
from panelzoo.likelihoods.kernels.jit import kernel

_STEP = 1e-3
_MOST_POPULATION = 400
_FLATTEST = 1e-2
_STRETCH_COST, _MOST_STRETCH = 0.12, 1.6


@kernel
def _to_model(
    y: np.ndarray,
    centre: np.ndarray,
    population: np.ndarray,
    loadings: np.ndarray,
    units: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    x = y.copy()
    for p in population:
        x[p] = 0.0
    for h in range(units.shape[0]):
        for a in range(units.shape[1]):
            value = 0.0
            for b in range(units.shape[1]):
                value += roots[h, a, b] * y[units[h, b]]
            x[units[h, a]] = value
    for p in range(len(population)):
        weight = y[population[p]]
        for i in range(len(x)):
            x[i] += loadings[p, i] * weight
    for i in range(len(x)):
        x[i] += centre[i]
    return x


@kernel
def _gradient_from_model(
    gradient: np.ndarray, population: np.ndarray, loadings: np.ndarray, units: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    result = gradient.copy()
    for h in range(units.shape[0]):
        for a in range(units.shape[1]):
            value = 0.0
            for b in range(units.shape[1]):
                value += roots[h, b, a] * gradient[units[h, b]]
            result[units[h, a]] = value
    for p in range(len(population)):
        result[population[p]] = np.dot(loadings[p], gradient)
    return result


def _inverse_root(curvature: np.ndarray, flattest: float) -> np.ndarray:
    """The symmetric root keeps each new coordinate close to an old one, for the sampler's own scaling."""
    values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    return (vectors / np.sqrt(np.maximum(np.abs(values), flattest))[..., None, :]) @ vectors.mT


def hessian_rows(
    states: list[tuple[LogpAndGradient, np.ndarray]], population: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Minus the mean Hessian along each population coordinate, then along each coordinate of all units at once."""
    directions = [*population, *units.T]
    rows = np.zeros((len(directions), len(states[0][1])))
    for density, point in states:
        gradient = density(point)[1]
        for row, direction in zip(rows, directions, strict=True):
            moved = point.copy()
            moved[direction] += _STEP
            row += (gradient - density(moved)[1]) / (_STEP * len(states))
    return rows


def unit_curvatures(states: list[tuple[LogpAndGradient, np.ndarray]], units: np.ndarray) -> np.ndarray:
    """(household, k, k): minus the mean Hessian in each one's own coordinates."""
    return hessian_rows(states, np.zeros(0, int), units)[:, units].transpose(1, 2, 0)


def _leading(root: np.ndarray, count: int) -> np.ndarray:
    """The columns that whiten the first `count` coordinates' margin, with the others at their mean given those."""
    covariance = root @ root[..., :count, :].mT
    return covariance @ _inverse_root(covariance[..., :count, :], 1e-300)


@dataclass(frozen=True)
class Whitening:
    centre: np.ndarray
    population: np.ndarray  # positions
    loadings: np.ndarray  # (population, position): how the whole vector follows each population coordinate
    units: np.ndarray  # (household, k) positions
    roots: np.ndarray  # (household, k, k)

    @classmethod
    def identity(cls, size: int) -> "Whitening":
        return cls(
            np.zeros(size), np.zeros(0, int), np.zeros((0, size)), np.zeros((0, 0), int), np.zeros((0, 0, 0))
        )

    @classmethod
    def estimate(
        cls, density: LogpAndGradient, points: np.ndarray, population: np.ndarray, units: np.ndarray
    ) -> "Whitening":
        """From the Hessian averaged over `points` (draw, position)."""
        return cls.averaged([(density, point) for point in points], population, units)

    @classmethod
    def averaged(
        cls,
        states: list[tuple[LogpAndGradient, np.ndarray]],
        population: np.ndarray,
        units: np.ndarray,
        flattest: float = _FLATTEST,
    ) -> "Whitening":
        """The same where each point has a density of its own. No curvature counts as less than `flattest`."""
        centre = np.mean([point for _, point in states], axis=0)
        population = population if len(population) <= _MOST_POPULATION else population[:0]
        return cls.from_rows(hessian_rows(states, population, units), centre, population, units, flattest)

    @classmethod
    def from_rows(
        cls, rows: np.ndarray, centre: np.ndarray, population: np.ndarray, units: np.ndarray, flattest: float
    ) -> "Whitening":
        """From the result of `hessian_rows`."""
        if not np.isfinite(rows).all():
            return cls.identity(len(centre))

        top, within = rows[: len(population)], rows[len(population) :]
        roots = _inverse_root(within[:, units].transpose(1, 2, 0), flattest)
        cross = top[:, units].transpose(1, 2, 0)
        follow = -roots @ roots @ cross  # how each household's conditional mean moves with the population
        root = _inverse_root(top[:, population] + np.einsum("hkp,hkq->pq", cross, follow), flattest)
        loadings = np.zeros_like(top)
        loadings[:, population] = root
        loadings[:, units] = (follow @ root).transpose(2, 0, 1)
        return cls(centre, population, loadings, np.ascontiguousarray(units), roots)

    def led_by(self, population: int, units: int) -> "Whitening":
        """Only so many leading coordinates of the population and of each unit are free. The others follow them."""
        root, roots = self.loadings[:, self.population].T, np.zeros_like(self.roots)
        loadings = np.linalg.solve(root, _leading(root, population)).T @ self.loadings
        roots[:, :, :units] = _leading(self.roots, units)
        return replace(
            self,
            population=self.population[:population],
            loadings=np.ascontiguousarray(loadings),
            roots=roots,
        )

    def stretched(self, y: np.ndarray) -> "Whitening":
        """With longer strides for the population, and `y` still at the same point.

        Its posterior is wider than its curvature suggests, so it mixes last. The step size is set by the sum of
        the fourth powers of all strides, which a few longer ones among hundreds hardly change.
        """
        factor = min(
            _MOST_STRETCH, (1 + _STRETCH_COST * self.units.size / max(1, len(self.population))) ** 0.25
        )
        moved = (1 - factor) * y[self.population] @ self.loadings
        return replace(self, centre=self.centre + moved, loadings=factor * self.loadings)

    def to_model(self, y: np.ndarray) -> np.ndarray:
        return _to_model(y, self.centre, self.population, self.loadings, self.units, self.roots)

    def displacement(self, y: np.ndarray) -> np.ndarray:
        return _to_model(y, np.zeros(len(y)), self.population, self.loadings, self.units, self.roots)

    def gradient(self, on_model_scale: np.ndarray) -> np.ndarray:
        return _gradient_from_model(on_model_scale, self.population, self.loadings, self.units, self.roots)

    def from_model(self, x: np.ndarray) -> np.ndarray:
        y = x - self.centre
        top = np.linalg.solve(self.loadings[:, self.population].T, y[self.population])
        y -= top @ self.loadings
        y[self.population] = top
        y[self.units] = np.linalg.solve(self.roots, y[self.units][..., None])[..., 0]
        return y

    def misfit(self, density: LogpAndGradient, points: np.ndarray) -> float:
        """The variance, per coordinate, of the whitened gradient that a standard normal would not have."""
        rests = [self.gradient(density(point)[1]) + self.from_model(point) for point in points]
        return float(np.var(rests, axis=0).mean())

    def apply(self, density: LogpAndGradient) -> LogpAndGradient:
        def whitened(y: np.ndarray) -> tuple[float, np.ndarray]:
            logp, gradient = density(self.to_model(y))
            return logp, self.gradient(gradient)

        return whitened
