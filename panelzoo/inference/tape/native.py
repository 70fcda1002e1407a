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
        results = function(*examples)
        self._errors: list[BaseException] = []
        if (tape := getattr(function, "tape", None)) and [type(own) for own in tape.stretches] == [
            np.ndarray
        ]:
            inputs, outputs = (
                np.array([(run.start, run.start + int(np.prod(run.shape))) for run in runs])
                for runs in (tape.inputs, tape.outputs)
            )
            self.native = Native(tape.stretches[0], tape.table, tape.memory.copy(), inputs, outputs, 0)
            return

        ends = np.cumsum([0, *map(np.size, (*examples, *results))])
        inputs, outputs = np.split(np.c_[ends[:-1], ends[1:]], [len(examples)])
        memory, errors = np.zeros(ends[-1]), self._errors

        def call() -> None:
            given = [
                memory[a:b].reshape(own.shape).copy() for (a, b), own in zip(inputs, examples, strict=True)
            ]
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
