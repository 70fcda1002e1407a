"""The components of a mixture, and the densities that its updates share.

Given its label c, a unit's varying terms are N(mean @ traits + effects[c] @ features, L_c L_c').
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.small_matrices import add_product, log_determinant, lower_inverse, product
from panelzoo.inference.tape.native import Native, evaluate, write_input
from panelzoo.likelihoods.kernels.jit import kernel, routine


class Level(NamedTuple):
    """The households. After the terms that vary, a row for each other parameter repeats it for all of them."""

    moving: int  # how many terms vary
    reads_others: bool  # whether the likelihood does
    traits: np.ndarray  # (trait, unit), starting with ones; empty if the mean has no parameters
    mean_centre: np.ndarray  # (term, trait), of its normal prior
    mean_precision: np.ndarray
    mean: np.ndarray
    values: np.ndarray  # (row, unit)
    logp: np.ndarray  # (unit): the log likelihood. The first unit's has the other parameters' priors too.
    gradient: np.ndarray  # of the likelihood. The first unit has the whole of the other parameters'.
    curvature: np.ndarray  # (row, row, unit): minus its Hessian, averaged over the warm-up


class Mixture(NamedTuple):
    # Structure
    features: np.ndarray  # (feature, unit): one, then the first purchases, times their effects' prior sd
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
    anchor: np.ndarray  # (term, unit): with the curvature H, the log likelihood is about anchor'v - v'Hv/2


@kernel
def refresh(likelihood: Native, level: Level) -> None:
    """Updates `logp` and `gradient`."""
    size, (rows, count), memory = level.moving, level.values.shape, likelihood.memory
    write_input(likelihood, np.intp(0), level.values[:size].reshape(-1))
    for k in range(size, rows):
        memory[likelihood.inputs[1, 0] + k - size] = level.values[k, 0]
    evaluate(likelihood)
    slope = memory[likelihood.outputs[1, 0] :]
    for k in range(size):
        for n in range(count):
            level.gradient[k, n] = slope[k * count + n]
    for k in range(size, rows):
        level.gradient[k, 0] = memory[likelihood.outputs[2, 0] + k - size]
    for n in range(count):
        level.logp[n] = memory[likelihood.outputs[0, 0] + n]


@routine
def saved(level: Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return level.values.copy(), level.gradient.copy(), level.logp.copy()


@routine
def restore(level: Level, old: tuple, n: int) -> None:
    """Take one unit back to what was `saved`."""
    level.logp[n] = old[2][n]
    for k in range(len(level.values)):
        level.values[k, n], level.gradient[k, n] = old[0][k, n], old[1][k, n]


@kernel
def deviations_of(level: Level) -> np.ndarray:
    return add_product(level.values[: level.moving].copy(), -1.0, level.mean, level.traits)


@routine
def residuals(level: Level, mixture: Mixture, label: np.ndarray) -> np.ndarray:
    """(varying term, unit): the values less their means under these labels."""
    rest, effects, features = deviations_of(level), mixture.effects, mixture.features
    for k in range(len(rest)):
        for f in range(len(features)):
            for n in range(len(label)):
                rest[k, n] -= effects[np.uintp(label[n]), k, f] * features[f, n]
    return rest


@kernel
def log_weights(level: Level, mixture: Mixture) -> np.ndarray:
    """(component, unit): the log of each component's share times its density, up to a constant."""
    deviations, weights = deviations_of(level), np.empty((len(mixture.roots), len(mixture.group)))
    for c in range(len(weights)):
        rest = add_product(deviations.copy(), -1.0, mixture.effects[c], mixture.features)
        standard, size = product(lower_inverse(mixture.roots[c]), rest), log_determinant(mixture.roots[c])
        for n in range(weights.shape[1]):
            weights[c, n] = math.log(mixture.shares[mixture.group[n], c]) - size
        for k in range(len(standard)):
            for n in range(weights.shape[1]):
                weights[c, n] -= 0.5 * standard[k, n] ** 2
    return weights
