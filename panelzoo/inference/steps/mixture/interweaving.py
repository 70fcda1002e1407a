"""Hamiltonian Monte Carlo on the components' means and standard deviations, and on all other parameters.

The households' standardised deviations stay as they are, so their values follow, and linearly.
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.integrator import Path, compiled, new_path
from panelzoo.inference.steps.mixture.state import Level, Mixture, refresh, residuals, restore, saved
from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    lower_inverse,
    precision_of,
    product,
)
from panelzoo.inference.tape.native import Native
from panelzoo.likelihoods.kernels.jit import routine

_LEAPS = 3
_FEWEST = 8  # a component with fewer households is near its prior, where the conjugate draws mix well
_SHARED, MEAN, SD = -1, 0, 1


class Weave(NamedTuple):
    """A position y has the parameters `start` + R'y."""

    entries: list
    start: np.ndarray  # (1, parameter)
    root: np.ndarray  # R
    values: np.ndarray  # the level's, at the start
    moves: np.ndarray
    inverse: np.ndarray


@routine
def _entries(level: Level, mixture: Mixture) -> list[tuple[int, int, int]]:
    """(component, MEAN or SD, term) for each parameter. A component's are adjacent, the means first."""
    sizes = np.zeros(len(mixture.roots))
    for c in mixture.label:
        sizes[c] += 1
    entries = [(_SHARED, MEAN, k) for k in range(level.moving, len(level.values))]
    for c in range(len(sizes)):
        for a in range(2 * level.moving if sizes[c] >= _FEWEST else 0):
            entries.append((c, MEAN if a < level.moving else SD, a % level.moving))
    return entries


@routine
def _standardised(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The components' standard deviations, and the inverses of their correlation matrices."""
    sd, inverse = np.zeros(mixture.roots.shape[:2]), np.empty(mixture.roots.shape)
    for c in range(len(sd)):
        precision = precision_of(mixture.roots[c])
        for k in range(sd.shape[1]):
            for j in range(k + 1):
                sd[c, k] += mixture.roots[c, k, j] ** 2
            sd[c, k] = math.sqrt(sd[c, k])
            for j in range(k + 1):
                inverse[c, k, j] = inverse[c, j, k] = precision[k, j] * sd[c, k] * sd[c, j]
    return sd, inverse


@routine
def _moves(level: Level, mixture: Mixture, entries: list, sd: np.ndarray) -> np.ndarray:
    """(parameter, unit): how the values follow. The effects of first purchases scale with the sd."""
    rest, features = residuals(level, mixture, mixture.label), mixture.features
    moves = np.zeros((len(entries), len(mixture.label)))
    for p, (c, kind, k) in enumerate(entries):
        for n in range(moves.shape[1]):
            if c == _SHARED:
                moves[p, n] = 1.0
            elif mixture.label[n] == c and kind == MEAN:
                moves[p, n] = features[0, n]
            elif mixture.label[n] == c:
                for f in range(1, len(features)):
                    rest[k, n] += mixture.effects[c, k, f] * features[f, n]
                moves[p, n] = rest[k, n] / sd[c, k]
    return moves


@routine
def _inverse_mass_root(
    level: Level, mixture: Mixture, entries: list, moves: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """R with R' R the inverse mass. It depends on none of the parameters."""
    mass = np.zeros((len(entries), len(entries)))
    for p, (c, kind, k) in enumerate(entries):
        for q in range(p + 1):
            if entries[q][0] in (c, _SHARED):
                total, curvature = 0.0, level.curvature[k, entries[q][2]]
                for n in range(len(curvature)):
                    total += moves[p, n] * curvature[n] * moves[q, n]
                mass[p, q] = total
        if c != _SHARED:  # at the variance that the prior favours
            precision = mixture.dof / (mixture.scale * mixture.spread[k] ** 2)
            mass[p, p] += precision * (1.0 if kind == MEAN else 2 * mixture.dof / inverse[c, k, k])
    return lower_inverse(cholesky(mass))


@routine
def weave_of(level: Level, mixture: Mixture) -> Weave:
    (sd, inverse), entries = _standardised(mixture), _entries(level, mixture)
    moves, start = _moves(level, mixture, entries, sd), np.empty((1, len(entries)))
    for p, (c, kind, k) in enumerate(entries):
        start[0, p] = (
            level.values[k, 0] if c == _SHARED else sd[c, k] if kind == SD else mixture.effects[c, k, 0]
        )
    root = _inverse_mass_root(level, mixture, entries, moves, inverse)
    return Weave(entries, start, root, level.values.copy(), moves, inverse)


@routine
def _parameters(weave: Weave, path: Path) -> np.ndarray:
    return add_product(weave.start.copy(), 1.0, path.position.reshape((1, len(weave.root))), weave.root)[0]


@routine
def _fill(level: Level, mixture: Mixture, weave: Weave, path: Path) -> None:
    """NaN at a negative sd."""
    position, inverse, size = _parameters(weave, path), weave.inverse, level.moving
    logp, slope = level.logp.sum(), np.zeros(path.force.shape)
    for p, (c, kind, k) in enumerate(weave.entries):
        total, own = 0.0, position[p]
        for n in range(len(level.logp)):
            total += weave.moves[p, n] * level.gradient[k, n]
        slope[p, 0] += total
        if kind == SD:
            # The inverse Wishart's power is dof + 1, and the mean's normal prior adds one.
            trace, power = mixture.scale * (mixture.spread[k] / own) ** 2 * inverse[c, k, k], mixture.dof + 2
            logp += -power * math.log(own) - 0.5 * trace
            slope[p, 0] += (trace - power) / own
        elif c != _SHARED:
            pull, sd = 0.0, position[p + size]
            for j in range(size):
                pull += inverse[c, k, j] * position[p - k + j] / position[p - k + j + size]
            logp -= 0.5 * pull * own / sd
            slope[p, 0] -= pull / sd
            slope[p + size, 0] += pull * own / sd**2
    path.logp[0] = logp
    assign(path.force, product(weave.root, slope))


@routine
def move_to(given: tuple, path: Path) -> None:
    likelihood, level, mixture, weave = given
    position = _parameters(weave, path)
    assign(level.values, weave.values)
    for p, (_, _, k) in enumerate(weave.entries):
        change = position[p] - weave.start[0, p]
        for n in range(len(level.logp)):
            level.values[k, n] += change * weave.moves[p, n]
    refresh(likelihood, level)
    _fill(level, mixture, weave, path)


_follow = compiled(move_to)


@routine
def interweave(
    likelihood: Native, level: Level, mixture: Mixture, step: float, rng: np.random.Generator
) -> float:
    """Returns the energy lost: NaN if it crossed a spread of zero."""
    if level.reads_others:  # after the households' own moves, the others' gradient is stale
        refresh(likelihood, level)
    weave, old = weave_of(level, mixture), saved(level)
    path, step = new_path(len(weave.entries), 1), step * (0.6 + 0.7 * rng.random())
    _fill(level, mixture, weave, path)
    gain = _follow((likelihood, level, mixture, weave), path, np.intp(_LEAPS), step, rng)[0]
    if not gain > -rng.standard_exponential():
        for n in range(len(level.logp)):
            restore(level, old, n)
        return gain
    position = _parameters(weave, path)
    for p, (c, kind, k) in enumerate(weave.entries):
        if kind == SD:
            for j in range(k + 1):
                mixture.roots[c, k, j] *= position[p] / weave.start[0, p]
            for f in range(1, len(mixture.features)):
                mixture.effects[c, k, f] *= position[p] / weave.start[0, p]
        elif c != _SHARED:
            mixture.effects[c, k, 0] = position[p]
    return gain
