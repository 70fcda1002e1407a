"""The components of a mixture, and the densities that its updates share.

The first `Level` holds the units' values, and in `mean` the centre, the traits' effects and the fixed terms.
Given its label c, a unit's varying terms are N(mean @ traits + effects[c] @ features, L_c L_c').
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.logit.levels import Level, deviations_of
from panelzoo.inference.steps.small_matrices import add_product, cross, lower_inverse, product, transposed
from panelzoo.likelihoods.kernels.jit import kernel, routine


class Mixture(NamedTuple):
    # Structure
    features: (
        np.ndarray
    )  # (feature, unit): a constant, then the first purchases, times their effects' prior sd
    group: np.ndarray  # (unit): its first brand, on which the shares depend
    block: int  # how many terms are correlated: all that vary, or one
    # Priors. Each column of `effects[c]` is N(0, L_c L_c'), as if it were one more unit.
    concentration: float
    dof: float  # each block of a covariance is inverse Wishart, with the scale matrix diag(`scale` * `spread`^2)
    scale: float
    spread_sd: np.ndarray  # (term): of the half-normal `spread`; empty if that stays at one
    # State
    shares: np.ndarray  # (group, component)
    roots: np.ndarray  # (component, term, term)
    effects: np.ndarray  # (component, term, feature)
    spread: np.ndarray
    label: np.ndarray  # (unit)
    anchor: (
        np.ndarray
    )  # (term, unit): with the level's curvature H, the log likelihood is about anchor'v - v'Hv/2


@routine
def precision_at(mixture: Mixture, c: int) -> np.ndarray:
    inverse = transposed(lower_inverse(mixture.roots[c]))
    return cross(inverse, inverse)


@routine
def residuals(level: Level, mixture: Mixture, label: np.ndarray) -> np.ndarray:
    """(varying term, unit): the values less their means under these labels."""
    rest, effects, features = deviations_of(level)[: level.moving], mixture.effects, mixture.features
    for k in range(len(rest)):
        for f in range(len(features)):
            for n in range(len(label)):
                rest[k, n] -= effects[np.uintp(label[n]), k, f] * features[f, n]
    return rest


@routine
def log_determinant(root: np.ndarray) -> float:
    total = 0.0
    for k in range(len(root)):
        total += math.log(root[k, k])
    return total


@routine
def log_weights(level: Level, mixture: Mixture) -> np.ndarray:
    """(component, unit): the log of each component's share times its density, up to a constant."""
    deviations, weights = (
        deviations_of(level)[: level.moving],
        np.empty((len(mixture.roots), len(mixture.group))),
    )
    for c in range(len(weights)):
        rest = add_product(deviations.copy(), -1.0, mixture.effects[c], mixture.features)
        standard, size = product(lower_inverse(mixture.roots[c]), rest), log_determinant(mixture.roots[c])
        for n in range(weights.shape[1]):
            weights[c, n] = math.log(mixture.shares[mixture.group[n], c]) - size
        for k in range(len(standard)):
            for n in range(weights.shape[1]):
                weights[c, n] -= 0.5 * standard[k, n] ** 2
    return weights


@kernel
def unit_weights(level: Level, mixture: Mixture) -> np.ndarray:
    return log_weights(level, mixture)
