"""Gibbs updates of the error-correction attraction model, on each market's cross-products.

A brand's features in a week are [change in x (K), last week's x (K), 1, last log share, change in log
share]. Its error is their sum with the weights [-alpha, (rho - 1) gamma, -mu, 1 - rho, 1].
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    cross,
    draw_normal,
    inverse_wishart_root,
    lower_inverse,
    normals,
    product,
    transposed,
)
from panelzoo.models.likelihoods.jit import kernel, routine


class Markets(NamedTuple):
    """The data and the priors. A pattern is the weeks in which a market has the same number of brands."""

    first_brand: np.ndarray  # by market, and the end
    first_pattern: np.ndarray  # by market, and the end
    used: np.ndarray  # by pattern: the number of brands
    weeks: np.ndarray  # by pattern
    first_product: np.ndarray  # by pattern: where its (brand x feature) square starts in `products`
    products: np.ndarray
    helmert: np.ndarray
    traits: np.ndarray  # (trait, brand)
    trait_centre: np.ndarray  # (2K, trait)
    trait_precision: np.ndarray
    effect_dof: np.ndarray  # short run, long run
    effect_scale: np.ndarray
    bounds: np.ndarray  # (market, 2), of the carry-over
    intercept_precision: float
    error_dof: np.ndarray  # (market, contrast)
    error_scale: float


class State(NamedTuple):
    effects: np.ndarray  # (2K, brand): alpha, then gamma
    by_trait: np.ndarray  # (2K, trait)
    root: np.ndarray  # (2K, 2K): block diagonal Cholesky factor of the effects' covariance
    carryover: np.ndarray
    intercepts: np.ndarray  # (market, contrast)
    whiteners: np.ndarray  # (market, contrast, contrast)


@routine
def _products_of(markets: Markets, pattern: int, features: int) -> np.ndarray:
    side, start = markets.used[pattern] * features, markets.first_product[pattern]
    return markets.products[start : start + side * side].reshape((side, side))


@routine
def _weighted_products(markets: Markets, state: State, m: int) -> np.ndarray:
    """Q, such that w'Qw is the sum of squared whitened errors for feature weights w."""
    features, brands = len(state.effects) + 3, markets.first_brand[m + 1] - markets.first_brand[m]
    total = np.zeros((brands * features, brands * features))
    loadings = product(state.whiteners[m], markets.helmert)
    for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
        used, products = markets.used[pattern], _products_of(markets, pattern, features)
        for i in range(used):
            for j in range(used):
                precision = 0.0
                for c in range(used - 1):
                    precision += loadings[c, i] * loadings[c, j]
                for f in range(i * features, (i + 1) * features):
                    for g in range(j * features, (j + 1) * features):
                        total[f, g] += precision * products[f, g]
    return total


@routine
def _weights(markets: Markets, state: State, m: int, rho: float, long_run_factor: float) -> np.ndarray:
    """The feature weights as one row, at carry-over `rho` and with gamma weighted by `long_run_factor`."""
    size, first = len(state.effects), markets.first_brand[m]
    brands = markets.first_brand[m + 1] - first
    weights = np.zeros((brands, size + 3))
    for i in range(brands):
        for e in range(size):
            weights[i, e] = state.effects[e, first + i] * (-1.0 if e < size // 2 else long_run_factor)
        for c in range(brands - 1):
            weights[i, size] -= state.intercepts[m, c] * markets.helmert[c, i]
        weights[i, size + 1], weights[i, size + 2] = 1 - rho, 1.0
    return weights.reshape((1, weights.size))


@routine
def _regression(
    markets: Markets, state: State, m: int, weighted: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse root of the precision of a market's effects and intercepts, and the data's pull on them."""
    size, rho = len(state.effects), state.carryover[m]
    features, brands = size + 3, markets.first_brand[m + 1] - markets.first_brand[m]
    count = brands * size + brands - 1
    to_weights, fixed = np.zeros((count, brands * features)), np.zeros((1, brands * features))
    for i in range(brands):
        for e in range(size):
            to_weights[i * size + e, i * features + e] = -1.0 if e < size // 2 else rho - 1
        for c in range(brands - 1):
            to_weights[brands * size + c, i * features + size] = -markets.helmert[c, i]
        fixed[0, i * features + size + 1], fixed[0, i * features + size + 2] = rho - 1, -1.0
    half = product(to_weights, weighted)
    precision = product(to_weights, transposed(half))
    for a in range(count):
        if a < brands * size:
            for e in range(size):
                precision[a, a - a % size + e] += prior[a % size, e]
        else:
            precision[a, a] += markets.intercept_precision
    return lower_inverse(cholesky(precision)), cross(half, fixed)


@routine
def _prior_loadings(markets: Markets, m: int, prior: np.ndarray, count: int) -> np.ndarray:
    """(coefficient, trait effect): the prior's pull on a market's coefficients per unit of each trait effect."""
    size, traits, first = len(prior), len(markets.traits), markets.first_brand[m]
    loadings = np.zeros((count, size * traits))
    for a in range((markets.first_brand[m + 1] - first) * size):
        for e in range(size):
            for w in range(traits):
                loadings[a, e * traits + w] = prior[a % size, e] * markets.traits[w, first + a // size]
    return loadings


@routine
def _draw_effects(
    markets: Markets, state: State, weighted: list, prior: np.ndarray, rng: np.random.Generator
) -> None:
    """The trait effects with all brands' coefficients integrated out, then those coefficients."""
    size, traits = state.by_trait.shape
    gram = cross(markets.traits, markets.traits)
    precision, pull = np.empty((size * traits, size * traits)), np.empty((size * traits, 1))
    for a in range(size * traits):
        for b in range(size * traits):
            precision[a, b] = prior[a // traits, b // traits] * gram[a % traits, b % traits]
        precision[a, a] += markets.trait_precision[a // traits, a % traits]
        pull[a, 0] = (
            markets.trait_precision[a // traits, a % traits] * markets.trait_centre[a // traits, a % traits]
        )
    parts = []
    for m in range(len(weighted)):
        inverse, data_pull = _regression(markets, state, m, weighted[m], prior)
        loadings, white_pull = (
            product(inverse, _prior_loadings(markets, m, prior, len(inverse))),
            product(inverse, data_pull),
        )
        across = transposed(loadings)
        add_product(precision, -1.0, across, loadings)
        add_product(pull, 1.0, across, white_pull)
        parts.append((inverse, loadings, white_pull))
    by_trait = draw_normal(precision, pull, rng)
    assign(state.by_trait, by_trait.reshape((size, traits)))
    for m in range(len(weighted)):
        inverse, loadings, white_pull = parts[m]
        white = cross(loadings, by_trait.reshape((1, size * traits)))
        for a in range(len(white)):
            white[a, 0] += white_pull[a, 0] + rng.standard_normal()
        drawn, first = product(white.reshape((1, len(white))), inverse), markets.first_brand[m]
        effects = (markets.first_brand[m + 1] - first) * size
        for a in range(len(white)):
            if a < effects:
                state.effects[a % size, first + a // size] = drawn[0, a]
            else:
                state.intercepts[m, a - effects] = drawn[0, a]


@routine
def _slice(rho: float, lower: float, upper: float, terms: tuple, rng: np.random.Generator) -> float:
    """A slice draw from exp(a rho + b rho^2 + c u + d u^2) u^n, where u = 1 / |1 - rho|."""

    def density(value: float) -> float:
        u = 1 / (1 - value)
        return (
            value * (terms[0] + terms[1] * value)
            + u * (terms[2] + terms[3] * u)
            + terms[4] * math.log(abs(u))
        )

    level = density(rho) - rng.standard_exponential()
    for _ in range(200):
        proposal = lower + (upper - lower) * rng.random()
        if density(proposal) > level:
            return proposal
        lower, upper = (proposal, upper) if proposal < rho else (lower, proposal)
    return rho


@routine
def _quadratic(weighted: np.ndarray, at_zero: np.ndarray, at_one: np.ndarray) -> tuple[float, float]:
    """The log likelihood's coefficients of rho and rho^2, from the weights at rho = 0 and 1."""
    for f in range(at_one.shape[1]):
        at_one[0, f] -= at_zero[0, f]
    pulled = product(at_one, weighted)
    return -cross(pulled, at_zero)[0, 0], -0.5 * cross(pulled, at_one)[0, 0]


@routine
def _draw_carryover(
    markets: Markets, state: State, m: int, weighted: np.ndarray, prior: np.ndarray, rng: np.random.Generator
) -> None:
    """Given gamma, and again given (1 - rho) gamma, which is what the data pin down."""
    lower, upper = markets.bounds[m, 0], markets.bounds[m, 1]
    a, b = _quadratic(weighted, _weights(markets, state, m, 0.0, -1.0), _weights(markets, state, m, 1.0, 0.0))
    rho = _slice(state.carryover[m], lower, upper, (a, b, 0.0, 0.0, 0.0), rng)

    a, b = _quadratic(
        weighted, _weights(markets, state, m, 0.0, rho - 1), _weights(markets, state, m, 1.0, rho - 1)
    )
    size, c, d, count = len(prior), 0.0, 0.0, 0.0
    for i in range(markets.first_brand[m], markets.first_brand[m + 1]):
        for e in range(size // 2, size):
            count += 1.0
            for f in range(size // 2, size):
                pulled = (1 - rho) * state.effects[e, i] * prior[e, f]
                d -= 0.5 * pulled * (1 - rho) * state.effects[f, i]
                for w in range(len(markets.traits)):
                    c += pulled * state.by_trait[f, w] * markets.traits[w, i]
    state.carryover[m] = _slice(rho, lower, upper, (a, b, c, d, count), rng)
    for i in range(markets.first_brand[m], markets.first_brand[m + 1]):
        for e in range(size // 2, size):
            state.effects[e, i] *= (1 - rho) / (1 - state.carryover[m])


@routine
def _draw_whitener(markets: Markets, state: State, m: int, rng: np.random.Generator) -> None:
    """Row by row: each is a regression of one contrast on the earlier ones, over the weeks that have it."""
    features, rho = len(state.effects) + 3, state.carryover[m]
    weights, brands = (
        _weights(markets, state, m, rho, rho - 1),
        markets.first_brand[m + 1] - markets.first_brand[m],
    )
    scatter, weeks = np.zeros((brands - 1, brands - 1)), 0.0
    for c in range(brands - 1):
        scatter[c, c] = markets.error_scale
    pattern = markets.first_pattern[m + 1] - 1  # patterns are sorted by their number of brands
    for c in range(brands - 2, -1, -1):
        if pattern >= markets.first_pattern[m] and markets.used[pattern] == c + 2:
            to_contrasts = np.empty((c + 1, (c + 2) * features))
            for k in range(c + 1):
                for f in range((c + 2) * features):
                    to_contrasts[k, f] = markets.helmert[k, f // features] * weights[0, f]
            added = cross(product(to_contrasts, _products_of(markets, pattern, features)), to_contrasts)
            for k in range(c + 1):
                for j in range(c + 1):
                    scatter[k, j] += added[k, j]
            weeks, pattern = weeks + markets.weeks[pattern], pattern - 1
        white, inverse = normals(1, c + 1, rng), lower_inverse(cholesky(scatter))
        white[0, c] = math.sqrt(2 * rng.standard_gamma((markets.error_dof[m, c] + weeks) / 2))
        row = product(white, inverse)
        for k in range(c + 1):
            state.whiteners[m, c, k] = row[0, k]


@routine
def _draw_covariances(markets: Markets, state: State, rng: np.random.Generator) -> None:
    size = len(state.effects) // 2
    deviations = add_product(state.effects.copy(), -1.0, state.by_trait, markets.traits)
    for run in range(2):
        own = deviations[run * size : (run + 1) * size]
        scatter = cross(own, own)
        for k in range(size):
            scatter[k, k] += markets.effect_scale[run]
        root = inverse_wishart_root(scatter, markets.effect_dof[run] + own.shape[1], rng)
        for k in range(size):
            for j in range(size):
                state.root[run * size + k, run * size + j] = root[k, j]


@routine
def _root_log_prior(markets: Markets, root: np.ndarray) -> float:
    size, inverse, total = len(root) // 2, lower_inverse(root), 0.0
    for e in range(2 * size):
        total -= (markets.effect_dof[e // size] + e % size + 1) * math.log(root[e, e])
        for j in range(e + 1):
            total -= 0.5 * markets.effect_scale[e // size] * inverse[e, j] ** 2
    return total


@routine
def _interweave(markets: Markets, state: State, weighted: list, rng: np.random.Generator) -> None:
    """Move each entry of the covariances' factors with the brands' standardised deviations held fixed.

    The likelihood is normal in the entry and proposes it; the prior accepts or rejects.
    """
    size, first, root = len(state.effects), markets.first_brand, state.root
    deviations = add_product(state.effects.copy(), -1.0, state.by_trait, markets.traits)
    standard, prior = product(lower_inverse(root), deviations), _root_log_prior(markets, root)
    pulled = [
        product(_weights(markets, state, m, state.carryover[m], state.carryover[m] - 1), weighted[m])
        for m in range(len(weighted))
    ]
    for e in range(size):
        for column in range(e - e % (size // 2), e + 1):
            slope, curvature = 0.0, 0.0
            for m in range(len(weighted)):
                factor, own, pull = -1.0 if e < size // 2 else state.carryover[m] - 1, weighted[m], pulled[m]
                for i in range(first[m + 1] - first[m]):
                    move = factor * standard[column, first[m] + i]
                    slope -= move * pull[0, i * (size + 3) + e]
                    for j in range(first[m + 1] - first[m]):
                        other = factor * standard[column, first[m] + j]
                        curvature += move * other * own[i * (size + 3) + e, j * (size + 3) + e]
            step, old = slope / curvature + rng.standard_normal() / math.sqrt(curvature), root[e, column]
            root[e, column] += step
            proposed = _root_log_prior(markets, root)  # NaN for a negative diagonal
            if not proposed - prior > -rng.standard_exponential():
                root[e, column] = old
                continue
            prior = proposed
            for m in range(len(weighted)):
                factor, own, pull = -1.0 if e < size // 2 else state.carryover[m] - 1, weighted[m], pulled[m]
                for i in range(first[m + 1] - first[m]):
                    change = step * standard[column, first[m] + i]
                    state.effects[e, first[m] + i] += change
                    for f in range(len(own)):
                        pull[0, f] += factor * change * own[i * (size + 3) + e, f]


@routine
def _effect_precision(state: State) -> np.ndarray:
    inverse = transposed(lower_inverse(state.root))
    return cross(inverse, inverse)


@kernel
def sweeps(count: int, markets: Markets, state: State, rng: np.random.Generator) -> None:
    for _ in range(count):
        weighted = [_weighted_products(markets, state, m) for m in range(len(state.carryover))]
        _draw_effects(markets, state, weighted, _effect_precision(state), rng)
        _draw_covariances(markets, state, rng)
        _interweave(markets, state, weighted, rng)
        prior = _effect_precision(state)
        for m in range(len(weighted)):
            _draw_carryover(markets, state, m, weighted[m], prior, rng)
            _draw_whitener(markets, state, m, rng)
        _draw_covariances(markets, state, rng)


@kernel
def log_likelihood(markets: Markets, state: State) -> float:
    total = 0.0
    for m in range(len(state.carryover)):
        weights = _weights(markets, state, m, state.carryover[m], state.carryover[m] - 1)
        total -= 0.5 * cross(product(weights, _weighted_products(markets, state, m)), weights)[0, 0]
        for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
            for c in range(markets.used[pattern] - 1):
                total += markets.weeks[pattern] * math.log(state.whiteners[m, c, c])
    return total
