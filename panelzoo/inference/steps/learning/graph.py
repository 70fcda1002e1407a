"""What the learning steps take from a graph: its priors and its `Dynamics`."""

from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.math import Dot

from panelzoo.inference.graphs import Point, interpreted, unit_dim
from panelzoo.inference.guard import GraphMismatch, value_of
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.jit import kernel
from panelzoo.likelihoods.learning import dynamics_of

_DYNAMICS = 4


@kernel
def _with_waiting(
    drift: np.ndarray, waiting: np.ndarray, household: np.ndarray, waited: np.ndarray
) -> np.ndarray:
    """Outside the graph, which can then be played from a tape whatever the choices are."""
    result = np.empty(drift.shape)
    for n in range(len(drift)):
        own = waiting[household[n], waited[n]]
        for j in range(drift.shape[1]):
            result[n, j] = drift[n, j] + own
    return result


@kernel
def _waiting_slope(
    total: np.ndarray, d_drift: np.ndarray, household: np.ndarray, waited: np.ndarray
) -> np.ndarray:
    for n in range(len(d_drift)):
        own = 0.0
        for j in range(d_drift.shape[1]):
            own += d_drift[n, j]
        total[household[n], waited[n]] += own
    return total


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


class LearningGraph:
    def __init__(self, model: pm.Model) -> None:
        utility = model["utility_path"]
        self.value = model.rvs_to_values[utility]
        transform, plain = model.rvs_to_transforms[utility], self.value.type("utility")
        self._forward = interpreted([plain], [transform.forward(plain)])
        self._backward = interpreted(
            [self.value], [transform.backward(self.value), transform.log_jac_det(self.value)]
        )

        symbolic = dynamics_of(utility)
        self.always, self.first, self.available = map(value_of, symbolic[-3:])
        self._observed = model.rvs_to_values[model["choice"]]
        outputs = [symbolic.carry, symbolic.initial, symbolic.drift, symbolic.covariance, symbolic.waiting]
        self._unwaited = GraphFunctions(model, [utility], outputs, [])
        self.layout = self._unwaited.layout
        self._household = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))
        start = self.layout.flatten(self.layout.start)
        _, _, drift, _, waiting = self._unwaited.parameters(start)
        self._waiting_shape, lengths = waiting.shape, np.diff(self.first)
        if (
            drift.shape != self.available.shape
            or len(waiting) != len(lengths)
            or waiting.shape[1] < lengths.max()
        ):
            raise GraphMismatch(
                "they need a drift for every row, and a waiting term for every household and period"
            )

        roots = _roots(model, outputs)
        self.raw = [self.layout.positions[name] for name in roots]  # each (household, k)
        self.all_raw = np.hstack([np.zeros((len(self.first) - 1, 0), int), *self.raw])
        self._roots = self._unwaited.of_other(list(roots.values())) if roots else None
        spreads = self._unwaited.positions_behind(list(roots.values()))
        shapes = [root.shape for root in self.roots(start)]
        self.spreads = np.concatenate([np.zeros(0, int), *spreads * all(a == b for a, b in shapes)])
        ends = np.cumsum([(0, 0), *shapes], axis=0)
        self._places = [np.s_[a:c, b:d] for (a, b), (c, d) in pairwise(ends)]
        self._joint_shape = tuple(ends[-1])

    def compile(self, with_numba: bool = True) -> None:
        self._unwaited.compile(with_numba)
        if self._roots:
            self._roots.compile(with_numba)

    def parameters(self, position: np.ndarray, waited: np.ndarray) -> list[np.ndarray]:
        return self.dynamics(position, waited) + self.roots(position)

    def pull_back(self, position: np.ndarray, waited: np.ndarray, *slopes: np.ndarray) -> Any:
        """The log prior, and the gradient of it plus a term with these slopes in the `parameters`."""
        prior, gradient = self.pull_back_dynamics(position, waited, *slopes[:_DYNAMICS])
        return prior, gradient + self.pull_back_roots(position, list(slopes[_DYNAMICS:]))

    def dynamics(self, position: np.ndarray, waited: np.ndarray) -> list[np.ndarray]:
        """Carry, initial, drift and covariance, given the periods that each row has waited."""
        carry, initial, drift, covariance, waiting = self._unwaited.parameters(position)
        return [carry, initial, _with_waiting(drift, waiting, self._household, waited), covariance]

    def pull_back_dynamics(self, position: np.ndarray, waited: np.ndarray, *slopes: np.ndarray) -> Any:
        d_waiting = _waiting_slope(np.zeros(self._waiting_shape), slopes[2], self._household, waited)
        return self._unwaited.pull_back(position, *slopes, d_waiting)

    def log_prior(self, position: np.ndarray, *extra: np.ndarray) -> float:
        return self._unwaited.log_prior(position)

    def roots(self, position: np.ndarray, waited: np.ndarray | None = None) -> list[np.ndarray]:
        """Each multiplies its `raw` from the right."""
        return self._roots.parameters(position) if self._roots else []

    def pull_back_roots(self, position: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
        """The gradient of a term with these slopes in the roots."""
        return self._roots.pull_back(position, *slopes)[1] if self._roots else np.zeros(len(position))

    def joint_root(self, position: np.ndarray) -> np.ndarray:
        """All the roots as one matrix, which multiplies a household's `all_raw` from the left."""
        joint = np.zeros(self._joint_shape, order="F")
        for place, root in zip(self._places, self.roots(position), strict=True):
            joint[place] = root
        return joint.T

    def pull_back_joint_root(self, position: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return self.pull_back_roots(position, [slope.T[place].copy() for place in self._places])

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
