"""Other ways to hold the households still while the population moves.

A move of the population is short if it shifts a coefficient that the decisions pin down, or keeps one that they
leave free. Which those are depends on the data, so the steps take turns.
"""

from typing import Any

import numpy as np

from panelzoo.inference.steps.rules.kernels import Decisions, Population, given_coefficients, given_deviations
from panelzoo.inference.steps.small_matrices import cholesky, cross, lower_inverse, product, transposed
from panelzoo.likelihoods.kernels.jit import kernel, routine


@routine
def _mapped(population: Population, mapping: np.ndarray) -> tuple[Population, np.ndarray]:
    mean, root, slopes = population
    loadings = product(mapping, root)
    mapped_root = cholesky(cross(loadings, loadings))
    mapped_mean = product(mapping, mean.reshape((len(mean), 1))).ravel()
    return Population(mapped_mean, mapped_root, slopes), product(lower_inverse(mapped_root), loadings)


@kernel
def mapped(population: Population, mapping: np.ndarray) -> tuple[Population, np.ndarray]:
    """The population of mapping @ coefficients, and the orthonormal rows that take deviations to its own."""
    return _mapped(population, mapping)


@routine
def _pulled_back(
    mapping: np.ndarray, root: np.ndarray, rotation: np.ndarray, d_mean: np.ndarray, d_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From slopes in a mapped population's mean and root to those in the original's."""
    inner = product(transposed(root), d_root)
    for i in range(len(inner)):
        for k in range(i):
            inner[k, i] = inner[i, k]
    back = transposed(mapping)
    d_loadings = product(transposed(lower_inverse(root)), product(inner, rotation))
    return product(back, d_mean.reshape((len(d_mean), 1))).ravel(), product(back, d_loadings)


@kernel
def given_mapped_deviations(
    data: Decisions, population: Population, mapping: np.ndarray, raw: np.ndarray
) -> tuple[Any, ...]:
    """`given_deviations`, where `data` and `raw` are for the mapped coefficients."""
    own, rotation = _mapped(population, mapping)
    logp, d_mean, d_root, d_slopes = given_deviations(data, own, raw)
    d_mean, d_root = _pulled_back(mapping, own.root, rotation, d_mean, d_root)
    return logp, d_mean, d_root, d_slopes


@kernel
def given_mapped_coefficients(
    population: Population, mapping: np.ndarray, average: np.ndarray, scatter: np.ndarray, count: int
) -> tuple[Any, ...]:
    """`given_coefficients`, where the average and scatter are those of the mapped coefficients."""
    own, rotation = _mapped(population, mapping)
    logp, d_mean, d_root, d_slopes = given_coefficients(own, average, scatter, count)
    d_mean, d_root = _pulled_back(mapping, own.root, rotation, d_mean, d_root)
    return logp, d_mean, d_root, d_slopes
