"""The change of variables that frees the units from their population, as an Op.

A unit has values b = m + d with d ~ N(0, Q^-1). Its *site* is a quadratic h'b - b'Hb/2 - b'Cg that stands for its
log likelihood, where g is whatever else that likelihood reads. Then

    R R' = Q + H,   d = (R R')^-1 (h - H m - C g) + R'^-1 u

and u is sampled. Under an exact site, u is standard normal whatever the population. Any other site costs only speed.

Arrays are (term, unit). The sites are in blocks of units, with the terms in the `order` of the factorisation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from panelzoo.likelihoods.fused import FusedOp, KernelCall, Tensor
from panelzoo.likelihoods.kernels.jit import borrowed, helper, inlined_helper, kernel
from panelzoo.likelihoods.kernels.lane_arrays import add, get, put
from panelzoo.likelihoods.kernels.lanes import LANES, load_first, log, splat, sqrt, store_first, total

_TERMS_PER_LOG = 4  # so many factors neither overflow nor vanish
# A block's saved rows: these vectors, then the lower triangle of S = R^-1 column by column.
_CENTRE, _DEVIATION, _PULL, _VECTORS = 0, 1, 2, 3


@inlined_helper
def _column(size: int, j: int) -> int:
    """S[i, j] is saved at this plus i."""
    return _VECTORS * size + j * size - j * (j + 1) // 2


@inlined_helper
def _read(values: np.ndarray, row: int, block: int) -> Any:
    return load_first(values, row * values.shape[1] + block * LANES, values.shape[1] - block * LANES)


@inlined_helper
def _write(values: np.ndarray, row: int, block: int, lanes: Any) -> None:
    store_first(values, row * values.shape[1] + block * LANES, values.shape[1] - block * LANES, lanes)


@inlined_helper
def _forward_solved(saved: np.ndarray, block: int, size: int, work: np.ndarray, row: int, i: int) -> Any:
    """Entry i of S times the vector in `work[row]`."""
    value = splat(0.0)
    for j in range(i + 1):
        value += get(saved, (block, _column(size, j) + i)) * get(work, (row, j))
    return value


@inlined_helper
def _back_solved(saved: np.ndarray, block: int, size: int, work: np.ndarray, row: int, j: int) -> Any:
    """Entry j of S' times the vector in `work[row]`."""
    value, column = splat(0.0), _column(size, j)
    for i in range(j, size):
        value += get(saved, (block, column + i)) * get(work, (row, i))
    return value


@helper
def _invert_root(factor: np.ndarray, saved: np.ndarray, block: int) -> Any:
    """Overwrites the lower triangle of `factor` with its root R, saves S, and returns log |S|."""
    size, logs, product = len(factor), splat(0.0), splat(1.0)
    for i in range(size):
        for j in range(i + 1):
            rest = get(factor, (i, j))
            for k in range(j):
                rest -= get(factor, (i, k)) * get(factor, (j, k))
            put(factor, (i, j), rest * get(factor, (j, j)) if j < i else 1.0 / sqrt(rest))
        scale = get(factor, (i, i))
        for j in range(i):
            rest, column = splat(0.0), _column(size, j)
            for k in range(j, i):
                rest -= get(factor, (i, k)) * get(saved, (block, column + k))
            put(saved, (block, column + i), rest * scale)
        put(saved, (block, _column(size, i) + i), scale)
        product *= scale
        if (size - 1 - i) % _TERMS_PER_LOG == 0:
            logs, product = logs + log(product), splat(1.0)
    return logs


@kernel
def _recentre(
    u: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    given: np.ndarray,
    order: np.ndarray,
    curvature: np.ndarray,
    cross: np.ndarray,
    linear: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, blocks = len(u), len(curvature)
    values, own = np.empty(u.shape), np.empty((1, u.shape[1]))
    saved = np.empty((blocks, _column(size, size - 1) + size, LANES))
    factor, work = np.empty((size, size, LANES)), np.empty((4, size, LANES))
    for block in range(blocks):
        for i in range(size):
            put(work, (0, i), _read(mean, order[i], block))
            put(work, (3, i), _read(u, i, block))
            for j in range(i + 1):
                put(factor, (i, j), get(curvature, (block, i, j)) + precision[order[i], order[j]])
        density = _invert_root(borrowed(factor), borrowed(saved), block)
        for i in range(size):
            rest = get(linear, (block, i))
            for j in range(size):
                rest -= get(curvature, (block, i, j)) * get(work, (0, j))
            for j in range(len(given)):
                rest -= get(cross, (block, i, j)) * _read(given, j, block)
            put(work, (1, i), rest)
            put(work, (2, i), _forward_solved(saved, block, size, work, 1, i))
        for j in range(size):
            centre = _back_solved(saved, block, size, work, 2, j)
            deviation = centre + _back_solved(saved, block, size, work, 3, j)
            put(saved, (block, _CENTRE * size + j), centre)
            put(saved, (block, _DEVIATION * size + j), deviation)
            _write(values, order[j], block, get(work, (0, j)) + deviation)
        for i in range(size):
            pull = splat(0.0)
            for j in range(size):
                pull += get(saved, (block, _DEVIATION * size + j)) * precision[order[i], order[j]]
            put(saved, (block, _PULL * size + i), pull)
            standard = get(work, (3, i))
            density += 0.5 * (standard * standard - pull * get(saved, (block, _DEVIATION * size + i)))
        _write(own, 0, block, density)
    return values, own[0], saved


@kernel
def _pull_back(
    u: np.ndarray,
    order: np.ndarray,
    curvature: np.ndarray,
    cross: np.ndarray,
    saved: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The slope in R R' is -S'MS - sym(S'w centre'), with w = S (slope - Q d) and 2 M = u w' + I below its diagonal."""
    size = len(u)
    of_u, of_mean, of_given = np.empty(u.shape), np.empty(u.shape), np.empty((cross.shape[2], u.shape[1]))
    sums, work = np.zeros((size, size, LANES)), np.empty((5, size, LANES))
    for block in range(len(curvature)):
        weight = _read(weights, 0, block)
        for i in range(size):
            put(work, (0, i), _read(slope, order[i], block) - weight * get(saved, (block, _PULL * size + i)))
            put(work, (1, i), _forward_solved(saved, block, size, work, 0, i))
            put(work, (3, i), _read(u, i, block))
            _write(of_u, i, block, get(work, (1, i)) + weight * get(work, (3, i)))
        for j in range(size):
            put(work, (2, j), _back_solved(saved, block, size, work, 1, j))
        for i in range(size):
            rest = _read(slope, order[i], block)
            for j in range(size):
                rest -= get(curvature, (block, i, j)) * get(work, (2, j))
            _write(of_mean, order[i], block, rest)
        for j in range(len(of_given)):
            rest = splat(0.0)
            for i in range(size):
                rest -= get(cross, (block, i, j)) * get(work, (2, i))
            _write(of_given, j, block, rest)
        for j in range(size):
            centre = get(saved, (block, _CENTRE * size + j))
            deviation = get(saved, (block, _DEVIATION * size + j))
            above, below, column = splat(0.0), deviation - centre, _column(size, j)
            for i in range(j, size):  # column j of 2 M S, by running sums
                entry, w, standard = get(saved, (block, column + i)), get(work, (1, i)), get(work, (3, i))
                above, below = above + w * entry, below - standard * entry
                put(work, (4, i), standard * above + w * below + weight * entry)
            for i in range(j, size):
                twice = _back_solved(saved, block, size, work, 4, i) + get(work, (2, i)) * centre
                twice += get(work, (2, j)) * get(saved, (block, _CENTRE * size + i))
                twice += weight * deviation * get(saved, (block, _DEVIATION * size + i))
                add(sums, (i, j), twice)
    of_precision = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            of_precision[order[i], order[j]] = of_precision[order[j], order[i]] = -0.5 * total(
                get(sums, (i, j))
            )
    return of_u, of_mean, of_precision, of_given


@kernel
def standardised(saved: np.ndarray, order: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The change in u that changes the values by `change`."""
    size, result = len(change), np.empty(change.shape)
    for block in range(len(saved)):
        for j in range(size - 1, -1, -1):
            rest, column = _read(change, order[j], block), _column(size, j)
            for i in range(j + 1, size):
                rest -= get(saved, (block, column + i)) * _read(result, i, block)
            _write(result, j, block, rest / get(saved, (block, column + j)))
    return result


def log_scales(saved: np.ndarray, size: int, units: int) -> float:
    """The log Jacobian of the values in u."""
    diagonal = [_column.py_func(size, j) + j for j in range(size)]
    return float(np.log(saved[:, diagonal]).sum(axis=1).ravel()[:units].sum())


_MATRIX, _BLOCKS, _ORDER = ("float64", 2), ("float64", 4), ("int64", 1)


class Recentre(FusedOp):
    """From (u, m, Q, g, *sites): b, each unit's log |S| + (u'u - d'Qd) / 2, and S."""

    input_types = (_MATRIX, _MATRIX, _MATRIX, _MATRIX, _ORDER, _BLOCKS, _BLOCKS, ("float64", 3))

    def call(self) -> KernelCall:
        return _recentre, ()

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        size = shapes[0][0]
        return [shapes[0], shapes[0][1:], (shapes[5][0], _VECTORS * size + size * (size + 1) // 2, LANES)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k < 4, k < 4, False] for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        slope, weights = (
            pt.zeros_like(output) if isinstance(own.type, DisconnectedType) else own
            for output, own in zip(outputs[:2], cotangents, strict=False)
        )
        pulled = _RecentreGradient()(inputs[0], *inputs[4:7], outputs[2], slope, weights[None])
        return pulled + [DisconnectedType()() for _ in inputs[4:]]


class _RecentreGradient(FusedOp):
    input_types = (_MATRIX, _ORDER, _BLOCKS, _BLOCKS, ("float64", 3), _MATRIX, _MATRIX)

    def call(self) -> KernelCall:
        return _pull_back, ()

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        size, units = shapes[0]
        return [shapes[0], shapes[0], (size, size), (shapes[3][2], units)]
