"""Tuning: each unit's curvature of the log likelihood, for the mass matrices, and the step sizes."""

from collections.abc import Sequence

import numpy as np

from panelzoo.inference.steps.logit.levels import Level, Levels, refresh
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.likelihoods.kernels.jit import kernel

_DIFFERENCE = 1e-4


@kernel
def log_likelihood(trips: Trips, levels: Levels) -> np.ndarray:
    """By household. Also refreshes the gradients."""
    return refresh(trips, levels)


def unit_curvature(trips: Trips, levels: Levels, level: Level) -> np.ndarray:
    """(term, term, unit). All units are differenced at once."""
    log_likelihood(trips, levels)
    gradient, hessian = level.gradient.copy(), np.empty_like(level.curvature)
    for k, row in enumerate(level.values.copy()):
        level.values[k] += _DIFFERENCE
        log_likelihood(trips, levels)
        hessian[k], level.values[k] = (gradient - level.gradient) / _DIFFERENCE, row
    level.gradient[:] = gradient
    symmetric = (hessian + hessian.swapaxes(0, 1)) / 2
    if len(trips.signs):  # in logs, the likelihood is not concave
        values, vectors = np.linalg.eigh(np.nan_to_num(symmetric).T)
        symmetric = (vectors * np.minimum(np.abs(values), 1e4)[:, None] @ vectors.mT).T
    # The ridge covers the error of the differences, which could make a flat direction negative.
    return (
        symmetric + 10 * _DIFFERENCE * np.abs(symmetric).max(axis=(0, 1)) * np.eye(len(hessian))[:, :, None]
    )


def tune_steps(steps: Sequence[np.ndarray], chances: Sequence[np.ndarray], round_: int) -> None:
    """Of the units' moves and of the population's, from their mean chances of acceptance."""
    for step, chance, target in zip(steps, chances, (0.82, 0.75), strict=True):
        step[:] = np.minimum(step * np.exp(2 * (chance - target) / round_**0.6), 0.9)
