"""Gibbs updates of the error-correction attraction model, on each market's cross-products.

A brand's features in a week are [change in x (K), last week's x (K), 1, last log share, change in log
share]. Its error is their sum with the weights [-alpha, (rho - 1) gamma, -mu, 1 - rho, 1].
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.steps.ecm.elimination import add_remainder, draw_given, eliminate, padded_zeros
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
)
from panelzoo.likelihoods.kernels.jit import borrowed, kernel, routine


class Markets(NamedTuple):
    """The data and the priors. A pattern is the weeks in which a market has the same brands."""

    first_brand: np.ndarray  # by market, and the end
    first_pattern: np.ndarray  # by market, and the end
    used: np.ndarray  # by pattern: the number of slots up to its last brand
    weeks: np.ndarray  # by pattern
    first_product: np.ndarray  # by pattern: where its (brand x feature) square starts in `products`
    products: np.ndarray
    helmert: np.ndarray
    traits: np.ndarray  # (trait, brand)
    holes: np.ndarray  # (pattern, slot): the absent ones among those slots
    first_row: np.ndarray  # by pattern, and the end: where its weeks start in `rows`, if it has holes
    rows: np.ndarray  # (week, slot x feature)
    strangers: np.ndarray  # (pair, 3): a market, and two of its slots that are seldom on sale together
    trait_centre: np.ndarray  # (2K, trait)
    trait_precision: np.ndarray
    effect_dof: np.ndarray  # short run, long run
    effect_scale: np.ndarray
    half_t: np.ndarray  # whether the prior is Huang and Wand's, and not an inverse Wishart
    bounds: np.ndarray  # (market, 2), of the carry-over
    intercept_precision: np.ndarray  # by market
    on_levels: bool  # whether that is the precision of mu / (1 - rho), and not of mu
    error_dof: np.ndarray  # (market, contrast), where the state's `error_prior` is zero
    error_scale: np.ndarray  # by market, likewise
    error_bounds: np.ndarray  # of the uniform `error_prior`; empty if it stays at zero


class State(NamedTuple):
    effects: np.ndarray  # (2K, brand): alpha, then gamma
    by_trait: np.ndarray  # (2K, trait)
    root: np.ndarray  # (2K, 2K): block diagonal Cholesky factor of the effects' covariance
    carryover: np.ndarray
    intercepts: np.ndarray  # (market, contrast)
    whiteners: np.ndarray  # (market, contrast, contrast)
    error_prior: (
        np.ndarray
    )  # the logs of the markets' common degrees of freedom, and of the scale's factor per degree


@routine
def _products_of(markets: Markets, pattern: int, features: int) -> np.ndarray:
    side, start = markets.used[pattern] * features, markets.first_product[pattern]
    return markets.products[start : start + side * side].reshape((side, side))


@routine
def error_precision(markets: Markets, loadings: np.ndarray, pattern: int) -> np.ndarray:
    """The precision of a pattern's errors, with its holes integrated out one by one.

    A hole's own row is left as it was at its turn, which gives its distribution given all that remained.
    """
    used, holes = markets.used[pattern], markets.holes[pattern]
    precision = np.zeros((used, used))
    for c in range(used - 1):
        for i in range(used):
            for j in range(used):
                precision[i, j] += loadings[c, i] * loadings[c, j]
    for k in range(used):
        for i in range(used if holes[k] else 0):
            if i > k or not holes[i]:
                ratio = precision[i, k] / precision[k, k]
                for j in range(used):
                    precision[i, j] -= ratio * precision[k, j]
                precision[i, k] = 0.0
    return precision


@routine
def _weighted_products(markets: Markets, state: State, m: int) -> np.ndarray:
    """Q, such that w'Qw is the sum of squared whitened errors for feature weights w."""
    features, brands = len(state.effects) + 3, markets.first_brand[m + 1] - markets.first_brand[m]
    total = np.zeros((brands * features, brands * features))
    loadings, by_feature = product(state.whiteners[m], markets.helmert), np.empty(brands * features)
    for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
        used, products = markets.used[pattern], _products_of(markets, pattern, features)
        precisions = error_precision(markets, loadings, pattern)
        for i in range(used):
            for j in range(used):
                for f in range(features):
                    by_feature[j * features + f] = precisions[i, j]
            for f in range(i * features, 0 if markets.holes[pattern, i] else (i + 1) * features):
                for g in range(used * features):
                    total[f, g] += by_feature[g] * products[f, g]
    return total


@routine
def feature_weights(markets: Markets, state: State, m: int, rho: float, long_run_factor: float) -> np.ndarray:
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
) -> np.ndarray:
    """The normal equations of a market's effects and intercepts, as `eliminate` takes them.

    After their precision come the prior's pull on them per unit of each trait effect, and then the data's pull.
    """
    size, traits = state.by_trait.shape
    features, first, rho = size + 3, markets.first_brand[m], state.carryover[m]
    brands = markets.first_brand[m + 1] - first
    effects, count = brands * size, brands * size + brands - 1
    system, row = padded_zeros(count, count + size * traits + 1), np.empty(brands * features)
    factors = np.empty(size)
    for e in range(size):
        factors[e] = -1.0 if e < size // 2 else rho - 1
    for a in range(count):
        if a < effects:
            brand, own = divmod(a, size)
            for f in range(len(row)):
                row[f] = factors[own] * weighted[brand * features + own, f]
            for e in range(size):
                system[a, brand * size + e] = prior[own, e]
                for w in range(traits):
                    system[a, count + e * traits + w] = prior[own, e] * markets.traits[w, first + brand]
        else:
            row.fill(0.0)
            for i in range(brands):
                for f in range(len(row)):
                    row[f] -= markets.helmert[a - effects, i] * weighted[i * features + size, f]
            system[a, a] = markets.intercept_precision[m] / ((1 - rho) ** 2 if markets.on_levels else 1.0)
        for i in range(brands):
            at = i * features
            for e in range(size):
                system[a, np.uintp(i * size + e)] += factors[e] * row[np.uintp(at + e)]
            for c in range(brands - 1):
                system[a, np.uintp(effects + c)] -= markets.helmert[c, i] * row[at + size]
            system[a, count + size * traits] += (rho - 1) * row[at + size + 1] - row[at + size + 2]
    return system


@routine
def _draw_effects(
    markets: Markets, state: State, weighted: list, prior: np.ndarray, rng: np.random.Generator
) -> None:
    """The trait effects with all brands' coefficients integrated out, then those coefficients."""
    size, traits = state.by_trait.shape
    shared, gram = size * traits, cross(markets.traits, markets.traits)
    systems, products = [], padded_zeros(shared, shared + 1)
    for m in range(len(weighted)):
        systems.append(_regression(markets, state, m, weighted[m], prior))
        eliminate(systems[m])
        add_remainder(products, systems[m])
    precision, pull = np.empty((shared, shared)), np.empty((shared, 1))
    for a in range(shared):
        e, w = divmod(a, traits)
        for b in range(shared):
            precision[a, b] = prior[e, b // traits] * gram[w, b % traits] - products[a, b]
        precision[a, a] += markets.trait_precision[e, w]
        pull[a, 0] = markets.trait_precision[e, w] * markets.trait_centre[e, w] + products[a, shared]
    by_trait = draw_normal(precision, pull, rng)
    assign(state.by_trait, by_trait.reshape((size, traits)))
    for m in range(len(weighted)):
        drawn, first = draw_given(systems[m], by_trait.ravel(), rng), markets.first_brand[m]
        brands = markets.first_brand[m + 1] - first
        for i in range(brands):
            for e in range(size):
                state.effects[e, first + i] = drawn[i * size + e]
        for c in range(brands - 1):
            state.intercepts[m, c] = drawn[brands * size + c]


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
    """Given gamma and the levels, and again given their products with 1 - rho, which the data pin down."""
    lower, upper, old = markets.bounds[m, 0], markets.bounds[m, 1], state.carryover[m]
    at_zero = feature_weights(markets, state, m, 0.0, -1.0)
    at_one = feature_weights(markets, state, m, 1.0, 0.0)
    size = len(prior)
    contrasts = (markets.first_brand[m + 1] - markets.first_brand[m] - 1) * markets.on_levels
    for f in range(size, at_zero.shape[1] * markets.on_levels, size + 3):
        at_zero[0, f], at_one[0, f] = at_zero[0, f] / (1 - old), 0.0
    a, b = _quadratic(weighted, at_zero, at_one)
    rho = _slice(old, lower, upper, (a, b, 0.0, 0.0, 0.0), rng)
    c, d, count = 0.0, 0.0, float(contrasts)
    for k in range(contrasts):
        state.intercepts[m, k] *= (1 - rho) / (1 - old)
        d -= 0.5 * markets.intercept_precision[m] * state.intercepts[m, k] ** 2

    a, b = _quadratic(
        weighted,
        feature_weights(markets, state, m, 0.0, rho - 1),
        feature_weights(markets, state, m, 1.0, rho - 1),
    )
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
def _error_scatter(markets: Markets, weights: np.ndarray, pattern: int, features: int) -> np.ndarray:
    """(slot, slot): the sums of products of a pattern's errors."""
    used = markets.used[pattern]
    to_errors = np.zeros((used, used * features))
    for f in range(used * features):
        to_errors[f // features, f] = weights[0, f]
    return cross(product(to_errors, _products_of(markets, pattern, features)), to_errors)


@routine
def _completed_scatter(
    markets: Markets, weights: np.ndarray, loadings: np.ndarray, pattern: int, rng: np.random.Generator
) -> np.ndarray:
    """The same, with each hole's error drawn given the other errors of its week."""
    used, first = markets.used[pattern], markets.first_row[pattern]
    features = markets.rows.shape[1] // loadings.shape[1]
    precision = error_precision(markets, loadings, pattern)
    errors = np.zeros((used, markets.first_row[pattern + 1] - first))
    for t in range(errors.shape[1]):
        for f in range(used * features):
            if not markets.holes[pattern, f // features]:
                errors[f // features, t] += weights[0, f] * markets.rows[first + t, f]
        for k in range(used - 1, -1, -1):
            if markets.holes[pattern, k]:
                pull = rng.standard_normal() * math.sqrt(precision[k, k])
                for j in range(used):
                    pull -= precision[k, j] * errors[j, t]
                errors[k, t] = pull / precision[k, k]
    return cross(errors, errors)


@routine
def _error_prior_of(markets: Markets, state: State, m: int) -> tuple[float, float]:
    """What is added to the market's `error_dof`, and its scale."""
    logs = state.error_prior
    return math.exp(logs[0]) - 1, markets.error_scale[m] * math.exp(logs[0] + logs[1])


@routine
def _draw_whitener(markets: Markets, state: State, m: int, rng: np.random.Generator) -> None:
    """Row by row: each is a regression of one contrast on the earlier ones, over the weeks that have it."""
    features, rho = len(state.effects) + 3, state.carryover[m]
    weights = feature_weights(markets, state, m, rho, rho - 1)
    brands = markets.first_brand[m + 1] - markets.first_brand[m]
    loadings = product(state.whiteners[m], markets.helmert)
    scatter, (weeks, scale) = np.zeros((brands - 1, brands - 1)), _error_prior_of(markets, state, m)
    for c in range(brands - 1):
        scatter[c, c] = scale
    pattern = markets.first_pattern[m + 1] - 1  # patterns are sorted by their number of slots
    for c in range(brands - 2, -1, -1):
        while pattern >= markets.first_pattern[m] and markets.used[pattern] == c + 2:
            if markets.first_row[pattern + 1] > markets.first_row[pattern]:
                errors = _completed_scatter(markets, weights, loadings, pattern, rng)
            else:
                errors = _error_scatter(markets, weights, pattern, features)
            basis = np.empty((c + 1, c + 2))
            for k in range(c + 1):
                for j in range(c + 2):
                    basis[k, j] = markets.helmert[k, j]
            added = cross(product(basis, errors), basis)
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
def _whitener_statistics(markets: Markets, state: State) -> tuple[np.ndarray, float, float]:
    """How many markets have each contrast, and the sums of the scaled whiteners' log diagonals and half squares."""
    counts, logs, squares = np.zeros(len(markets.helmert)), 0.0, 0.0
    for m in range(len(state.carryover)):
        for c in range(markets.first_brand[m + 1] - markets.first_brand[m] - 1):
            counts[c] += 1.0
            logs += 0.5 * math.log(markets.error_scale[m] * state.whiteners[m, c, c] ** 2 / 2)
            for k in range(c + 1):
                squares += markets.error_scale[m] * state.whiteners[m, c, k] ** 2 / 2
    return counts, logs, squares


@routine
def _error_prior_gain(statistics: tuple, error_prior: np.ndarray) -> float:
    """In the whiteners' log prior, over that at zero. There the first contrast has one degree of freedom."""
    counts, logs, squares = statistics
    dof = math.exp(error_prior[0])
    log_factor = error_prior[0] + error_prior[1]
    total = (dof - 1) * logs - (math.exp(log_factor) - 1) * squares
    for c in range(len(counts)):
        total += counts[c] * ((dof / 2 + c) * log_factor - math.lgamma((dof + c) / 2))
    return total


@routine
def _draw_error_prior(markets: Markets, state: State, rng: np.random.Generator) -> None:
    """Slice draws."""
    statistics, logs = _whitener_statistics(markets, state), state.error_prior
    for k in range(len(markets.error_bounds)):
        lower, upper, old = markets.error_bounds[k, 0], markets.error_bounds[k, 1], logs[k]
        level = _error_prior_gain(statistics, logs) - rng.standard_exponential()
        for _ in range(200):
            logs[k] = lower + (upper - lower) * rng.random()
            if _error_prior_gain(statistics, logs) > level:
                break
            lower, upper = (logs[k], upper) if logs[k] < old else (lower, logs[k])
            logs[k] = old


@routine
def _pattern_log_likelihood(
    markets: Markets, whitener: np.ndarray, pattern: int, scatter: np.ndarray
) -> float:
    precision = error_precision(markets, product(whitener, markets.helmert), pattern)
    total, weeks = 0.0, markets.weeks[pattern]
    for i in range(len(precision)):
        if i:
            total += weeks * math.log(whitener[i - 1, i - 1])
        if markets.holes[pattern, i]:
            total -= 0.5 * weeks * math.log(precision[i, i])
        else:
            for j in range(len(precision)):
                total -= 0.5 * precision[i, j] * scatter[i, j]
    return total


@routine
def _draw_stranger_covariance(markets: Markets, state: State, pair: int, rng: np.random.Generator) -> None:
    """A slice draw of two brands' error covariance, which only the weeks with both can see.

    Where those are few, drawing the holes' errors would leave it almost where it was.
    """
    m, one, other = markets.strangers[pair, 0], markets.strangers[pair, 1], markets.strangers[pair, 2]
    size, rho = markets.first_brand[m + 1] - markets.first_brand[m] - 1, state.carryover[m]
    weights, whitener = feature_weights(markets, state, m, rho, rho - 1), state.whiteners[m]
    loadings, own = product(whitener, markets.helmert), np.empty((size, size))
    first, second, both = 0.0, 0.0, 0.0
    for c in range(size):
        first, second = first + loadings[c, one] ** 2, second + loadings[c, other] ** 2
        both += loadings[c, one] * loadings[c, other]
        for k in range(size):
            own[c, k] = whitener[c, k]
    # Between these, the covariance stays positive definite.
    lower, upper = -1 / (math.sqrt(first * second) + both), 1 / (math.sqrt(first * second) - both)
    root, change, level, (added, scale) = lower_inverse(own), 0.0, 0.0, _error_prior_of(markets, state, m)
    for attempt in range(200):
        covariance, density = cross(root, root), 0.0
        for c in range(size):
            for k in range(size):
                covariance[c, k] += change * markets.helmert[c, one] * markets.helmert[k, other]
                covariance[c, k] += change * markets.helmert[c, other] * markets.helmert[k, one]
        moved = lower_inverse(cholesky(covariance))
        for c in range(size):
            density += (markets.error_dof[m, c] + added - c + 2 * size) * math.log(moved[c, c])
            for k in range(c + 1):
                density -= 0.5 * scale * moved[c, k] ** 2
        for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
            if (
                markets.used[pattern] > other
                and not markets.holes[pattern, one] | markets.holes[pattern, other]
            ):
                scatter = _error_scatter(markets, weights, pattern, len(state.effects) + 3)
                density += _pattern_log_likelihood(markets, moved, pattern, scatter)
        if not attempt:
            level = density - rng.standard_exponential()
        elif density > level:
            assign(whitener, moved)
            return
        else:
            lower, upper = (change, upper) if change < 0 else (lower, change)
        change = lower + (upper - lower) * rng.random()


@routine
def _draw_covariances(markets: Markets, state: State, rng: np.random.Generator) -> None:
    size = len(state.effects) // 2
    deviations = add_product(state.effects.copy(), -1.0, state.by_trait, markets.traits)
    precision = precision_of(state.root)
    for run in range(2):
        dof, scale = markets.effect_dof[run], markets.effect_scale[run]
        own = deviations[run * size : (run + 1) * size]
        scatter = cross(own, own)
        for k in range(size):
            if markets.half_t[run]:  # an inverse Wishart, given the scales that it mixes over
                rate = precision[run * size + k, run * size + k] + 1 / (scale**2 * (dof - size + 1))
                scatter[k, k] += 2 * rng.standard_gamma((dof + 1) / 2) / rate
            else:
                scatter[k, k] += scale
        root = inverse_wishart_root(scatter, dof + own.shape[1], rng)
        for k in range(size):
            for j in range(size):
                state.root[run * size + k, run * size + j] = root[k, j]


@routine
def _root_log_prior(markets: Markets, root: np.ndarray) -> float:
    size, inverse, total = len(root) // 2, lower_inverse(root), 0.0
    for e in range(2 * size):
        dof, scale, precision = markets.effect_dof[e // size], markets.effect_scale[e // size], 0.0
        total -= (dof + e % size + 1) * math.log(root[e, e])
        for j in range(e, 2 * size):
            precision += inverse[j, e] ** 2
        if markets.half_t[e // size]:
            total -= (dof + 1) / 2 * math.log((dof - size + 1) * precision + scale**-2)
        else:
            total -= 0.5 * scale * precision
    return total


@routine
def _interweave(markets: Markets, state: State, weighted: list, rng: np.random.Generator) -> None:
    """Move each entry of the covariances' factors with the brands' standardised deviations held fixed.

    The likelihood is normal in the entry and proposes it; the prior accepts or rejects. Under the half-t,
    each row is also scaled as a whole, which takes a spread to and from zero in one move.
    """
    size, first, root = len(state.effects), markets.first_brand, state.root
    deviations = add_product(state.effects.copy(), -1.0, state.by_trait, markets.traits)
    standard, prior = product(lower_inverse(root), deviations), _root_log_prior(markets, root)
    pulled = [
        product(feature_weights(markets, state, m, state.carryover[m], state.carryover[m] - 1), weighted[m])
        for m in range(len(weighted))
    ]
    for e in range(size):
        below = e % (size // 2)
        for column in range(e - below, e + 1 + (below > 0 and markets.half_t[e // (size // 2)])):
            along, slope, curvature = np.zeros((1, size)), 0.0, 0.0
            for k in range(size):
                along[0, k] = root[e, k] if column > e else 1.0 * (k == column)
            moves = product(along, standard)[0]
            for m in range(len(weighted)):
                factor, own, pull = -1.0 if e < size // 2 else state.carryover[m] - 1, weighted[m], pulled[m]
                for i in range(first[m + 1] - first[m]):
                    move = factor * moves[first[m] + i]
                    slope -= move * pull[0, i * (size + 3) + e]
                    for j in range(first[m + 1] - first[m]):
                        other = factor * moves[first[m] + j]
                        curvature += move * other * own[i * (size + 3) + e, j * (size + 3) + e]
            step, moved = slope / curvature + rng.standard_normal() / math.sqrt(curvature), root.copy()
            for k in range(size):
                moved[e, k] += step * along[0, k]
            proposed = _root_log_prior(markets, moved)  # NaN for a negative diagonal
            jacobian = below * math.log(1 + step) if column > e else 0.0
            if not proposed + jacobian - prior > -rng.standard_exponential():
                continue
            assign(root, moved)
            prior = proposed
            for m in range(len(weighted)):
                factor, own, pull = -1.0 if e < size // 2 else state.carryover[m] - 1, weighted[m], pulled[m]
                for i in range(first[m + 1] - first[m]):
                    change = step * moves[first[m] + i]
                    state.effects[e, first[m] + i] += change
                    for f in range(len(own)):
                        pull[0, f] += factor * change * own[i * (size + 3) + e, f]


@kernel
def sweeps(count: int, markets: Markets, state: State, rng: np.random.Generator) -> None:
    markets, state = borrowed((markets, state))
    for _ in range(count):
        weighted = [_weighted_products(markets, state, m) for m in range(len(state.carryover))]
        _draw_effects(markets, state, weighted, precision_of(state.root), rng)
        _draw_covariances(markets, state, rng)
        _interweave(markets, state, weighted, rng)
        prior = precision_of(state.root)
        for m in range(len(weighted)):
            _draw_carryover(markets, state, m, weighted[m], prior, rng)
            _draw_whitener(markets, state, m, rng)
        for pair in range(len(markets.strangers)):
            _draw_stranger_covariance(markets, state, pair, rng)
        _draw_error_prior(markets, state, rng)
        _draw_covariances(markets, state, rng)


@kernel
def log_density(markets: Markets, state: State) -> float:
    """The likelihood, the prior of the effects' covariances as a density of their factors, and `_error_prior_gain`."""
    total = _root_log_prior(markets, state.root)
    total += _error_prior_gain(_whitener_statistics(markets, state), state.error_prior)
    for m in range(len(state.carryover)):
        weights = feature_weights(markets, state, m, state.carryover[m], state.carryover[m] - 1)
        total -= 0.5 * cross(product(weights, _weighted_products(markets, state, m)), weights)[0, 0]
        for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
            no_errors = np.zeros((markets.used[pattern], markets.used[pattern]))
            total += _pattern_log_likelihood(markets, state.whiteners[m], pattern, no_errors)
    return total
