"""What the learning steps take from a graph: its priors and its `Dynamics`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.math import Dot

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.inference.graphs import Point, interpreted, unit_dim
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.inference.steps.guard import value_of
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.learning import dynamics_of

_DYNAMICS = 4


def _roots(model: pm.Model, outputs: list[Tensor]) -> dict[str, Tensor]:
    """The matrices that multiply households' free variables, by the names of those."""
    own = {
        rv
        for rv in model.free_RVs
        if unit_dim(model, rv) and not model.rvs_to_transforms[rv] and rv.ndim == 2
    }
    products = [
        node.inputs
        for node in applys_between([], outputs)
        if isinstance(getattr(node.op, "core_op", node.op), Dot) and node.inputs[0] in own
    ]
    return {
        raw.name: root
        for raw, root in sorted(products, key=lambda pair: pair[0].name)
        if not own & set(ancestors([root]))
    }


class LearningGraph(GraphFunctions):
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
        self._observed = model.rvs_to_values[model["choice"]]
        household = data_tensor("household", np.repeat(np.arange(len(self.first) - 1), np.diff(self.first)))
        drift = symbolic.drift + symbolic.waiting[household, waited][:, None]
        outputs = [symbolic.carry, symbolic.initial, drift, symbolic.covariance]
        roots = _roots(model, outputs)
        super().__init__(model, [utility], [*outputs, *roots.values()], [waited])
        self.raw = [self.layout.positions[name] for name in roots]  # each (household, k)
        behind = {variable.name for variable in ancestors(self._outputs[_DYNAMICS:])}
        spreads = [positions.ravel() for name, positions in self.layout.positions.items() if name in behind]
        examples = self.roots(self.layout.flatten(self.layout.start), np.zeros(len(self.available), int))
        invertible = all(root.shape == (len(root),) * 2 for root in examples)
        self.spreads = np.concatenate([np.zeros(0, int), *spreads * invertible])
        self._no_root_slopes = list(map(np.zeros_like, examples))

    def dynamics(self, position: np.ndarray, waited: np.ndarray) -> list[np.ndarray]:
        """Carry, initial, drift and covariance, given the periods that each row has waited."""
        return self.parameters(position, waited)[:_DYNAMICS]

    def roots(self, position: np.ndarray, waited: np.ndarray) -> list[np.ndarray]:
        return self.parameters(position, waited)[_DYNAMICS:]

    def pull_back_dynamics(self, position: np.ndarray, waited: np.ndarray, *slopes: np.ndarray) -> Any:
        return self.pull_back(position, waited, *slopes, *self._no_root_slopes)

    def observed(self) -> np.ndarray:
        return value_of(self._observed).copy()

    def omega(self, covariance: np.ndarray) -> np.ndarray:
        """The covariance of (v, u), singular without a utility error."""
        return np.tile(covariance, [2 * self.available.shape[1] // len(covariance)] * 2)

    def utilities(self, point: Point) -> list[np.ndarray]:
        """The utilities at a point, and the log Jacobian of their transform."""
        return self._backward(point)

    def unconstrained(self, utility: np.ndarray) -> Point:
        return {self.value.name: self._forward({"utility": utility})[0]}
