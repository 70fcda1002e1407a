"""What the steps for two decision rules take from a graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.inference.graphs import Point, interpreted
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.inference.steps.guard import GraphMismatch, NoSteps, data_of
from panelzoo.inference.steps.rules.kernels import Decisions
from panelzoo.models.likelihoods.fused import Tensor
from panelzoo.models.likelihoods.lanes import LANES

_OWN = ("household_raw", "household_gamma_raw")


def _population(model: pm.Model) -> list[Tensor]:
    """The mean and the covariance's root of each rule's coefficients and any rule intercept; and the slopes."""
    beta, size = model["beta_standardised"], len(model.coords["x"])
    scale = np.divide(
        *interpreted([beta], [beta.copy(), model["beta"]])({beta.name: np.ones((2, size))})
    ).ravel()
    means, sds, correlations = [beta.ravel()], [model["beta_sd"].ravel() * scale], [np.zeros(1)]
    if _OWN[1] in model.named_vars:
        means.append(model["gamma_intercept_standardised"][None])
        sds.append(model["gamma_sd"][None])
    terms = 2 * size + len(means) - 1
    place, (first, second) = np.zeros((terms, terms), int), np.triu_indices(size, 1)
    if size > 1:
        correlations.append(model["beta_correlation"])
        place[np.r_[first, size + first], np.r_[second, size + second]] = 1 + np.arange(2 * len(first))
    correlation = np.eye(terms) + pt.concatenate(correlations)[(place + place.T).ravel()].reshape(
        (terms, terms)
    )
    root = pt.concatenate(sds)[:, None] * pt.linalg.cholesky(correlation, on_error="nan")
    return [pt.concatenate(means), root, model.named_vars.get("gamma_standardised", pt.zeros(0)).copy()]


class RulesGraph(GraphFunctions):
    def __init__(self, model: pm.Model) -> None:
        response = model["response"].owner
        _, *parts = response.op.dist_params(response)
        if len(parts) != 4 or _OWN[0] not in model.named_vars or "household_segment" in model.named_vars:
            raise NoSteps("they are for two rules with household coefficients, and a rule per observation")
        self.own = [name for name in _OWN if name in model.named_vars]
        if set(self.own) - {value.name for value in model.value_vars}:
            raise GraphMismatch("households' deviations are not plain normal variables")
        super().__init__(model, [model[name] for name in self.own], _population(model), [])
        self.fixed = self.layout.positions.get("gamma_standardised", np.zeros(0, int))  # by the likelihood

        self._parts = parts
        self.read_decisions()

    def read_decisions(self) -> None:
        first, second = map(data_of, self._parts[2:])
        household, sign = first["household_of_obs"], 2.0 * first["responses"][:, None] - 1
        size = first["gaps"].shape[2]
        design = np.zeros((len(household), 3, 2 * size + len(self.own) - 1))
        design[:, 0, 2 * size :] = 1.0
        design[:, 1, :size], design[:, 2, size : 2 * size] = (
            sign * first["gaps"][:, 0],
            sign * second["gaps"][:, 0],
        )
        traits = data_of(self._parts[0])["traits"] if len(self.fixed) else np.zeros((len(household), 0))

        # Households with histories of like length share a block, which wastes few lanes.
        lengths = np.bincount(household)
        self.order = np.argsort(-lengths, kind="stable")
        place = np.argsort(self.order)[household]
        slots = np.r_[0, np.cumsum(lengths[self.order][::LANES])]
        slot = slots[place // LANES] + np.arange(len(household)) - np.searchsorted(household, household)
        arrays = [np.zeros((slots[-1], *values.shape[1:], LANES)) for values in (design, traits, household)]
        for array, values in zip(arrays, (design, traits, 1.0), strict=True):
            array[slot, ..., place % LANES] = values
        self.data = Decisions(arrays[0], arrays[1], arrays[2], slots)

    def rows(self, raw: np.ndarray) -> np.ndarray:
        """(household, term) in the order of the lanes."""
        return raw.transpose(0, 2, 1).reshape(-1, raw.shape[1])[: len(self.order)]

    def lanes(self, rows: np.ndarray) -> np.ndarray:
        raw = np.zeros(((len(self.data.slots) - 1) * LANES, rows.shape[1]))
        raw[: len(rows)] = rows
        return raw.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1).copy()

    def read(self, point: Point) -> np.ndarray:
        return self.lanes(
            np.hstack([point[name].reshape(len(self.order), -1) for name in self.own])[self.order]
        )

    def write(self, raw: np.ndarray) -> Point:
        rows, start = self.rows(raw)[np.argsort(self.order)], self.layout.start
        parts = np.split(rows, [start[_OWN[0]][0].size], axis=1)
        return {name: part.reshape(start[name].shape) for name, part in zip(self.own, parts, strict=False)}
