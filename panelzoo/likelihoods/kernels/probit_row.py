"""One multinomial probit probability and its gradient, for independent N(0, 1) errors.

    P(c) = integral of phi(z) prod_{j != c} Phi(z + V_c - V_j) dz

The integrand is smooth and log-concave, so the trapezoid rule converges geometrically. Its nodes are
evenly spaced, so one table of cubic pieces serves any shift of them: a rival costs four vector loads
and no `erf`. A choice far behind the best rival is integrated in logs around the integrand's mode.
"""

import math
from typing import Any

import numpy as np
from scipy.stats import norm

from panelzoo.likelihoods.kernels.jit import helper, inlined_helper, is_finite, kernel
from panelzoo.likelihoods.kernels.lanes import LANES, load, splat, store, total

_SPACING = 0.625
_PIECE_BITS = 4
_PIECES = 1 << _PIECE_BITS  # cubic pieces between two nodes
_PIECE_MASK = _PIECES - 1
_PIECE = _SPACING / _PIECES
_ORIGIN = -20 * _SPACING
_COLUMNS = 50
_LAST_START = float((_COLUMNS - LANES) * _PIECES)  # Phi is 1 from here on
_MAX_TABLE_LEAD = 7.0
_LOWEST_NODE = -4.6  # below the best utility
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Hermite coefficients of Phi as (piece, power, node), and phi times the spacing as (piece, node)."""
    left = _ORIGIN + _PIECE * np.arange(_PIECES)[:, None] + _SPACING * np.arange(_COLUMNS)
    rise = norm.cdf(left + _PIECE) - norm.cdf(left)
    slope, next_slope = _PIECE * norm.pdf(left), _PIECE * norm.pdf(left + _PIECE)
    powers = [norm.cdf(left), slope, 3 * rise - 2 * slope - next_slope, slope + next_slope - 2 * rise]
    return np.stack(powers, axis=1).ravel(), (_SPACING * norm.pdf(left)).ravel()


_CUBICS, _WEIGHTS = _tables()


@helper
def log_cdf_and_slope(x: float) -> tuple[float, float]:
    """log Phi(x) and its derivative, for any x."""
    if x > 8.0:
        return 0.0, 0.0
    if x > -30.0:
        cdf = 0.5 * math.erfc(-x / math.sqrt(2.0))
        return math.log(cdf), math.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI) / cdf
    r = 1.0 / (x * x)
    slope = -x / (1.0 - r * (1.0 - r * (3.0 - r * (15.0 - 105.0 * r))))
    return -0.5 * x * x - _LOG_ROOT_TWO_PI - math.log(slope), slope


@helper
def _far_behind(
    utility: np.ndarray,
    available: np.ndarray,
    n: int,
    chosen: int,
    gradient: np.ndarray,
    scratch: np.ndarray,
    lead: float,
) -> float:
    """log P(chosen), with its gradient written to `gradient[n]`."""
    brands = utility.shape[1]
    mode, peak, curvature = 0.5 * lead, 0.0, 1.0
    for _ in range(50):  # Newton's method rises to the mode monotonically: the score is convex
        peak, score, curvature = -0.5 * mode * mode, -mode, 1.0
        for j in range(brands):
            if j != chosen and available[n, j]:
                x = mode + utility[n, chosen] - utility[n, j]
                log_cdf, slope = log_cdf_and_slope(x)
                peak += log_cdf
                score += slope
                curvature += min(max(slope * (x + slope), 0.0), 1.0)
        if not abs(score) > 0.03 * math.sqrt(curvature):
            break
        mode += score / curvature

    step = 0.9 / math.sqrt(curvature)
    mass = 0.0
    for j in range(brands):
        gradient[n, j] = 0.0
    for node in range(-6, 9):
        z = mode + node * step
        height = -0.5 * z * z - peak
        for j in range(brands):
            scratch[j] = 0.0
            if j != chosen and available[n, j]:
                log_cdf, scratch[j] = log_cdf_and_slope(z + utility[n, chosen] - utility[n, j])
                height += log_cdf
        weight = math.exp(min(height, 1.0))  # only rounding at absurd gaps can exceed the peak
        mass += weight
        for j in range(brands):
            gradient[n, j] -= weight * scratch[j]
            gradient[n, chosen] += weight * scratch[j]
    for j in range(brands):
        gradient[n, j] /= mass
    return peak + math.log(mass * step) - _LOG_ROOT_TWO_PI


@inlined_helper
def _times_cdf(product: Any, position: float, scratch: np.ndarray, slot: int) -> Any:
    """`product` times Phi at the nodes from `position` on. `scratch` gets Phi, and its slope times `product`."""
    piece = int(position)
    t = position - piece
    row = (piece & _PIECE_MASK) * 4 * _COLUMNS + (piece >> _PIECE_BITS)
    cubic = load(_CUBICS, row + 3 * _COLUMNS) * t
    square = cubic + load(_CUBICS, row + 2 * _COLUMNS)
    linear = square * t + load(_CUBICS, row + _COLUMNS)
    cdf = linear * t + load(_CUBICS, row)
    store(scratch, 2 * slot * LANES, cdf)
    store(scratch, (2 * slot + 1) * LANES, ((cubic + square) * t + linear) * product)
    return product * cdf


@inlined_helper
def probit_row(
    brands: int,
    utility: np.ndarray,
    available: np.ndarray,
    n: int,
    chosen: int,
    gradient: np.ndarray,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """(p, s) with P(chosen) = p exp(s). `gradient[n]` gets d log P / d utility[n].

    `scratch` holds at least 2 * LANES numbers per brand.
    """
    own = utility[n, chosen]
    lead, check = -1.0, 0.0
    for j in range(brands):
        gap = utility[n, j] - own if available[n, j] else -1.0
        lead = max(lead, gap if j != chosen else -1.0)
        check += gap
        gradient[n, j] = 0.0
    if not is_finite(check):
        return math.nan, 0.0
    if lead > _MAX_TABLE_LEAD:
        return 1.0, _far_behind(utility, available, n, chosen, gradient, scratch, lead)

    # The integrand narrows as 1 / sqrt(brands), so more brands get interleaved sets of nodes.
    passes = 1 if brands <= 4 else 2 if brands <= 16 else 4
    centre = (0.58 if brands <= 4 else 0.68) * (lead + 1.0)
    first = int((centre - 0.5 * (LANES - 1) * _SPACING - _ORIGIN) / _PIECE)
    mass = 0.0
    for _ in range(passes):
        product = load(_WEIGHTS, (first & _PIECE_MASK) * _COLUMNS + (first >> _PIECE_BITS))
        for rival in range(brands - 1):
            k = np.uintp(rival + (rival >= chosen))
            position = first + (own - utility[n, k]) / _PIECE
            position = min(position, _LAST_START) if available[n, k] else _LAST_START
            product = _times_cdf(product, position, scratch, rival)
        mass += total(product)
        later = splat(1.0 / _PIECE)
        for rival in range(brands - 2, -1, -1):
            k = np.uintp(rival + (rival >= chosen))
            gradient[n, k] -= total(load(scratch, (2 * rival + 1) * LANES) * later)
            later = later * load(scratch, 2 * rival * LANES)
        first += _PIECES // passes

    rivals = 0.0
    for j in range(brands):
        gradient[n, j] = gradient[n, j] / mass if available[n, j] else 0.0
        rivals += gradient[n, j]
    gradient[n, chosen] = -rivals
    return mass / passes, 0.0


@kernel
def probit_shares(utility: np.ndarray, available: np.ndarray) -> np.ndarray:
    """(brand, row): all the probabilities for the price of one, from nodes around the best brand.

    They are within 1e-4 of the true ones, so fit for averages. A tiny one has no relative accuracy.
    """
    rows, brands = utility.shape
    shares, scratch = np.zeros((brands, rows)), np.empty(2 * LANES * brands)
    passes = 1 if brands <= 4 else 2 if brands <= 16 else 4
    for n in range(rows):
        best, check, mass = -math.inf, 0.0, 0.0
        for j in range(brands):
            if available[n, j]:
                best, check = max(best, utility[n, j]), check + 0.0 * utility[n, j]
        for turn in range(passes if is_finite(best + check) else 0):
            first, product = (_LOWEST_NODE - _ORIGIN) / _PIECE + turn * _PIECES / passes, splat(1.0)
            for j in range(brands):
                position = (
                    min(first + (best - utility[n, j]) / _PIECE, _LAST_START)
                    if available[n, j]
                    else _LAST_START
                )
                product = _times_cdf(product, position, scratch, j)
            later = splat(1.0)
            for j in range(brands - 1, -1, -1):
                if available[n, j]:
                    own = max(total(load(scratch, (2 * j + 1) * LANES) * later), 0.0)
                    shares[j, n] += own
                    mass += own
                later = later * load(scratch, 2 * j * LANES)
        for j in range(brands):
            shares[j, n] /= mass
    return shares
