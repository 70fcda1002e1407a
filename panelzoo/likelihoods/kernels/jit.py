"""Numba settings shared by every kernel."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4
from zlib import crc32

import numba
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, is_jitted


@cache
def _version(folder: Path, pattern: str = "*.py") -> int:
    return crc32(b"".join(path.read_bytes() for path in sorted(folder.glob(pattern))))


# Part of every cache key, so that code compiled against older likelihoods is never reused.
SOURCE_VERSION = _version(Path(__file__).parent.parent, "**/*.py")

# Numba aligns new arrays to 32 bytes. A register of 64 then straddles two cache lines, and costs twice.
CACHE_LINE = 64
cpu_target.target_context.get_preferred_array_alignment = lambda dtype: CACHE_LINE

_SETTINGS = {
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz", "reassoc"},  # NaN and infinity keep their meaning
    "no_cfunc_wrapper": True,
}


def _source_files(function: Callable[..., Any], found: set[str]) -> set[str]:
    """Its own, and those of all the helpers within its reach."""
    if (file := function.__code__.co_filename) not in found:
        found.add(file)
        for value in filter(is_jitted, list(function.__globals__.values())):
            _source_files(value.py_func, found)
    return found


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    # Numba notices edits to the function's own file only, not to the helpers compiled into it.
    folders = {Path(file).parent for file in _source_files(function, set())}
    function.__qualname__ += "".join(f"_{n:x}" for n in sorted({SOURCE_VERSION, *map(_version, folders)}))
    compiled = numba.njit(cache=True, nogil=True, **_SETTINGS)(function)
    # Numba numbers its files and takes no lock, so one process's index could point at another's signature.
    files = compiled._cache._cache_file
    files._data_name = lambda _: files._data_name_pattern.format(number=uuid4().int >> 80)
    return compiled


routine = numba.njit(no_cpython_wrapper=True, **_SETTINGS)  # called by kernels only

# Helpers allocate nothing, so reference counting, which would cost more than their arithmetic, is off.
helper = numba.njit(_nrt=False, no_cpython_wrapper=True, **_SETTINGS)
inlined_helper = numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_SETTINGS)


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        parts = [
            _uncounted(context, builder, own, builder.extract_value(value, k)) for k, own in enumerate(kind)
        ]
        return context.make_tuple(builder, kind, parts)
    context.nrt.incref(builder, kind, value)
    return value


@intrinsic
def borrowed(typing_context: Any, value: Any) -> Any:
    """A kernel's argument, with its arrays no longer reference-counted. The kernel must not return those.

    Python holds them for the whole call anyway. Counting costs an atomic operation per array whenever a tuple is
    handed on, and makes chains that share data wait for each other.
    """
    return value(value), lambda context, builder, signature, args: _uncounted(
        context, builder, value, args[0]
    )


@inlined_helper
def is_finite(value: float) -> bool:
    """Numba's `math.isfinite` tests x - x, which reassociation folds to zero."""
    return abs(value) < math.inf


# A tuple's length is part of its numba type, so a loop over `len(width) or runtime_length` is unrolled.
Width = tuple[int, ...]


def unrolled(length: int | None) -> Width:
    """The width of a short loop; empty where the length is unknown or too long to gain."""
    return (0,) * length if length and length <= 8 else ()
