"""Linear algebra on matrices too small for LAPACK's overhead, and on stacks of them.

A stack has the unit as its last axis, so that the innermost loops are long and vectorise.
"""

import math

import numpy as np

from panelzoo.likelihoods.kernels.jit import routine


@routine
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, from the lower triangle; it holds NaN if there is none."""
    size = len(matrix)
    root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]
    return root


@routine
def lower_inverse(root: np.ndarray) -> np.ndarray:
    size = len(root)
    inverse = np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= root[i, k] * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] /= root[i, i]
    return inverse


@routine
def transposed(matrix: np.ndarray) -> np.ndarray:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@routine
def add_product(result: np.ndarray, factor: float, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """result += factor * left @ right, skipping the zeros of `left`."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            weight = factor * left[i, k]
            if weight != 0.0:
                for n in range(right.shape[1]):
                    result[i, n] += weight * right[k, n]
    return result


@routine
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return add_product(np.zeros((left.shape[0], right.shape[1])), 1.0, left, right)


@routine
def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T"""
    result = np.empty((left.shape[0], right.shape[0]))
    for i in range(left.shape[0]):
        for j in range(right.shape[0]):
            total = 0.0
            for n in range(left.shape[1]):
                total += left[i, n] * right[j, n]
            result[i, j] = total
    return result


@routine
def precision_of(root: np.ndarray) -> np.ndarray:
    inverse = transposed(lower_inverse(root))
    return cross(inverse, inverse)


@routine
def log_determinant(root: np.ndarray) -> float:
    total = 0.0
    for k in range(len(root)):
        total += math.log(root[k, k])
    return total


@routine
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """As `target[:] = source`, which takes numba seconds to compile."""
    for i in range(source.shape[0]):
        for n in range(source.shape[1]):
            target[i, n] = source[i, n]


@routine
def normals(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    noise = np.empty((rows, columns))
    for i in range(rows):
        for n in range(columns):
            noise[i, n] = rng.standard_normal()
    return noise


@routine
def draw_normal(precision: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column from N(precision^-1 pull, precision^-1)."""
    root, column = cholesky(precision), pull.copy()
    for i in range(len(root)):
        rest = column[i, 0]
        for k in range(i):
            rest -= root[i, k] * column[k, 0]
        column[i, 0] = rest / root[i, i]
    for i in range(len(root)):
        column[i, 0] += rng.standard_normal()
    for i in range(len(root) - 1, -1, -1):
        drawn = column[i, 0] = column[i, 0] / root[i, i]
        for k in range(i):
            column[k, 0] -= root[i, k] * drawn
    return column


@routine
def stacked_cholesky(stack: np.ndarray) -> np.ndarray:
    """Lower factors of each stack[:, :, n], with the reciprocal on the diagonal."""
    size, _, count = stack.shape
    root, rest = np.empty((size, size, count)), np.empty(count)
    for i in range(size):
        for j in range(i + 1):
            for n in range(count):
                rest[n] = stack[i, j, n]
            for k in range(j):
                for n in range(count):
                    rest[n] -= root[i, k, n] * root[j, k, n]
            if i == j:
                for n in range(count):
                    root[i, i, n] = 1.0 / math.sqrt(rest[n])
            else:
                for n in range(count):
                    root[i, j, n] = rest[n] * root[j, j, n]
    return root


@routine
def stacked_solve(root: np.ndarray, values: np.ndarray, transpose: bool) -> np.ndarray:
    """root^-1 values, or root^-T values, for each unit."""
    size, count = values.shape
    result, rest = np.empty((size, count)), np.empty(count)
    for step in range(size):
        i = size - 1 - step if transpose else step
        for n in range(count):
            rest[n] = values[i, n]
        for k in range(i + 1 if transpose else 0, size if transpose else i):
            row, column = (k, i) if transpose else (i, k)
            for n in range(count):
                rest[n] -= root[row, column, n] * result[k, n]
        for n in range(count):
            result[i, n] = rest[n] * root[i, i, n]
    return result


@routine
def inverse_wishart_root(scatter: np.ndarray, dof: float, rng: np.random.Generator) -> np.ndarray:
    """The lower Cholesky factor of a draw, by Bartlett's decomposition."""
    size = len(scatter)
    bartlett = np.zeros((size, size))
    for k in range(size):
        bartlett[k, k] = math.sqrt(2 * rng.standard_gamma((dof - size + 1 + k) / 2))
        for j in range(k):
            bartlett[k, j] = rng.standard_normal()
    return product(cholesky(scatter), lower_inverse(bartlett))
