"""Hamiltonian Monte Carlo on the components' means and standard deviations, and on all other parameters.

The households' standardised deviations stay as they are, so their values follow, and linearly.
"""

import math

import numpy as np

from panelzoo.inference.steps.mixture.state import Level, Mixture, precision_at, refresh, residuals
from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    lower_inverse,
    normals,
    product,
    transposed,
)
from panelzoo.inference.tape.native import Native
from panelzoo.likelihoods.kernels.jit import routine

_LEAPS, _FEWEST = (
    3,
    8,
)  # a component with fewer households is near its prior, where the conjugate draws mix well
_SHARED, MEAN, SD = -1, 0, 1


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
        precision = precision_at(mixture, c)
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
def conditional(
    level: Level,
    mixture: Mixture,
    entries: list,
    position: np.ndarray,
    moves: np.ndarray,
    inverse: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The log prior, and the gradient of it plus the log likelihood."""
    logp, slope, size = 0.0, np.zeros(position.shape), level.moving
    for p, (c, kind, k) in enumerate(entries):
        total, own = 0.0, position[p, 0]
        for n in range(moves.shape[1]):
            total += moves[p, n] * level.gradient[k, n]
        slope[p, 0] += total
        if c == _SHARED:
            continue
        if kind == SD:
            # The inverse Wishart's power is dof + 1, and the mean's normal prior adds one.
            trace, power = mixture.scale * (mixture.spread[k] / own) ** 2 * inverse[c, k, k], mixture.dof + 2
            logp += -power * math.log(own) - 0.5 * trace
            slope[p, 0] += (trace - power) / own
        else:
            pull, sd = 0.0, position[p + size, 0]
            for j in range(size):
                pull += inverse[c, k, j] * position[p - k + j, 0] / position[p - k + j + size, 0]
            logp -= 0.5 * pull * own / sd
            slope[p, 0] -= pull / sd
            slope[p + size, 0] += pull * own / sd**2
    return logp, slope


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
    likelihood: Native,
    level: Level,
    mixture: Mixture,
    logp: np.ndarray,
    step_size: float,
    rng: np.random.Generator,
) -> float:
    """Returns the energy lost: NaN if it crossed a spread of zero."""
    sd, inverse = _standardised(mixture)
    if level.reads_others:  # after the households' own moves, the others' gradient is stale
        refresh(likelihood, level)
    entries = _entries(level, mixture)
    moves, position = _moves(level, mixture, entries, sd), np.empty((len(entries), 1))
    for p, (c, kind, k) in enumerate(entries):
        position[p, 0] = (
            level.values[k, 0] if c == _SHARED else sd[c, k] if kind == SD else mixture.effects[c, k, 0]
        )
    root, step = (
        _inverse_mass_root(level, mixture, entries, moves, inverse),
        step_size * (0.6 + 0.7 * rng.random()),
    )
    old, momentum, proposed = (
        (level.values.copy(), level.gradient.copy()),
        normals(len(entries), 1, rng),
        logp,
    )
    prior, slope = conditional(level, mixture, entries, position, moves, inverse)
    before, spread = prior + total_less_kinetic(logp, momentum), transposed(root)
    for _ in range(_LEAPS):
        velocity = product(spread, add_product(momentum, 0.5 * step, root, slope))
        for p, (_, _, k) in enumerate(entries):
            position[p, 0] += step * velocity[p, 0]
            for n in range(moves.shape[1]):
                level.values[k, n] += step * velocity[p, 0] * moves[p, n]
        proposed = refresh(likelihood, level)
        prior, slope = conditional(level, mixture, entries, position, moves, inverse)  # NaN at a negative sd
        add_product(momentum, 0.5 * step, root, slope)

    change = prior + total_less_kinetic(proposed, momentum) - before
    if not change > -rng.standard_exponential():
        assign(level.values, old[0])
        assign(level.gradient, old[1])
        return change
    for n in range(len(logp)):
        logp[n] = proposed[n]
    for p, (c, kind, k) in enumerate(entries):
        if c != _SHARED and kind == MEAN:
            mixture.effects[c, k, 0] = position[p, 0]
        elif kind == SD:
            for j in range(k + 1):
                mixture.roots[c, k, j] *= position[p, 0] / sd[c, k]
            for f in range(1, len(mixture.features)):
                mixture.effects[c, k, f] *= position[p, 0] / sd[c, k]
    return change
