"""The Kalman filter and disturbance smoother of the learning model, on blocks of sixteen households.

    m_t = G Q_t-1 + c_t,   Q_t = m_t + v_t,   U_t = m_t + u_t,   (v, u) ~ N(0, Omega)

except that v and u are independent in a period without updating. The recursions are those of Durbin and
Koopman (2012, chapter 4): F is the variance of U_t given its past, K the gain, and r_t and N_t are the
slope and curvature that later utilities give to the filtered valuation.
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import helper, kernel, routine
from panelzoo.likelihoods.kernels.lane_arrays import (
    add,
    dot,
    from_lanes,
    get,
    household_rows,
    lay_out,
    put,
    to_lanes,
)
from panelzoo.likelihoods.kernels.lanes import LANES, splat


class Variances(NamedTuple):
    """Each (period, brand, brand, lane). They depend on when households update, not on their utilities."""

    precision: np.ndarray  # F^-1; zero after a history's end
    gain: np.ndarray  # K
    filtered: np.ndarray  # the variance P of Q_t given the utilities so far
    curvature: np.ndarray  # N
    coupling: np.ndarray  # N K
    conditional: np.ndarray  # the precision of U_t given all other periods, F^-1 + K' N K


class Means(NamedTuple):
    """Each (period, brand, lane)."""

    filtered: np.ndarray
    surprise: np.ndarray  # U_t less its forecast
    residual: np.ndarray  # minus the log density's slope in U_t
    slope: np.ndarray  # r


@routine
def workspace(slots: np.ndarray, brands: int) -> tuple[Variances, Means]:
    longest = 0
    for block in range(len(slots) - 1):
        longest = max(longest, slots[block + 1] - slots[block])
    big, small = np.empty((6, longest, brands, brands, LANES)), np.empty((4, longest, brands, LANES))
    return Variances(big[0], big[1], big[2], big[3], big[4], big[5]), Means(
        small[0], small[1], small[2], small[3]
    )


@helper
def _invert(matrix: np.ndarray, present: np.ndarray) -> float:
    """In place, by sweeping, and to zero where not `present`. Returns the sum of the log determinants."""
    size, determinant = len(matrix), splat(1.0)
    for k in range(size):
        pivot = get(matrix, (k, k))
        determinant *= lanes.if_positive(pivot, pivot, splat(math.nan))
        inverse = 1.0 / pivot
        put(matrix, (k, k), splat(1.0))
        for j in range(size):
            put(matrix, (k, j), get(matrix, (k, j)) * inverse)
        for i in range(size):
            if i != k:
                factor = 0.0 - get(matrix, (i, k))
                put(matrix, (i, k), splat(0.0))
                for j in range(size):
                    add(matrix, (i, j), factor * get(matrix, (k, j)))
    mask = lanes.load(present, 0)
    for i in range(size):
        for j in range(size):
            put(matrix, (i, j), get(matrix, (i, j)) * mask)
    return lanes.total(mask * lanes.log(determinant) + 0.0 * determinant)  # the last term passes NaN on


@helper
def _multiply(result: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(result)):
        for j in range(len(result)):
            total = splat(0.0)
            for k in range(len(result)):
                total += get(left, (i, k)) * get(right, (k, j))
            put(result, (i, j), total)


@helper
def filter_variances(carry: np.ndarray, omega: np.ndarray, flags: np.ndarray, result: Variances) -> float:
    """`flags` is (period, [present, updates], lane). Returns the sum of the log determinants of F."""
    size, periods, log_determinant = len(carry), len(flags), 0.0
    precision, gain, filtered, curvature, coupling, conditional = result
    for t in range(periods):
        shared = coupling[t]  # Cov(Q_t, U_t), until the backward pass needs the room
        for i in range(size):
            for j in range(size):
                prior = (
                    get(carry, (i,)) * get(carry, (j,)) * get(filtered, (t - 1, i, j)) if t else splat(0.0)
                )
                put(precision, (t, i, j), prior + omega[size + i, size + j])
                put(shared, (i, j), prior + get(flags, (t, 1)) * omega[i, size + j])
                put(filtered, (t, i, j), prior + omega[i, j])
        log_determinant += _invert(precision[t], flags[t, 0])
        _multiply(gain[t], shared, precision[t])
        for i in range(size):
            for j in range(i + 1):
                value = get(filtered, (t, i, j)) - dot(gain[t], i, shared[j], False)
                put(filtered, (t, i, j), value)
                put(filtered, (t, j, i), value)

    curvature[periods - 1].fill(0.0)
    for t in range(periods - 1, -1, -1):
        _multiply(coupling[t], curvature[t], gain[t])
        for i in range(size):
            for j in range(i + 1):
                value = get(precision, (t, i, j))
                for k in range(size):
                    value += get(gain, (t, k, i)) * get(coupling, (t, k, j))
                put(conditional, (t, i, j), value)
                put(conditional, (t, j, i), value)
                if t:
                    value += get(curvature, (t, i, j)) - get(coupling, (t, i, j)) - get(coupling, (t, j, i))
                    value *= get(carry, (i,)) * get(carry, (j,))
                    put(curvature, (t - 1, i, j), value)
                    put(curvature, (t - 1, j, i), value)
    return log_determinant


@helper
def filter_means(
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    utility: np.ndarray,
    given: Variances,
    result: Means,
) -> float:
    """Returns the sum of the squared standardised forecast errors."""
    size, periods, squares = len(carry), len(drift), splat(0.0)
    filtered, surprise, residual, slope = result
    for t in range(periods):
        for j in range(size):
            forecast = get(carry, (j,)) * (get(filtered, (t - 1, j)) if t else get(initial, (j,))) + get(
                drift, (t, j)
            )
            put(filtered, (t, j), forecast)
            put(surprise, (t, j), get(utility, (t, j)) - forecast)
        for j in range(size):
            add(filtered, (t, j), dot(given.gain[t], j, surprise[t], False))
    slope[periods - 1].fill(0.0)
    for t in range(periods - 1, -1, -1):
        for j in range(size):
            scaled = dot(given.precision[t], j, surprise[t], False)
            squares += scaled * get(surprise, (t, j))
            value = scaled - dot(given.gain[t], j, slope[t], True)
            put(residual, (t, j), value)
            if t:
                put(slope, (t - 1, j), get(carry, (j,)) * (value + get(slope, (t, j))))
    return lanes.total(squares)


@routine
def period_flags(updates: np.ndarray, rows: np.ndarray) -> np.ndarray:
    flags = np.zeros((len(rows), 2, LANES))
    for slot in range(len(rows)):
        for lane in range(LANES):
            if rows[slot, lane] >= 0:
                flags[slot, 0, lane], flags[slot, 1, lane] = 1.0, updates[rows[slot, lane]]
    return flags


@helper
def _add_slopes(
    carry: np.ndarray,
    initial: np.ndarray,
    flags: np.ndarray,
    variances: Variances,
    means: Means,
    d_carry: np.ndarray,
    d_omega: np.ndarray,
) -> None:
    """The expected slopes of the complete log density, given the utilities."""
    size, (_, _, filtered, curvature, coupling, conditional) = len(carry), variances
    for t in range(len(flags)):
        for i in range(size):
            own, later = get(means.residual, (t, i)), get(means.slope, (t, i))
            before = get(initial, (i,))
            if t:
                before = get(means.filtered, (t - 1, i)) + dot(filtered[t - 1], i, means.slope[t - 1], False)
            slope = (own + later) * before
            for j in range(size):
                add(d_omega, (i, j), later * get(means.slope, (t, j)) - get(curvature, (t, i, j)))
                add(
                    d_omega,
                    (size + i, size + j),
                    own * get(means.residual, (t, j)) - get(conditional, (t, i, j)),
                )
                add(
                    d_omega,
                    (i, size + j),
                    get(flags, (t, 1)) * (later * get(means.residual, (t, j)) + get(coupling, (t, i, j))),
                )
                if t:
                    whole = get(conditional, (t, i, j)) + get(curvature, (t, i, j))
                    whole -= get(coupling, (t, i, j)) + get(coupling, (t, j, i))
                    slope -= whole * get(carry, (j,)) * get(filtered, (t - 1, j, i))
            add(d_carry, (i,), slope)


@kernel
def filter_utilities(
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    omega: np.ndarray,
    utility: np.ndarray,
    updates: np.ndarray,
    first: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The utilities' log density; its gradient in the five real inputs; and Q's smoothed mean and variance."""
    (count, size), households = utility.shape, len(first) - 1
    bad = carry.shape != (households, size) or initial.shape != carry.shape or drift.shape != utility.shape
    if bad or omega.shape != (2 * size, 2 * size) or len(updates) != count or first[-1] != count:
        raise ValueError("the utilities, their parameters and the households do not fit each other")
    (rows, slots), blocks = lay_out(first), household_rows(households)
    carries, initials, flags = to_lanes(carry, blocks), to_lanes(initial, blocks), period_flags(updates, rows)
    drifts, utilities = to_lanes(drift, rows), to_lanes(utility, rows)
    variances, means = workspace(slots, size)
    by_row, by_household = np.empty((4, len(rows), size, LANES)), np.zeros((2, len(blocks), size, LANES))
    omega_slopes, deviance = np.zeros((2 * size, 2 * size, LANES)), count * size * math.log(2 * math.pi)

    for block in range(len(blocks)):
        a, b, own = slots[block], slots[block + 1], carries[block]
        deviance += filter_variances(own, omega, flags[a:b], variances)
        deviance += filter_means(own, initials[block], drifts[a:b], utilities[a:b], variances, means)
        _add_slopes(own, initials[block], flags[a:b], variances, means, by_household[0, block], omega_slopes)
        for t in range(b - a):
            filtered = variances.filtered[t]
            for j in range(size):
                variance = get(filtered, (j, j))
                for k in range(size):
                    variance -= get(filtered, (j, k)) * dot(variances.curvature[t], k, filtered[j], False)
                put(by_row, (0, a + t, j), get(means.residual, (t, j)) + get(means.slope, (t, j)))
                put(by_row, (1, a + t, j), 0.0 - get(means.residual, (t, j)))
                put(
                    by_row,
                    (2, a + t, j),
                    get(means.filtered, (t, j)) + dot(filtered, j, means.slope[t], False),
                )
                put(by_row, (3, a + t, j), variance)
        for j in range(size):
            put(by_household, (1, block, j), get(own, (j,)) * get(by_row, (0, a, j)))

    d_omega = np.empty(omega.shape)
    for i in range(2 * size):
        for j in range(i, 2 * size):
            d_omega[i, j] = d_omega[j, i] = 0.5 * lanes.total(get(omega_slopes, (i, j)))
    return (
        np.full(1, -0.5 * deviance),
        from_lanes(by_household[0], blocks, households),
        from_lanes(by_household[1], blocks, households),
        from_lanes(by_row[0], rows, count),
        d_omega,
        from_lanes(by_row[1], rows, count),
        from_lanes(by_row[2], rows, count),
        from_lanes(by_row[3], rows, count),
    )
