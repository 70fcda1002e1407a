"""The learning model in terms of standardised errors that hardly depend on the parameters.

Given the utilities themselves, thousands of them pin every parameter down. Here a period's utilities are built
as in the GHK simulator: the choice's margin over each rival in turn, the strongest first, is a normal given the
earlier ones, truncated to be positive. Each comes from a `free` number that is close to standard normal.

`latent` stacks `free` and the valuations' own errors e, in lanes. Arrays by alternative end with no purchase.
"""

from typing import Any

import numpy as np

from panelzoo.inference.steps.learning.choices import Arrangement
from panelzoo.inference.steps.learning.graph import OWN, REST, SHARED
from panelzoo.inference.steps.learning.ranks import (
    add_to_root,
    by_alternative,
    mark_rank,
    of_chosen,
    of_rival,
    root_entry,
)
from panelzoo.inference.steps.learning.truncation import release, truncate
from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import helper, inlined_helper, kernel, routine
from panelzoo.likelihoods.kernels.lane_arrays import (
    add,
    fill_rows,
    from_lanes,
    get,
    household_rows,
    put,
    to_lanes,
)
from panelzoo.likelihoods.kernels.lanes import LANES, splat

# What the forward pass leaves for the backward one, per period and brand or margin. Each lane's L follows.
_BEFORE, _ERROR, _SCORE, _BOUND, _BY_FREE, _BY_MARGIN, _TILT, _ROOT = range(8)


@inlined_helper
def add_valuation_error(
    valuation: np.ndarray, u: np.ndarray, errors: np.ndarray, factors: np.ndarray, updates: Any
) -> None:
    for i in range(len(errors)):
        linked, unlinked = splat(0.0), splat(0.0)
        for k in range(len(errors)):
            linked += factors[SHARED, i, k] * get(u, (k,))
        for k in range(i + 1):
            linked += factors[REST, i, k] * get(errors, (k,))
            unlinked += factors[OWN, i, k] * get(errors, (k,))
        add(valuation, (i,), lanes.if_positive(updates, linked, unlinked))


@routine
def standardise(
    free: np.ndarray,
    errors: np.ndarray,
    utility: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    given: Arrangement,
    first: int,
) -> None:
    """Fill `free` for the block that begins at slot `first`, from its utilities."""
    size, order, work = len(carry), given.order, np.zeros((4, len(carry) + 1, LANES))
    mean, u, scores, chosen = work[0], work[1], work[2], work[3]
    for t in range(len(utility)):
        rank = get(given.ranks, (first + t, 0))
        mark_rank(chosen, rank)
        for j in range(size):
            before = get(mean, (j,)) if t else get(initial, (j,))
            put(mean, (j,), get(carry, (j,)) * before + get(drift, (t, j)))
            put(u, (j,), get(given.flags, (first + t, 0)) * (get(utility, (t, j)) - get(mean, (j,))))
        top, top_error = of_chosen(mean, order, chosen), of_chosen(u, order, chosen)
        for k in range(size):
            known, scale = splat(0.0), 1.0 / root_entry(factors, chosen, k, k)
            for earlier in range(k):
                known += root_entry(factors, chosen, k, earlier) * get(scores, (earlier,))
            put(scores, (k,), (top_error - of_rival(u, order, rank, k) - known) * scale)
            bound = (of_rival(mean, order, rank, k) - top - known) * scale
            put(free, (t, k), release(get(scores, (k,)), bound, get(given.binding, (first + t, k))))
        add_valuation_error(mean, u, errors[t], factors, get(given.flags, (first + t, 1)))


@helper
def _forward(
    tape: np.ndarray,
    work: np.ndarray,
    utility: np.ndarray,
    d_free: np.ndarray,
    free: np.ndarray,
    errors: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    given: Arrangement,
    first: int,
) -> float:
    """Fill `tape`, `utility`, and `d_free` with the log Jacobian's share. Returns the log density."""
    size, order, total = len(carry), given.order, splat(0.0)
    mean, chosen, margin_errors, gaps = work[0], work[1], work[2], work[3]
    put(mean, (size,), splat(0.0))
    for t in range(len(free)):
        rank, jacobian, now = get(given.ranks, (first + t, 0)), splat(1.0), tape[t]
        mark_rank(chosen, rank)
        for j in range(size):
            put(now, (_BEFORE, j), get(mean, (j,)) if t else get(initial, (j,)))
            put(mean, (j,), get(carry, (j,)) * get(now, (_BEFORE, j)) + get(drift, (t, j)))
        top = of_chosen(mean, order, chosen)
        for k in range(size):
            for column in range(k + 1):
                put(now, (_ROOT + k, column), root_entry(factors, chosen, k, column))
            known, sd = splat(0.0), get(now, (_ROOT + k, k))
            for earlier in range(k):
                known += get(now, (_ROOT + k, earlier)) * get(now, (_SCORE, earlier))
            scale = -1.0 / sd
            bound = (top - of_rival(mean, order, rank, k) + known) * scale
            score, by_free, by_bound, free_tilt, bound_tilt = truncate(
                get(free, (t, k)), bound, get(given.binding, (first + t, k))
            )
            put(now, (_SCORE, k), score)
            put(now, (_BOUND, k), bound)
            put(now, (_BY_FREE, k), by_free)
            put(now, (_BY_MARGIN, k), by_bound * scale)
            put(now, (_TILT, k), bound_tilt * scale)
            put(d_free, (t, k), free_tilt)
            put(margin_errors, (k,), known + sd * score)
            jacobian *= by_free
            total += score * score + get(errors, (t, k)) * get(errors, (t, k))
        total -= 2.0 * lanes.log(jacobian)
        by_alternative(gaps, margin_errors, splat(0.0), order, rank)
        for j in range(size):
            put(now, (_ERROR, j), get(gaps, (size,)) - get(gaps, (j,)))
            put(utility, (t, j), get(mean, (j,)) + get(now, (_ERROR, j)))
        add_valuation_error(mean, now[_ERROR], errors[t], factors, get(given.flags, (first + t, 1)))
    return -lanes.total(total) / 2


@helper
def _backward(
    d_free: np.ndarray,
    d_errors: np.ndarray,
    d_drift: np.ndarray,
    d_carry: np.ndarray,
    d_valuation: np.ndarray,
    d_factors: np.ndarray,
    tape: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    carry: np.ndarray,
    factors: np.ndarray,
    given: Arrangement,
    first: int,
) -> None:
    """`_forward` in reverse. `d_valuation` starts at zero and ends as the slope in Q_0."""
    size, order, zero = len(carry), given.order, splat(0.0)
    chosen = work[0]
    linked = work[1]
    unlinked = work[2]
    d_gaps = work[3]
    d_scores = work[4]
    d_margins = work[5]
    for t in range(len(errors) - 1, -1, -1):
        rank, now = get(given.ranks, (first + t, 0)), tape[t]
        mark_rank(chosen, rank)
        for i in range(size):
            put(linked, (i,), get(given.flags, (first + t, 1)) * get(d_valuation, (i,)))
            put(unlinked, (i,), get(d_valuation, (i,)) - get(linked, (i,)))
        put(d_gaps, (size,), zero)
        for k in range(size):
            d_u, d_error = zero, zero - get(errors, (t, k))
            for i in range(size):
                d_u += factors[SHARED, i, k] * get(linked, (i,))
                add(d_factors, (SHARED, i, k), get(linked, (i,)) * get(now, (_ERROR, k)))
            for i in range(k, size):
                d_error += factors[REST, i, k] * get(linked, (i,)) + factors[OWN, i, k] * get(unlinked, (i,))
                add(d_factors, (REST, i, k), get(linked, (i,)) * get(errors, (t, k)))
                add(d_factors, (OWN, i, k), get(unlinked, (i,)) * get(errors, (t, k)))
            put(d_errors, (t, k), d_error)
            put(d_gaps, (k,), zero - d_u)
            add(d_gaps, (size,), d_u)
            put(d_scores, (k,), zero - get(now, (_SCORE, k)))
        d_top = zero
        for k in range(size - 1, -1, -1):
            d_error = of_rival(d_gaps, order, rank, k)
            d_score = get(d_scores, (k,)) + get(now, (_ROOT + k, k)) * d_error
            d_margin = get(now, (_BY_MARGIN, k)) * d_score + get(now, (_TILT, k))
            add(d_free, (t, k), get(now, (_BY_FREE, k)) * d_score)
            put(d_margins, (k,), zero - d_margin)
            d_top += d_margin
            d_sd = get(now, (_SCORE, k)) * d_error + get(now, (_BOUND, k)) * d_margin
            add_to_root(d_factors, chosen, k, k, d_sd)
            for earlier in range(k):
                add(d_scores, (earlier,), get(now, (_ROOT + k, earlier)) * (d_error + d_margin))
                add_to_root(d_factors, chosen, k, earlier, get(now, (_SCORE, earlier)) * (d_error + d_margin))
        by_alternative(d_gaps, d_margins, d_top, order, rank)
        for j in range(size):
            d_mean = get(d_gaps, (j,)) + get(d_valuation, (j,))
            put(d_drift, (t, j), d_mean)
            add(d_carry, (j,), d_mean * get(now, (_BEFORE, j)))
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
    given: Arrangement,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of `latent` up to a constant, and its gradient in the four parameters.

    Also fills `d_latent`, and `utility` in lanes.
    """
    rows, slots, blocks, size = given.rows, given.slots, household_rows(len(carry)), carry.shape[1]
    carries, initials, d_drift = to_lanes(carry, blocks), to_lanes(initial, blocks), np.empty(drift.shape)
    d_carry, d_initial = np.zeros(carries.shape), np.zeros(carries.shape)
    d_factors, work, logp = np.zeros((*factors.shape, LANES)), np.empty((6, size + 1, LANES)), 0.0
    for block in range(len(blocks)):
        a, b, own = slots[block], slots[block + 1], carries[block]
        # The drift is not needed on the way back, so its slope takes its place.
        tape, drifts = np.empty((b - a, _ROOT + size, size, LANES)), to_lanes(drift, rows[a:b])
        d_free, errors = d_latent[0, a:b], latent[1, a:b]
        state = latent[0, a:b], errors, own, initials[block], drifts
        logp += _forward(tape, work, utility[a:b], d_free, *state, factors, given, a)
        slopes = d_free, d_latent[1, a:b], drifts, d_carry[block], d_initial[block], d_factors
        _backward(*slopes, tape, work, errors, own, factors, given, a)
        fill_rows(d_drift, drifts, rows[a:b])
    summed = np.empty(factors.shape)
    for which in range(len(factors)):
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
