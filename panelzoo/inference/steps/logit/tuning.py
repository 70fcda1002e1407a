"""Tuning: each unit's curvature of the log likelihood, for the mass matrices, and the step sizes."""

from collections.abc import Sequence

import numpy as np

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.steps.logit.levels import MEAN, SD, Level, Levels, refresh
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


def block_curvature(level: Level, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton curvature of the likelihood in one level's entries, and roughly that of the prior."""
    unscaled = level.slants + np.eye(len(level.sd))
    length = np.linalg.norm(unscaled, axis=1)
    scaled = (level.values - level.mean[:, : level.plain] @ level.traits[: level.plain]) / level.sd[:, None]
    standard = np.linalg.solve(unscaled / length[:, None], scaled)
    moves, prior = np.empty((len(entries), len(level.owner))), np.empty(len(entries))
    for p, (_, kind, k, j) in enumerate(entries):  # how row k of the values follows each entry
        if kind == MEAN:
            moves[p], prior[p] = level.traits[j], level.mean_precision[k, j] if j < level.plain else 0.0
        elif kind == SD:
            moves[p] = scaled[k]
            prior[p] = 2 / (level.sd_scale[k] ** 2 + level.sd[k] ** 2)
            prior[p] = 3 * level.wishart_scale * (length[k] / level.sd[k] ** 2) ** 2 or prior[p]
        else:
            moves[p] = (standard[j] - scaled[k] * level.slants[k, j] / length[k]) / length[k]
            prior[p] = level.wishart_dof or (level.joint + 2 * level.lkj_shape - 1) / length[k] ** 2
    rows, curvature = entries[:, 2], np.empty((len(entries), len(entries)))
    for k in np.unique(rows):
        curvature[rows == k] = moves[rows == k] @ (level.curvature[k, rows] * moves).T
    return curvature, prior


def tune_steps(
    steps: Sequence[np.ndarray], chances: Sequence[np.ndarray], round_: int, aim: float = TARGET_ACCEPTANCE
) -> None:
    """Of the units' moves and of the population's, from their mean chances of acceptance."""
    # Short paths do best a little below the usual aim.
    of_population = aim - 0.05 * min((1 - aim) / (1 - TARGET_ACCEPTANCE), 1.0)
    for step, chance, target in zip(steps, chances, (0.82, of_population), strict=True):
        step[:] = np.minimum(step * np.exp(2 * (chance - target) / round_**0.6), 0.9)
