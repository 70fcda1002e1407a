"""What the steps for decision rules take from a graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import qr

from panelzoo.inference.graphs import Point, interpreted
from panelzoo.inference.guard import GraphMismatch, NoSteps, data_of
from panelzoo.inference.segments import LABELS
from panelzoo.inference.steps.graph_functions import GraphFunctions
from panelzoo.inference.steps.rules.kernels import Decisions
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.lane_arrays import aligned
from panelzoo.likelihoods.kernels.lanes import LANES

_OWN = _COEFFICIENTS, _READINESS, _LEANING = "household_raw", "household_intercept_raw", "household_gamma_raw"


def _row_space(design: np.ndarray) -> np.ndarray:
    """Rows that span the design's. Two intercepts in one probit, say, count only through their sum."""
    triangle, order = qr(design, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > 1e-12 * abs(triangle[0, 0])).sum())
    if rank in (0, len(order)):
        return np.eye(len(order))
    # In echelon form, a term with a tiny spread is not mixed with others and lost to rounding.
    return np.linalg.solve(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)].copy()


def _population(model: pm.Model, rules: int, slopes: str) -> list[Tensor]:
    """The mean and the covariance's root of each rule's coefficients and any intercepts; and the slopes."""
    beta, shape = model["beta_standardised"], (len(model.coords["rule"]), len(model.coords["x"]))
    scale = np.divide(*interpreted([beta], [beta.copy(), model["beta"]])({beta.name: np.ones(shape)})).ravel()
    means, sds, correlations = [beta.ravel()], [model["beta_sd"].ravel() * scale], [np.zeros(1)]
    for own, mean, sd in (
        (_READINESS, "intercept", "intercept_sd"),
        (_LEANING, "gamma_intercept_standardised", "gamma_sd"),
    ):
        if own in model.named_vars:
            means.append(model[mean][None])
            sds.append(model[sd][None])
    terms, width = len(scale) + len(means) - 1, len(scale) // rules
    place = np.zeros((terms, terms), int)
    if width > 1:
        correlations.append(model["beta_correlation"])
        first, second = (np.add.outer(width * np.arange(rules), k).ravel() for k in np.triu_indices(width, 1))
        place[first, second] = 1 + np.arange(len(first))
    correlation = np.eye(terms) + pt.concatenate(correlations)[(place + place.T).ravel()].reshape(place.shape)
    root = pt.concatenate(sds)[:, None] * pt.linalg.cholesky(correlation, on_error="nan")
    return [pt.concatenate(means), root, model.named_vars.get(slopes, pt.zeros(0)).flatten().copy()]


class RulesGraph(GraphFunctions):
    """References that share one probit count as one rule here."""

    def __init__(self, model: pm.Model) -> None:
        response = model["response"].owner
        _, *self._parts = response.op.dist_params(response)
        self.rules = len(self._parts) // 2
        if self.rules > 2 or _COEFFICIENTS not in model.named_vars:
            raise NoSteps("they are for one or two rules with household coefficients")
        self.own = [name for name in _OWN if name in model.named_vars]
        if set(self.own) - {value.name for value in model.value_vars}:
            raise GraphMismatch("households' deviations are not plain normal variables")
        self.switching = self.rules == 2 and LABELS not in model.named_vars
        slopes = "gamma_standardised" if self.switching else "gamma_intercept_standardised"
        apart = [model[name] for name in (*self.own, LABELS) if name in model.named_vars]
        outputs = _population(model, self.rules, slopes)
        super().__init__(model, apart, outputs)
        behind = self.positions_behind(outputs[-1:])
        # The move given the coefficients leaves the likelihood out, so it holds whatever the slopes come from.
        self.fixed = np.concatenate([np.zeros(0, int), *behind])
        self.effects = next((own for own in behind if self.switching and self._negates(own)), self.fixed[:0])
        self.read_decisions()

    def _negates(self, positions: np.ndarray) -> bool:
        """Whether their negatives give the slopes' negatives. Under a bounded or shifted prior, they may not."""
        position = np.random.default_rng(0).normal(0.0, 0.3, self.layout.size)
        before = self.parameters(position)[-1].copy()
        position[positions] *= -1
        return bool(np.allclose(self.parameters(position)[-1], -before))

    def read_decisions(self) -> None:
        rules = list(map(data_of, self._parts[self.rules :]))
        household, sign = rules[0]["household_of_obs"], 2.0 * rules[0]["responses"][:, None] - 1
        width = self.width = rules[0]["gaps"].shape[2]
        design = np.zeros((len(household), 3, self.rules * width + len(self.own) - 1))
        if _READINESS in self.own:
            design[:, 1 : 1 + self.rules, self.rules * width] = sign
        if _LEANING in self.own:
            design[:, 0, -1] = 1.0
        for k, rule in enumerate(rules):
            design[:, 1 + k, k * width : (k + 1) * width] = sign * rule["gaps"][:, 0]
        self.has_intercepts = self.rules == 2 and all((rule["gaps"][:, 0, -1] == 1).all() for rule in rules)
        traits = data_of(self._parts[0]).get("traits", np.zeros((len(household), 0)))

        # Households with histories of like length share a block, which wastes few lanes.
        lengths = np.bincount(household)
        self.order = np.argsort(-lengths, kind="stable")
        place = np.argsort(self.order)[household]
        slots = np.r_[0, np.cumsum(lengths[self.order][::LANES])]
        slot = slots[place // LANES] + np.arange(len(household)) - np.searchsorted(household, household)
        arrays = [np.zeros((slots[-1], *values.shape[1:], LANES)) for values in (design, traits, household)]
        for array, values in zip(arrays, (design, traits, 1.0), strict=True):
            array[slot, ..., place % LANES] = values
        layout = self.rules, self.switching, width, _READINESS in self.own
        data = Decisions(aligned(arrays[0]), aligned(arrays[1]), aligned(arrays[2]), slots, *layout)

        same, order = np.eye(design.shape[2]), np.arange(design.shape[2])
        order[: self.rules * width] = order[: self.rules * width].reshape(-1, width)[:, ::-1].ravel()
        self.data = data, data._replace(design=aligned(data.design[:, :, order]))
        self.mappings = same, same[order], _row_space(design.reshape(-1, len(order)))

    def rows(self, raw: np.ndarray) -> np.ndarray:
        """(household, term) in the order of the lanes."""
        return raw.transpose(0, 2, 1).reshape(-1, raw.shape[1])[: len(self.order)]

    def lanes(self, rows: np.ndarray) -> np.ndarray:
        raw = np.zeros(((len(self.data[0].slots) - 1) * LANES, rows.shape[1]))
        raw[: len(rows)] = rows
        return raw.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1).copy()

    def read(self, point: Point) -> np.ndarray:
        rows = np.hstack([point[name].reshape(len(self.order), -1) for name in self.own])
        return self.lanes(rows[self.order])

    def write(self, raw: np.ndarray) -> Point:
        rows, start = self.rows(raw)[np.argsort(self.order)], self.layout.start
        parts = np.split(rows, np.cumsum([start[name][0].size for name in self.own]), axis=1)
        return {name: part.reshape(start[name].shape) for name, part in zip(self.own, parts, strict=False)}
