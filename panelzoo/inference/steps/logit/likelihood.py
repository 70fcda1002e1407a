"""The logit likelihood of many shoppers at once, one per vector lane.

Shoppers are sorted by their number of trips and packed in groups of `LANES`. The base brand has utility
zero, the first coefficients are the other brands' intercepts, and the chosen brands enter only through
the sum of their terms, so the kernel never sees a choice.
"""

from typing import NamedTuple

import numpy as np

from panelzoo.likelihoods.kernels.jit import helper, routine
from panelzoo.likelihoods.kernels.lane_arrays import aligned
from panelzoo.likelihoods.kernels.lanes import (
    LANES,
    exp_of_nonpositive,
    load,
    log,
    maximum,
    prefetch,
    splat,
    store,
)

_OFF_SHELF = -1e300
_TRIPS_AHEAD = 2
_TRIPS_PER_LOG = 64  # denominators lie in [1, brands], so this many can be multiplied before taking a log


class Trips(NamedTuple):
    covariates: (
        np.ndarray
    )  # (trip slot, brand, 1 + covariate, lane): the shelf, then differences from the base
    starts: np.ndarray  # each group's first trip slot, and the end
    chosen: np.ndarray  # (term, shopper): the terms of the chosen brands, summed
    signs: np.ndarray = np.zeros(0)  # (term): of the coefficients that are exponentials; empty if none is
    money: int = -1  # in WTP space, the price's term
    largest: np.ndarray = np.zeros(0)  # (term): the log at which an exponential stops growing


def _places(shopper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each shopper's column, each group's first slot, and each trip's slot and lane."""
    lengths = np.bincount(shopper)
    column = np.argsort(np.argsort(-lengths, kind="stable"))
    starts = np.r_[0, np.cumsum(np.sort(lengths)[::-1][::LANES])]
    nth_trip = np.empty(len(shopper), int)
    nth_trip[np.argsort(shopper, kind="stable")] = np.arange(len(shopper)) - np.repeat(
        np.cumsum(lengths) - lengths, lengths
    )
    group, lane = np.divmod(column[shopper], LANES)
    return column, starts, starts[group] + nth_trip, lane


def shelf_positions(trips: Trips, shopper: np.ndarray, base: int) -> np.ndarray:
    """(trip, brand): where in the flattened `covariates` the number lies that is added to each utility."""
    *_, slot, lane = _places(shopper)
    brands = trips.covariates.shape[1]
    place = np.argsort([*np.delete(np.arange(brands), base), base])
    return np.ravel_multi_index((slot[:, None], place, 0, lane[:, None]), trips.covariates.shape)


def pack_trips(
    covariates: np.ndarray, available: np.ndarray, choice: np.ndarray, shopper: np.ndarray, base: int
) -> tuple[Trips, np.ndarray]:
    """The packed trips, and each shopper's column. `covariates` is (trip, brand, covariate)."""
    _, brands, width = covariates.shape
    column, starts, slot, lane = _places(shopper)
    order = [*np.delete(np.arange(brands), base), base]
    packed = np.zeros((starts[-1], brands, 1 + width, LANES))
    packed[:, :-1, 0] = _OFF_SHELF  # an unused slot offers the base alone, which is chosen for certain
    chosen = np.zeros((brands - 1 + width, LANES * (len(starts) - 1)))
    for k, brand in enumerate(order):
        difference = covariates[:, brand] - covariates[:, base]
        packed[slot, k, 0, lane] = np.where(available[:, brand], 0.0, _OFF_SHELF)
        packed[slot, k, 1:, lane] = difference
        if brand != base:
            rows = choice == brand
            chosen[k] = np.bincount(column[shopper[rows]], minlength=chosen.shape[1])
            np.add.at(chosen[brands - 1 :].T, column[shopper[rows]], difference[rows])
    return Trips(aligned(packed), starts, aligned(chosen)), column


@helper
def _add_group(
    covariates: np.ndarray,
    first: int,
    last: int,
    coefficients: np.ndarray,
    expected: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add the trips' expected terms to `expected`; leave their summed maxima and denominators' product in `work`."""
    _, brands, width, _ = covariates.shape
    others = brands - 1
    peaks, denominators = splat(0.0), splat(1.0)
    for trip in range(first, last):
        at = trip * brands * width * LANES
        peak = load(covariates, at + others * width * LANES)
        store(work, others * LANES, peak)
        for j in range(others):
            utility = load(coefficients, j * LANES) + load(covariates, at + j * width * LANES)
            for k in range(1, width):
                utility += load(covariates, at + (j * width + k) * LANES) * load(
                    coefficients, (others + k - 1) * LANES
                )
            store(work, j * LANES, utility)
            peak = maximum(utility, peak)
        mass = splat(0.0)
        for j in range(brands):
            for k in range(width if j < others else 1):  # a large panel does not fit the processor's caches
                prefetch(covariates, at + ((_TRIPS_AHEAD * brands + j) * width + k) * LANES)
            weight = exp_of_nonpositive(load(work, j * LANES) - peak)
            store(work, j * LANES, weight)
            mass += weight
        peaks += peak
        denominators *= mass
        scale = 1.0 / mass
        for j in range(others):
            probability = load(work, j * LANES) * scale
            store(work, j * LANES, probability)
            store(expected, j * LANES, load(expected, j * LANES) + probability)
        for k in range(1, width):
            total = load(expected, (others + k - 1) * LANES)
            for j in range(others):
                total += load(work, j * LANES) * load(covariates, at + (j * width + k) * LANES)
            store(expected, (others + k - 1) * LANES, total)
    store(work, 0, peaks)
    store(work, LANES, denominators)


@routine
def logit_likelihood(trips: Trips, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shopper's log likelihood, and its gradient in `coefficients` (term, shopper)."""
    terms, shoppers = coefficients.shape
    covariates, starts, chosen = trips.covariates, trips.starts, trips.chosen
    logp, gradient = np.empty(shoppers), np.empty((terms, shoppers))
    own, expected = np.empty((terms, LANES)), np.empty((terms, LANES))
    work = np.empty((covariates.shape[1], LANES))
    for group in range(len(starts) - 1):
        at, own_logp = group * LANES, splat(0.0)
        for k in range(terms):
            store(own, k * LANES, load(coefficients, k * shoppers + at))
            store(expected, k * LANES, splat(0.0))
            own_logp += load(own, k * LANES) * load(chosen, k * shoppers + at)
        for first in range(starts[group], starts[group + 1], _TRIPS_PER_LOG):
            _add_group(covariates, first, min(first + _TRIPS_PER_LOG, starts[group + 1]), own, expected, work)
            own_logp -= load(work, 0) + log(load(work, LANES))
        store(logp, at, own_logp)
        for k in range(terms):
            store(gradient, k * shoppers + at, load(chosen, k * shoppers + at) - load(expected, k * LANES))
    return logp, gradient
