"""The state of a hierarchical logit, and the densities that its updates share.

A shopper's coefficients are the sum of one column from each level: the household's and perhaps a
member's. At a level, values = mean @ traits + L @ standard, where L = diag(sd) @ C is the Cholesky factor
of the covariance and row k of C is (slants[k, :k], 1) scaled to length one.
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.logit.by_unit import combine
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.links import linked_likelihood
from panelzoo.inference.steps.small_matrices import cross, lower_inverse, product, transposed
from panelzoo.likelihoods.kernels.jit import routine

MEAN, SD, SLANT = range(3)


class GraphPrior(NamedTuple):
    """The graph's own prior for some means and standard deviations. Theirs in the levels then only propose."""

    address: int  # of a C function from `inputs` to `outputs`
    entries: np.ndarray  # (parameter, 4): level, MEAN or SD, row, column
    inputs: np.ndarray  # those parameters, and then whatever else the prior depends on
    outputs: np.ndarray  # the log prior, and its gradient in those parameters


class Level(NamedTuple):
    # Structure
    terms: np.ndarray  # which of a shopper's coefficients each row adds to
    of_shopper: np.ndarray  # each shopper's unit at this level, or -1
    owner: np.ndarray  # each unit's unit at the first level
    traits: np.ndarray  # (trait, unit), starting with ones
    plain: int  # the traits after this many describe first purchases
    joint: int  # the first `joint` terms are correlated, the rest independent
    built_in: int  # first purchases move this many terms; an edit may have added effects after them
    moving: (
        int  # the terms after this many are the same for all units. Their sd stays at 1, and is no variable.
    )
    # Priors
    mean_centre: np.ndarray  # (term, trait)
    mean_precision: np.ndarray  # (term, trait); infinite where the mean is fixed or not plain
    sd_scale: np.ndarray  # half-Cauchy scales
    lkj_shape: float
    wishart_dof: float  # above zero, the covariance is inverse Wishart instead
    wishart_scale: float
    # State
    mean: np.ndarray  # (term, trait)
    sd: np.ndarray
    slants: np.ndarray  # (term, term)
    values: np.ndarray  # (term, unit)
    gradient: np.ndarray  # of the log likelihood in `values`
    curvature: np.ndarray  # (term, term, unit): minus its Hessian, averaged over the warm-up
    feature_mean: np.ndarray  # the population's standardised mean of the traits that are not plain
    graph_prior: GraphPrior  # the same in both levels


Levels = tuple[Level, Level]  # the second may have no units


@routine
def refresh(trips: Trips, levels: Levels) -> np.ndarray:
    """Update every level's `gradient`; return the log likelihood by unit of the first level."""
    coefficients = np.zeros(trips.chosen.shape)
    for level in levels:
        of_shopper, values = level.of_shopper, level.values
        for k in range(len(level.terms)):
            term = level.terms[k]
            for shopper in range(len(of_shopper)):
                if of_shopper[shopper] >= 0:
                    coefficients[term, shopper] += values[k, np.uintp(of_shopper[shopper])]
    by_shopper, slope = linked_likelihood(trips, coefficients)
    for level in levels:
        of_shopper, gradient = level.of_shopper, level.gradient
        for k in range(len(level.terms)):
            term = level.terms[k]
            for unit in range(gradient.shape[1]):
                gradient[k, unit] = 0.0
            for shopper in range(len(of_shopper)):
                if of_shopper[shopper] >= 0:
                    gradient[k, np.uintp(of_shopper[shopper])] += slope[term, shopper]
    of_shopper = levels[0].of_shopper
    logp = np.zeros(len(levels[0].owner))
    for shopper in range(len(of_shopper)):
        logp[of_shopper[shopper]] += by_shopper[shopper]
    return logp


@routine
def _row_length(slants: np.ndarray, k: int) -> float:
    square = 1.0
    for j in range(k):
        square += slants[k, j] ** 2
    return math.sqrt(square)


@routine
def root_of(level: Level) -> np.ndarray:
    """L."""
    root = np.zeros(level.slants.shape)
    for k in range(len(level.sd)):
        root[k, k] = level.sd[k] / _row_length(level.slants, k)
        for j in range(k):
            root[k, j] = root[k, k] * level.slants[k, j]
    return root


@routine
def precision_of(level: Level) -> np.ndarray:
    inverse = transposed(lower_inverse(root_of(level)))
    return cross(inverse, inverse)


@routine
def deviations_of(level: Level) -> np.ndarray:
    deviations = np.empty(level.values.shape)
    combine(deviations, level.values, -1.0, level.mean, level.traits)
    return deviations


@routine
def population_prior(
    level: Level, root_slope: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log prior of (mean, sd, slants) and its three gradients, with `root_slope`, a gradient in L, added."""
    size, mean, sd, slants = len(level.sd), level.mean, level.sd, level.slants
    logp, mean_slope, sd_slope, slant_slope = (
        0.0,
        np.zeros(mean.shape),
        np.zeros(size),
        np.zeros((size, size)),
    )
    root, wishart = root_of(level), level.wishart_dof > 0
    if wishart:
        inverse = lower_inverse(root)
        precision_root = product(transposed(inverse), cross(inverse, inverse))
        for k in range(level.moving):
            for j in range(k + 1):
                logp -= 0.5 * level.wishart_scale * inverse[k, j] ** 2
                root_slope[k, j] += level.wishart_scale * precision_root[k, j]
    power = -level.wishart_dof if wishart else level.joint + 2 * level.lkj_shape - 1
    for k in range(size):
        for w in range(mean.shape[1]):
            if level.mean_precision[k, w] < math.inf:
                mean_slope[k, w] = -level.mean_precision[k, w] * (mean[k, w] - level.mean_centre[k, w])
                logp += 0.5 * mean_slope[k, w] * (mean[k, w] - level.mean_centre[k, w])
        if k >= level.moving:
            continue
        if wishart:
            logp -= (level.wishart_dof + 1) * math.log(sd[k])
            sd_slope[k] = -(level.wishart_dof + 1) / sd[k]
        else:
            logp -= math.log1p((sd[k] / level.sd_scale[k]) ** 2)
            sd_slope[k] = -2 * sd[k] / (level.sd_scale[k] ** 2 + sd[k] ** 2)
        length, along = _row_length(slants, k), 0.0
        for j in range(k + 1):
            along += root_slope[k, j] * root[k, j]
        sd_slope[k] += along / sd[k]
        logp -= power * math.log(length)
        for j in range(k):
            slant_slope[k, j] = root_slope[k, j] * root[k, k] - (along + power) * slants[k, j] / length**2
    return logp, mean_slope, sd_slope, slant_slope
