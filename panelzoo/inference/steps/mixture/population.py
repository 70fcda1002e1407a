"""Conjugate updates of a mixture's population, given the households' values and labels."""

import math

import numpy as np

from panelzoo.inference.steps.mixture.state import Level, Mixture, deviations_of, residuals
from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    cross,
    draw_normal,
    inverse_wishart_root,
    lower_inverse,
    normals,
    precision_of,
    product,
    transposed,
)
from panelzoo.likelihoods.kernels.jit import kernel, routine


@routine
def draw_shares(mixture: Mixture, rng: np.random.Generator) -> None:
    shares = mixture.shares
    shares.fill(mixture.concentration)
    for n in range(len(mixture.label)):
        shares[mixture.group[n], mixture.label[n]] += 1.0
    for g in range(len(shares)):
        total = 0.0
        for c in range(shares.shape[1]):
            shares[g, c] = max(rng.standard_gamma(shares[g, c]), 1e-100)
            total += shares[g, c]
        for c in range(shares.shape[1]):
            shares[g, c] /= total


@routine
def _of_component(values: np.ndarray, label: np.ndarray, c: int) -> np.ndarray:
    members = [n for n in range(len(label)) if label[n] == c]
    own = np.empty((len(values), len(members)))
    for k in range(len(values)):
        for m, n in enumerate(members):
            own[k, m] = values[k, n]
    return own


@kernel
def draw_components(level: Level, mixture: Mixture, rng: np.random.Generator) -> None:
    """Each is a multivariate regression: its covariance with the effects integrated out, and then those."""
    deviations, size = deviations_of(level), mixture.block
    for c in range(len(mixture.roots)):
        values = _of_component(deviations, mixture.label, c)
        features = _of_component(mixture.features, mixture.label, c)
        gram = cross(features, features)
        for f in range(len(gram)):
            gram[f, f] += 1.0
        inverse = lower_inverse(cholesky(gram))
        whitened = cross(cross(values, features), inverse)
        scatter = add_product(cross(values, values), -1.0, whitened, transposed(whitened))
        root = mixture.roots[c]
        for first in range(0, len(root), size):
            own = np.empty((size, size))
            for k in range(size):
                for j in range(size):
                    own[k, j] = scatter[first + k, first + j]
                own[k, k] += mixture.scale * mixture.spread[first + k] ** 2
            own = inverse_wishart_root(own, mixture.dof + values.shape[1], rng)
            for k in range(size):
                for j in range(size):
                    root[first + k, first + j] = own[k, j]
        add_product(whitened, 1.0, root, normals(len(root), len(gram), rng))
        assign(mixture.effects[c], product(whitened, inverse))


@routine
def draw_spread(mixture: Mixture, rng: np.random.Generator) -> None:
    rate = np.zeros(len(mixture.spread_sd))
    for c in range(len(mixture.roots)):
        precision = precision_of(mixture.roots[c])
        for k in range(len(rate)):
            rate[k] += 0.5 * mixture.scale * precision[k, k]
    for k in range(len(rate)):
        shape = 0.5 * (1 + len(mixture.roots) * mixture.dof)
        mixture.spread[k] = math.sqrt(rng.standard_gamma(shape) / (rate[k] + 0.5 / mixture.spread_sd[k] ** 2))


@routine
def draw_shared(level: Level, mixture: Mixture, rng: np.random.Generator) -> None:
    """The traits' effects, and the centre with the components' own means staying where they are."""
    size, traits, constant = level.moving, len(level.traits), mixture.features[0, 0]
    precision, pull = np.zeros((size * traits, size * traits)), np.zeros((size * traits, 1))
    rest = residuals(level, mixture, mixture.label)
    for c in range(len(mixture.roots)):
        own, gram, sums = precision_of(mixture.roots[c]), np.zeros((1, 1)), np.zeros((size, 1))
        if traits > 1:
            known = _of_component(level.traits, mixture.label, c)
            gram, sums = cross(known, known), cross(_of_component(rest, mixture.label, c), known)
        for w in range(traits):
            gram[0, w] = gram[w, 0] = (w == 0) / constant**2
        for k in range(size):
            sums[k, 0] = mixture.effects[c, k, 0] / constant
        slope = product(own, sums)
        for a in range(size * traits):
            pull[a, 0] += slope[a % size, a // size]
            for b in range(size * traits):
                precision[a, b] += own[a % size, b % size] * gram[a // size, b // size]
    for a in range(size * traits):
        k, w = a % size, a // size
        precision[a, a] += level.mean_precision[k, w]
        pull[a, 0] -= level.mean_precision[k, w] * (level.mean[k, w] - level.mean_centre[k, w])
    step = draw_normal(precision, pull, rng)
    for a in range(size * traits):
        level.mean[a % size, a // size] += step[a, 0]
    for c in range(len(mixture.roots)):
        for k in range(size):
            mixture.effects[c, k, 0] -= step[k, 0] / constant
