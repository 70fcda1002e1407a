"""PyTensor's modes for running a graph in NumPy, with its slowest habits taken out."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode, optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, graph_rewriter, node_rewriter
from pytensor.scalar.basic import Identity, Second
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import AdvancedSubtensor

from panelzoo.likelihoods.fused import Tensor

_SHORT_AXIS = 32
_SIMPLIFICATIONS = (
    *("ShapeOpt", "useless", "canonicalize", "stabilize", "BlasOpt", "specialize", "uncanonicalize"),
    *("merge1.1", "merge1.2"),
)
# These search the whole graph for structured matrices, which takes longer than it saves.
MATRIX_SEARCHES = (
    "dot_diag_to_elemwise",
    "selection_dot_to_indexing",
    "orthogonal_dot_transpose_to_eye",
    "useless_symmetric_transpose",
)
_UFUNC_NAMES = {
    "add",
    "subtract",
    "multiply",
    "true_divide",
    "negative",
    "exp",
    "log",
    "log1p",
    "sqrt",
    "square",
    "power",
}


@node_rewriter([Elemwise])
def _as_array_functions(fgraph: Any, node: Any) -> list[Tensor] | None:
    """PyTensor interprets these two element by element, a hundred times slower."""
    x = node.inputs[0]
    if isinstance(node.op.scalar_op, Softplus) and x.dtype == "float64":
        return [pt.maximum(x, 0.0) + pt.log1p(pt.exp(-abs(x)))]
    if isinstance(node.op.scalar_op, Log1mexp) and x.dtype == "float64":
        return [pt.where(x < -np.log(2), pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x)))]
    return None


class _Plain(Op):
    """A NumPy function. On a small panel, PyTensor's checks take longer than the arithmetic."""

    __props__ = ("function", "result")

    def __init__(self, function: Callable[..., Any], result: Any) -> None:
        self.function, self.result = function, result

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [self.result()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.function(*inputs))


_UFUNCS = {name: partial(getattr(np, name), dtype=np.float64) for name in _UFUNC_NAMES}
_take_rows = partial(np.take, axis=0)  # several times as fast as indexing with an array


def _sum_rows(x: np.ndarray) -> np.ndarray:
    """NumPy's own sum is slow along a short last axis, such as the brands."""
    return np.einsum("...k->...", x) if x.shape[-1] <= _SHORT_AXIS else x.sum(axis=-1)


def _filled(shaped: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array(np.broadcast_arrays(shaped, values)[1])


def copying(node: Any) -> Callable[..., Any] | None:
    """For the Ops that only copy, which PyTensor does element by element."""
    kind = type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None
    return np.array if kind is Identity else _filled if kind is Second else None


def _plain_function(node: Any) -> Callable[..., Any] | None:
    if not isinstance(node.op, Elemwise | Sum | AdvancedSubtensor | Blockwise) or node.op.destroy_map:
        return None
    if copying(node) or node.outputs[0].dtype != "float64":
        return copying(node)
    op, x = node.op, node.inputs[0]
    if isinstance(op, Blockwise):  # it would copy draw by draw
        return np.array if isinstance(op.core_op, ViewOp) else None
    if isinstance(op, Sum):
        return _sum_rows if op.axis == (x.ndim - 1,) and x.dtype == "float64" else None
    if isinstance(op, AdvancedSubtensor):
        return _take_rows if op.idx_list == (0,) and node.inputs[1].dtype == "int64" else None
    name, inputs, _ = getattr(op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
    return _UFUNCS.get(name) if inputs == len(node.inputs) else None


@graph_rewriter
def _as_plain_numpy(fgraph: Any) -> None:
    """The last rewrite, so it can swap the Ops of the function's own copy of the graph, with nobody to notify."""
    for node in fgraph.apply_nodes:
        if function := _plain_function(node):
            node.op = _Plain(function, node.outputs[0].type)


optdb.register("panelzoo_plain_numpy", _as_plain_numpy, position=1000)
optdb.register("panelzoo_array_functions", dfs_rewriter(_as_array_functions), position=48)
_UNSTABILISED = get_mode("FAST_COMPILE").including("panelzoo_array_functions", "panelzoo_plain_numpy")
# The samplers' graphs have these rewrites, so a formula such as log(1 + exp(x)) needs them here too.
INTERPRETED = _UNSTABILISED.including("canonicalize", "stabilize", "specialize").excluding(*MATRIX_SEARCHES)


class _ModeBuiltOnce(Mode):
    """Gathering a mode's rewrites anew takes a quarter of the time that a small graph needs."""

    @cached_property
    def optimizer(self) -> Any:
        return super().optimizer


def _as_in_pymc(mode: Mode) -> Mode:
    rewrites = mode.provided_optimizer.including(
        "random_make_inplace", "local_check_parameter_to_ninf_switch"
    )
    return _ModeBuiltOnce(mode.linker, rewrites)


SIMPLIFIED, AS_IN_OLDER_RELEASES = _as_in_pymc(INTERPRETED), _as_in_pymc(_UNSTABILISED)
AS_WRITTEN = _ModeBuiltOnce(
    _UNSTABILISED.linker, _UNSTABILISED.provided_optimizer.excluding(*_SIMPLIFICATIONS)
)
