"""What the learning steps take from a graph: its priors and its `Dynamics`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.inference.graphs import Point, interpreted
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.inference.steps.guard import value_of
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


class LearningGraph(GraphFunctions):
    """Its `parameters` are carry, initial, drift and factors, given the periods that each row has waited."""

    def __init__(self, model: pm.Model) -> None:
        utility = model["utility_path"]
        self.value = model.rvs_to_values[utility]
        transform, plain = model.rvs_to_transforms[utility], self.value.type("utility")
        self._forward = interpreted([plain], [transform.forward(plain)])
        self._backward = interpreted(
            [self.value], [transform.backward(self.value), transform.log_jac_det(self.value)]
        )

        symbolic, waited = dynamics_of(utility), pt.lvector("waited")
        self.always, self.first, self.available = map(value_of, symbolic[-3:])
        self.choice = value_of(model.rvs_to_values[model["choice"]])
        household = data_tensor("household", np.repeat(np.arange(len(self.first) - 1), np.diff(self.first)))
        drift = symbolic.drift + symbolic.waiting[household, waited][:, None]
        super().__init__(
            model, [utility], [symbolic.carry, symbolic.initial, drift, _factors(symbolic)], [waited]
        )

    def utilities(self, point: Point) -> list[np.ndarray]:
        """The utilities at a point, and the log Jacobian of their transform."""
        return self._backward(point)

    def unconstrained(self, utility: np.ndarray) -> Point:
        return {self.value.name: self._forward({"utility": utility})[0]}
