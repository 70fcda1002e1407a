"""A fused Op's kernel as a C function, so that a tape calls it without Python."""

from functools import cache
from types import FunctionType
from typing import Any
from zlib import crc32

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from panelzoo.likelihoods.fused import FusedOp

_compiled: list[Any] = []  # an address lasts as long as its function


def _arrays(context: Any, builder: Any, given: Any, kinds: list[Any]) -> list[Any]:
    """Views of what the recorder lists, `given` the addresses of the memory and of that list."""
    memory, places = given[:2]
    word, arrays, read = context.get_value_type(types.intp), [], 0
    words = builder.inttoptr(places, word.as_pointer())
    for kind in kinds:
        inside, offset, *shape = (
            builder.load(builder.gep(words, [word(read + k)])) for k in range(2 + kind.ndim)
        )
        read += 2 + kind.ndim
        item = context.get_data_type(kind.dtype)
        strides = [word(context.get_abi_sizeof(item))]
        for size in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.inttoptr(builder.add(offset, builder.mul(inside, memory)), item.as_pointer())
        array = context.make_array(kind)(context, builder)
        arrays.append(populate_array(array, data, shape, strides, strides[-1], meminfo=None))
    return arrays


def _entry(memory: int, places: int) -> None:
    store(memory, places, kernel(*arguments(memory, places)))  # type: ignore[name-defined]  # noqa: F821


@cache
def entry_of(op: FusedOp) -> int:
    """The address of `void entry(memory, places)`. The tape has run the kernel once, so its checks have passed."""
    kernel, settings = op.call()
    inputs = [types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C") for dtype, ndim in op.input_types]
    given = types.Tuple([*map(numba.typeof, settings), *inputs])

    @intrinsic
    def arguments(typing: Any, memory: Any, places: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            constants = [context.get_constant_generic(builder, numba.typeof(own), own) for own in settings]
            arrays = [array._getvalue() for array in _arrays(context, builder, values, inputs)]
            return context.make_tuple(builder, given, constants + arrays)

        return given(memory, places), build

    @intrinsic
    def store(typing: Any, memory: Any, places: Any, results: Any) -> Any:
        is_one = isinstance(results, types.Array)
        kinds = [results] if is_one else list(results)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            sources = [values[2]] if is_one else cgutils.unpack_tuple(builder, values[2])
            targets = _arrays(context, builder, values, inputs + kinds)[len(inputs) :]
            for kind, source, target in zip(kinds, sources, targets, strict=True):
                data = context.make_array(kind)(context, builder, source).data
                cgutils.raw_memcpy(builder, target.data, data, target.nitems, target.itemsize)
            return context.get_dummy_value()

        return types.void(memory, places, results), build

    scope = {"__name__": __name__, "kernel": kernel, "arguments": arguments, "store": store}
    entry = FunctionType(_entry.__code__, scope)
    # Numba's cache tells functions apart by name, and does not see their globals.
    entry.__qualname__ = f"entry_{crc32(repr((kernel.__qualname__, settings)).encode()):x}"
    _compiled.append(numba.cfunc(types.void(types.intp, types.intp), cache=True)(entry))
    return _compiled[-1].address
