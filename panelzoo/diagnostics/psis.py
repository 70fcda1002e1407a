"""Pareto-smoothed leave-one-out for many points at once.

ArviZ fits one point's tail at a time, which for a million points takes longer than sampling them. This
gives its numbers, as the tests check.
"""

import numpy as np
from scipy.special import logsumexp, softmax

_FEWEST_IN_TAIL = 5
_NUMBERS_AT_ONCE = 500_000


def _pareto_fit(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale for each sorted row, by Zhang and Stephens's posterior mean over a grid."""
    size = excess.shape[1]
    nodes, quartile = 30 + int(np.sqrt(size)), excess[:, [int(size / 4 - 0.5)]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    rate = (grid * softmax(size * (np.log(-grid / shapes) - shapes - 1), axis=1)).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    shrunk = (size * shape + 5) / (size + 10)  # ten observations' worth of prior at one half
    return np.where(quartile > excess[:, :1], shrunk, np.nan), -shape / rate


def _loo(values: np.ndarray, tail: int, powers: np.ndarray) -> np.ndarray:
    """(3, point) from (point, draw)."""
    values = -np.sort(-values, axis=1)
    log_weights, shape = powers[:, None] * (values[:, -1:] - values), np.full((len(values), 1), np.nan)
    if tail >= _FEWEST_IN_TAIL:
        cutoff = np.exp(log_weights[:, [-tail - 1]])
        shape, scale = _pareto_fit(np.exp(log_weights[:, -tail:]) - cutoff)
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-(np.arange(tail) + 0.5) / tail)) / shape
        log_weights[:, -tail:] = np.where(
            np.isfinite(quantiles), np.minimum(np.log(quantiles), 0), log_weights[:, -tail:]
        )
    score = logsumexp(log_weights + values, axis=1) - logsumexp(log_weights, axis=1)
    certain = powers * (values[:, 0] - values[:, -1]) < 1e-5  # there is no tail to fit
    pareto_k = np.where(certain, 0.0, np.where(np.isnan(shape[:, 0]), np.inf, shape[:, 0]))
    return np.array([score, pareto_k, logsumexp(values, axis=1) - np.log(values.shape[1]) - score])


def psis_loo(log_likelihood: np.ndarray, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Leave-one-out log scores from (draw, point) log likelihoods. Pareto k is infinite where no tail can be fitted.

    `weights` are those that the points had in the fit.
    """
    draws, points = log_likelihood.shape
    tail = int(3 * np.sqrt(draws)) if draws > 225 else draws // 5
    step = max(1, _NUMBERS_AT_ONCE // (40 * max(tail, 1)))
    with np.errstate(all="ignore"):
        powers, chunks = (
            np.ones(points) if weights is None else weights,
            (slice(k, k + step) for k in range(0, points, step)),
        )
        parts = [_loo(log_likelihood[:, own].T.copy(), tail, powers[own]) for own in chunks]
    return dict(zip(("elpd_loo", "pareto_k", "p_loo"), np.hstack(parts), strict=True))
