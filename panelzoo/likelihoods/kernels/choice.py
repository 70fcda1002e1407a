"""Log choice probabilities with their gradients, for whole panels, in numba."""

import math

import numpy as np

from panelzoo.likelihoods.kernels.jit import Width, helper, inlined_helper, kernel
from panelzoo.likelihoods.kernels.lanes import (
    LANES,
    exp_of_nonpositive,
    if_positive,
    load_first,
    log,
    maximum,
    splat,
    store_first,
)
from panelzoo.likelihoods.kernels.probit_row import log_cdf_and_slope, probit_row

_LEAST_EXPONENT = -700.0


@inlined_helper
def _is_impossible(
    brands: int, available: np.ndarray, n: int, chosen: int, probability: np.ndarray, gradient: np.ndarray
) -> bool:
    """If so, it fills the row with zeros."""
    if 0 <= chosen < brands and available[n, chosen]:
        return False
    probability[n, 0], probability[n, 1] = 0.0, 0.0
    for j in range(brands):
        gradient[n, j] = 0.0
    return True


@helper
def _logit_rows(
    width: Width,
    utility: np.ndarray,
    available: np.ndarray,
    choice: np.ndarray,
    probability: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """As `_probit_rows`. The exponentials are taken in lanes, across rows."""
    brands = len(width) or utility.shape[1]
    for n in range(len(choice)):
        best = -math.inf
        for j in range(brands):
            gradient[n, j] = own = utility[n, j] if available[n, j] else -math.inf
            best = max(best, own)
        for j in range(brands):
            gradient[n, j] -= best
        probability[n, 1] = best
    for first in range(0, gradient.size, LANES):
        gap = maximum(splat(_LEAST_EXPONENT), load_first(gradient, first, gradient.size - first))
        above = gap - _LEAST_EXPONENT  # zero for a weight that vanishes, and NaN stays
        store_first(
            gradient, first, gradient.size - first, if_positive(above, exp_of_nonpositive(gap), above)
        )
    for n in range(len(choice)):
        if _is_impossible(brands, available, n, choice[n], probability, gradient):
            continue
        chosen, mass = np.uintp(choice[n]), 0.0
        for j in range(brands):
            mass += gradient[n, j]
        own = gradient[n, chosen]
        for j in range(brands):
            gradient[n, j] /= -mass
        gradient[n, chosen] += 1.0
        if own > 1e-100:
            probability[n, 0], probability[n, 1] = own / mass, 0.0
        else:
            probability[n, 0], probability[n, 1] = 1.0 / mass, utility[n, chosen] - probability[n, 1]


@helper
def _probit_rows(
    width: Width,
    utility: np.ndarray,
    available: np.ndarray,
    choice: np.ndarray,
    probability: np.ndarray,
    gradient: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Write (p, s), with P(choice) = p exp(s), and the gradient of log P for every row."""
    brands = len(width) or utility.shape[1]
    for n in range(utility.shape[0]):
        chosen = choice[n]
        if _is_impossible(brands, available, n, chosen, probability, gradient):
            continue
        # Where marketing is ignored, a repeat purchase often poses the same problem again.
        repeated = n > 0 and choice[n - 1] == chosen
        if repeated:
            for j in range(brands):
                repeated &= (utility[n, j] == utility[n - 1, j]) & (available[n, j] == available[n - 1, j])
        if repeated:
            probability[n, 0], probability[n, 1] = probability[n - 1, 0], probability[n - 1, 1]
            for j in range(brands):
                gradient[n, j] = gradient[n - 1, j]
        else:
            probability[n, 0], probability[n, 1] = probit_row(
                brands, utility, available, n, chosen, gradient, scratch
            )


@kernel
def _scaled_probabilities(
    width: Width, probit: bool, utility: np.ndarray, available: np.ndarray, choice: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, brands = utility.shape
    if (
        available.shape[0] != rows
        or available.shape[1] != brands
        or len(choice) != rows
        or len(width) not in (0, brands)
    ):
        raise ValueError("utilities, availability and choices must cover the same occasions and brands")
    probability, gradient = np.empty((rows, 2)), np.empty((rows, brands))
    if probit:
        _probit_rows(width, utility, available, choice, probability, gradient, np.empty(2 * LANES * brands))
    else:
        _logit_rows(width, utility, available, choice, probability, gradient)
    return probability, gradient


@kernel
def choice_logp(
    width: Width, probit: bool, utility: np.ndarray, available: np.ndarray, choice: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log P(choice) per row, and its gradient in the utilities."""
    probability, gradient = _scaled_probabilities(width, probit, utility, available, choice)
    logp = np.empty(len(choice))
    for n in range(len(choice)):
        logp[n] = probability[n, 0]
    for first in range(0, len(logp), LANES):
        own = load_first(logp, first, len(logp) - first)
        store_first(logp, first, len(logp) - first, if_positive(own, log(own), -1.0 / own))  # NaN stays
    for n in range(len(choice)):
        logp[n] += probability[n, 1]
    return logp, gradient


@inlined_helper
def _state_shares(probit: bool, index: float) -> tuple[float, float, float]:
    """1 - F(index), F(index) and the density F'(index), each with full relative precision."""
    if probit:
        small = 0.5 * math.erfc(abs(index) / math.sqrt(2.0))
        density = math.exp(-0.5 * index * index) / math.sqrt(2 * math.pi)
    else:
        small = 1.0 / (1.0 + math.exp(abs(index)))
        density = small * (1.0 - small)
    return (small, 1.0 - small, density) if index > 0 else (1.0 - small, small, density)


@helper
def _log_share_and_slope(probit: bool, index: float) -> tuple[float, float]:
    if probit:
        return log_cdf_and_slope(index)
    return min(index, 0.0) - math.log1p(math.exp(-abs(index))), 1.0 / (1.0 + math.exp(index))


@kernel
def two_state_logp(
    width: Width,
    probit: bool,
    probit_link: bool,
    index: np.ndarray,
    utility_off: np.ndarray,
    utility_on: np.ndarray,
    available: np.ndarray,
    choice: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """log[(1 - F(index)) P_off(choice) + F(index) P_on(choice)] per row, and its three gradients."""
    off, gradient_off = _scaled_probabilities(width, probit, utility_off, available, choice)
    on, gradient_on = _scaled_probabilities(width, probit, utility_on, available, choice)
    if len(index) != len(choice):
        raise ValueError("the state index must have one value per occasion")
    logp, gradient_index = np.empty(len(choice)), np.empty(len(choice))
    share_off = share_on = density = 0.0
    for n in range(len(choice)):
        if on[n, 0] == 0.0:
            logp[n], gradient_index[n] = -math.inf, 0.0
            continue
        if n == 0 or index[n] != index[n - 1] or on[n - 1, 0] == 0.0:
            share_off, share_on, density = _state_shares(probit_link, index[n])
        if off[n, 1] == 0.0 and on[n, 1] == 0.0:
            mass = share_off * off[n, 0] + share_on * on[n, 0]
            logp[n] = math.log(mass)
            posterior_on = share_on * on[n, 0] / mass
            gradient_index[n] = density * (on[n, 0] - off[n, 0]) / mass
        else:
            log_off, slope_off = _log_share_and_slope(probit_link, -index[n])
            log_on, slope_on = _log_share_and_slope(probit_link, index[n])
            log_off += math.log(off[n, 0]) + off[n, 1]
            log_on += math.log(on[n, 0]) + on[n, 1]
            logp[n] = max(log_off, log_on) + math.log1p(math.exp(-abs(log_on - log_off)))
            posterior_on = math.exp(log_on - logp[n])
            gradient_index[n] = posterior_on * slope_on - math.exp(log_off - logp[n]) * slope_off
        for j in range(len(width) or available.shape[1]):
            gradient_off[n, j] *= 1.0 - posterior_on
            gradient_on[n, j] *= posterior_on
    return logp, gradient_index, gradient_off, gradient_on
