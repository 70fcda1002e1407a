"""Student-t errors as normal ones with a Gamma-distributed weight: one per week, or one per week and contrast."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, ancestors
from scipy.linalg import helmert
from scipy.special import gammaln

from panelzoo.inference.graphs import interpreted, parameters_of
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.steps.ecm.weeks import Weeks
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.shares import has_normal_errors, student_dof


class Student(NamedTuple):
    dof: Tensor
    by_contrast: bool


def _log_kernel(squares: np.ndarray, size: np.ndarray | int, dof: float) -> float:
    """Of groups of `size` errors that share a weight, but for the whitener's determinant and powers of 2 pi."""
    constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof / 2)
    return float((constant - (dof + size) / 2 * np.log1p(squares / dof)).sum())


def student_errors(model: pm.Model, counted: np.ndarray) -> Student | None:
    """None for normal errors. A hand-written distribution is tried against both kinds, with each number in it."""
    observed = model["log_share"]
    if has_normal_errors(observed):
        return None
    if (dof := student_dof(observed)) is not None:
        return Student(dof, by_contrast=False)
    value, parameters = model.rvs_to_values[observed], parameters_of(observed)
    logp = pm.logp(observed, value, warn_rvs=False)
    inside = ancestors([logp], blockers=parameters)
    numbers = [
        v
        for v in inside
        if (isinstance(v, Constant) or v in parameters) and hasattr(v, "ndim") and all(v.broadcastable)
    ]
    outputs = model.replace_rvs_by_values(
        [logp.sum(), value - parameters[0], *(v.copy() for v in parameters[1:3] + numbers)]
    )
    total, errors, whitener, log_diagonal, *values = interpreted(model.value_vars, outputs)(
        model.initial_point(0)
    )
    modelled = counted[:, 1:]
    squares = modelled * (whitener @ (errors @ helmert(errors.shape[1]).T)[:, :, None])[:, :, 0] ** 2
    kernel = total - (modelled * (log_diagonal - 0.5 * np.log(2 * np.pi))).sum()
    groups: dict[bool, tuple[np.ndarray, np.ndarray | int]] = {
        False: (squares.sum(axis=1), modelled.sum(axis=1)),
        True: (squares[modelled], 1),
    }
    for number, own in zip(numbers, values, strict=True):
        for by_contrast, group in groups.items():
            if 0 < own.item() < np.inf and np.isclose(_log_kernel(*group, own.item()), kernel, rtol=1e-6):
                return Student(pt.as_tensor(number).astype("float64"), by_contrast)
    if np.isclose(-0.5 * squares.sum(), kernel):
        return None
    raise GraphMismatch("the errors of log_share are neither normal nor Student-t")


class Weights:
    """From the entries' sums of squares to their weights."""

    def __init__(self, weeks: Weeks, by_contrast: bool) -> None:
        self._size: np.ndarray | int = 1 if by_contrast else weeks.counted.sum(axis=1)[weeks.week] - 1
        # The entries of the same week with one contrast fewer and one more, or -1.
        entry = np.full((len(weeks.counted), weeks.counted.shape[1] + 2), -1)
        entry[weeks.week, weeks.used] = np.arange(len(weeks.week))
        self._fewer, self._more = (entry[weeks.week, weeks.used + step] for step in (-1, 1))

    def _own(self, squares: np.ndarray) -> np.ndarray:
        return np.maximum(squares - np.append(squares, 0.0)[self._fewer], 0.0)

    def given(self, squares: np.ndarray, dof: float, rng: np.random.Generator | None = None) -> np.ndarray:
        """A draw, or without `rng` the mean."""
        shape = (dof + self._size) / 2
        weights = (rng.standard_gamma(shape, len(squares)) if rng else shape) / (
            (dof + self._own(squares)) / 2
        )
        return weights - np.append(weights, 0.0)[self._more]

    def log_kernel(self, squares: np.ndarray, dof: float) -> float:
        return _log_kernel(self._own(squares), self._size, dof)
