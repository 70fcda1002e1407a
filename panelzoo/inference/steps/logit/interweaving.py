"""Updates of the population with the units' standardised deviations held fixed.

Given the units' values, a small variance can hardly move. Given their standardised deviations it moves
freely, and takes the values with it. Alternating the two is interweaving (Yu and Meng, 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.hamiltonian import DIVERGENT
from panelzoo.inference.steps.logit.by_unit import applied, combine, summed_products
from panelzoo.inference.steps.logit.levels import (
    MEAN,
    SD,
    SLANT,
    Level,
    Levels,
    deviations_of,
    population_prior,
    precision_of,
    refresh,
    root_of,
)
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.priors import prior_correction
from panelzoo.inference.steps.logit.starts import effect_prior
from panelzoo.inference.steps.small_matrices import (
    assign,
    cholesky,
    cross,
    lower_inverse,
    normals,
    transposed,
)
from panelzoo.likelihoods.kernels.jit import is_finite, routine

_MOST_BOUNCES = 50
Pair = tuple[np.ndarray, np.ndarray]  # by level


class Block(NamedTuple):
    """Population parameters that move together."""

    entries: np.ndarray  # (parameter, 4): level, MEAN or SD or SLANT, row, column
    curvature: np.ndarray  # of the log likelihood; for slants, per unit of their rows' sd
    prior_curvature: np.ndarray  # (parameter,)
    leaps: int
    of_starts: bool  # holds the effects of first purchases, which are detached for the other blocks


@routine
def gather(block: Block, first: tuple, second: tuple) -> np.ndarray:
    """The block's entries as a column, from each level's (mean, sd, slants)."""
    column = np.empty((len(block.entries), 1))
    for p in range(len(column)):
        level, kind, k, j = block.entries[p]
        mean, sd, slants = second if level else first
        column[p, 0] = mean[k, j] if kind == MEAN else sd[k] if kind == SD else slants[k, j]
    return column


@routine
def scatter(block: Block, position: np.ndarray, levels: Levels) -> None:
    for p in range(len(position)):
        index, kind, k, j = block.entries[p]
        level = levels[index]
        if kind == MEAN:
            level.mean[k, j] = position[p, 0]
        elif kind == SD:
            level.sd[k] = position[p, 0]
        else:
            level.slants[k, j] = position[p, 0]


@routine
def _through_units(level: Level, factors: np.ndarray, needed: bool) -> np.ndarray:
    """The log likelihood's gradient in the matrix that multiplies `factors`."""
    return summed_products(level.gradient, factors) if needed else np.zeros((len(level.sd), len(factors)))


@routine
def with_prior(
    block: Block, levels: Levels, root_slopes: Pair, mean_slopes: Pair
) -> tuple[float, np.ndarray]:
    """As `conditional`, given the log likelihood's slopes in each level's L and in the first columns of its mean."""
    first, second = population_prior(levels[0], root_slopes[0]), population_prior(levels[1], root_slopes[1])
    logp, (_, entries, _, outputs) = first[0] + second[0] + prior_correction(levels), levels[0].graph_prior
    for p in range(len(entries)):
        index, kind, k, j = entries[p]
        slopes = second if index else first
        if kind == MEAN:
            slopes[1][k, j] += outputs[1 + p]
        else:
            slopes[2][k] += outputs[1 + p]
    for i in range(2):
        mean_slope, through_units = (first[1], second[1])[i], mean_slopes[i]
        if block.of_starts:
            logp += effect_prior(levels[i], mean_slope)
        for k in range(through_units.shape[0]):
            for w in range(through_units.shape[1]):
                mean_slope[k, w] += through_units[k, w]
    return logp, gather(block, first[1:], second[1:])


@routine
def conditional(block: Block, levels: Levels, standard: Pair) -> tuple[float, np.ndarray]:
    """The population's log prior, and the gradient of it plus the log likelihood in the block."""
    (first, second), has_means = levels, False
    for p in range(len(block.entries)):
        has_means |= block.entries[p, 1] == MEAN
    root_slopes = (
        _through_units(first, standard[0], not block.of_starts),
        _through_units(second, standard[1], not block.of_starts),
    )
    mean_slopes = (
        _through_units(
            first, first.traits[: len(first.traits) if block.of_starts else first.plain], has_means
        ),
        _through_units(
            second, second.traits[: len(second.traits) if block.of_starts else second.plain], has_means
        ),
    )
    return with_prior(block, levels, root_slopes, mean_slopes)


@routine
def _inverse_mass_root(block: Block, levels: Levels) -> np.ndarray:
    """R with R' R the inverse mass. It depends on nothing in the block."""
    size = len(block.entries)
    scale, mass = np.empty(size), np.empty((size, size))
    for p in range(size):
        scale[p] = (
            levels[block.entries[p, 0]].sd[block.entries[p, 2]] if block.entries[p, 1] == SLANT else 1.0
        )
        for q in range(p + 1):
            mass[p, q] = block.curvature[p, q] * scale[p] * scale[q]
        mass[p, p] += block.prior_curvature[p]
    if block.of_starts:
        precisions, entries = (precision_of(levels[0]), precision_of(levels[1])), block.entries
        for p in range(size):
            for q in range(p + 1):
                if entries[p, 0] == entries[q, 0] and entries[p, 3] == entries[q, 3]:
                    mass[p, q] += precisions[entries[p, 0]][entries[p, 2], entries[q, 2]]
    return lower_inverse(cholesky(mass))


@routine
def drift(block: Block, position: np.ndarray, momentum: np.ndarray, spread: np.ndarray, time: float) -> bool:
    """Move in a straight line, bouncing where a standard deviation reaches zero. False if it is trapped."""
    for _ in range(_MOST_BOUNCES):
        velocity, until, wall = cross(spread, transposed(momentum)), time, -1
        for p in range(len(position)):
            if (
                block.entries[p, 1] == SD
                and position[p, 0] + until * velocity[p, 0] < 0
                and velocity[p, 0] < 0
            ):
                until, wall = -position[p, 0] / velocity[p, 0], p
        for p in range(len(position)):
            position[p, 0] += until * velocity[p, 0]
        if wall < 0:
            return True
        normal = spread[wall : wall + 1]
        reflection = 2 * velocity[wall, 0] / cross(normal, normal)[0, 0]
        for p in range(len(position)):
            momentum[p, 0] -= reflection * spread[wall, p]
        time -= until
    return False


@routine
def _push(momentum: np.ndarray, time: float, root: np.ndarray, slope: np.ndarray) -> None:
    for p in range(len(root)):
        force = 0.0
        for q in range(p + 1):
            force += root[p, q] * slope[q, 0]
        momentum[p, 0] += time * force


@routine
def total_less_kinetic(logp: np.ndarray, momentum: np.ndarray) -> float:
    total = 0.0
    for n in range(len(logp)):
        total += logp[n]
    for p in range(len(momentum)):
        total -= 0.5 * momentum[p, 0] ** 2
    return total


@routine
def interweave(
    trips: Trips, levels: Levels, block: Block, logp: np.ndarray, step_size: float, rng: np.random.Generator
) -> tuple[float, bool]:
    """One Hamiltonian Monte Carlo move of the block. Returns its chance of acceptance, and whether it diverged.

    A path that ends beyond a prior's bound is refused, but loses no tail, and so is no divergence.
    """
    first, second = levels
    standard = (
        applied(lower_inverse(root_of(first)), deviations_of(first)),
        applied(lower_inverse(root_of(second)), deviations_of(second)),
    )
    old_values = first.values.copy(), second.values.copy()
    old_gradients = first.gradient.copy(), second.gradient.copy()
    start = gather(block, (first.mean, first.sd, first.slants), (second.mean, second.sd, second.slants))
    root = _inverse_mass_root(block, levels)
    spread, step = transposed(root), step_size * (0.6 + 0.7 * rng.random())

    position, momentum, proposed, free = start.copy(), normals(len(start), 1, rng), logp, True
    prior, slope = conditional(block, levels, standard)
    before = prior + total_less_kinetic(logp, momentum)
    for _ in range(block.leaps):
        _push(momentum, 0.5 * step, root, slope)
        free &= drift(block, position, momentum, spread, step)
        scatter(block, position, levels)
        for i in range(2):
            values = levels[i].values
            combine(values, values[:0], 1.0, levels[i].mean, levels[i].traits)
            combine(values, values, 1.0, root_of(levels[i]), standard[i])
        proposed = refresh(trips, levels)
        prior, slope = conditional(block, levels, standard)
        _push(momentum, 0.5 * step, root, slope)

    change = prior + total_less_kinetic(proposed, momentum) - before
    chance = math.exp(min(change, 0.0)) if free and is_finite(change) else 0.0
    if rng.random() < chance:
        for n in range(len(logp)):
            logp[n] = proposed[n]
    else:
        scatter(block, start, levels)
        for i in range(2):
            assign(levels[i].values, old_values[i])
            assign(levels[i].gradient, old_gradients[i])
    return chance, is_finite(change) and change < -DIVERGENT
