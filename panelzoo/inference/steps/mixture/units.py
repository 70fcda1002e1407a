"""Updates of the households' values and labels, given the components."""

import math

import numpy as np

from panelzoo.inference.steps.mixture.state import (
    Level,
    Mixture,
    log_determinant,
    log_weights,
    precision_at,
    refresh,
    residuals,
)
from panelzoo.inference.steps.small_matrices import assign, normals, stacked_cholesky, stacked_solve
from panelzoo.inference.tape.native import Native
from panelzoo.likelihoods.kernels.jit import kernel, routine

_LEAPS = 3


@routine
def advance(target: np.ndarray, factor: float, step: np.ndarray, direction: np.ndarray) -> None:
    for k in range(len(target)):
        for n in range(len(step)):
            target[k, n] += factor * step[n] * direction[k, n]


@routine
def draw_labels(level: Level, mixture: Mixture, rng: np.random.Generator) -> None:
    weights = log_weights(level, mixture)
    for n in range(weights.shape[1]):
        best = -math.inf
        for c in range(len(weights)):
            noisy = weights[c, n] - math.log(rng.standard_exponential())
            if noisy > best:
                best, mixture.label[n] = noisy, c


@routine
def _precisions(level: Level, mixture: Mixture, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stacks of each unit's prior precision under these labels, and of the root of that plus its curvature."""
    size, count = level.moving, len(label)
    own = np.empty((len(mixture.roots), size, size))
    for c in range(len(own)):
        assign(own[c], precision_at(mixture, c))
    prior, mass = np.empty((size, size, count)), np.empty((size, size, count))
    for k in range(size):
        for j in range(size):
            for n in range(count):
                prior[k, j, n] = own[np.uintp(label[n]), k, j]
                mass[k, j, n] = prior[k, j, n] + level.curvature[k, j, n]
    return prior, stacked_cholesky(mass, np.zeros((size, size)))


@kernel
def log_volume(level: Level, mixture: Mixture) -> float:
    """The room that the households' values have given their labels, by a normal approximation."""
    root, total = _precisions(level, mixture, mixture.label)[1], 0.0
    for k in range(len(root)):
        for n in range(root.shape[2]):
            total += math.log(root[k, k, n])
    return total


@routine
def _times(stack: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros(values.shape)
    for k in range(len(values)):
        for j in range(len(values)):
            for n in range(values.shape[1]):
                result[k, n] += stack[k, j, n] * values[j, n]
    return result


@routine
def _add_half_dots(total: np.ndarray, sign: float, one: np.ndarray, other: np.ndarray) -> None:
    for k in range(len(one)):
        for n in range(len(total)):
            total[n] += 0.5 * sign * one[k, n] * other[k, n]


@routine
def _settle(
    level: Level,
    logp: np.ndarray,
    proposed: np.ndarray,
    gain: np.ndarray,
    old: tuple,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Accept each unit, or put its `old` values and gradient back. Returns the gains, and who was accepted."""
    keep = np.empty(len(logp), np.bool_)
    for n in range(len(logp)):
        gain[n] += proposed[n] - logp[n]
        keep[n] = gain[n] > -rng.standard_exponential()
        if keep[n]:
            logp[n] = proposed[n]
        else:
            for k in range(len(level.values)):
                level.values[k, n], level.gradient[k, n] = old[0][k, n], old[1][k, n]
    return gain, keep


@routine
def move_given_labels(
    likelihood: Native,
    level: Level,
    mixture: Mixture,
    logp: np.ndarray,
    sizes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Hamiltonian Monte Carlo for every household. Returns the energies lost."""
    proposed = logp
    prior, root = _precisions(level, mixture, mixture.label)
    steps, gain, ones = np.empty(len(logp)), np.zeros(len(logp)), np.ones(len(logp))
    for n in range(len(logp)):
        steps[n] = sizes[n] * (0.6 + 0.7 * rng.random())
    rest, momentum = residuals(level, mixture, mixture.label), normals(level.moving, len(logp), rng)
    old = level.values.copy(), level.gradient.copy()
    _add_half_dots(gain, 1.0, momentum, momentum)
    for leap in range(_LEAPS + 1):
        pull, force = _times(prior, rest), level.gradient[: level.moving].copy()
        if leap in (0, _LEAPS):
            _add_half_dots(gain, -1.0 if leap else 1.0, rest, pull)
        advance(force, -1.0, ones, pull)
        advance(
            momentum, 1.0 if 0 < leap < _LEAPS else 0.5, steps, stacked_solve(root, force, np.bool_(False))
        )
        if leap < _LEAPS:
            velocity = stacked_solve(root, momentum, np.bool_(True))
            advance(rest, 1.0, steps, velocity)
            advance(level.values[: level.moving], 1.0, steps, velocity)
            proposed = refresh(likelihood, level)
    _add_half_dots(gain, -1.0, momentum, momentum)
    return _settle(level, logp, proposed, gain, old, rng)[0]


@routine
def _under(level: Level, mixture: Mixture, label: np.ndarray) -> tuple:
    """The residuals and their precisions; the normal approximation to the values' conditional, as its root R and
    R'(values - its mean); and the log of the share over the two determinants."""
    prior, root = _precisions(level, mixture, label)
    rest, values, size = residuals(level, mixture, label), level.values[: level.moving], level.moving
    slope = _times(prior, rest)
    constants, sizes = np.empty(len(label)), np.empty(len(mixture.roots))
    for k in range(size):
        for n in range(len(label)):
            slope[k, n] -= mixture.anchor[k, n]
        for j in range(size):
            for n in range(len(label)):
                slope[k, n] += level.curvature[k, j, n] * values[j, n]
    for c in range(len(sizes)):
        sizes[c] = log_determinant(mixture.roots[c])
    for n in range(len(label)):
        factor = mixture.shares[mixture.group[n], label[n]]
        for k in range(size):
            factor *= root[k, k, n]  # which holds the reciprocal
        constants[n] = math.log(factor) - sizes[label[n]]
    return rest, prior, root, stacked_solve(root, slope, np.bool_(False)), constants


@routine
def jump(
    likelihood: Native, level: Level, mixture: Mixture, logp: np.ndarray, rng: np.random.Generator
) -> None:
    """Propose another label, with values that lie as they did relative to their conditional.

    Given its values a household seldom changes its label, since its old component has shaped them.
    """
    label, count = mixture.label.copy(), len(mixture.roots)
    for n in range(len(label)):
        label[n] = (label[n] + 1 + int(rng.random() * (count - 1))) % count
    rest, prior, _, standard, before = _under(level, mixture, mixture.label)
    new_rest, new_prior, root, new_standard, gain = _under(level, mixture, label)
    old, ones = (level.values.copy(), level.gradient.copy()), np.ones(len(label))
    advance(standard, -1.0, ones, new_standard)
    shift = stacked_solve(root, standard, np.bool_(True))
    advance(level.values[: level.moving], 1.0, ones, shift)
    advance(new_rest, 1.0, ones, shift)
    _add_half_dots(gain, 1.0, rest, _times(prior, rest))
    _add_half_dots(gain, -1.0, new_rest, _times(new_prior, new_rest))
    for n in range(len(label)):
        gain[n] -= before[n]
    keep = _settle(level, logp, refresh(likelihood, level), gain, old, rng)[1]
    for n in range(len(label)):
        if keep[n]:
            mixture.label[n] = label[n]
