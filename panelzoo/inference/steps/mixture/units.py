"""Updates of the households' values and labels, given the components.

Both work in coordinates in which a household's values are about standard normal given its label.
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.integrator import Path, compiled, new_path
from panelzoo.inference.steps.mixture.state import (
    Level,
    Mixture,
    log_weights,
    refresh,
    residuals,
    restore,
    saved,
)
from panelzoo.inference.steps.small_matrices import (
    assign,
    log_determinant,
    precision_of,
    stacked_cholesky,
    stacked_solve,
)
from panelzoo.inference.tape.native import Native
from panelzoo.likelihoods.kernels.jit import kernel, routine

_LEAPS = 3


class _Frame(NamedTuple):
    """The households under some labels. A position y has the values `start` + `steps` R'^-1 y."""

    start: np.ndarray  # (term, unit)
    rest: np.ndarray  # `start` less its prior mean
    precision: np.ndarray  # (term, term, unit), of the prior
    root: np.ndarray  # R, of that plus the curvature
    constant: np.ndarray  # (unit): the log of the share over the two roots' determinants
    steps: np.ndarray  # (unit)


@routine
def _draw_labels(level: Level, mixture: Mixture, rng: np.random.Generator) -> None:
    weights = log_weights(level, mixture)
    for n in range(weights.shape[1]):
        best = -math.inf
        for c in range(len(weights)):
            noisy = weights[c, n] - math.log(rng.standard_exponential())
            if noisy > best:
                best, mixture.label[n] = noisy, c


@kernel
def frame_of(level: Level, mixture: Mixture, label: np.ndarray, steps: np.ndarray) -> _Frame:
    size, count = level.moving, len(label)
    own, sizes = np.empty((len(mixture.roots), size, size)), np.empty(len(mixture.roots))
    for c in range(len(own)):
        assign(own[c], precision_of(mixture.roots[c]))
        sizes[c] = log_determinant(mixture.roots[c])
    precision, mass = np.empty((size, size, count)), np.empty((size, size, count))
    for k in range(size):
        for j in range(size):
            for n in range(count):
                precision[k, j, n] = own[np.uintp(label[n]), k, j]
                mass[k, j, n] = precision[k, j, n] + level.curvature[k, j, n]
    root, constant = stacked_cholesky(mass), np.empty(count)
    for n in range(count):
        factor = mixture.shares[mixture.group[n], label[n]]
        for k in range(size):
            factor *= root[k, k, n]  # which holds the reciprocal
        constant[n] = math.log(factor) - sizes[label[n]]
    return _Frame(
        level.values[:size].copy(), residuals(level, mixture, label), precision, root, constant, steps
    )


@routine
def _pull(level: Level, frame: _Frame, logp: np.ndarray) -> np.ndarray:
    """The prior's precision times the residuals of the present values. Fills `logp` with their log density."""
    rest, pull = frame.rest.copy(), np.zeros(frame.rest.shape)
    for k in range(len(rest)):
        for n in range(len(logp)):
            rest[k, n] += level.values[k, n] - frame.start[k, n]
    for n in range(len(logp)):
        logp[n] = level.logp[n] + frame.constant[n]
    for k in range(len(rest)):
        for j in range(len(rest)):
            for n in range(len(logp)):
                pull[k, n] += frame.precision[k, j, n] * rest[j, n]
        for n in range(len(logp)):
            logp[n] -= 0.5 * pull[k, n] * rest[k, n]
    return pull


@routine
def _fill(level: Level, frame: _Frame, path: Path) -> None:
    slope = _pull(level, frame, path.logp)
    for k in range(len(slope)):
        for n in range(len(path.logp)):
            slope[k, n] = frame.steps[n] * (level.gradient[k, n] - slope[k, n])
    assign(path.force, stacked_solve(frame.root, slope, np.bool_(False)))


@routine
def _move_to(given: tuple, path: Path) -> None:
    likelihood, level, frame = given
    change = stacked_solve(frame.root, path.position, np.bool_(True))
    for k in range(len(change)):
        for n in range(len(path.logp)):
            level.values[k, n] = frame.start[k, n] + frame.steps[n] * change[k, n]
    refresh(likelihood, level)
    _fill(level, frame, path)


_follow = compiled(_move_to)


@routine
def _standardised(level: Level, mixture: Mixture, frame: _Frame, logp: np.ndarray) -> np.ndarray:
    """R'(values - their mean), by the normal approximation to their conditional. Also fills `logp`."""
    slope = _pull(level, frame, logp)
    for k in range(len(slope)):
        for n in range(len(logp)):
            slope[k, n] -= mixture.anchor[k, n]
        for j in range(len(slope)):
            for n in range(len(logp)):
                slope[k, n] += level.curvature[k, j, n] * level.values[j, n]
    return stacked_solve(frame.root, slope, np.bool_(False))


@routine
def update_units(
    likelihood: Native, level: Level, mixture: Mixture, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Labels given values, a path of the values, and a jump to another label. Returns the energies lost on the path.

    Given its values a household seldom changes its label, since its old component has shaped them. So the jump
    proposes values that lie as they did relative to their conditional.
    """
    _draw_labels(level, mixture, rng)
    count, label, steps = len(mixture.roots), mixture.label.copy(), np.empty(len(level.logp))
    for n in range(len(label)):
        steps[n] = sizes[n] * (0.6 + 0.7 * rng.random())
        label[n] = (label[n] + 1 + int(rng.random() * (count - 1))) % count
    frame = frame_of(level, mixture, mixture.label, steps)
    path = new_path(level.moving, len(label))
    old = saved(level)
    _fill(level, frame, path)
    gain = _follow((likelihood, level, frame), path, np.intp(_LEAPS), 1.0, rng)
    for n in range(len(label)):
        if not gain[n] > -rng.standard_exponential():
            restore(level, old, n)

    other = frame_of(level, mixture, label, np.ones(len(label)))
    before = np.empty(len(label))
    old = saved(level)
    here = _standardised(level, mixture, frame, before)
    there = _standardised(level, mixture, other, path.logp)
    for k in range(len(here)):
        for n in range(len(label)):
            path.position[k, n] = here[k, n] - there[k, n]
    _move_to((likelihood, level, other), path)
    for n in range(len(label)):
        if path.logp[n] - before[n] > -rng.standard_exponential():
            mixture.label[n] = label[n]
        else:
            restore(level, old, n)
    return gain
