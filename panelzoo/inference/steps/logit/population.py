"""Updates of a level's mean and covariance, given its units' values."""

import math

import numpy as np

from panelzoo.inference.steps.logit.by_unit import summed_products
from panelzoo.inference.steps.logit.levels import Level, deviations_of, precision_of, root_of
from panelzoo.inference.steps.logit.starts import effect_prior, effects_of
from panelzoo.inference.steps.small_matrices import (
    add_product,
    draw_normal,
    inverse_wishart_root,
    product,
    transposed,
)
from panelzoo.likelihoods.kernels.jit import is_finite, routine


@routine
def draw_mean(level: Level, rng: np.random.Generator) -> None:
    """The conjugate normal draw, as a step from the present mean."""
    between, gram = precision_of(level), summed_products(level.traits, level.traits)
    slope = product(between, summed_products(deviations_of(level), level.traits))
    mean, prior = level.mean, level.mean_precision
    effect_prior(level, slope)
    free = [
        (k, w)
        for k in range(level.moving)
        for w in range(mean.shape[1])
        if prior[k, w] < math.inf or (w >= level.plain and k < level.built_in)
    ]
    precision, pull = np.empty((len(free), len(free))), np.empty((len(free), 1))
    for a, (k, w) in enumerate(free):
        own = prior[k, w] if w < level.plain else 0.0
        pull[a, 0] = slope[k, w] - own * (mean[k, w] - level.mean_centre[k, w])
        for b, (j, v) in enumerate(free):
            precision[a, b] = between[k, j] * (gram[w, v] + (w == v >= level.plain))
        precision[a, a] += own
    step = draw_normal(precision, pull, rng)
    for a, (k, w) in enumerate(free):
        mean[k, w] += step[a, 0]


@routine
def _row_sd(root: np.ndarray, k: int) -> float:
    square = 0.0
    for j in range(k + 1):
        square += root[k, j] ** 2
    return math.sqrt(square)


@routine
def _log_weight(level: Level, root: np.ndarray, offset: int, first: int, size: int) -> float:
    """The LKJ and half-Cauchy prior of a block over |Sigma|^-(size + 1)/2, which the proposal has in its place."""
    weight = 0.0
    for k in range(size):
        sd = _row_sd(root, offset + k)
        weight += (2 * level.lkj_shape + size - 1) * math.log(root[offset + k, offset + k] / sd)
        weight += math.log(sd) - math.log1p((sd / level.sd_scale[first + k]) ** 2)
    return weight


@routine
def draw_covariance(level: Level, rng: np.random.Generator) -> None:
    """An inverse Wishart draw for each independent block: exact under that prior, a proposal under LKJ."""
    deviations, effects, old = deviations_of(level), effects_of(level), root_of(level)
    first = 0
    while first < level.moving:
        size = max(level.joint - first, 1)
        block, more = deviations[first : first + size], effects[first : first + size]
        scatter = add_product(summed_products(block, block), 1.0, more, transposed(more))
        dof = len(level.owner) + effects.shape[1] * (first < level.built_in) + level.wishart_dof
        for k in range(size):
            scatter[k, k] += level.wishart_scale
        if dof >= size:
            root = inverse_wishart_root(scatter, dof, rng)
            gain = _log_weight(level, root, np.intp(0), first, size) - _log_weight(
                level, old, first, first, size
            )
            if level.wishart_dof > 0 or rng.random() < math.exp(min(gain, 1.0)) * is_finite(gain):
                for k in range(size):
                    level.sd[first + k] = _row_sd(root, k)
                    for j in range(k):
                        level.slants[first + k, first + j] = root[k, j] / root[k, k]
        first += size
