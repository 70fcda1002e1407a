"""Parts of a graph as functions of one vector, for steps that take their priors from the graph itself."""

from copy import copy
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import ancestors, rewrite_graph

from panelzoo.inference.density import Layout, threadsafe_function
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.tape.native import NativeFunction
from panelzoo.likelihoods.fused import Tensor


class GraphFunctions:
    """`outputs` and the log prior of all free variables but those in `apart`, which the step handles itself.

    PyTensor differentiates both, so an edit to either is honoured. `extra` lists further inputs.
    """

    def __init__(
        self, model: pm.Model, apart: list[Tensor], outputs: list[Tensor], extra: list[Tensor]
    ) -> None:
        variables = [variable for variable in model.free_RVs if variable not in apart]
        if any(variable.dtype != "float64" for variable in variables):
            raise GraphMismatch("the steps do not update discrete variables")
        self.layout, self._extra = Layout(model, variables, model.initial_point(0)), extra
        self._outputs = model.replace_rvs_by_values(outputs)
        self._prior = model.logp(
            [term for term in variables + model.potentials if not set(apart) & set(ancestors([term]))]
        )
        self.compile(with_numba=False)

    def positions_behind(self, tensors: list[Tensor]) -> list[np.ndarray]:
        """Those of each variable that the tensors are computed from, under whatever name or transform."""
        behind = set(ancestors(self.layout.model.replace_rvs_by_values(tensors)))
        return [self.layout.positions[value.name].ravel() for value in self.layout.values if value in behind]

    def of_other(self, outputs: list[Tensor]) -> "GraphFunctions":
        """The same for other outputs, and without the prior."""
        other = copy(self)
        other._outputs, other._prior = self.layout.model.replace_rvs_by_values(outputs), pt.zeros(())
        other.compile(with_numba=False)
        return other

    def compile(self, with_numba: bool = True) -> None:
        values, slopes = (
            self.layout.values,
            [pt.tensor(dtype="float64", shape=(None,) * o.ndim) for o in self._outputs],
        )
        prior, *outputs = rewrite_graph([self._prior, *self._outputs], include=("canonicalize", "stabilize"))
        total = prior + sum((output * slope).sum() for output, slope in zip(outputs, slopes, strict=True))
        gradient = pt.concatenate([g.ravel() for g in pt.grad(total, values, disconnected_inputs="ignore")])
        (prior, gradient, *outputs), vector = join_nonshared_inputs(
            self.layout.start, [prior, gradient, *outputs], values
        )
        self._evaluate = threadsafe_function([vector, *self._extra], outputs, with_numba)
        # From (position, *extra, *a term's slopes in the outputs): the log prior, and the gradient of both.
        self.pull_back = threadsafe_function([vector, *self._extra, *slopes], [prior, gradient], with_numba)

    def parameters(self, position: np.ndarray, *extra: np.ndarray) -> list[Any]:
        """The outputs, as the kernels take them."""
        arrays = self._evaluate(position, *extra)
        return [
            array if array.flags.c_contiguous and array.flags.writeable else array.copy() for array in arrays
        ]

    def for_kernels(self, position: np.ndarray) -> tuple[NativeFunction, NativeFunction]:
        """`parameters` and `pull_back`, where there is no `extra`."""
        slopes = map(np.zeros_like, self.parameters(position))
        return NativeFunction(self._evaluate, position), NativeFunction(self.pull_back, position, *slopes)

    def log_prior(self, position: np.ndarray, *extra: np.ndarray) -> float:
        return float(
            self.pull_back(position, *extra, *map(np.zeros_like, self.parameters(position, *extra)))[0]
        )
