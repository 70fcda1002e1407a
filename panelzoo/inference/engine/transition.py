"""One iteration of the engine. It is a single kernel, so that chains on several cores do not wait for each other."""

import math

import numpy as np

from panelzoo.inference.engine.integrator import System, follow
from panelzoo.inference.moves import DIVERGENT, chance_of, log_step_change
from panelzoo.likelihoods.kernels.jit import helper, is_finite, kernel, routine

# Of a path, as angles. A normal forgets its start at 1.6, and what is far from normal needs longer.
_SHORTEST, _LONGEST = 1.2, 3.3
_STRETCH = 1.2  # the population's steps over the units', whose errors add up
_STIFFEST = 1.5  # a household's step on a joint path, over that of its own moves
_OWN_MOVES = 0.35  # per iteration, so that a stiff household keeps up
_SHORT_SHARE = 0.1  # of paths with short steps, which get out of steep places
_RETRY = 4  # a path that diverges is tried again with so many times the leaps
_APPROACH_LEAPS, _MOST_LEAPS = 3, 100
ALONE, JOINT = -2, -1  # after the households' own steps: the population's given u, and on a joint path


@helper
def _total(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@routine
def _between(low: float, high: float, rng: np.random.Generator) -> float:
    return low + (high - low) * rng.random()


@routine
def _momentum(system: System, rng: np.random.Generator) -> np.ndarray:
    momentum = np.empty(len(system.group))
    for i in range(len(momentum)):
        momentum[i] = rng.standard_normal()
    return momentum


@routine
def _move(
    system: System, state: np.ndarray, angles: np.ndarray, leaps: int, retry: bool, rng: np.random.Generator
) -> tuple[np.ndarray, float, bool]:
    """One path, accepted as a whole. Returns the next state, its chance, and whether it diverged.

    The second try is a delayed rejection (Modi, Barnett and Carpenter, 2023): it may end only where the first
    would diverge on the way back too. So it enters a funnel's neck, and only its own divergence counts.
    """
    momentum, threshold = _momentum(system, rng), rng.random()
    end, gains = follow(system, state, momentum.copy(), angles, leaps)
    gain = _total(gains)
    if gain > -DIVERGENT or not retry:
        if chance_of(gain) > threshold:
            state = end
        return state, chance_of(gain), not gain > -DIVERGENT
    smaller = angles.copy()
    for k in range(len(smaller)):
        smaller[k] /= _RETRY
    end, gains = follow(system, state, momentum, smaller, leaps * _RETRY)
    gain = _total(gains)
    if chance_of(gain) > threshold:
        for i in range(len(momentum)):
            momentum[i] = -momentum[i]
        if not _total(follow(system, end, momentum, angles, leaps)[1]) > -DIVERGENT:
            state = end
    return state, 0.0, not gain > -DIVERGENT


@routine
def _move_units(
    system: System,
    state: np.ndarray,
    steps: np.ndarray,
    leaps: int,
    chances: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Each household on its own. That is right only if the others' densities stay, which the second result says."""
    size, groups = len(system.group), len(steps) - 1
    angles, accepted = np.zeros(groups), np.zeros(groups)
    for k in range(groups - 1):
        angles[k] = math.exp(steps[k]) / math.sqrt(leaps) * _between(0.6, 1.2, rng)
    momentum = _momentum(system, rng)
    end, gains = follow(system, state, momentum, angles, leaps)
    for k in range(groups):
        chances[k] = chance_of(gains[k]) if k < groups - 1 else 0.0
        accepted[k], angles[k] = chances[k] > rng.random(), 0.0
        if not accepted[k]:
            end[2 * size + k] = state[2 * size + k]
    for i in range(size):
        momentum[i] = 0.0
        if not accepted[np.uintp(system.group[i])]:
            end[i] = state[i]
    settled, as_expected, all_finite = follow(system, end, momentum, angles, np.intp(1))[0], True, True
    for k in range(2 * size, 2 * size + groups):
        as_expected &= abs(settled[k] - end[k]) <= 1e-7 * (1 + abs(end[k]))
        all_finite &= is_finite(end[k])
    return settled if as_expected else state, as_expected or not all_finite


@kernel
def iterate(
    system: System,
    state: np.ndarray,
    steps: np.ndarray,
    shrunk: float,
    independent: bool,
    approaching: bool,
    aim: float,
    tuned: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool, bool]:
    """The next state, whether it diverged, and whether households still seem `independent` given the population.

    `steps` are angles per leap, in logs. Unless `tuned` is zero, they learn to be accepted as often as the `aim`.
    While `approaching`, the population moves given u.
    """
    angles, households = np.zeros(len(steps) - 1), len(steps) - 2
    if independent and (approaching or rng.random() < _OWN_MOVES):
        chances, leaps = np.empty(len(angles)), _APPROACH_LEAPS if approaching else 1
        state, independent = _move_units(system, state, steps, leaps, chances, rng)
        for k in range(households):
            steps[k] = min(steps[k] + log_step_change(chances[k], aim, tuned), math.log(math.pi / 2))
    kind = ALONE if approaching else JOINT
    step = math.exp(steps[kind])
    if approaching:
        angles[-1] = step * _between(0.6, 1.2, rng)
        leaps = math.ceil(min(1.6 / angles[-1], 2.0 * _APPROACH_LEAPS))
    else:
        leaps = math.ceil(_between(_SHORTEST, _LONGEST, rng) * min(1 / step, _MOST_LEAPS / _LONGEST) / shrunk)
        jitter = _between(0.8, 1.15, rng) if rng.random() > _SHORT_SHARE else _between(0.2, 0.6, rng)
        for k in range(households):
            angles[k] = min(step / _STRETCH, _STIFFEST * math.exp(steps[k])) * jitter * shrunk
        angles[-1] = step * jitter * shrunk
    state, chance, diverged = _move(system, state, angles, leaps, tuned == 0, rng)
    steps[kind] = min(steps[kind] + log_step_change(chance, aim, tuned), 0.0)
    return state, diverged, independent
