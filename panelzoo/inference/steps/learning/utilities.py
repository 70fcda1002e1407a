"""Fresh utilities and valuation errors, given the parameters.

Utilities are drawn one at a time from their truncated normals with the valuations integrated out, which
the smoother's slopes and curvatures allow in one forward pass. The valuations' whole paths follow, by
the simulation smoother of Durbin and Koopman (2002).
"""

import math

import numpy as np

from panelzoo.inference.steps.learning.choices import Arrangement
from panelzoo.inference.steps.learning.graph import OWN, REST, UTILITY
from panelzoo.inference.steps.learning.noncentred import add_valuation_error, standardise
from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import helper, kernel, routine
from panelzoo.likelihoods.kernels.kalman import Means, Variances, filter_means, filter_variances, workspace
from panelzoo.likelihoods.kernels.lane_arrays import add, dot, from_lanes, get, household_rows, put, to_lanes
from panelzoo.likelihoods.kernels.lanes import LANES, splat
from panelzoo.likelihoods.truncated import excess_over


@helper
def _bound(utility: np.ndarray, available: np.ndarray, choice: int, brand: int, lane: int) -> float:
    """What the chosen brand must exceed, or any other must stay below."""
    if brand != choice:
        return utility[choice, lane] if choice < len(utility) else 0.0
    highest = 0.0
    for rival in range(len(utility)):
        if rival != brand and available[rival]:
            highest = max(highest, utility[rival, lane])
    return highest


@routine
def _sweep(
    utility: np.ndarray,
    carry: np.ndarray,
    rows: np.ndarray,
    choice: np.ndarray,
    available: np.ndarray,
    variances: Variances,
    means: Means,
    rng: np.random.Generator,
) -> None:
    size, work = len(carry), np.zeros((5, len(carry), LANES))
    shift, forecast_shift, residual, change, new = work[0], work[1], work[2], work[3], work[4]
    for t in range(len(utility)):
        # Earlier draws have moved the filtered valuation by `shift`, and with it this period's residual.
        for j in range(size):
            put(forecast_shift, (j,), get(carry, (j,)) * get(shift, (j,)))
        for j in range(size):
            moved = dot(variances.coupling[t], j, forecast_shift, True) - dot(
                variances.conditional[t], j, forecast_shift, False
            )
            put(residual, (j,), get(means.residual, (t, j)) + moved)
        now = utility[t]
        for j in range(size):
            for lane in range(LANES):
                row, new[j, lane] = rows[t, lane], now[j, lane]
                if row < 0:
                    continue
                sd = 1 / math.sqrt(variances.conditional[t, j, j, lane])
                mean = now[j, lane] - residual[j, lane] * sd * sd
                if available[row, j]:
                    bound = _bound(now, available[row], choice[row], j, lane)
                    side = sd if j == choice[row] else -sd
                    new[j, lane] = bound + side * excess_over((bound - mean) / side, rng)
                else:
                    new[j, lane] = mean + sd * rng.standard_normal()
            step = get(new, (j,)) - get(now, (j,))
            put(now, (j,), get(new, (j,)))
            put(change, (j,), step - get(forecast_shift, (j,)))
            for i in range(j + 1, size):
                add(residual, (i,), get(variances.conditional, (t, i, j)) * step)
        for j in range(size):
            put(shift, (j,), get(forecast_shift, (j,)) + dot(variances.gain[t], j, change, False))


@routine
def _valuation_errors(
    errors: np.ndarray,
    utility: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    flags: np.ndarray,
    variances: Variances,
    means: Means,
    rng: np.random.Generator,
) -> None:
    """Fill `errors` with the standardised e: a draw from the model, corrected by its smoothed mean."""
    size, gap = len(carry), np.empty(utility.shape)
    valuation, z, u = np.zeros((size, LANES)), np.empty((size, LANES)), np.empty((size, LANES))
    for t in range(len(utility)):
        for j in range(size):
            for lane in range(LANES):
                present = flags[t, 0, lane] > 0
                z[j, lane] = rng.standard_normal() if present else 0.0
                errors[t, j, lane] = rng.standard_normal() if present else 0.0
        for i in range(size):
            put(u, (i,), splat(0.0))
            for k in range(i + 1):
                add(u, (i,), factors[UTILITY, i, k] * get(z, (k,)))
            put(valuation, (i,), get(carry, (i,)) * get(valuation, (i,)))
            put(gap, (t, i), get(utility, (t, i)) - get(valuation, (i,)) - get(u, (i,)))
        add_valuation_error(valuation, u, errors[t], factors, get(flags, (t, 1)))
    filter_means(carry, initial, drift, gap, variances, means)
    for t in range(len(utility)):
        for k in range(size):
            linked, free = splat(0.0), splat(0.0)
            for i in range(size):
                linked += factors[REST, i, k] * get(means.slope, (t, i))
                free += factors[OWN, i, k] * get(means.slope, (t, i))
            add(errors, (t, k), lanes.if_positive(get(flags, (t, 1)), linked, free))


@kernel
def refresh(
    utility: np.ndarray,
    carry: np.ndarray,
    initial: np.ndarray,
    drift: np.ndarray,
    factors: np.ndarray,
    omega: np.ndarray,
    choice: np.ndarray,
    available: np.ndarray,
    layout: Arrangement,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """New utilities (obs, brand), and the `latent` that stands for them and a valuation path."""
    rows, slots, flags, blocks = layout.rows, layout.slots, layout.flags, household_rows(len(carry))
    carries, initials = to_lanes(carry, blocks), to_lanes(initial, blocks)
    drifts, utilities = to_lanes(drift, rows), to_lanes(utility, rows)
    variances, means = workspace(slots, utility.shape[1])
    latent = np.empty((2, *utilities.shape))
    free, errors = latent[0], latent[1]
    for block in range(len(blocks)):
        a, b, own, start = slots[block], slots[block + 1], carries[block], initials[block]
        filter_variances(own, omega, flags[a:b], variances)
        for _ in range(sweeps):
            filter_means(own, start, drifts[a:b], utilities[a:b], variances, means)
            _sweep(utilities[a:b], own, rows[a:b], choice, available, variances, means, rng)
        block_of = utilities[a:b], own, start, drifts[a:b], factors
        _valuation_errors(errors[a:b], *block_of, flags[a:b], variances, means, rng)
        standardise(free[a:b], errors[a:b], *block_of, layout, a)
    return from_lanes(utilities, rows, len(utility)), latent
