"""Arrays whose last axis is sixteen households, so that small matrix algebra runs on all of them at once.

Households go into blocks of sixteen. A block takes one slot per period of its longest history, and
`rows[slot, lane]` is the observation there, or -1 once that household's history has ended.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from panelzoo.likelihoods.kernels.jit import CACHE_LINE, helper, routine
from panelzoo.likelihoods.kernels.lanes import LANES, splat, vector_type

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, as the arrays that kernels make do."""
    room = np.empty(values.size + CACHE_LINE // 8)
    start = -room.ctypes.data % CACHE_LINE // 8
    copy = room[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy


def _fits(array: Any, index: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C" and array.ndim == len(index) + 1


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    pairs = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    array = context.make_array(array_type)(context, builder, args[0])
    sizes, offset = cgutils.unpack_tuple(builder, array.shape), index[0]
    for size, position in zip(sizes[1:], index[1:], strict=False):
        offset = builder.add(builder.mul(offset, size), position)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])


@intrinsic
def get(typing_context: Any, array: Any, index: Any) -> Any:
    """array[*index, :], not bounds-checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (vector_type(array, index), generate) if _fits(array, index) else None


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, vector_type), generate) if _fits(array, index) else None


@intrinsic
def add(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        total = builder.fadd(builder.load(address, align=8), args[2], flags=("contract",))
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, vector_type), generate) if _fits(array, index) else None


@helper
def dot(left: np.ndarray, i: int, right: np.ndarray, transpose: bool) -> Any:
    """Entry i of left @ right, or of left.T @ right, for a matrix and a vector."""
    total = splat(0.0)
    for k in range(len(right)):
        total += (get(left, (k, i)) if transpose else get(left, (i, k))) * get(right, (k,))
    return total


@routine
def lay_out(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rows`, and each block's first slot, from each household's first row and the number of rows."""
    households = len(first) - 1
    slots = np.zeros((households + LANES - 1) // LANES + 1, np.intp)
    for h in range(households):
        block = h // LANES
        slots[block + 1] = max(slots[block + 1], slots[block] + first[h + 1] - first[h])
    rows = np.full((slots[-1], LANES), -1)
    for h in range(households):
        for t in range(first[h + 1] - first[h]):
            rows[slots[h // LANES] + t, h % LANES] = first[h] + t
    return rows, slots


@routine
def household_rows(households: int) -> np.ndarray:
    """`rows` for arrays with a row per household, whose slots are the blocks."""
    rows = np.full(((households + LANES - 1) // LANES, LANES), -1)
    for h in range(households):
        rows[h // LANES, h % LANES] = h
    return rows


@routine
def to_lanes(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(row, k) to (slot, k, lane), with zeros where there is no row."""
    result = np.empty((len(rows), values.shape[1], LANES))
    for slot in range(len(rows)):
        for lane in range(LANES):
            row = rows[slot, lane]
            for k in range(values.shape[1]):
                result[slot, k, lane] = values[np.uintp(row), k] if row >= 0 else 0.0
    return result


@helper
def fill_rows(result: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
    for slot in range(len(rows)):
        for lane in range(LANES):
            if rows[slot, lane] >= 0:
                for k in range(values.shape[1]):
                    result[np.uintp(rows[slot, lane]), k] = values[slot, k, lane]


@routine
def from_lanes(values: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    result = np.empty((count, values.shape[1]))
    fill_rows(result, values, rows)
    return result
