"""The learning model in terms of standardised errors that hardly depend on the parameters.

Given the utilities themselves, thousands of them pin every parameter down. Here a `free` normal vector
proposes utilities m + L free, which are then bent into agreement with the choice: the chosen brand's
to softplus(k U) / k, and every other one likewise below it, or below zero without a purchase. The bend
is smooth and one-to-one, and leaves alone what agrees with the choice by a wide margin.

`latent` stacks `free` and the valuations' own errors e, in lanes. `factors` stacks L, A, R and S, where
u = L z, and v = A z + R e in a period with updating or v = S e without; R and S are lower triangular.
`side` is 1 for the chosen brand, -1 for the other available ones, and otherwise 0.
"""

from typing import Any

import numpy as np

from panelzoo.models.likelihoods import lanes
from panelzoo.models.likelihoods.jit import helper, inlined_helper, kernel, routine
from panelzoo.models.likelihoods.lane_arrays import (
    add,
    fill_rows,
    from_lanes,
    get,
    household_rows,
    put,
    to_lanes,
)
from panelzoo.models.likelihoods.lanes import LANES, splat

_SHARPNESS = 1.7  # k; at this value the logistic is closest to the normal distribution function


@inlined_helper
def _softplus(x: Any) -> tuple[Any, Any]:
    """And its slope."""
    small = lanes.exp_of_nonpositive(lanes.if_positive(x, 0.0 - x, x))
    value = lanes.maximum(splat(0.0), x) + lanes.twice_atanh(small / (2.0 + small))
    return value, lanes.if_positive(x, splat(1.0), small) / (1.0 + small)


@inlined_helper
def _of_chosen(values: np.ndarray, side: np.ndarray) -> Any:
    total = splat(0.0)
    for j in range(len(values)):
        total += lanes.if_positive(get(side, (j,)), get(values, (j,)), splat(0.0))
    return total


@inlined_helper
def _row_times(matrix: np.ndarray, row: int, values: np.ndarray) -> Any:
    total = splat(0.0)
    for k in range(len(values)):
        total += matrix[row, k] * get(values, (k,))
    return total


@inlined_helper
def _add_valuation_error(
    valuation: np.ndarray, z: np.ndarray, errors: np.ndarray, factors: np.ndarray, updates: Any
) -> None:
    for i in range(len(z)):
        linked, unlinked = splat(0.0), splat(0.0)
        for k in range(len(z)):
            linked += factors[1, i, k] * get(z, (k,))
        for k in range(i + 1):
            linked += factors[2, i, k] * get(errors, (k,))
            unlinked += factors[3, i, k] * get(errors, (k,))
        add(valuation, (i,), lanes.if_positive(updates, linked, unlinked))


@routine
def standardise(
    free: np.ndarray,
    utility: np.ndarray,
    errors: np.ndarray,
    carry: np.ndarray,
    valuation: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    flags: np.ndarray,
    side: np.ndarray,
) -> None:
    """Fill `free` for one block from its utilities. `valuation` holds Q_0, and is overwritten."""
    work, inverse = np.empty((3, *carry.shape)), np.linalg.inv(factors[0])
    z, error, unbent = work[0], work[1], work[2]
    for t in range(len(utility)):
        top = _of_chosen(utility[t], side[t])
        for j in range(len(carry)):
            own, sign = get(utility, (t, j)), get(side, (t, j))
            put(valuation, (j,), get(carry, (j,)) * get(valuation, (j,)) + get(drift, (t, j)))
            put(error, (j,), get(flags, (t, 0)) * (own - get(valuation, (j,))))
            margin = lanes.maximum(_SHARPNESS * lanes.if_positive(sign, own, top - own), splat(1e-15))
            unbend = lanes.log(1.0 - lanes.exp_of_nonpositive(0.0 - margin)) / _SHARPNESS
            put(unbent, (j,), get(error, (j,)) + sign * unbend)
        for j in range(len(carry)):
            put(z, (j,), _row_times(inverse, j, error))
            put(free, (t, j), _row_times(inverse, j, unbent))
        _add_valuation_error(valuation, z, errors[t], factors, get(flags, (t, 1)))


@helper
def _forward(
    tape: np.ndarray,
    bends: np.ndarray,
    utility: np.ndarray,
    free: np.ndarray,
    errors: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    inverse: np.ndarray,
    flags: np.ndarray,
    side: np.ndarray,
) -> float:
    """Fill `utility`, and `tape` with Q, z and the slope of each bend. Returns the log density."""
    size, total, zero = len(carry), splat(0.0), splat(0.0)
    for t in range(len(free)):
        valuation, z, bought = tape[0, t], tape[1, t], zero
        for j in range(size):
            value = get(carry, (j,)) * (get(tape, (0, t - 1, j)) if t else get(initial, (j,))) + get(
                drift, (t, j)
            )
            put(valuation, (j,), value)
            put(utility, (t, j), value + _row_times(factors[0], j, free[t]))
            bought = lanes.maximum(bought, get(side, (t, j)))
        top = _of_chosen(utility[t], side[t])
        top += bought * _softplus(-_SHARPNESS * top)[0] * (1 / _SHARPNESS)
        for j in range(size):
            sign, own = get(side, (t, j)), get(utility, (t, j))
            bend, slope = _softplus(_SHARPNESS * lanes.if_positive(sign, zero - own, own - top))
            total += sign * sign * bend  # minus the log Jacobian
            put(bends, (j,), sign * bend * (1 / _SHARPNESS))
            put(utility, (t, j), own + get(bends, (j,)))
            put(tape, (2, t, j), slope)
        for j in range(size):
            put(z, (j,), get(free, (t, j)) + _row_times(inverse, j, bends))
            total += 0.5 * (get(z, (j,)) * get(z, (j,)) + get(errors, (t, j)) * get(errors, (t, j)))
        _add_valuation_error(valuation, z, errors[t], factors, get(flags, (t, 1)))
    return -lanes.total(total)


@helper
def _backward(
    d_free: np.ndarray,
    d_errors: np.ndarray,
    d_drift: np.ndarray,
    d_carry: np.ndarray,
    d_valuation: np.ndarray,
    d_factors: np.ndarray,
    work: np.ndarray,
    tape: np.ndarray,
    free: np.ndarray,
    errors: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    factors: np.ndarray,
    inverse: np.ndarray,
    flags: np.ndarray,
    side: np.ndarray,
) -> None:
    """`_forward` in reverse. `d_valuation` starts at zero and ends as the slope in Q_0."""
    size, zero, d_bend, linked, unlinked = len(carry), splat(0.0), work[0], work[1], work[2]
    for t in range(len(errors) - 1, -1, -1):
        z = tape[1, t]
        for i in range(size):
            put(linked, (i,), get(flags, (t, 1)) * get(d_valuation, (i,)))
            put(unlinked, (i,), get(d_valuation, (i,)) - get(linked, (i,)))
        for k in range(size):
            d_z, d_error = zero - get(z, (k,)), zero - get(errors, (t, k))
            for i in range(size):
                d_z += factors[1, i, k] * get(linked, (i,))
                add(d_factors, (1, i, k), get(linked, (i,)) * get(z, (k,)))
            for i in range(k, size):
                d_error += factors[2, i, k] * get(linked, (i,)) + factors[3, i, k] * get(unlinked, (i,))
                add(d_factors, (2, i, k), get(linked, (i,)) * get(errors, (t, k)))
                add(d_factors, (3, i, k), get(unlinked, (i,)) * get(errors, (t, k)))
            put(d_free, (t, k), d_z)
            put(d_errors, (t, k), d_error)
        d_top = zero
        for j in range(size):
            total = zero
            for i in range(size):
                total += inverse[i, j] * get(d_free, (t, i))
            put(d_bend, (j,), total)
            d_top += (
                lanes.maximum(zero, zero - get(side, (t, j)))
                * get(tape, (2, t, j))
                * (_SHARPNESS + get(d_bend, (j,)))
            )
        for j in range(size):
            sign, slope, own = get(side, (t, j)), get(tape, (2, t, j)), get(d_bend, (j,))
            d_proposed = lanes.if_positive(
                sign, d_top + slope * (_SHARPNESS - own - d_top), sign * slope * (_SHARPNESS + own)
            )
            for k in range(size):
                add(d_free, (t, k), factors[0, j, k] * d_proposed)
                add(d_factors, (0, j, k), (d_proposed + own) * get(free, (t, k)) - own * get(z, (k,)))
            d_mean = d_proposed + get(d_valuation, (j,))
            put(d_drift, (t, j), d_mean)
            add(d_carry, (j,), d_mean * (get(tape, (0, t - 1, j)) if t else get(initial, (j,))))
            put(d_valuation, (j,), d_mean * get(carry, (j,)))


@kernel
def follow(
    latent: np.ndarray,
    d_latent: np.ndarray,
    utility: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    layout: tuple[np.ndarray, ...],
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of `latent` up to a constant, and its gradient in the four parameters.

    Also fills `d_latent`, and `utility` in lanes.
    """
    (rows, slots, flags, side), blocks, size = layout, household_rows(len(carry)), carry.shape[1]
    carries, initials, d_drift = to_lanes(carry, blocks), to_lanes(initial, blocks), np.empty(drift.shape)
    d_carry, d_initial, d_factors = (
        np.zeros(carries.shape),
        np.zeros(carries.shape),
        np.zeros((4, size, size, LANES)),
    )
    work, inverse, logp = np.empty((3, size, LANES)), np.linalg.inv(factors[0]), 0.0
    for block in range(len(blocks)):
        a, b = slots[block], slots[block + 1]
        # The drift is not needed on the way back, so its slope takes its place.
        tape, drifts = np.empty((3, b - a, size, LANES)), to_lanes(drift, rows[a:b])
        state, fixed = (
            (latent[0, a:b], latent[1, a:b], carries[block], initials[block]),
            (factors, inverse, flags[a:b], side[a:b]),
        )
        logp += _forward(tape, work[0], utility[a:b], *state, drifts, *fixed)
        slopes = d_latent[0, a:b], d_latent[1, a:b], drifts, d_carry[block], d_initial[block], d_factors
        _backward(*slopes, work, tape, *state, *fixed)
        fill_rows(d_drift, drifts, rows[a:b])
    summed = np.empty(factors.shape)
    for which in range(4):
        for i in range(size):
            for k in range(size):
                summed[which, i, k] = lanes.total(get(d_factors, (which, i, k)))
    return (
        logp,
        from_lanes(d_carry, blocks, len(carry)),
        from_lanes(d_initial, blocks, len(carry)),
        d_drift,
        summed,
    )


@kernel
def leap(latent: np.ndarray, momentum: np.ndarray, force: np.ndarray, kick: float, step: float) -> None:
    """A leapfrog kick and drift in one pass, on flat arrays."""
    for n in range(len(latent)):
        momentum[n] += kick * force[n]
        latent[n] += step * momentum[n]
