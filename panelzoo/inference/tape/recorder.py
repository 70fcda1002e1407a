"""Recording a tape. An array is held as the addresses of its numbers, so moving them about costs nothing."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.tape.player import Code
from panelzoo.likelihoods.kernels.jit import CACHE_LINE
from panelzoo.likelihoods.kernels.lanes import LANES

Addresses = np.ndarray
_LINE, _LONG = CACHE_LINE // 8, 64  # blocks of so many numbers start on a cache line
_SMALL = 10_000  # numbers, up to which it pays to look for repeats and to gather
_MOST_NUMBERS = 150_000_000  # written in one pass. Beyond that, compiling pays, and needs less memory.
_NEUTRAL = {Code.ADD: 0.0, Code.MUL: 1.0}


class Unplayable(Exception):
    """The graph has to be compiled or interpreted."""


class Run(NamedTuple):
    """An array that lies in order in memory."""

    start: int
    shape: tuple[int, ...]
    dtype: str = "float64"

    def view(self, memory: np.ndarray) -> np.ndarray:
        return memory[self.start : self.start + math.prod(self.shape)].reshape(self.shape)


class Call(NamedTuple):
    function: Callable[..., Sequence[Any]]
    arguments: list[Any]  # each a `Run` or a constant
    results: list[Run]
    entry: int = 0  # the address of a C function that does the same, if there is one


def _places(arrays: list[Any]) -> np.ndarray:
    """As an entry reads them: whether each lies in the tape's memory, its address or offset, and its shape."""
    rows = [(1, 8 * own.start) if isinstance(own, Run) else (0, own.ctypes.data) for own in arrays]
    return np.array([n for row, own in zip(rows, arrays, strict=True) for n in (*row, *own.shape)], np.intp)


@dataclass
class _Step:
    row: list[int] = field(default_factory=list)  # an instruction
    addresses: Addresses | None = None
    call: Call | None = None

    def runs(self) -> list[int]:
        if self.call:
            return [own.start for own in (*self.call.arguments, *self.call.results) if isinstance(own, Run)]
        return self.row[2:6]


class Tape(NamedTuple):
    stretches: list[np.ndarray | Call]
    table: np.ndarray
    memory: np.ndarray  # with the constants in place
    inputs: list[Run]
    outputs: list[Run]
    called: list[tuple[Call, np.ndarray]]  # keeps alive what the instructions point to


class Recorder:
    def __init__(self) -> None:
        self._starts, self._sizes, self._end = list[int](), list[int](), 0
        self._constants: dict[int, np.ndarray] = {}  # by block
        self._steps: list[_Step] = []
        self._gathered: dict[tuple[Any, ...], list[tuple[Addresses, int]]] = defaultdict(list)
        self._results: dict[Hashable, Addresses] = {}  # by what they are computed from
        self._nothing = int(self.constant(0.0))

    def new(self, shape: Sequence[int]) -> Addresses:
        size = math.prod(shape)
        self._starts.append(self._end)
        self._sizes.append(size)
        self._end += size + 1  # the gap keeps a run within one block
        if self._end > _MOST_NUMBERS:
            raise Unplayable("it is too large")
        return np.arange(self._starts[-1], self._starts[-1] + size, dtype=np.int32).reshape(shape)

    def constant(self, values: Any) -> Addresses:
        flat = np.array(values, float).ravel()
        if (key := flat.tobytes() if flat.size <= _SMALL else len(self._starts)) not in self._results:
            self._results[key] = self.new(flat.shape)
            self._constants[len(self._starts) - 1] = flat
        return self._results[key].reshape(np.shape(values))

    def _blocks(self, addresses: Any) -> np.ndarray:
        return np.searchsorted(self._starts, addresses, side="right") - 1

    def _emit(
        self,
        code: Code,
        count: int,
        *runs: int,
        detail: int = 0,
        columns: int = 0,
        table: Addresses | None = None,
    ) -> None:
        if count:
            self._steps.append(
                _Step([code, count, *runs, *[self._nothing] * (4 - len(runs)), detail, columns], table)
            )

    def _result(self, code: Code, shape: Sequence[int], *runs: int, detail: int = 0) -> Addresses:
        """Of one instruction, which is recorded only once however often the graph repeats it."""
        if (key := (code, size := math.prod(shape), *runs, detail)) not in self._results:
            self._results[key] = result = self.new(shape)
            self._emit(code, size, self.run(result), *runs, detail=detail)
        return self._results[key].reshape(shape)

    def _are_all(self, value: float, addresses: Addresses) -> bool:
        if not addresses.size or (block := int(self._blocks(addresses.flat[0]))) not in self._constants:
            return False
        inside, known = addresses - self._starts[block], self._constants[block]
        return inside.min() >= 0 and inside.max() < len(known) and bool((known[inside] == value).all())

    def run(self, addresses: Addresses) -> int:
        """Where these numbers lie in order, after gathering them if they do not."""
        flat = np.ravel(addresses)
        if not flat.size or (flat[-1] - flat[0] == flat.size - 1 and (np.diff(flat) == 1).all()):
            return int(flat[0]) if flat.size else self._nothing
        known = self._gathered[flat.size, int(flat[0]), int(flat[-1])]
        for earlier, start in known:
            if np.array_equal(earlier, flat):
                return start
        first, last = self._blocks([flat.min(), flat.max()])
        if first == last and first in self._constants:
            start = int(self.constant(self._constants[first][flat - self._starts[first]])[0])
        else:
            self._emit(Code.GATHER, flat.size, start := int(self.new(flat.shape)[0]), table=flat)
        known.append((flat, start))
        return start

    def as_run(self, addresses: Addresses, dtype: str) -> Run:
        return Run(self.run(addresses), np.shape(addresses), dtype)

    def arithmetic(self, code: Code, *operands: Addresses, detail: int = 0) -> Addresses:
        shape = np.broadcast_shapes(*map(np.shape, operands))
        for one, other in (operands, operands[::-1]) if code in _NEUTRAL else ():
            if self._are_all(_NEUTRAL[code], one):
                return np.broadcast_to(other, shape)
        if code in _NEUTRAL and math.prod(shape) > 1 == (small := min(operands, key=np.size)).size:
            code = Code.SHIFT if code == Code.ADD else Code.SCALE
            runs = [self.run(max(operands, key=np.size)), self.run(small)]
        else:
            runs = [self.run(np.broadcast_to(own, shape)) for own in operands]
        return self._result(code, shape, *runs, detail=detail)

    def reduced(self, code: Code, values: Addresses, axes: Sequence[int]) -> Addresses:
        rows = np.moveaxis(values, axes, range(-len(axes), 0))
        shape = rows.shape[: rows.ndim - len(axes)]
        if not values.size:
            return self.constant(
                np.full(shape, {Code.ROW_SUM: 0.0, Code.ROW_PRODUCT: 1.0}.get(code, -np.inf))
            )
        if (width := values.size // math.prod(shape)) == 1:
            return rows.reshape(shape)
        return self._result(code, shape, self.run(rows), detail=width)

    def incremented(self, values: Addresses, index: Any, amounts: Addresses) -> Addresses:
        places = np.arange(values.size).reshape(values.shape)[index]
        if values.size <= _SMALL and len(np.unique(places)) == places.size:
            result = values.copy()
            result[index] = self.arithmetic(Code.ADD, np.asarray(values[index]), amounts)
            return result
        source, result = self.run(values), self.new(values.shape)
        self._emit(Code.COPY, result.size, self.run(result), source)
        targets = np.asarray(result[index])
        source = self.run(np.broadcast_to(amounts, targets.shape))
        self._emit(Code.SCATTER_ADD, targets.size, self.run(result), source, table=targets.ravel())
        return result

    def matrices(self, code: Code, left: Addresses, right: Addresses) -> Addresses:
        """A product, a solution or a factor, for each of a stack of matrices."""
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        (rows, terms), columns = left.shape[-2:], right.shape[-1]
        if not (rows and terms and columns):
            return self.constant(np.zeros((*stack, rows, columns)))
        firsts = [
            np.broadcast_to(
                self.run(own) + np.arange(0, own.size, own.shape[-2] * own.shape[-1]).reshape(own.shape[:-2]),
                stack,
            )
            for own in (left, right)
        ]
        key = (code, rows, terms, columns, *np.ravel(firsts).tolist())
        if key in self._results:
            return self._results[key].reshape(*stack, rows, columns)
        self._results[key] = result = self.new((*stack, rows, columns))
        for at in np.ndindex(stack):
            runs = int(result[at][0, 0]), int(firsts[0][at]), int(firsts[1][at])
            self._emit(code, rows, *runs, detail=terms if code == Code.MATMUL else columns, columns=columns)
        return result

    def call(self, call: Call) -> None:
        self._steps.append(_Step(call=call))

    def _offsets(self, kept: list[Run]) -> tuple[np.ndarray, int]:
        """How far each block moves, and the memory needed. A block reuses the place of a spent one of its size."""
        starts, used = np.array(self._starts), []
        for step in self._steps:
            blocks = set(self._blocks(step.runs()).tolist())
            if step.addresses is not None:
                first, last = self._blocks([step.addresses.min(), step.addresses.max()])
                blocks |= (
                    {int(first)} if first == last else set(np.unique(self._blocks(step.addresses)).tolist())
                )
            used.append(blocks)
        lasting = set(self._blocks([own.start for own in kept]).tolist()) | (
            set().union(*used) & self._constants.keys()
        )
        last_use = {
            block: number for number, blocks in enumerate(used) for block in blocks if block not in lasting
        }
        places, free, end = dict[int, int](), defaultdict[int, list[int]](list), 0
        for number, blocks in enumerate([lasting, *used], -1):
            for block in blocks - places.keys():
                size = self._sizes[block]
                start = end + -end % _LINE * (size >= _LONG)
                places[block], end = (free[size].pop(), end) if free[size] else (start, start + size)
            for block in blocks:
                if last_use.get(block) == number:
                    free[self._sizes[block]].append(places[block])
        # A row of a product is read in whole lanes, also at the end.
        return np.array([places.get(block, -1) for block in range(len(starts))]) - starts, end + LANES

    def finished(self, inputs: list[Run], outputs: list[Run]) -> Tape:
        offsets, size = self._offsets([*inputs, *outputs])
        memory, stretches, tables, length = np.zeros(size), list[Any](), [np.zeros(0, np.uint32)], 0
        for block, values in self._constants.items():
            if (start := self._starts[block] + offsets[block]) >= 0:
                memory[start : start + len(values)] = values

        def moved(own: Any) -> Any:
            return (
                own._replace(start=own.start + int(offsets[self._blocks(own.start)]))
                if isinstance(own, Run)
                else own
            )

        called = []
        for step in self._steps:
            if step.call:
                arguments, results = (
                    list(map(moved, part)) for part in (step.call.arguments, step.call.results)
                )
                call = step.call._replace(arguments=arguments, results=results)
                if not call.entry:
                    stretches.append(call)
                    continue
                called.append((call, places := _places([*arguments, *results])))
                row = np.array([Code.CALL, 0, 0, 0, 0, 0, call.entry, places.ctypes.data])
            else:
                row = np.array(step.row)
                row[2:6] += offsets[self._blocks(row[2:6])]
            if step.addresses is not None:
                tables.append((step.addresses + offsets[self._blocks(step.addresses)]).astype(np.uint32))
                row[6], length = length, length + len(tables[-1])
            if not stretches or isinstance(stretches[-1], Call):
                stretches.append([])
            stretches[-1].append(row)
        stretches = [own if isinstance(own, Call) else np.array(own) for own in stretches]
        inputs, outputs = list(map(moved, inputs)), list(map(moved, outputs))
        return Tape(stretches, np.concatenate(tables), memory, inputs, outputs, called)
