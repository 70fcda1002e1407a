"""The effects of first purchases in a hierarchical logit.

They are the columns of a level's `mean` from `plain` on. Each is N(0, L L') a priori, as if it were one more unit.
"""

import numpy as np

from panelzoo.inference.steps.logit.levels import Level, root_of
from panelzoo.inference.steps.small_matrices import lower_inverse, product, transposed
from panelzoo.likelihoods.kernels.jit import routine


@routine
def effects_of(level: Level) -> np.ndarray:
    """(term, feature)."""
    effects = np.empty((len(level.sd), level.mean.shape[1] - level.plain))
    for k in range(effects.shape[0]):
        for f in range(effects.shape[1]):
            effects[k, f] = level.mean[k, level.plain + f]
    return effects


@routine
def _set_effects(level: Level, effects: np.ndarray) -> None:
    for k in range(effects.shape[0]):
        for f in range(effects.shape[1]):
            level.mean[k, level.plain + f] = effects[k, f]


@routine
def effect_prior(level: Level, mean_slope: np.ndarray) -> float:
    """The log prior of the standardised effects. Its gradient in the effects is added to `mean_slope`."""
    effects, logp = effects_of(level), 0.0
    inverse = lower_inverse(root_of(level))
    standardised = product(inverse, effects)  # through the precision, rounding errors would be squared
    pull = product(transposed(inverse), standardised)
    for k in range(effects.shape[0]):
        for f in range(effects.shape[1]):
            logp -= 0.5 * standardised[k, f] ** 2
            mean_slope[k, level.plain + f] -= pull[k, f]
    return logp


@routine
def detach(level: Level) -> np.ndarray:
    """Count the effects among the units' deviations, so that they follow L. Returns them standardised."""
    effects = effects_of(level)
    _set_effects(level, np.zeros(effects.shape))
    return product(lower_inverse(root_of(level)), effects)


@routine
def attach(level: Level, standardised: np.ndarray) -> None:
    _set_effects(level, product(root_of(level), standardised))


def draw_feature_mean(level: Level, error: np.ndarray, rng: np.random.Generator) -> None:
    """Redraw the features' standardised mean, with the coefficients' mean following so that no unit moves.

    `error` (feature, feature) turns that mean into the features' units. A mean stays if it is fixed, or if its prior
    is so tight that following would stall the move. Its units' deviations then make up for it.
    """
    follow = level.mean[:, level.plain :] @ error.T
    free = level.mean_precision[:, 0] * np.minimum(level.sd, 1.0) ** 2 <= len(level.owner)
    precision = np.where(free, level.mean_precision[:, 0], 0.0)
    curvature = np.eye(len(error)) + follow.T * precision @ follow
    pull = -level.feature_mean - follow.T @ (precision * (level.mean[:, 0] - level.mean_centre[:, 0]))
    if not free.all():
        unscaled = level.slants + np.eye(len(level.sd))
        inverse = np.linalg.inv(unscaled * (level.sd / np.linalg.norm(unscaled, axis=1))[:, None])
        moves = inverse @ (follow * ~free[:, None])
        curvature += len(level.owner) * moves.T @ moves
        pull -= moves.T @ inverse @ (level.values - level.mean @ level.traits).sum(axis=1)
    root = np.linalg.cholesky(curvature)
    step = np.linalg.solve(root.T, np.linalg.solve(root, pull) + rng.normal(size=len(pull)))
    level.feature_mean[:] += step
    level.mean[:, 0] += free * (follow @ step)
    level.traits[level.plain :] -= (step @ error)[:, None]
