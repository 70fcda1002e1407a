"""The accelerated log-logistic likelihood of spells whose covariates change on the way, with its gradient.

With z(t) = shape * (ln t - score), the hazard integrates over a piece (a, b] of constant score to
softplus(z(b)) - softplus(z(a)). Pieces are laid end to end in small buffers, so that the transcendental
functions run in vector registers however short the spells are.
"""

import math

import numpy as np

from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import Width, helper, kernel
from panelzoo.likelihoods.kernels.lanes import LANES, load, splat, store

_BUFFER = 512
_LOG_OF_ZERO = -1e30


@helper
def _integrate(
    used: int,
    log_time: np.ndarray,
    score: np.ndarray,
    shape: np.ndarray,
    chance: np.ndarray,
    results: np.ndarray,
) -> None:
    """For each piece, from the slot before to its own: the integral, and its slopes in -z and the shape."""
    zero, one, stride = splat(0.0), splat(1.0), results.shape[1]
    # Several short loops let the processor overlap their iterations; one long loop is a good deal slower.
    for side in range(2):
        for slot in range(1, used, LANES):
            z = load(shape, slot) * (load(log_time, slot - 1 + side) - load(score, slot))
            store(results, side * stride + slot, lanes.exp_of_nonpositive(lanes.if_positive(z, zero - z, z)))
    for slot in range(1, used, LANES):
        early, late = load(results, slot), load(results, stride + slot)
        store(results, 2 * stride + slot, lanes.twice_atanh((late - early) / (2.0 + late + early)))
    for slot in range(1, used, LANES):
        early, late = load(log_time, slot - 1) - load(score, slot), load(log_time, slot) - load(score, slot)
        small_early, small_late = load(results, slot), load(results, stride + slot)
        p_early = lanes.if_positive(early, one, small_early) / (1.0 + small_early)
        p_late = lanes.if_positive(late, one, small_late) / (1.0 + small_late)
        linear = load(shape, slot) * (lanes.maximum(zero, late) - lanes.maximum(zero, early))
        store(chance, slot, p_late)
        store(results, slot, linear + load(results, 2 * stride + slot))
        store(results, stride + slot, p_late - p_early)
        store(results, 2 * stride + slot, p_late * late - p_early * early)


@kernel
def spell_logp(
    width: Width,
    offset: np.ndarray,
    effect: np.ndarray,
    shape: np.ndarray,
    covariates: np.ndarray,
    ends: np.ndarray,
    times: np.ndarray,
    first_row: np.ndarray,
    length: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of each `length`, and its gradient in offset, effect and shape.

    A spell reads `covariates` from its `first_row` on; row r holds until calendar time `ends[r]`, which is
    infinite for a household's last row. `times` holds each spell's start, entry and censoring length.
    """
    count, terms = len(offset), len(width) or covariates.shape[1]
    bad = (
        effect.shape != (count, terms) or covariates.shape != (len(ends), terms) or times.shape != (count, 3)
    )
    bad |= len(shape) != count or len(first_row) != count or len(length) != count or ends[-1] != math.inf
    for row in first_row:
        bad |= (row < 0) | (row >= len(ends))
    if bad:
        raise ValueError("the spells, their effects and their covariates do not fit each other")
    logp, d_offset, d_shape = np.empty(count), np.empty(count), np.empty(count)
    d_effect = np.empty((count, terms))
    room = (
        _BUFFER + len(ends) + 2 * LANES
    )  # enough for any spell. Memory that is never touched costs nothing.
    log_time, score, shapes, chance = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    results, opening = np.empty((3, room)), np.empty(_BUFFER + 1, np.uintp)

    done = 0
    while done < count:
        taken, slot = 0, np.uintp(0)
        while done + taken < count and slot < _BUFFER:
            n = np.uintp(done + taken)
            opening[taken], log_time[slot], row = slot, times[n, 1], np.uintp(first_row[n])
            score[slot], shapes[slot], taken = 0.0, 1.0, taken + 1
            while True:
                slot += np.uintp(1)
                value = offset[n]
                for k in range(len(width) or terms):
                    value += covariates[row, k] * effect[n, k]
                end = ends[row] - times[n, 0]
                log_time[slot], score[slot], shapes[slot] = min(end, length[n]), value, shape[n]
                if not end < length[n]:
                    break
                row += np.uintp(1)
            slot += np.uintp(1)
        opening[taken] = slot
        for spare in range(np.intp(slot), np.intp(slot) + LANES + 1):
            log_time[spare], score[spare], shapes[spare] = 1.0, 0.0, 1.0

        for first in range(0, np.intp(slot), LANES):
            time = load(log_time, first)
            store(log_time, first, lanes.if_positive(time, lanes.log(time), splat(_LOG_OF_ZERO)))
        _integrate(np.intp(slot), log_time, score, shapes, chance, results)

        for spell in range(taken):
            n, first, last = (
                np.uintp(done + spell),
                opening[spell] + np.uintp(1),
                opening[spell + 1] - np.uintp(1),
            )
            total, by_shape = 0.0, 0.0
            if length[n] < times[n, 2]:  # a purchase adds its log hazard
                gap, p = log_time[last] - score[last], chance[last]
                total = math.log(shape[n] * max(p, 1 - p)) + min(shape[n] * gap, 0.0) - log_time[last]
                by_shape = 1 / shape[n] + (1 - p) * gap
                results[1, last] -= 1 - p
            by_score, row = 0.0, np.uintp(first_row[n])
            for k in range(len(width) or terms):
                d_effect[n, k] = 0.0
            for piece in range(first, last + np.uintp(1)):
                total -= results[0, piece]
                by_shape -= results[2, piece]
                slope = shape[n] * results[1, piece]
                by_score += slope
                for k in range(len(width) or terms):
                    d_effect[n, k] += slope * covariates[row, k]
                row += np.uintp(1)
            possible = times[n, 1] < length[n] <= times[n, 2]
            logp[n], d_offset[n], d_shape[n] = total if possible else -math.inf, by_score, by_shape
        done += taken
    return logp, d_offset, d_effect, d_shape
