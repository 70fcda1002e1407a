"""The matrices that turn standardised errors into those of the model, and the way back for gradients.

`factors` stacks B, R and S, where the valuations' error is v = B u + R e in a period with updating and v = S e
without, and then one L per alternative: the lower root of the covariance of its margins, `differences` @ u.
`covariance` is that of (v, u), or of v alone where u = v.
"""

import numpy as np

from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    cross,
    lower_inverse,
    product,
    transposed,
)
from panelzoo.likelihoods.kernels.jit import routine

SHARED, REST, OWN, MARGINS = range(4)


@routine
def _block(matrix: np.ndarray, row: int, column: int, size: int) -> np.ndarray:
    result = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            result[i, j] = matrix[row + i, column + j]
    return result


@routine
def utility_root(covariance: np.ndarray, size: int) -> np.ndarray:
    return cholesky(_block(covariance, len(covariance) - size, len(covariance) - size, size))


@routine
def _utility_precision(covariance: np.ndarray, size: int) -> np.ndarray:
    inverse = lower_inverse(utility_root(covariance, size))
    return product(transposed(inverse), inverse)


@routine
def factorise(covariance: np.ndarray, differences: np.ndarray) -> np.ndarray:
    size = differences.shape[1]
    factors, u = np.zeros((MARGINS + size + 1, size, size)), len(covariance) - size
    own, between = _block(covariance, 0, 0, size), _block(covariance, 0, u, size)
    add_product(factors[SHARED], 1.0, between, _utility_precision(covariance, size))
    assign(factors[OWN], cholesky(own))
    if u:
        assign(factors[REST], cholesky(add_product(own, -1.0, factors[SHARED], transposed(between))))
    utility = _block(covariance, u, u, size)
    for rank in range(size + 1):
        margins = cross(product(differences[rank], utility), differences[rank])
        assign(factors[MARGINS + rank], cholesky(margins))
    return factors


@routine
def _through_cholesky(root: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The symmetric slope in a matrix, from that in its lower root (Murray, 2016)."""
    inner, inverse = product(transposed(root), slope), lower_inverse(root)
    for i in range(len(root)):
        for j in range(i + 1):
            inner[i, j] = inner[j, i] = inner[i, j] / 2
    return product(transposed(inverse), product(inner, inverse))


@routine
def covariance_slope(
    covariance: np.ndarray, differences: np.ndarray, factors: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """From the `slopes` in the factors. It holds for symmetric changes of the covariance."""
    size = differences.shape[1]
    u, shared = len(covariance) - size, factors[SHARED]
    d_rest = _through_cholesky(factors[REST], slopes[REST]) if u else np.zeros((size, size))
    d_own = _through_cholesky(factors[OWN], slopes[OWN])
    d_between = add_product(
        product(slopes[SHARED], _utility_precision(covariance, size)), -1.0, d_rest, shared
    )
    d_utility = add_product(np.zeros((size, size)), -1.0, transposed(shared), d_between)
    add_product(d_between, -1.0, d_rest, shared)
    for rank in range(size + 1):
        d_margins = _through_cholesky(factors[MARGINS + rank], slopes[MARGINS + rank])
        add_product(d_utility, 1.0, transposed(differences[rank]), product(d_margins, differences[rank]))
    result = np.zeros(covariance.shape)
    for i in range(size):
        for j in range(size):
            result[i, j] += d_own[i, j] + d_rest[i, j]
            result[i, u + j] += d_between[i, j]
            result[u + i, u + j] += d_utility[i, j]
    return result
