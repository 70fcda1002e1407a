"""Parts of a graph as functions of one vector, for steps that take their priors from the graph itself."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import ancestors, rewrite_graph

from panelzoo.inference.density import Layout, compiled_if_need_be, threadsafe_function
from panelzoo.inference.guard import GraphMismatch
from panelzoo.likelihoods.fused import Tensor


class GraphFunctions:
    """`outputs` and the log prior of all free variables but those in `apart`, which the step handles itself.

    PyTensor differentiates both, so an edit to either is honoured.
    """

    def __init__(
        self, model: pm.Model, apart: list[Tensor], outputs: list[Tensor], with_prior: bool = True
    ) -> None:
        variables = [variable for variable in model.free_RVs if variable not in apart]
        if any(variable.dtype != "float64" for variable in variables):
            raise GraphMismatch("the steps do not update discrete variables")
        self.layout = layout = Layout(model, variables, model.initial_point(0))
        terms = [term for term in variables + model.potentials if not set(apart) & set(ancestors([term]))]
        tensors = [model.logp(terms) if with_prior else pt.zeros(()), *model.replace_rvs_by_values(outputs)]
        prior, *outputs = rewrite_graph(tensors, include=("canonicalize", "stabilize"))
        slopes = [pt.tensor(dtype="float64", shape=(None,) * own.ndim) for own in outputs]
        total = prior + sum((output * slope).sum() for output, slope in zip(outputs, slopes, strict=True))
        gradient = pt.concatenate(
            list(map(pt.flatten, pt.grad(total, layout.values, disconnected_inputs="ignore")))
        )
        (prior, gradient, *outputs), vector = join_nonshared_inputs(
            layout.start, [prior, gradient, *outputs], layout.values
        )
        self._signatures = ([vector], outputs), ([vector, *slopes], [prior, gradient])
        # From a position and a term's slopes in the outputs, the second gives the log prior and the gradient of both.
        self.evaluate, self.pull_back = (threadsafe_function(*own, False) for own in self._signatures)

    def compile(self) -> None:
        self.evaluate = compiled_if_need_be(self.evaluate, *self._signatures[0])
        self.pull_back = compiled_if_need_be(self.pull_back, *self._signatures[1])

    def positions_behind(self, tensors: list[Tensor]) -> list[np.ndarray]:
        """Those of each variable that the tensors are computed from, under whatever name or transform."""
        behind = set(ancestors(self.layout.model.replace_rvs_by_values(tensors)))
        return [self.layout.positions[value.name].ravel() for value in self.layout.values if value in behind]

    def parameters(self, position: np.ndarray) -> list[Any]:
        """The outputs, as the kernels take them."""
        return [
            own if own.flags.c_contiguous and own.flags.writeable else own.copy()
            for own in self.evaluate(position)
        ]

    def log_prior(self, position: np.ndarray) -> float:
        return float(self.pull_back(position, *map(np.zeros_like, self.parameters(position)))[0])
