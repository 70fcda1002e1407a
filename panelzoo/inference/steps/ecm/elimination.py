"""Gaussian elimination of one market's normal equations, a vector register at a time.

A system is [precision | loadings | pull], padded to whole registers. Given x, its coefficients are normal with
that precision, and their mean solves precision @ mean = loadings @ x + pull.
"""

import math

import numpy as np

from panelzoo.likelihoods.kernels.jit import helper, routine
from panelzoo.likelihoods.kernels.lanes import LANES, load, store


@routine
def padded_zeros(rows: int, columns: int) -> np.ndarray:
    """With room to read a register from any of the columns."""
    return np.zeros((rows, columns + LANES))


@helper
def eliminate(system: np.ndarray) -> None:
    """With precision = U'U, multiply by the inverse of U'. Entries left of the diagonal are then meaningless."""
    count, width = system.shape
    for i in range(count):
        pivot = system[i, i]
        for k in range(i):
            pivot -= system[k, i] ** 2
        scale = 1.0 / math.sqrt(pivot)
        for at in range(i, width - LANES, LANES):
            rest = load(system, i * width + at)
            for k in range(i):
                rest -= system[k, i] * load(system, k * width + at)
            store(system, i * width + at, rest * scale)


@helper
def add_remainder(products: np.ndarray, system: np.ndarray) -> None:
    """Add loadings' precision^-1 [loadings | pull], from an eliminated system."""
    count, width = system.shape
    for a in range(len(products)):
        for at in range(0, len(products) + 1, LANES):
            total = load(products, a * products.shape[1] + at)
            for k in range(count):
                total += system[k, count + a] * load(system, k * width + count + at)
            store(products, a * products.shape[1] + at, total)


@routine
def draw_given(system: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The coefficients, from an eliminated system."""
    count = len(system)
    drawn = np.empty(count)
    for i in range(count - 1, -1, -1):
        rest = system[i, count + len(x)] + rng.standard_normal()
        for a in range(len(x)):
            rest += system[i, np.uintp(count + a)] * x[a]
        for k in range(np.uintp(i + 1), np.uintp(count)):
            rest -= system[i, k] * drawn[k]
        drawn[i] = rest / system[i, i]
    return drawn
