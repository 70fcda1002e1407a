"""Pareto-smoothed leave-one-out for many points at once, and WAIC and Newton-Raftery for published tables.

ArviZ fits one point's tail at a time, which for a million points takes longer than sampling them. This
gives its numbers, as the tests check.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

_FEWEST_IN_TAIL, _PRIOR_SHARE = 5, 0.01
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


def _loo(values: np.ndarray, log_ratios: np.ndarray, tail: int) -> np.ndarray:
    """(3, point) from (point, draw), with each point's draws in the order of their importance ratios."""
    log_weights, shape = log_ratios - log_ratios[:, -1:], np.full((len(values), 1), np.nan)
    if tail >= _FEWEST_IN_TAIL:
        cutoff = np.exp(log_weights[:, [-tail - 1]])
        shape, scale = _pareto_fit(np.exp(log_weights[:, -tail:]) - cutoff)
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-(np.arange(tail) + 0.5) / tail)) / shape
        log_weights[:, -tail:] = np.where(
            np.isfinite(quantiles), np.minimum(np.log(quantiles), 0), log_weights[:, -tail:]
        )
    score = logsumexp(log_weights + values, axis=1) - logsumexp(log_weights, axis=1)
    certain = log_ratios[:, -1] - log_ratios[:, 0] < 1e-5  # there is no tail to fit
    pareto_k = np.where(certain, 0.0, np.where(np.isnan(shape[:, 0]), np.inf, shape[:, 0]))
    return np.array([score, pareto_k, logsumexp(values, axis=1) - np.log(values.shape[1]) - score])


def psis_loo(
    log_likelihood: np.ndarray, weights: np.ndarray | None = None, log_ratios: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Leave-one-out log scores from (draw, point) log likelihoods. Pareto k is infinite where no tail can be fitted.

    `weights` are those that the points had in the fit. They give the importance ratios, unless `log_ratios` does.
    """
    draws, points = log_likelihood.shape
    tail = int(3 * np.sqrt(draws)) if draws > 225 else draws // 5
    step = max(1, _NUMBERS_AT_ONCE // (40 * max(tail, 1)))

    def in_order(own: slice) -> tuple[np.ndarray, np.ndarray]:
        values = log_likelihood[:, own].T.copy()
        if log_ratios is None:
            values = -np.sort(-values, axis=1)
            return values, -values if weights is None else -weights[own, None] * values
        ratios = log_ratios[:, own].T.copy()
        order = ratios.argsort(axis=1)
        return np.take_along_axis(values, order, 1), np.take_along_axis(ratios, order, 1)

    with np.errstate(all="ignore"):
        parts = [_loo(*in_order(slice(k, k + step)), tail) for k in range(0, points, step)]
    return dict(zip(("elpd_loo", "pareto_k", "p_loo"), np.hstack(parts), strict=True))


def waic(log_likelihood: np.ndarray) -> np.ndarray:
    """Per point, on the deviance scale, from (draw, point) log likelihoods."""
    fit = logsumexp(log_likelihood, axis=0) - np.log(len(log_likelihood))
    return -2 * (fit - log_likelihood.var(axis=0, ddof=min(1, len(log_likelihood) - 1)))


def newton_raftery(log_likelihood: np.ndarray) -> float:
    """The log marginal likelihood by Newton and Raftery's (1994) modified harmonic mean, from each draw's total.

    It is close to a harmonic mean, so it rests on the few worst draws and favours flexible models.
    """

    def excess(estimate: float) -> float:
        # The posterior draws stand in for a mixture with the prior, whose draws are taken to be average.
        log_mixture = np.logaddexp(np.log(_PRIOR_SHARE) + estimate, np.log1p(-_PRIOR_SHARE) + log_likelihood)
        return float(logsumexp(log_likelihood - log_mixture) - logsumexp(estimate - log_mixture))

    return float(brentq(excess, log_likelihood.min() - 1, log_likelihood.max() + 1))
