"""What the learning steps take from a graph: its priors and its `Dynamics`, as functions of one vector.

Both are the graph's own, differentiated by PyTensor, so any edit to a prior or to the drift is honoured.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import ancestors, rewrite_graph

from panelzoo.inference.density import Layout, threadsafe_function
from panelzoo.inference.graphs import Point, interpreted
from panelzoo.inference.steps.guard import GraphMismatch, value_of
from panelzoo.models.choice_data import data_tensor
from panelzoo.models.likelihoods.fused import Tensor
from panelzoo.models.likelihoods.learning import Dynamics, dynamics_of


def _factors(dynamics: Dynamics) -> Tensor:
    """As `Dynamics.factors`, but with a triangular R."""
    size, covariance = dynamics.available.type.shape[1], dynamics.covariance
    own = pt.linalg.cholesky(covariance[:size, :size], on_error="nan")
    if covariance.type.shape[0] == size:
        return pt.stack([own, own, pt.zeros_like(own), own])
    swapped = np.roll(np.eye(2 * size), size, axis=0)
    joint = pt.linalg.cholesky(swapped @ covariance @ swapped, on_error="nan")
    return pt.stack([joint[:size, :size], joint[size:, :size], joint[size:, size:], own])


class LearningGraph:
    def __init__(self, model: pm.Model) -> None:
        self.utility = model["utility_path"]
        parameters = [variable for variable in model.free_RVs if variable is not self.utility]
        if any(variable.dtype != "float64" for variable in parameters):
            raise GraphMismatch("the steps do not update discrete variables")
        self.start = model.initial_point(0)
        self.layout = Layout(model, parameters, self.start)
        self.value = model.rvs_to_values[self.utility]
        transform, plain = model.rvs_to_transforms[self.utility], self.value.type("utility")
        self._forward = interpreted([plain], [transform.forward(plain)])
        self._backward = interpreted(
            [self.value], [transform.backward(self.value), transform.log_jac_det(self.value)]
        )

        symbolic = dynamics_of(self.utility)
        self.always, self.first, self.available = map(value_of, symbolic[-3:])
        self.choice = value_of(model.rvs_to_values[model["choice"]])
        self.household = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))
        self._waited = pt.lvector("waited")
        drift = (
            symbolic.drift + symbolic.waiting[data_tensor("household", self.household), self._waited][:, None]
        )
        self._outputs = model.replace_rvs_by_values(
            [symbolic.carry, symbolic.initial, drift, _factors(symbolic)]
        )
        others = [
            v
            for v in parameters + model.observed_RVs + model.potentials
            if self.utility not in ancestors([v])
        ]
        self._prior = model.logp(others)
        self.compile(with_numba=False)

    def compile(self, with_numba: bool = True) -> None:
        """Sets `parameters(position, waited)` and `pull_back(position, waited, *slopes in the parameters)`."""
        values, slopes = (
            self.layout.values,
            [pt.tensor(dtype="float64", shape=(None,) * o.ndim) for o in self._outputs],
        )
        prior, *outputs = rewrite_graph([self._prior, *self._outputs], include=("canonicalize", "stabilize"))
        total = prior + sum((output * slope).sum() for output, slope in zip(outputs, slopes, strict=True))
        gradient = pt.concatenate([g.ravel() for g in pt.grad(total, values, disconnected_inputs="ignore")])
        (prior, gradient, *outputs), vector = join_nonshared_inputs(
            self.start, [prior, gradient, *outputs], values
        )
        self._parameters = threadsafe_function([vector, self._waited], outputs, with_numba)
        self.pull_back = threadsafe_function([vector, self._waited, *slopes], [prior, gradient], with_numba)

    def parameters(self, position: np.ndarray, waited: np.ndarray) -> list[Any]:
        """carry, initial, drift and factors."""
        return [np.require(array, requirements=["C", "W"]) for array in self._parameters(position, waited)]

    def utilities(self, point: Point) -> list[np.ndarray]:
        """The utilities at a point, and the log Jacobian of their transform."""
        return self._backward(point)

    def unconstrained(self, utility: np.ndarray) -> Point:
        return {self.value.name: self._forward({"utility": utility})[0]}
