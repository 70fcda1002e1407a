"""The C function that plays a tape. An instruction is (code, count, result, first, second, third, detail, columns)."""

import ctypes
import math
from enum import IntEnum, auto
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import SOURCE_VERSION, helper, routine
from panelzoo.likelihoods.kernels.lanes import LANES

_LARGEST_EXPONENT, _VANISHING, _ANY_LENGTH = 700.0, -746.0, 2**40
_MOST_WITHOUT_BLAS = 150  # entries on the left. BLAS takes a lock, and longer to start than these take.
ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Code(IntEnum):
    """Operands are runs of `count` numbers, unless a comment says otherwise."""

    GATHER = auto()  # from the addresses that start at `detail` in the table
    SCATTER_ADD = auto()  # to those addresses
    ROW_SUM = auto()  # of `detail` numbers each
    ROW_MAX = auto()
    ROW_PRODUCT = auto()
    MATMUL = auto()  # of `count` rows and `detail` terms, into `columns`
    SOLVE_LOWER = auto()  # a square of `count` rows, for `detail` columns
    CHOLESKY = auto()
    CALL = auto()  # the C function at `detail`, with the memory's address and `columns`
    COPY = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    SCALE = auto()  # by one number
    SHIFT = auto()
    SWITCH = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    COMPARE = auto()  # the bits of `detail` are the results for less, for equal, and for anything else
    FUNCTION = auto()  # `detail` is a `Function`


class Function(IntEnum):
    """Named as PyTensor's scalar Ops."""

    Exp = auto()
    Sigmoid = auto()
    Softplus = auto()
    Log = auto()  # those up to here are also computed in lanes
    Log1p = auto()
    Expm1 = auto()
    Sqrt = auto()
    Pow = auto()
    Abs = auto()
    Sign = auto()
    Tanh = auto()
    ArcTanh = auto()
    Sin = auto()
    Cos = auto()
    Log1mexp = auto()
    Erf = auto()
    Erfc = auto()
    GammaLn = auto()
    Psi = auto()


@helper
def _digamma(x: float) -> float:
    if not x > 0:
        return math.nan
    total = 0.0
    while x < 12:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    return (
        total + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    )


@helper
def _value(function: int, x: float, y: float) -> float:
    if function == Function.Exp:
        return math.exp(x)
    if function == Function.Log:
        return math.log(x)
    if function == Function.Log1p:
        return math.log1p(x)
    if function == Function.Expm1:
        return math.expm1(x)
    if function == Function.Sqrt:
        return math.sqrt(x)
    if function == Function.Pow:
        return x**y
    if function == Function.Abs:
        return abs(x)
    if function == Function.Sign:
        return 1.0 if x > 0 else -1.0 if x < 0 else x
    if function == Function.Tanh:
        return math.tanh(x)
    if function == Function.ArcTanh:
        return math.atanh(x)
    if function == Function.Sin:
        return math.sin(x)
    if function == Function.Cos:
        return math.cos(x)
    if function == Function.Sigmoid:
        return 1 / (1 + math.exp(-x))
    if function == Function.Softplus:
        return (x if x > 0 else 0.0) + math.log1p(math.exp(-abs(x)))
    if function == Function.Log1mexp:
        return math.log1p(-math.exp(x)) if x < -0.693 else math.log(-math.expm1(x))
    if function == Function.Erf:
        return math.erf(x)
    if function == Function.Erfc:
        return math.erfc(x)
    if function == Function.GammaLn:
        return math.lgamma(x)
    return _digamma(x)


@helper
def _in_lanes(function: int, out: np.ndarray, a: np.ndarray, first: int) -> bool:
    """Sixteen at once, unless one is too far out or not a number."""
    x, zero, one = lanes.load(a, first), lanes.splat(0.0), lanes.splat(1.0)
    if function == Function.Log:
        lanes.store(out, first, lanes.log(x))
        return lanes.total(lanes.if_positive((x - 1e-300) * (1e300 - x), zero, one)) == 0
    vanishes = _VANISHING - x  # as a brand that is off the shelf does
    if lanes.total(lanes.if_positive(lanes.maximum(vanishes, _LARGEST_EXPONENT**2 - x * x), zero, one)) > 0:
        return False
    small = lanes.if_positive(vanishes, zero, lanes.exp_of_nonpositive(lanes.if_positive(x, zero - x, x)))
    if function == Function.Exp:
        lanes.store(out, first, lanes.if_positive(x, one / small, small))
    elif function == Function.Sigmoid:
        lanes.store(out, first, lanes.if_positive(x, one, small) / (one + small))
    else:
        lanes.store(out, first, lanes.maximum(x, zero) + lanes.twice_atanh(small / (2.0 + small)))
    return True


@helper
def _elementwise(
    code: int, detail: int, out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> None:
    if code == Code.ADD:
        for i in range(len(out)):
            out[i] = a[i] + b[i]
    elif code == Code.MUL:
        for i in range(len(out)):
            out[i] = a[i] * b[i]
    elif code == Code.SUB:
        for i in range(len(out)):
            out[i] = a[i] - b[i]
    elif code == Code.DIV:
        for i in range(len(out)):
            out[i] = a[i] / b[i]
    elif code == Code.SCALE:
        factor = b[0]
        for i in range(len(out)):
            out[i] = a[i] * factor
    elif code == Code.SHIFT:
        term = b[0]
        for i in range(len(out)):
            out[i] = a[i] + term
    elif code == Code.COPY:
        for i in range(len(out)):
            out[i] = a[i]
    elif code == Code.SWITCH:
        for i in range(len(out)):
            then, otherwise = b[i], c[i]  # reading both lets the loop vectorise
            out[i] = then if a[i] != 0 else otherwise
    elif code == Code.MAXIMUM or code == Code.MINIMUM:
        sign = 1.0 if code == Code.MAXIMUM else -1.0
        for i in range(len(out)):
            x, y = a[i], b[i]
            out[i] = x if (sign * x > sign * y) | (x != x) else y
    elif code == Code.COMPARE:
        less, equal, otherwise = float(detail >> 2), float(detail >> 1 & 1), float(detail & 1)
        for i in range(len(out)):
            x, y = a[i], b[i]
            out[i] = less if x < y else equal if x == y else otherwise
    else:
        for first in range(0, len(out), LANES):
            last = min(first + LANES, len(out))
            if not (detail <= Function.Log and last - first == LANES and _in_lanes(detail, out, a, first)):
                for i in range(first, last):
                    out[i] = _value(detail, a[i], b[i])


@helper
def _scatter_add(memory: np.ndarray, addresses: np.ndarray, amounts: np.ndarray) -> None:
    """Neighbours mostly share an address, and would wait for each other. So four stretches go side by side."""
    quarter = len(addresses) // 4
    for i in range(quarter):
        for part in range(4):
            at = np.uintp(part * quarter + i)
            memory[addresses[at]] += amounts[at]
    for i in range(4 * quarter, len(addresses)):
        memory[addresses[i]] += amounts[i]


@helper
def _reduce_rows(code: int, width: int, out: np.ndarray, a: np.ndarray) -> None:
    if code == Code.ROW_SUM and width <= 4:  # mostly the brands, where a loop costs more than its sums
        for i in range(len(out)):
            at = np.uintp(i * width)
            value = a[at] + a[at + np.uintp(1)] + (a[at + np.uintp(2)] if width > 2 else 0.0)
            out[i] = value + (a[at + np.uintp(3)] if width > 3 else 0.0)
        return
    for i in range(len(out)):
        row = a[i * width : (i + 1) * width]
        value = row[0]
        if code == Code.ROW_SUM:
            for k in range(1, len(row)):
                value += row[np.uintp(k)]
        else:
            for k in range(1, len(row)):
                own = row[np.uintp(k)]
                value = (
                    value * own if code == Code.ROW_PRODUCT else own if own > value or own != own else value
                )
        out[i] = value


@helper
def _triangular(code: int, size: int, columns: int, out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """A factor is NaN where the matrix is not positive definite."""
    for i in range(size):
        for j in range(columns):
            at = np.uintp(i * columns + j)
            if code == Code.SOLVE_LOWER:
                rest = b[at]
                for k in range(i):
                    rest -= a[np.uintp(i * size + k)] * out[np.uintp(k * columns + j)]
                out[at] = rest / a[i * size + i]
            else:
                rest = a[at]
                for k in range(min(i + 1, j)):
                    rest -= out[i * size + k] * out[j * size + k] if j <= i else 0.0
                out[at] = 0.0 if j > i else math.sqrt(rest) if i == j else rest / out[j * size + j]


@routine
def _matmul(rows: int, terms: int, columns: int, out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    if columns <= LANES and rows * terms <= _MOST_WITHOUT_BLAS:
        for i in range(rows):
            row = lanes.splat(0.0)
            for k in range(terms):
                row += lanes.load(b, k * columns) * a[np.uintp(i * terms + k)]
            lanes.store_first(out, i * columns, columns, row)
        return
    left, right = a[: rows * terms].reshape(rows, terms), b[: terms * columns].reshape(terms, columns)
    np.dot(left, right, out[: rows * columns].reshape(rows, columns))


@intrinsic
def call(typing: Any, address: Any, memory: Any, places: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [own.type for own in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.intp, types.intp, types.intp), build


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    kind = ir.IntType(8).as_pointer()
    return types.voidptr(types.intp), lambda context, builder, signature, own: builder.inttoptr(own[0], kind)


def _play(numbers: Any, plan: Any) -> None:
    memory = numba.carray(numbers, _ANY_LENGTH)
    table = numba.carray(_pointer(plan[0]), _ANY_LENGTH, np.uint32)
    instructions = numba.carray(_pointer(plan[1]), (plan[2], 8), np.int64)
    for step in range(len(instructions)):
        code, count, detail = instructions[step, 0], instructions[step, 1], instructions[step, 6]
        out, a = memory[instructions[step, 2] :], memory[instructions[step, 3] :]
        b, c = memory[instructions[step, 4] :], memory[instructions[step, 5] :]
        if code >= Code.COPY:
            _elementwise(code, detail, out[:count], a, b, c)
        elif code == Code.GATHER:
            addresses = table[detail:]
            for i in range(count):
                out[i] = memory[addresses[i]]
        elif code == Code.SCATTER_ADD:
            _scatter_add(memory, table[detail : detail + count], a)
        elif code == Code.MATMUL:
            _matmul(count, detail, instructions[step, 7], out, a, b)
        elif code == Code.CALL:
            call(detail, memory.ctypes.data, instructions[step, 7])
        elif code <= Code.ROW_PRODUCT:
            _reduce_rows(code, detail, out[:count], a)
        else:
            _triangular(code, count, detail, out, a, b)


def plan_of(instructions: np.ndarray, table: np.ndarray) -> np.ndarray:
    """It points to them, and does not keep them alive."""
    return np.array([table.ctypes.data, instructions.ctypes.data, len(instructions)], np.intp)


@cache
def _compiled() -> Any:
    _play.__qualname__ += f"_{SOURCE_VERSION:x}"  # numba does not notice edits to the helpers
    signature = types.void(types.CPointer(types.float64), types.CPointer(types.intp))
    return numba.cfunc(signature, cache=True, error_model="numpy")(_play)


def player() -> Any:
    """`void play(memory, plan)`. A kernel that calls it by its address need not compile it again."""
    return ENTRY(_compiled().address)
