"""What the learning steps take from a graph: its priors and its `Dynamics`."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from panelzoo.inference.cut import lower_inverse
from panelzoo.inference.graphs import Point, free_behind, interpreted, unit_dim
from panelzoo.inference.guard import GraphMismatch, value_of
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.jit import kernel
from panelzoo.likelihoods.learning import dynamics_of

SHARED, REST, OWN, UTILITY, MARGINS = range(5)  # the `factors`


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


def _errors(covariance: Tensor, copies: int, differences: np.ndarray) -> list[Tensor]:
    """The `factors` that turn standardised errors into the model's, and omega, the covariance of (v, u).

    They are B, R and S, where the valuations' error is v = B u + R e in a period with updating and v = S e without; the
    lower root of u's covariance; and for each rank that of its margins, `differences` @ u. With two `copies`, u = v.
    """
    size, root = differences.shape[2], partial(pt.linalg.cholesky, on_error="nan")
    own, between, utility = covariance[:size, :size], covariance[-size:, :size], covariance[-size:, -size:]
    shared, rest = np.eye(size), np.zeros((size, size))
    if copies == 1:
        inverse = lower_inverse(root(utility), size)
        white = inverse @ between
        shared, rest = white.T @ inverse, root(own - white.T @ white)
    margins = (root(rows @ utility @ rows.T) for rows in differences)  # one by one, which a tape can play
    order = np.tile(np.arange(2 * size // copies), copies)
    return [pt.stack([shared, rest, root(own), root(utility), *margins]), covariance[order][:, order]]


def _declared_roots(model: pm.Model, outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Of the households' variables that are declared to be `in_units_of` a root of the population."""
    used = set(ancestors(outputs))
    roots = {
        rv: rv.tag.root
        for rv in model.free_RVs
        if unit_dim(model, rv) and getattr(rv.tag, "root", None) in used
    }
    return {rv: root for rv, root in roots.items() if not roots.keys() & free_behind(model, root)}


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
        # The alternatives by rank. Any order is right, and the most chosen first is fastest.
        size = self.available.shape[1]
        self.order = np.argsort(-np.bincount(self.observed(), minlength=size + 1), kind="stable")
        self.rivals = np.array([np.delete(self.order, k) for k in range(size + 1)])
        unit = np.eye(size + 1, size)
        copies = 2 * size // len(value_of(symbolic.covariance))
        errors = _errors(symbolic.covariance, copies, unit[self.order][:, None] - unit[self.rivals])
        outputs = [symbolic.carry, symbolic.initial, symbolic.drift, *errors, symbolic.waiting]
        self._unwaited = GraphFunctions(model, [utility], outputs)
        self.layout, self.log_prior = self._unwaited.layout, self._unwaited.log_prior
        self._household = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))
        _, _, drift, _, _, waiting = self._unwaited.parameters(self.layout.flatten(self.layout.start))
        self._waiting_shape, lengths = waiting.shape, np.diff(self.first)
        has_waits = len(waiting) == len(lengths) and waiting.shape[1] >= lengths.max()
        if drift.shape != self.available.shape or not has_waits:
            raise GraphMismatch(
                "they need a drift for every row, and a waiting term for every household and period"
            )

        roots = _declared_roots(model, outputs)
        raws: list[np.ndarray] = [self.layout.positions[model.rvs_to_values[rv].name] for rv in roots]
        self.raw = np.hstack([np.zeros((len(self.first) - 1, 0), int), *raws])  # (household, k)
        joint, end = pt.zeros(self.raw.shape[1:] * 2), 0
        for raw, root in zip(raws, roots.values(), strict=True):
            own = slice(end, end := end + raw.shape[1])
            joint = joint[own, own].set(root)
        self._root = GraphFunctions(model, [utility], [joint], with_prior=False)
        self.spreads = np.concatenate([np.zeros(0, int), *self._unwaited.positions_behind([joint])])

    def compile(self) -> None:
        self._unwaited.compile()
        self._root.compile()

    def dynamics(self, position: np.ndarray, waited: np.ndarray) -> list[np.ndarray]:
        """Carry, initial, drift, factors and omega, given the periods that each row has waited."""
        carry, initial, drift, *errors, waiting = self._unwaited.parameters(position)
        return [carry, initial, _with_waiting(drift, waiting, self._household, waited), *errors]

    def pull_back(self, position: np.ndarray, waited: np.ndarray, *slopes: np.ndarray) -> Any:
        """The log prior, and the gradient of it plus a term with these slopes in the `dynamics`."""
        d_waiting = _waiting_slope(np.zeros(self._waiting_shape), slopes[2], self._household, waited)
        return self._unwaited.pull_back(position, *slopes, d_waiting)

    def root(self, position: np.ndarray) -> np.ndarray:
        """All the roots as one matrix, which multiplies a household's `raw` from the left."""
        return self._root.parameters(position)[0]

    def root_slope(self, position: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The gradient of a term with this slope in that matrix."""
        return self._root.pull_back(position, slope)[1]

    def observed(self) -> np.ndarray:
        return value_of(self._observed).copy()

    def utilities(self, point: Point) -> list[np.ndarray]:
        """The utilities at a point, and the log Jacobian of their transform."""
        return self._backward(point)

    def unconstrained(self, utility: np.ndarray) -> Point:
        return {self.value.name: self._forward({"utility": utility})[0]}
