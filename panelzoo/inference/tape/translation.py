"""From a graph's nodes to a tape. Each is also run by PyTensor at one point, which gives its shape and a check."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.subtensor import unflatten_index_variables

from panelzoo.inference.interpreter.modes import copying
from panelzoo.inference.tape.entries import entry_of
from panelzoo.inference.tape.player import Code, Function
from panelzoo.inference.tape.recorder import Addresses, Call, Recorder, Run, Unplayable
from panelzoo.likelihoods.fused import FusedOp

_ARITHMETIC = {"Add": Code.ADD, "Mul": Code.MUL, "Sub": Code.SUB, "TrueDiv": Code.DIV}
_ARITHMETIC |= {"Maximum": Code.MAXIMUM, "Minimum": Code.MINIMUM}
_COMPARISONS = {"LT": 0b100, "LE": 0b110, "EQ": 0b010, "NEQ": 0b101}
_REDUCTIONS = {"Add": Code.ROW_SUM, "Mul": Code.ROW_PRODUCT, "AND": Code.ROW_PRODUCT}
_REDUCTIONS |= {"Maximum": Code.ROW_MAX, "OR": Code.ROW_MAX}
_SAME_NUMBERS = (
    "Reshape",
    "SpecifyShape",
    "ViewOp",
    "DeepCopyOp",
    "TensorFromScalar",
    "ScalarFromTensor",
    "JoinDims",
    "SplitDims",
)
_CALLED = (
    "CheckAndRaise",
    "Assert",
    "CheckParameterValue",
    "Solve",
    "CholeskySolve",
    "MatrixInverse",
    "Det",
    "SLogDet",
)
_LARGEST_CALLED = 500  # numbers; PyTensor's own NumPy versions are slow, and hold the GIL


class Value(NamedTuple):
    example: Any
    addresses: Addresses | None = None  # None for what does not depend on the inputs


def _performed(node: Any, *values: Any) -> list[Any]:
    if copy := copying(node):
        return [copy(*values)]
    results: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(values), results)
    return [own[0] for own in results]


class Translator:
    def __init__(self) -> None:
        self.recorder = Recorder()

    def at(self, value: Value) -> Addresses:
        return (
            self.recorder.constant(value.example) if value.addresses is None else np.asarray(value.addresses)
        )

    def graph(self, inputs: Sequence[Any], outputs: Sequence[Any], values: Sequence[Value]) -> list[Value]:
        known = dict(zip(inputs, values, strict=True))

        def value_of(variable: Any) -> Value:
            return Value(variable.data) if isinstance(variable, Constant) else known[variable]

        for node in toposort(outputs, inputs):
            known |= zip(node.outputs, self._node(node, list(map(value_of, node.inputs))), strict=True)
        return list(map(value_of, outputs))

    def _node(self, node: Any, values: list[Value]) -> list[Value]:
        op, kind = node.op, type(node.op).__name__
        if isinstance(op, OpFromGraph):
            return self.graph(op.inner_inputs, op.inner_outputs, values)
        if isinstance(getattr(op, "core_op", op), HasInnerGraph) or any(
            "Random" in str(own.type) for own in node.inputs
        ):
            raise Unplayable(f"it has {op}")
        if isinstance(op, Elemwise):
            op.prepare_node(node, None, None, "py")
        examples = _performed(node, *(own.example for own in values))
        if kind in ("Shape", "Shape_i") or all(own.addresses is None for own in values):
            return list(map(Value, examples))
        if kind == "Split" and values[1].addresses is None:
            return list(
                map(Value, examples, np.split(self.at(values[0]), np.cumsum(values[1].example)[:-1], op.axis))
            )
        if isinstance(op, FusedOp):
            return self._called(
                node, values, examples, op.run if len(examples) > 1 else lambda *own: [op.run(*own)]
            )
        if (addresses := self._recorded(node, values, np.shape(examples[0]))) is not None:
            return [Value(examples[0], addresses)]
        if (kind in _CALLED or isinstance(op, Elemwise)) and np.size(examples[0]) <= _LARGEST_CALLED:
            return self._called(node, values, examples, partial(_performed, node))
        raise Unplayable(f"it has {op}")

    def _called(
        self, node: Any, values: list[Value], examples: list[Any], function: Callable[..., Any]
    ) -> list[Value]:
        arguments = [
            np.require(own.example, requirements=["C", "W"])
            if own.addresses is None
            else self.recorder.as_run(own.addresses, variable.dtype)
            for own, variable in zip(values, node.inputs, strict=True)
        ]
        results = [self.recorder.new(np.shape(own)) for own in examples]
        runs = [Run(self.recorder.run(own), own.shape) for own in results]
        needs_casts = any(isinstance(own, Run) and own.dtype != "float64" for own in arguments)
        is_native = isinstance(node.op, FusedOp) and not needs_casts
        self.recorder.call(Call(function, arguments, runs, entry_of(node.op) if is_native else 0))
        return list(map(Value, examples, results))

    def _recorded(self, node: Any, values: list[Value], shape: tuple[int, ...]) -> Addresses | None:
        op = node.op
        if isinstance(op, Elemwise | ScalarOp):
            result = self._scalar(getattr(op, "scalar_op", op), node, values)
            return None if result is None else np.broadcast_to(result, shape)
        if isinstance(op, CAReduce):
            code = _REDUCTIONS.get(type(op.scalar_op).__name__)
            axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
            is_logic = type(op.scalar_op).__name__ in ("AND", "OR")
            return (
                None
                if code is None or (is_logic and node.inputs[0].dtype != "bool")
                else self.recorder.reduced(code, self.at(values[0]), list(axes))
            )
        moved = self._moved(op, values, shape)
        return (
            self._of_matrices(op.core_op if isinstance(op, Blockwise) else op, values, shape)
            if moved is None
            else moved
        )

    def _scalar(self, op: Any, node: Any, values: list[Value]) -> Addresses | None:
        name, record, is_truth = type(op).__name__, self.recorder, node.outputs[0].dtype == "bool"
        first, *others = operands = list(map(self.at, values))
        if name in _COMPARISONS:
            return self._compared(name, *operands)
        if name in _ARITHMETIC and not (is_truth and name in ("Add", "Sub")):
            return reduce(
                partial(record.arithmetic, _ARITHMETIC[name]),
                sorted(operands, key=np.size) if name in ("Add", "Mul") else operands,
            )
        if name in Function.__members__:
            return record.arithmetic(Code.FUNCTION, first, operands[-1], detail=Function[name])
        match name:
            case "Composite" if len(node.outputs) == 1:  # as whole powers become
                return self._composite(op.fgraph, values)
            case "Identity" | "Second":
                return operands[-1]
            case "Cast" if is_truth:
                return self._compared("NEQ", first, record.constant(0.0))
            case "Cast" if node.outputs[0].dtype == "float64" or not node.inputs[0].dtype.startswith("float"):
                return first
            case "Neg":
                return record.arithmetic(Code.MUL, first, record.constant(-1.0))
            case "Sqr":
                return record.arithmetic(Code.MUL, first, first)
            case "Reciprocal":
                return record.arithmetic(Code.DIV, record.constant(1.0), first)
            case "Switch":
                return record.arithmetic(Code.SWITCH, *operands)
            case "GT" | "GE":
                return self._compared(name.replace("G", "L"), others[0], first)
            case "AND" | "OR" if is_truth:
                return reduce(
                    partial(record.arithmetic, Code.MUL if name == "AND" else Code.MAXIMUM), operands
                )
            case "Invert" if is_truth:
                return self._compared("EQ", first, record.constant(0.0))
            case "IsNan":
                return self._compared("NEQ", first, first)
            case "IsInf":
                signed = (self._compared("EQ", first, record.constant(own)) for own in (-np.inf, np.inf))
                return record.arithmetic(Code.ADD, *signed)
            case "Clip":
                return record.arithmetic(
                    Code.MINIMUM, record.arithmetic(Code.MAXIMUM, first, others[0]), others[1]
                )
        return None

    def _compared(self, how: str, left: Addresses, right: Addresses) -> Addresses:
        return self.recorder.arithmetic(Code.COMPARE, left, right, detail=_COMPARISONS[how])

    def _composite(self, graph: Any, values: list[Value]) -> Addresses | None:
        known = dict(zip(graph.inputs, values, strict=True))
        for node in graph.toposort():
            given = [Value(own.data) if isinstance(own, Constant) else known[own] for own in node.inputs]
            if len(node.outputs) > 1 or (addresses := self._scalar(node.op, node, given)) is None:
                return None
            known[node.outputs[0]] = Value(None, addresses)
        return known[graph.outputs[0]].addresses

    def _moved(self, op: Any, values: list[Value], shape: tuple[int, ...]) -> Addresses | None:
        """The Ops that only pick or place numbers, at positions that the data fix."""
        kind = type(op).__name__

        def index(among: list[Value]) -> tuple[Any, ...]:
            if any(own.addresses is not None for own in among):
                raise Unplayable("an index depends on the parameters")
            return unflatten_index_variables([own.example for own in among], op.idx_list)

        if kind in _SAME_NUMBERS and all(own.addresses is None for own in values[1:]):
            return self.at(values[0]).reshape(shape)
        match kind:
            case "DimShuffle":
                return self.at(values[0]).transpose([*op.shuffle, *op.drop]).reshape(shape)
            case "Alloc":
                return np.broadcast_to(self.at(values[0]), shape)
            case "MakeVector":
                return np.array(list(map(self.at, values)))
            case "Join":
                return np.concatenate(list(map(self.at, values)), op.axis)
            case "ExtractDiag":
                return self.at(values[0]).diagonal(op.offset, op.axis1, op.axis2)
            case "Subtensor" | "AdvancedSubtensor":
                return np.asarray(self.at(values[0])[index(values[1:])])
            case "IncSubtensor" | "AdvancedIncSubtensor" if op.set_instead_of_inc:
                result = self.at(values[0]).copy()
                result[index(values[2:])] = self.at(values[1])
                return result
            case "IncSubtensor" | "AdvancedIncSubtensor":
                return self.recorder.incremented(self.at(values[0]), index(values[2:]), self.at(values[1]))
        return None

    def _of_matrices(self, op: Any, values: list[Value], shape: tuple[int, ...]) -> Addresses | None:
        kind, matrices = type(op).__name__, self.recorder.matrices
        if kind in ("Dot", "BatchedDot"):
            return matrices(Code.MATMUL, *map(self.at, values))
        if kind == "Cholesky":
            square = self.at(values[0]) if op.lower else self.at(values[0]).mT
            factor = matrices(Code.CHOLESKY, square, square)
            return factor if op.lower else factor.mT
        if kind == "SolveTriangular" and not op.unit_diagonal:
            square, columns = self.at(values[0]), self.at(values[1])[(..., *[None] * (op.b_ndim == 1))]
            order = slice(None, None, 1 if op.lower else -1)  # an upper triangle is a lower one backwards
            return matrices(Code.SOLVE_LOWER, square[..., order, order], columns[..., order, :])[
                ..., order, :
            ].reshape(shape)
        return None
