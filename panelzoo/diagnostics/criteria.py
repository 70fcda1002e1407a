"""WAIC and the Newton-Raftery marginal likelihood, for comparison with published tables."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp


def waic(log_likelihood: np.ndarray) -> np.ndarray:
    """Per point, on the deviance scale, from (draw, point) log likelihoods."""
    fit = logsumexp(log_likelihood, axis=0) - np.log(len(log_likelihood))
    return -2 * (fit - log_likelihood.var(axis=0, ddof=min(1, len(log_likelihood) - 1)))


def newton_raftery(log_likelihood: np.ndarray, prior_share: float = 0.01) -> float:
    """The log marginal likelihood by Newton and Raftery's (1994) modified harmonic mean, from each draw's total.

    It is close to a harmonic mean, so it rests on the few worst draws and favours flexible models.
    """

    def excess(estimate: float) -> float:
        # The posterior draws stand in for a mixture with the prior, whose draws are taken to be average.
        log_mixture = np.logaddexp(np.log(prior_share) + estimate, np.log1p(-prior_share) + log_likelihood)
        return float(logsumexp(log_likelihood - log_mixture) - logsumexp(estimate - log_mixture))

    return float(brentq(excess, log_likelihood.min() - 1, log_likelihood.max() + 1))
