"""The base class of Ops that run a numba kernel."""

from collections.abc import Callable, Sequence
from typing import Any
from zlib import crc32

import numpy as np
import pytensor.tensor as pt
from numba.extending import overload
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

Tensor = Any  # a PyTensor variable
# A kernel, and its arguments before the Op's inputs. It returns a contiguous array for each output.
KernelCall = tuple[Any, tuple[Any, ...]]


class FusedOp(Op):
    """An Op with a numba kernel and a plain PyTensor twin, which replaces it under JAX."""

    __props__: tuple[str, ...] = ()
    input_types: Sequence[tuple[str, int]]  # (dtype, dimensions) of each input

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        raise NotImplementedError

    def call(self) -> KernelCall:
        raise NotImplementedError

    def run(self, *inputs: np.ndarray) -> Any:
        """Call the kernel from Python, on contiguous arrays."""
        kernel, settings = self.call()
        return kernel(*settings, *inputs)

    def twin(self, *inputs: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors: list[Tensor] = []
        for value, (dtype, ndim) in zip(inputs, self.input_types, strict=True):
            tensor = pt.as_tensor_variable(value).astype(dtype)
            if tensor.ndim != ndim:
                raise ValueError(f"{self} needs {ndim} dimensions in input {len(tensors)}, not {tensor.ndim}")
            tensors.append(tensor)
        shapes = self.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=tuple(shape)) for shape in shapes])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        return [tuple(shape) for shape in self.output_shapes(shapes)]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        results = self.run(*(np.require(value, requirements=["C", "W"]) for value in inputs))
        for cell, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            cell[0] = result


class PointwiseLogp(FusedOp):
    """Returns a log density per row, then its gradient in each of the leading, real-valued inputs."""

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def _differentiable(self) -> int:
        return sum(dtype == "float64" for dtype, _ in self.input_types)

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        return [shapes[0][:1], *shapes[: self._differentiable()]]

    def twin(self, *inputs: Tensor) -> list[Tensor]:
        # Copies keep the partial derivatives apart when one input is computed from another.
        real = [tensor.copy() for tensor in inputs[: self._differentiable()]]
        logp = self.plain_logp(*real, *inputs[len(real) :])
        return [logp, *pt.grad(logp.sum(), real)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < self._differentiable()] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            pulled = [grad_not_implemented(self, k, inputs[k]) for k in range(len(outputs) - 1)]
        else:
            pulled = [pt.shape_padright(cotangents[0], slope.ndim - 1) * slope for slope in outputs[1:]]
        return pulled + [DisconnectedType()() for _ in inputs[len(pulled) :]]


def _contiguous(arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.ascontiguousarray, arrays))


@overload(_contiguous)
def _compile_contiguous(arrays):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (must match the lambdas)
    if not len(arrays):
        return lambda arrays: ()
    return lambda arrays: (np.ascontiguousarray(arrays[0]),) + _contiguous(arrays[1:])  # noqa: RUF005


@register_funcify_default_op_cache_key(FusedOp)
def _funcify(op: FusedOp, **_: Any) -> tuple[Callable[..., Any], int]:
    kernel, settings = op.call()

    def fused_op(*inputs: np.ndarray) -> Any:
        return kernel(*settings, *_contiguous(inputs))

    return numba_njit(fused_op), crc32(kernel.__qualname__.encode())


@node_rewriter([FusedOp])
def _use_twin(fgraph: Any, node: Apply) -> list[Tensor]:
    twins = node.op.twin(*node.inputs)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, twins, strict=True)]


optdb.register("panelzoo_plain_twins", dfs_rewriter(_use_twin), "jax", position=0.5)
