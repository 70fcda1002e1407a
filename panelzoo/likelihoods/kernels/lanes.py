"""Sixteen doubles as one numba value.

Numba vectorises only long loops. The kernels here have short ones, so they spell out their vector
arithmetic, and LLVM maps it to whatever registers the processor has. Loads and stores take a flat
offset into a contiguous array and are not bounds-checked.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = vector_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _is_flat_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_lanes(array, types.intp), generate) if _is_flat_doubles(array) else None


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), generate) if _is_flat_doubles(array) else None


def _masked(builder: Any, name: str, count: Any, result: Any, before: list[Any], after: list[Any]) -> Any:
    mask = builder.fcmp_ordered(
        "<", _VECTOR([*map(float, range(LANES))]), _widened(builder, builder.sitofp(count, ir.DoubleType()))
    )
    operands = [*before, _INDEX(8), mask, *after]
    function_type = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.masked.{name}.v{LANES}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), operands)


@intrinsic
def load_first(typing_context: Any, array: Any, offset: Any, count: Any) -> Any:
    """Reads no more than `count` numbers. The other lanes are zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, value = _address(context, builder, signature, args), cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES)), True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=8), value)
            with part:
                builder.store(_masked(builder, "load", args[2], _VECTOR, [address], [_VECTOR(None)]), value)
        return builder.load(value)

    return (_lanes(array, types.intp, types.intp), generate) if _is_flat_doubles(array) else None


@intrinsic
def store_first(typing_context: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Writes no more than `count` numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES)), True) as (whole, part):
            with whole:
                builder.store(args[3], address, align=8)
            with part:
                _masked(builder, "store", args[2], ir.VoidType(), [args[3], address], [])
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.intp, _lanes), generate) if _is_flat_doubles(array) else None


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Asks for the sixteen numbers that `load` would read. The offset may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        hint = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX]), "llvm.prefetch.p0"
        )
        first = builder.bitcast(_address(context, builder, signature, args), byte)
        for line in (0, 64):
            builder.call(hint, [builder.gep(first, [_INDEX(line)]), _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return (types.none(array, types.intp), generate) if _is_flat_doubles(array) else None


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, args: _widened(builder, args[0])


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(double, [double, _VECTOR]), f"llvm.vector.reduce.fadd.v{LANES}f64"
        )
        return builder.call(reduce, [double(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(_lanes), generate


def _call(builder: Any, name: str, *operands: Any) -> Any:
    function_type = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [_VECTOR(o) if isinstance(o, float) else o for o in operands])


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def maximum(typing_context: Any, left: Any, right: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda context, builder, signature, args: _larger(builder, *args)


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda context, builder, signature, args: _call(builder, "sqrt", args[0])


@intrinsic
def exp_of_nonpositive(typing_context: Any, value: Any) -> Any:
    """exp(x) for x <= 0, to about 1e-13 of its value. Anything below -700, and NaN, counts as -700."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call = partial(_call, builder)
        x = _larger(builder, args[0], _VECTOR(-700.0))
        power_of_two = call("rint", builder.fmul(x, _VECTOR(1 / math.log(2))))
        remainder = call("fmuladd", power_of_two, -math.log(2), x)
        series = 1 / math.factorial(11)
        for power in range(10, -1, -1):
            series = call("fmuladd", series, remainder, 1 / math.factorial(power))
        exponent = builder.sext(builder.fptosi(power_of_two, ir.VectorType(_INDEX, LANES)), _WORDS)
        return builder.bitcast(
            builder.add(builder.bitcast(series, _WORDS), builder.shl(exponent, _WORDS(52))), _VECTOR
        )

    return _lanes(_lanes), generate


@intrinsic
def if_positive(typing_context: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], _VECTOR(0.0)), args[1], args[2])

    return _lanes(_lanes, _lanes, _lanes), generate


def _twice_atanh(builder: Any, value: Any) -> Any:
    square, series = builder.fmul(value, value), _VECTOR(2 / 27)
    for power in range(25, 0, -2):
        series = _call(builder, "fmuladd", series, square, 2 / power)
    return builder.fmul(series, value)


@intrinsic
def twice_atanh(typing_context: Any, value: Any) -> Any:
    """log((1 + u) / (1 - u)) for |u| <= 1/3, to about 1e-15."""
    return _lanes(_lanes), lambda context, builder, signature, args: _twice_atanh(builder, args[0])


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    """log(x) for finite x above 1e-300, to about 1e-15 absolute."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _WORDS)
        biased = builder.trunc(builder.lshr(bits, _WORDS(52)), ir.VectorType(_INDEX, LANES))
        exponent = builder.fsub(builder.sitofp(biased, _VECTOR), _VECTOR(1023.0))
        mantissa = builder.bitcast(
            builder.or_(builder.and_(bits, _WORDS(2**52 - 1)), _WORDS(1023 << 52)), _VECTOR
        )
        ratio = builder.fdiv(builder.fsub(mantissa, _VECTOR(1.0)), builder.fadd(mantissa, _VECTOR(1.0)))
        return _call(builder, "fmuladd", exponent, math.log(2), _twice_atanh(builder, ratio))

    return _lanes(_lanes), generate


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*(_widened(builder, a) for a in args), flags=("contract",))

        return _lanes(left, right), generate

    @overload(function)
    def select(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (must match the lambda)
        if _lanes in (left, right) and {left, right} <= {_lanes, types.float64}:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.isub, "fsub")
_define_operator(operator.imul, "fmul")
