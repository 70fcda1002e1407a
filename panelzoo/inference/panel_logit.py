"""A logit's utilities and log probabilities in one kernel, for sixteen shoppers at a time.

A shopper is whoever has one set of coefficients. They are sorted by their number of trips, so that a block's lanes
end together. The chosen brands enter only through the sum of their terms, so the loop never sees a choice.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.scalar import Add, Sub

from panelzoo.inference.guard import value_of
from panelzoo.likelihoods.choice import ChoiceLogp
from panelzoo.likelihoods.fused import FusedOp, KernelCall, Tensor
from panelzoo.likelihoods.household_dot import HouseholdDot
from panelzoo.likelihoods.kernels.jit import Width, borrowed, helper, kernel, unrolled
from panelzoo.likelihoods.kernels.lane_arrays import add, aligned, get, put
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


@helper
def _trips(
    width: Width,
    covariates: np.ndarray,
    first: int,
    last: int,
    own: np.ndarray,
    expected: np.ndarray,
    work: np.ndarray,
    extra: np.ndarray,
) -> Any:
    """Adds to the `expected` terms, and returns the log denominators' sum. `extra` utilities become probabilities."""
    brands, columns = covariates.shape[1], len(width) or covariates.shape[2]
    others, peaks, denominators = brands - 1, splat(0.0), splat(1.0)
    for trip in range(first, last):
        at, peak = trip * brands * columns * LANES, splat(_OFF_SHELF)
        for j in range(brands):
            utility = load(covariates, at + j * columns * LANES)
            if len(extra):
                utility += get(extra, (trip, j))
            if j < others:
                utility += get(own, (j,))
                for k in range(1, columns):
                    utility += load(covariates, at + (j * columns + k) * LANES) * get(own, (others + k - 1,))
            put(work, (j,), utility)
            peak = maximum(utility, peak)
        mass = splat(0.0)
        for j in range(brands):
            for k in range(columns if j < others else 1):  # a large panel does not fit the processor's caches
                prefetch(covariates, at + ((_TRIPS_AHEAD * brands + j) * columns + k) * LANES)
            weight = exp_of_nonpositive(get(work, (j,)) - peak)
            put(work, (j,), weight)
            mass += weight
        peaks, denominators, scale = peaks + peak, denominators * mass, 1.0 / mass
        for j in range(brands):
            probability = get(work, (j,)) * scale
            if len(extra):
                put(extra, (trip, j), probability)
            if j < others:
                put(work, (j,), probability)
                add(expected, (j,), probability)
        for k in range(1, columns):
            term = get(expected, (others + k - 1,))
            for j in range(others):
                term += get(work, (j,)) * load(covariates, at + (j * columns + k) * LANES)
            put(expected, (others + k - 1,), term)
    return peaks + log(denominators)


@kernel
def _panel_logit(
    width: Width,
    coefficients: np.ndarray,
    offset: np.ndarray,
    covariates: np.ndarray,
    chosen: np.ndarray,
    starts: np.ndarray,
    shoppers: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    terms, brands = len(coefficients), covariates.shape[1]
    logp, gradient = np.empty(coefficients.shape[1]), np.empty(coefficients.shape)
    own, expected, work = np.zeros((terms, LANES)), np.empty((terms, LANES)), np.empty((brands, LANES))
    extra, of_offset = np.zeros((len(covariates) * (len(offset) > 0), brands, LANES)), np.empty(offset.shape)
    flat = extra.reshape(-1)
    for n in range(len(offset)):
        for j in range(brands):
            flat[np.uintp(places[n, j])] = offset[n, j]
    for block in range(len(chosen)):
        lanes, height = min(LANES, len(shoppers) - block * LANES), splat(0.0)
        for lane in range(lanes):
            for k in range(terms):
                own[k, lane] = coefficients[k, np.uintp(shoppers[block * LANES + lane])]
        for k in range(terms):
            put(expected, (k,), splat(0.0))
            height += get(own, (k,)) * get(chosen, (block, k))
        for first in range(starts[block], starts[block + 1], _TRIPS_PER_LOG):
            last = min(first + _TRIPS_PER_LOG, starts[block + 1])
            height -= _trips(width, covariates, first, last, *borrowed((own, expected, work, extra)))
        store(work, 0, height)
        for k in range(terms):
            put(expected, (k,), get(chosen, (block, k)) - get(expected, (k,)))
        for lane in range(lanes):
            shopper = np.uintp(shoppers[block * LANES + lane])
            logp[shopper] = work[0, lane]
            for k in range(terms):
                gradient[k, shopper] = expected[k, lane]
    for n in range(len(offset)):
        for j in range(brands):
            of_offset[n, j] = -flat[np.uintp(places[n, j])]
        choice, shopper = np.uintp(places[n, brands]), np.uintp(places[n, brands + 1])
        of_offset[n, choice] += 1.0
        logp[shopper] += offset[n, choice]
    return logp, gradient, of_offset


class PanelLogit(FusedOp):
    """Each shopper's log likelihood from coefficients (term, shopper) and further utilities (trip, brand), if any.

    The coefficients are the intercepts of all brands but the last, then the slopes.
    """

    __props__ = ("columns",)
    input_types = (*(("float64", ndim) for ndim in (2, 2, 4, 3)), *(("int64", ndim) for ndim in (1, 1, 2)))

    def __init__(self, columns: int) -> None:
        self.columns = columns

    def call(self) -> KernelCall:
        return _panel_logit, (unrolled(self.columns),)

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        return [shapes[0][1:], shapes[0], shapes[1]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k < 2, False, False] for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        weights = cotangents[0]
        pulled = [weights * outputs[1], weights[inputs[-1][:, -1], None] * outputs[2]]
        return pulled + [DisconnectedType()() for _ in inputs[2:]]


def _packed(
    slopes: list[np.ndarray], available: np.ndarray, choice: np.ndarray, shopper: np.ndarray, order: list[int]
) -> list[np.ndarray]:
    """The Op's data, from `slopes` that are each (trip, brand), with the brands in `order`."""
    brands, width, lengths = len(order), len(slopes), np.bincount(shopper)
    shoppers = np.argsort(-lengths, kind="stable")
    starts = np.r_[0, np.cumsum(lengths[shoppers][::LANES])]
    nth_trip = np.empty(len(shopper), int)
    nth_trip[np.argsort(shopper, kind="stable")] = np.arange(len(shopper)) - np.repeat(
        np.cumsum(lengths) - lengths, lengths
    )
    block, lane = np.divmod(np.argsort(shoppers)[shopper], LANES)
    slot = starts[block] + nth_trip

    covariates = aligned(np.broadcast_to(0.0, (starts[-1], brands, 1 + width, LANES)))
    covariates[:, :-1, 0] = (
        _OFF_SHELF  # an unused slot offers the last brand alone, which is chosen for certain
    )
    chosen = aligned(np.zeros((len(starts) - 1, brands - 1 + width, LANES)))
    for k, brand in enumerate(order):
        covariates[slot, k, 0, lane] = np.where(available[:, brand], 0.0, _OFF_SHELF)
    for k, brand in enumerate(order[:-1]):
        rows = np.flatnonzero(choice == brand)
        np.add.at(chosen, (block[rows], k, lane[rows]), 1.0)
        for term, slope in enumerate(slopes):
            covariates[slot, k, 1 + term, lane] = difference = slope[:, brand] - slope[:, order[-1]]
            np.add.at(chosen, (block[rows], brands - 1 + term, lane[rows]), difference[rows])
    places = (slot[:, None] * brands + np.argsort(order)) * LANES + lane[:, None]
    return [covariates, chosen, starts, shoppers, np.c_[places, choice, shopper]]


def _is_data(tensor: Tensor) -> bool:
    return not list(explicit_graph_inputs([tensor]))


def _summands(tensor: Tensor) -> list[Tensor]:
    operation = tensor.owner and getattr(tensor.owner.op, "scalar_op", None)
    if isinstance(operation, Add):
        return [part for own in tensor.owner.inputs for part in _summands(own)]
    if isinstance(operation, Sub):
        return [*_summands(tensor.owner.inputs[0]), -tensor.owner.inputs[1]]
    return [tensor]


def _is_product_with_data(term: Tensor) -> bool:
    node = term.owner
    return bool(node) and isinstance(node.op, HouseholdDot) and all(map(_is_data, node.inputs[::2]))


def _repeats(column: np.ndarray, known: np.ndarray, rows: np.ndarray) -> bool:
    """On the `rows`. Columns mostly differ in the first few."""
    known = np.broadcast_to(known, column.shape)
    return all((column[part] == known[part])[rows[part]].all() for part in (slice(100), slice(None)))


class _Reading(NamedTuple):
    """How some products of data and coefficients make up the Op's coefficients."""

    first: np.ndarray  # each shopper's first trip
    picks: list[
        np.ndarray
    ]  # by product: each shopper's row of its coefficients, or -1 if it has no part in them
    selections: list[np.ndarray]  # by product: (the Op's term, its own term)
    data: list[np.ndarray]

    def structure(self) -> list[Any]:
        return [own.tolist() for own in (self.first, *self.picks, *self.selections)]


class FusedLogit:
    """A logit's `logp` by shopper, and each one's `household`, in the place of a `term` that it `fits`."""

    @staticmethod
    def fits(term: Tensor) -> bool:
        if not (term.owner and isinstance(term.owner.op, ChoiceLogp)) or term.owner.op.probit:
            return False
        utility, *data = term.owner.inputs
        return all(map(_is_data, data)) and any(map(_is_product_with_data, _summands(utility)))

    def __init__(self, term: Tensor, household: np.ndarray) -> None:
        utility, self._available, self._choice = term.owner.inputs
        self._products = [own.owner.inputs for own in _summands(utility) if _is_product_with_data(own)]
        self._others = [own for own in _summands(utility) if not _is_product_with_data(own)]
        self._household, shape = household, value_of(self._available).shape
        reading = self._read()
        self._structure, self.household, parts = reading.structure(), household[reading.first], []
        for (_, coefficients, _), pick, selection in zip(
            self._products, reading.picks, reading.selections, strict=True
        ):
            own = (
                coefficients.T
                if np.array_equal(selection, np.eye(len(selection)))
                else selection @ coefficients.T
            )
            if coefficients.type.shape[0] != len(pick) or (pick != np.arange(len(pick))).any():
                own = own[:, np.maximum(pick, 0)]
            parts.append(own if (pick >= 0).all() else own * (pick >= 0))
        offset = (
            pt.broadcast_to(reduce(pt.add, self._others), shape) if self._others else np.zeros((0, shape[1]))
        )
        self._data = [pytensor.shared(own, borrow=True) for own in reading.data]
        self.logp = PanelLogit(reading.data[0].shape[2])(reduce(pt.add, parts), offset, *self._data)[0]

    def reread(self) -> bool:
        """Take up new data, and say whether the graph still fits them."""
        reading = self._read()
        for shared, own in zip(self._data, reading.data, strict=True):
            shared.set_value(own, borrow=True)
        return reading.structure() == self._structure

    def _read(self) -> _Reading:
        available, choice = value_of(self._available), value_of(self._choice)
        designs, indices = ([value_of(own[k]) for own in self._products] for k in (0, 2))
        designs = [np.broadcast_to(own, (len(choice), *own.shape[1:])) for own in designs]
        used = [np.ones(len(choice), bool), *(design.any(axis=(1, 2)) for design in designs[1:])]
        picks = [np.where(rows, index, -1) for rows, index in zip(used, indices, strict=True)]
        shopper = self._household
        for pick in picks:
            _, first, shopper = np.unique(
                shopper * (pick.max() + 2) + pick, return_index=True, return_inverse=True
            )

        brands = available.shape[1]
        columns, places = (
            list(np.eye(brands)),
            list[list[int]](),
        )  # every brand's intercept, then the distinct slopes
        for design, rows in zip(designs, used, strict=True):
            places.append([])
            for column in np.moveaxis(design, 2, 0):
                place = next(
                    (k for k, known in enumerate(columns) if _repeats(column, known, rows)), len(columns)
                )
                columns += [column] * (place == len(columns))
                places[-1].append(place)
        base = min(range(brands), key=lambda brand: sum(own.count(brand) for own in places))
        against_base = np.delete(np.eye(len(columns)), base, axis=0)
        against_base[: brands - 1, base] = -1.0
        *data, trips = _packed(
            columns[brands:], available, choice, shopper, [*range(base), *range(base + 1, brands), base]
        )
        data.append(trips if self._others else trips[:0].copy())
        return _Reading(
            first, [pick[first] for pick in picks], [against_base[:, own] for own in places], data
        )
