"""PyTensor's mode for running a graph in NumPy, with its slowest habits taken out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode, optdb
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.elemwise import Elemwise

from panelzoo.models.likelihoods.fused import Tensor

_UFUNCS = {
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


class _Ufunc(Op):
    """On a small panel, `Elemwise` spends longer on its checks than NumPy does on the arithmetic."""

    __props__ = ("ufunc", "result")

    def __init__(self, ufunc: np.ufunc, result: Any) -> None:
        self.ufunc, self.result = ufunc, result

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [self.result()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.ufunc(*inputs, dtype=np.float64))


@node_rewriter([Elemwise])
def _as_ufunc(fgraph: Any, node: Any) -> list[Tensor] | None:
    name, inputs, _ = getattr(node.op.scalar_op, "nfunc_spec", None) or (None, 0, 0)
    if name in _UFUNCS and inputs == len(node.inputs) and node.outputs[0].dtype == "float64":
        return [_Ufunc(getattr(np, name), node.outputs[0].type)(*node.inputs)]
    return None


optdb.register("panelzoo_ufuncs", dfs_rewriter(_as_ufunc), position=1000)
optdb.register("panelzoo_array_functions", dfs_rewriter(_as_array_functions), position=48)
INTERPRETED = get_mode("FAST_COMPILE").including("panelzoo_array_functions", "panelzoo_ufuncs")
