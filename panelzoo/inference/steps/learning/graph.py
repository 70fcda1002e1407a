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


def _contrasts(choice: np.ndarray, brands: int) -> np.ndarray:
    """Each brand, the most bought first, against the share-weighted mean of the later ones and no purchase."""
    counts = np.bincount(choice, minlength=brands + 1) + 1.0
    order = np.argsort(-counts[:-1], kind="stable")
    later = np.triu(np.tile(counts[order], (brands, 1)), 1)
    return (np.eye(brands) - later / (later.sum(axis=1, keepdims=True) + counts[-1]))[:, np.argsort(order)]


def _factors(dynamics: Dynamics, contrasts: Tensor, inverse: Tensor) -> Tensor:
    """As `Dynamics.factors`, but with R triangular, and L triangular in the utilities' `contrasts`.

    The choices say most about the first contrasts. What they leave open, such as the variance common to all
    brands when nearly every period has a purchase, can then move without disturbing those.
    """
    size, covariance = dynamics.available.type.shape[1], dynamics.covariance
    own = pt.linalg.cholesky(covariance[:size, :size], on_error="nan")
    lower = pt.linalg.cholesky(contrasts @ covariance[-size:, -size:] @ contrasts.T, on_error="nan")
    root = inverse @ lower
    if covariance.type.shape[0] == size:
        return pt.stack([root, root, pt.zeros_like(own), own])
    shared = pt.linalg.solve_triangular(lower, contrasts @ covariance[size:, :size], lower=True).T
    rest = pt.linalg.cholesky(covariance[:size, :size] - shared @ shared.T, on_error="nan")
    return pt.stack([root, shared, rest, own])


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
        self._observed, square = model.rvs_to_values[model["choice"]], (self.available.shape[1],) * 2
        self._contrasts = np.empty(square), np.empty(square)  # and their inverse
        self.read_choices()
        household = data_tensor("household", np.repeat(np.arange(len(self.first) - 1), np.diff(self.first)))
        drift = symbolic.drift + symbolic.waiting[household, waited][:, None]
        factors = _factors(symbolic, *(data_tensor("contrasts", matrix) for matrix in self._contrasts))
        super().__init__(model, [utility], [symbolic.carry, symbolic.initial, drift, factors], [waited])

    def read_choices(self) -> None:
        self.choice, (contrasts, inverse) = value_of(self._observed).copy(), self._contrasts
        contrasts[:] = _contrasts(self.choice, len(contrasts))  # in place, where compiled code sees it
        inverse[:] = np.linalg.inv(contrasts)

    def utilities(self, point: Point) -> list[np.ndarray]:
        """The utilities at a point, and the log Jacobian of their transform."""
        return self._backward(point)

    def unconstrained(self, utility: np.ndarray) -> Point:
        return {self.value.name: self._forward({"utility": utility})[0]}
