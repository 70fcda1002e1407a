"""A graph as a function that any thread may call, played from a tape if it can be."""

import threading
from collections.abc import Callable
from ctypes import c_void_p
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode, get_mode

from panelzoo.inference.interpreter.modes import MATRIX_SEARCHES
from panelzoo.inference.tape.player import plan_of, player
from panelzoo.inference.tape.recorder import Call, Run, Tape, Unplayable
from panelzoo.inference.tape.translation import Translator, Value
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.lane_arrays import aligned

_OF_COMPILED_CODE = ("inplace", "fusion", "BlasOpt", "cxx_only", "numba")
_FAULTY = "local_subtensor_SpecifyShape_lift"  # fails with a traceback on a shape that is partly known
_MODE = Mode(
    "py", get_mode("FAST_RUN").provided_optimizer.excluding(*_OF_COMPILED_CODE, _FAULTY, *MATRIX_SEARCHES)
)
_MOST_PLAIN_WORK = 2_000_000  # numbers in one pass
_edition = 0  # of the data


def data_changed() -> None:
    """Call after writing into a graph's data. A tape holds what it computed from them."""
    global _edition
    _edition += 1


def _is_worth_compiling(tape: Tape) -> bool:
    """Long loops that no fused Op outweighs take twice as long on a tape, since each is a pass through memory."""
    loops = [own for own in tape.stretches if not isinstance(own, Call)]
    is_plain = len(loops) == len(tape.stretches) and not tape.called
    return is_plain and sum(own[:, 1].sum() for own in loops) > _MOST_PLAIN_WORK


def _player(tape: Tape) -> Callable[..., list[np.ndarray]]:
    """With memory of its own."""
    memory, table = aligned(tape.memory), tape.table

    def calling(call: Call) -> Callable[[], None]:
        arguments = [own.view(memory) if isinstance(own, Run) else own for own in call.arguments]
        casts = [
            (k, own.dtype)
            for k, own in enumerate(call.arguments)
            if isinstance(own, Run) and own.dtype != "float64"
        ]
        results = [own.view(memory) for own in call.results]

        def step() -> None:
            given = list(arguments)
            for k, dtype in casts:
                given[k] = given[k].astype(dtype)
            for place, result in zip(results, call.function(*given), strict=True):
                place[...] = result

        return step

    def playing(instructions: np.ndarray) -> Callable[[], None]:
        # Unlike a plain address, such a pointer keeps its array alive.
        return partial(
            player(), *(own.ctypes.data_as(c_void_p) for own in (memory, plan_of(instructions, table)))
        )

    steps = [calling(own) if isinstance(own, Call) else playing(own) for own in tape.stretches]
    inputs = [own.view(memory) for own in tape.inputs]
    outputs = [(own.view(memory), own.dtype) for own in tape.outputs]

    def evaluate(*values: np.ndarray) -> list[np.ndarray]:
        for place, value in zip(inputs, values, strict=True):
            place[...] = value
        for step in steps:
            step()
        return [place.astype(dtype) for place, dtype in outputs]

    return evaluate


class TapedFunction:
    """`otherwise` makes the function for a graph that no tape can play. Inputs keep the shapes of the first call."""

    def __init__(
        self,
        inputs: list[Tensor],
        outputs: list[Tensor],
        otherwise: Callable[[], Callable[..., Any]],
        may_compile: bool,
    ) -> None:
        self._given, self._otherwise, self._may_compile = (inputs, outputs), otherwise, may_compile
        self._lock, self._own = threading.Lock(), threading.local()
        self._edition, self.reason = -1, ""  # why no tape can play it

    @cached_property
    def _graph(self) -> Any:
        return pm.compile(*self._given, mode=_MODE, on_unused_input="ignore").maker.fgraph

    def record(self, *examples: np.ndarray) -> Tape:
        """Checked against PyTensor's own evaluation near the `examples`, where no zero hides a term."""
        translator, rng, graph = Translator(), np.random.default_rng(0), self._graph
        recorder, given = translator.recorder, graph.inputs[: len(examples)]
        near = [
            np.asarray(
                own * rng.uniform(0.95, 1.05, np.shape(own)) + 0.01 * rng.random(np.shape(own))
                if variable.dtype == "float64"
                else own
            )
            for own, variable in zip(examples, given, strict=True)
        ]
        inputs = [Value(own, recorder.new(own.shape)) for own in near]
        data = [Value(shared.get_value(borrow=True)) for shared in graph.inputs[len(examples) :]]
        try:
            outputs = translator.graph(graph.inputs, graph.outputs, [*inputs, *data])
        except (ArithmeticError, ValueError, AssertionError, NotImplementedError, IndexError) as error:
            raise Unplayable(f"it fails near its first point: {error}") from error
        places = (
            [
                recorder.as_run(translator.at(own), variable.dtype)
                for own, variable in zip(values, variables, strict=True)
            ]
            for values, variables in ((inputs, given), (outputs, graph.outputs))
        )
        tape = recorder.finished(*places)
        for ours, (theirs, _) in zip(_player(tape)(*near), outputs, strict=True):
            size = np.abs(np.nan_to_num(theirs * 1.0, posinf=0, neginf=0)).max(initial=1.0)
            if not np.allclose(ours, theirs, rtol=1e-8, atol=1e-10 * size, equal_nan=True):
                raise Unplayable("the tape and PyTensor differ")
        return tape

    @property
    def is_as_fast_as_compiled(self) -> bool:
        return self._edition >= 0 and not self.reason and not _is_worth_compiling(self._tape)

    @property
    def tape(self) -> Tape | None:
        """As of the last call, if it is played from one."""
        return None if self.reason or self._edition < 0 else self._tape

    def _prepare(self, values: tuple[np.ndarray, ...]) -> None:
        with self._lock:
            if self._edition != _edition and not self.reason:
                try:
                    self._tape, self._edition = self.record(*values), _edition
                    if self._may_compile and _is_worth_compiling(self._tape):
                        raise Unplayable("compiled code runs its long loops in one pass")
                except Unplayable as reason:
                    self.reason, self._fallback = str(reason), self._otherwise()
        self._own.edition = _edition
        self._own.function = self._fallback if self.reason else _player(self._tape)

    def __call__(self, *values: np.ndarray) -> Any:
        if getattr(self._own, "edition", None) != _edition:
            self._prepare(values)
        return self._own.function(*values)
