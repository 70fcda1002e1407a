"""Updates of the households and members, given the population."""

import math

import numpy as np

from panelzoo.inference.steps.logit.by_unit import add_solution, applied, combine, unit_roots
from panelzoo.inference.steps.logit.levels import Level, Levels, deviations_of, precision_of, refresh
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.small_matrices import cholesky, draw_in_place, normals
from panelzoo.likelihoods.kernels.jit import is_finite, routine

_LEAPS = 3


@routine
def _add_energy(
    energy: np.ndarray, sign: float, level: Level, precision: np.ndarray, momentum: np.ndarray
) -> None:
    deviations = deviations_of(level)
    pull, owner = applied(precision, deviations), level.owner
    for k in range(len(momentum)):
        for n in range(len(owner)):
            energy[np.uintp(owner[n])] += 0.5 * sign * (deviations[k, n] * pull[k, n] + momentum[k, n] ** 2)


@routine
def advance(target: np.ndarray, factor: float, step: np.ndarray, direction: np.ndarray) -> None:
    for k in range(len(target)):
        for n in range(len(step)):
            target[k, n] += factor * step[n] * direction[k, n]


@routine
def _slope(level: Level, precision: np.ndarray) -> np.ndarray:
    slope = np.empty(level.gradient.shape)
    combine(slope, level.gradient, -1.0, precision, deviations_of(level))
    return slope


@routine
def _steps_at(level: Level, steps: np.ndarray) -> np.ndarray:
    own = np.empty(len(level.owner))
    for n in range(len(own)):
        own[n] = steps[level.owner[n]]
    return own


@routine
def move_units(
    trips: Trips,
    levels: Levels,
    logp: np.ndarray,
    step_sizes: np.ndarray,
    accepted: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Hamiltonian Monte Carlo for every household with its members, each accepted on its own.

    A unit's mass matrix is its average curvature plus the population's present precision.
    """
    first, second = levels
    jittered, gain = np.empty(len(logp)), np.empty(len(logp))
    for n in range(len(logp)):
        jittered[n], gain[n] = step_sizes[n] * (0.6 + 0.7 * rng.random()), -logp[n]
    steps = _steps_at(first, jittered), _steps_at(second, jittered)
    precisions = precision_of(first), precision_of(second)
    roots = (
        unit_roots(first.curvature, precisions[0]),
        unit_roots(second.curvature, precisions[1]),
    )
    momenta = normals(len(first.sd), len(first.owner), rng), normals(len(second.sd), len(second.owner), rng)
    for i in range(2):  # the fixed terms come last, so without momentum they stay, and leave the others alone
        momenta[i][levels[i].moving :].fill(0.0)
    old_values = first.values.copy(), second.values.copy()
    old_gradients = first.gradient.copy(), second.gradient.copy()

    proposed = logp
    for i in range(2):
        _add_energy(gain, 1.0, levels[i], precisions[i], momenta[i])
    for leap in range(_LEAPS + 1):
        for i in range(2):
            slope, share = _slope(levels[i], precisions[i]), 1.0 if 0 < leap < _LEAPS else 0.5
            add_solution(momenta[i][: levels[i].moving], share, steps[i], roots[i], slope, np.bool_(False))
            if leap < _LEAPS:
                add_solution(levels[i].values, 1.0, steps[i], roots[i], momenta[i], np.bool_(True))
        if leap < _LEAPS:
            proposed = refresh(trips, levels)
    for i in range(2):
        _add_energy(gain, -1.0, levels[i], precisions[i], momenta[i])

    keep = np.empty(len(logp), np.bool_)
    for n in range(len(logp)):
        change = gain[n] + proposed[n]
        chance = math.exp(min(change, 0.0)) if is_finite(change) else 0.0
        accepted[n] += chance
        keep[n] = rng.random() < chance
        if keep[n]:
            logp[n] = proposed[n]
    for i in range(2):
        owner, values, gradient = levels[i].owner, levels[i].values, levels[i].gradient
        for n in range(len(owner)):
            if not keep[owner[n]]:
                for k in range(len(values)):
                    values[k, n], gradient[k, n] = old_values[i][k, n], old_gradients[i][k, n]


@routine
def share_with_members(levels: Levels, rng: np.random.Generator) -> None:
    """Redraw how each shopper's coefficients divide into the household's part and the member's.

    Their sums stay as they are, and so does the likelihood. A household's members are adjacent.
    """
    households, members = levels
    shared, owner = 0, members.owner
    while shared < members.moving and members.terms[shared] == households.terms[shared]:
        shared += 1
    between, within = precision_of(households), precision_of(members)
    household_pull = applied(between, deviations_of(households))
    member_pull = applied(within, deviations_of(members))
    precision, shift = np.empty((shared, shared)), np.empty((shared, 1))
    roots, start = [precision], 0  # by the number of members
    while start < len(owner):
        end = start + 1
        while end < len(owner) and owner[end] == owner[start]:
            end += 1
        while len(roots) <= end - start:
            for k in range(shared):
                for j in range(shared):
                    precision[k, j] = between[k, j] + len(roots) * within[k, j]
            roots.append(cholesky(precision))
        for k in range(shared):
            shift[k, 0] = -household_pull[k, owner[start]]
            for member in range(start, end):
                shift[k, 0] += member_pull[k, member]
        draw_in_place(roots[end - start], shift, rng)
        for k in range(shared):
            households.values[k, owner[start]] += shift[k, 0]
            for member in range(start, end):
                members.values[k, member] -= shift[k, 0]
        start = end
