"""A graph's function in a form that kernels can call."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.tape.player import ENTRY, call, plan_of, player
from panelzoo.likelihoods.kernels.jit import routine
from panelzoo.likelihoods.kernels.lane_arrays import aligned


class Native(NamedTuple):
    """The caller writes the inputs into `memory`, calls `evaluate`, and finds the outputs there."""

    memory: np.ndarray
    inputs: np.ndarray  # (input, [start, end])
    outputs: np.ndarray
    entry: int  # the address of the tape's player, or of a call back into Python for what that cannot play
    plan: int  # the address of what the player is to play


@routine
def evaluate(function: Native) -> None:
    call(function.entry, function.memory.ctypes.data, function.plan)


@routine
def write_input(function: Native, which: int, values: np.ndarray) -> None:
    for k in range(len(values)):
        function.memory[function.inputs[which, 0] + k] = values[k]


@routine
def read_output(function: Native, which: int) -> np.ndarray:
    return function.memory[function.outputs[which, 0] : function.outputs[which, 1]].copy()


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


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
            self._alive = tape, (plan := plan_of(tape.stretches[0], tape.table))
            self.native = Native(memory, inputs, outputs, _address(player()), plan.ctypes.data)
            return

        def call_back(*_: int) -> None:
            given = [own.copy() for own in views[: len(examples)]]
            memory[outputs[0, 0] :] = np.nan
            try:
                memory[outputs[0, 0] :] = np.concatenate(list(map(np.ravel, function(*given))))
            except (ZeroDivisionError, np.linalg.LinAlgError):
                pass  # a position so extreme gets no probability
            except BaseException as error:  # it cannot pass through the kernel
                errors.append(error)

        self._callback = ENTRY(call_back)
        self.native = Native(memory, inputs, outputs, _address(self._callback), 0)

    def check(self) -> None:
        """Raise any error that the function met while a kernel called it."""
        if self._errors:
            raise self._errors[0]
