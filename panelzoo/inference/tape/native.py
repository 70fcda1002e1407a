"""A graph's function in a form that kernels can call."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from panelzoo.inference.tape.player import play
from panelzoo.likelihoods.kernels.jit import routine
from panelzoo.likelihoods.kernels.lane_arrays import aligned


class Native(NamedTuple):
    """The caller writes the inputs into `memory`, calls `evaluate`, and finds the outputs there."""

    instructions: np.ndarray
    table: np.ndarray
    memory: np.ndarray
    inputs: np.ndarray  # (input, [start, end])
    outputs: np.ndarray
    callback: int  # the address of a C function to call instead, for what one stretch of tape cannot play


@intrinsic
def _call(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])
        return context.get_dummy_value()

    return numba.void(address), build


@routine
def evaluate(function: Native) -> None:
    if function.callback:
        _call(function.callback)
    else:
        play(function.instructions, function.table, function.memory)


@routine
def write_input(function: Native, which: int, values: np.ndarray) -> None:
    for k in range(len(values)):
        function.memory[function.inputs[which, 0] + k] = values[k]


@routine
def read_output(function: Native, which: int) -> np.ndarray:
    return function.memory[function.outputs[which, 0] : function.outputs[which, 1]].copy()


class NativeFunction:
    """Keeps alive what its `native` points to. Each thread needs its own."""

    def __init__(self, function: Callable[..., Any], *examples: np.ndarray) -> None:
        results, tape = function(*examples), getattr(function, "tape", None)
        self._errors: list[BaseException] = []
        arrays = *examples, *results
        is_played = tape is not None and [type(own) for own in tape.stretches] == [np.ndarray]
        if tape is not None and is_played:
            memory, starts = aligned(tape.memory), np.array([run.start for run in tape.inputs + tape.outputs])
        else:
            ends = np.cumsum([0, *map(np.size, arrays)])
            memory, starts = np.zeros(ends[-1]), ends[:-1]
        spans = np.c_[starts, np.add(starts, list(map(np.size, arrays)))]
        views = [memory[a:b].reshape(np.shape(own)) for (a, b), own in zip(spans, arrays, strict=True)]
        inputs, outputs = np.split(spans, [len(examples)])
        self.inputs, self.outputs, errors = views[: len(examples)], views[len(examples) :], self._errors
        if tape is not None and is_played:
            self._tape, self.native = tape, Native(tape.stretches[0], tape.table, memory, inputs, outputs, 0)
            return

        def call() -> None:
            given = [own.copy() for own in views[: len(examples)]]
            memory[outputs[0, 0] :] = np.nan
            try:
                memory[outputs[0, 0] :] = np.concatenate(list(map(np.ravel, function(*given))))
            except (ZeroDivisionError, np.linalg.LinAlgError):
                pass  # a position so extreme gets no probability
            except BaseException as error:  # it cannot pass through the kernel
                errors.append(error)

        self._callback = ctypes.CFUNCTYPE(None)(call)
        address = int(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)
        self.native = Native(np.zeros((0, 8), int), np.zeros(0, np.uint32), memory, inputs, outputs, address)

    def check(self) -> None:
        """Raise any error that the function met while a kernel called it."""
        if self._errors:
            raise self._errors[0]
