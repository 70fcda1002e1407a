"""Linear algebra on contiguous (term, unit) arrays, a vector register of units at a time.

Each array is read once, which matters when a panel does not fit the processor's caches.
"""

import numpy as np

from panelzoo.likelihoods.kernels.jit import helper, routine
from panelzoo.likelihoods.kernels.lanes import LANES, load, load_first, splat, sqrt, store, store_first, total

_UNITS_IN_CACHE = 16 * LANES


@helper
def combine(result: np.ndarray, base: np.ndarray, factor: float, left: np.ndarray, right: np.ndarray) -> None:
    """result = base + factor * left @ right. `base` may be `result`, or have no rows."""
    count = right.shape[1]
    for at in range(0, count, LANES):
        for i in range(len(left)):
            summed = splat(0.0)
            for k in range(len(right)):
                summed += left[i, k] * load_first(right, k * count + at, count - at)
            summed *= factor
            if len(base):
                summed += load_first(base, i * count + at, count - at)
            store_first(result, i * count + at, count - at, summed)


@routine
def applied(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right"""
    result = np.empty((len(left), right.shape[1]))
    combine(result, result[:0], 1.0, left, right)
    return result


@routine
def summed_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T"""
    count, result = left.shape[1], np.zeros((len(left), len(right)))
    for first in range(0, count, _UNITS_IN_CACHE):
        for i in range(len(left)):
            for j in range(len(right)):
                summed = splat(0.0)
                for at in range(first, min(first + _UNITS_IN_CACHE, count), LANES):
                    own = load_first(left, i * count + at, count - at)
                    summed += own * load_first(right, j * count + at, count - at)
                result[i, j] += total(summed)
    return result


@routine
def unit_roots(stack: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """(group, entry, lane): the rows of the lower factors of stack[:, :, n] + shared, with reciprocal diagonals."""
    size, _, count = stack.shape
    roots = np.empty(((count + LANES - 1) // LANES, size * (size + 1) // 2, LANES))
    for group in range(len(roots)):
        at, start = group * LANES, group * roots.shape[1]
        for i in range(size):
            row = start + i * (i + 1) // 2
            for j in range(i + 1):
                other = start + j * (j + 1) // 2
                rest = load_first(stack, (i * size + j) * count + at, count - at) + shared[i, j]
                for k in range(j):
                    rest -= load(roots, (row + k) * LANES) * load(roots, (other + k) * LANES)
                entry = 1.0 / sqrt(rest) if i == j else rest * load(roots, (other + j) * LANES)
                store(roots, (row + j) * LANES, entry)
    return roots


@routine
def add_solution(
    target: np.ndarray,
    factor: float,
    steps: np.ndarray,
    roots: np.ndarray,
    values: np.ndarray,
    transpose: bool,
) -> None:
    """Add factor * steps * root^-1 values, or root^-T values, to as many rows as `target` has."""
    size, count = values.shape
    solution = np.empty((size, LANES))
    for group in range(len(roots)):
        at, start = group * LANES, group * roots.shape[1]
        step = factor * load_first(steps, at, count - at)
        for turn in range(size):
            i = size - 1 - turn if transpose else turn
            rest, row = load_first(values, i * count + at, count - at), start + i * (i + 1) // 2
            for k in range(i + 1 if transpose else 0, size if transpose else i):
                entry = start + k * (k + 1) // 2 + i if transpose else row + k
                rest -= load(roots, entry * LANES) * load(solution, k * LANES)
            rest *= load(roots, (row + i) * LANES)
            store(solution, i * LANES, rest)
            if i < len(target):
                moved = load_first(target, i * count + at, count - at) + step * rest
                store_first(target, i * count + at, count - at, moved)
