"""Whole sweeps in one kernel. On a small panel, Python between the moves would take as long as they do.

A move of the population is short if it shifts a coefficient that the decisions pin down, or keeps one that they
leave free. Which those are depends on the data, so the moves take turns in what they hold still.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.steps.integrator import Path, compiled, new_path, random_length
from panelzoo.inference.steps.rules.kernels import (
    Decisions,
    Population,
    given_coefficients,
    given_deviations,
    update_households,
)
from panelzoo.inference.steps.small_matrices import (
    add_product,
    assign,
    cholesky,
    cross,
    lower_inverse,
    normals,
    product,
    transposed,
)
from panelzoo.inference.tape.native import Native, evaluate, read_output, write_input
from panelzoo.likelihoods.kernels.jit import borrowed, is_finite, kernel, routine
from panelzoo.likelihoods.kernels.lane_arrays import add, get
from panelzoo.likelihoods.kernels.lanes import LANES

# What a move of the population holds still. With the terms reversed, a correlation shifts the earlier of its two.
DEVIATIONS, REVERSED, COEFFICIENTS = range(3)
SPAN, MOST_LEAPS = 3.5, 6


class Graph(NamedTuple):
    parameters: Native  # from a position to the `Population`
    pull_back: Native  # from that and slopes in the `Population` to the log prior and the gradient
    data: tuple[Decisions, Decisions]  # with the terms in their own order, and reversed
    mappings: tuple[
        np.ndarray, np.ndarray, np.ndarray
    ]  # by kind: from the coefficients to those that it looks at
    households: int


class Moves(NamedTuple):
    directions: np.ndarray  # (kind, momentum, position)
    step_sizes: np.ndarray  # by kind
    most_leaps: np.ndarray  # by kind
    household_steps: np.ndarray  # shaped like `raw`
    reversed_share: float  # of the sweeps
    centred_share: float
    intercept_share: float  # of the households' swaps, which then leave the other terms alone
    reversible: bool  # half of the sweeps then make their moves in the opposite order


class Held(NamedTuple):
    kind: int
    raw: np.ndarray
    average: np.ndarray  # of the identified coefficients, as is the scatter
    scatter: np.ndarray


@routine
def _population(graph: Graph, position: np.ndarray) -> Population:
    function = graph.parameters
    write_input(function, np.intp(0), position)
    evaluate(function)
    mean, root = read_output(function, np.intp(0)), read_output(function, np.intp(1))
    return Population(mean, root.reshape((len(mean), len(mean))), read_output(function, np.intp(2)))


@routine
def _turned(matrix: np.ndarray, raw: np.ndarray) -> np.ndarray:
    result = np.zeros((len(raw), len(matrix), LANES))
    for block in range(len(raw)):
        for i in range(len(matrix)):
            for k in range(raw.shape[1]):
                add(result, (block, i), matrix[i, k] * get(raw, (block, k)))
    return result


@routine
def _mapped(population: Population, mapping: np.ndarray) -> tuple[Population, np.ndarray]:
    """The population of mapping @ coefficients, and the orthonormal rows that take deviations to its own."""
    loadings = product(mapping, population.root)
    root, mean = cholesky(cross(loadings, loadings)), cross(mapping, population.mean.reshape((1, -1))).ravel()
    return Population(mean, root, population.slopes), product(lower_inverse(root), loadings)


@kernel
def hold(graph: Graph, kind: int, position: np.ndarray, raw: np.ndarray) -> Held:
    """For `COEFFICIENTS`, its `raw` is each household's coefficients less their average."""
    size, count = len(graph.mappings[kind]), graph.households
    average, scatter = np.zeros(size), np.zeros((size, size))
    if kind == DEVIATIONS:
        return Held(kind, raw, average, scatter)
    own, rotation = _mapped(_population(graph, position), graph.mappings[kind])
    turned = _turned(rotation if kind == REVERSED else product(own.root, rotation), raw)
    for i in range(size if kind == COEFFICIENTS else 0):
        for n in range(count):
            average[i] += turned[n // LANES, i, n % LANES] / count
        for n in range(count):
            turned[n // LANES, i, n % LANES] -= average[i]
            for k in range(i + 1):
                scatter[i, k] += turned[n // LANES, i, n % LANES] * turned[n // LANES, k, n % LANES]
                scatter[k, i] = scatter[i, k]
        average[i] += own.mean[i]
    return Held(kind, turned, average, scatter)


@routine
def _released(graph: Graph, held: Held, population: Population, rng: np.random.Generator) -> np.ndarray:
    """The deviations under a new population. Combinations that no decision depends on are drawn again."""
    if held.kind == DEVIATIONS:
        return held.raw
    own, rotation = _mapped(population, graph.mappings[held.kind])
    back = transposed(rotation)
    if held.kind == REVERSED:
        return _turned(back, held.raw)
    blocks, size = len(held.raw), len(back)
    free, inverse = normals(blocks * size, LANES, rng).reshape((blocks, size, LANES)), lower_inverse(own.root)
    to_raw, known = product(back, inverse), _turned(cross(back, back), free)
    raw = _turned(to_raw, held.raw)
    for k in range(size):
        shift = 0.0
        for i in range(len(inverse)):
            shift += to_raw[k, i] * (held.average[i] - own.mean[i])
        for n in range(blocks * LANES):
            block, lane = n // LANES, n % LANES
            kept = raw[block, k, lane] + shift - known[block, k, lane]
            raw[block, k, lane] = free[block, k, lane] + (kept if n < graph.households else 0.0)
    return raw


@routine
def _term(graph: Graph, held: Held, population: Population) -> tuple[Any, ...]:
    """The part of the log density that the population changes, but for its prior; and the slopes in it."""
    if held.kind == DEVIATIONS:
        return given_deviations(graph.data[0], population, held.raw)
    mapping = graph.mappings[held.kind]
    own, rotation = _mapped(population, mapping)
    if held.kind == REVERSED:
        logp, d_mean, d_root, d_slopes = given_deviations(graph.data[1], own, held.raw)
    else:
        logp, d_mean, d_root, d_slopes = given_coefficients(own, held.average, held.scatter, graph.households)
    inner = product(transposed(own.root), d_root)
    for i in range(len(inner)):
        for k in range(i):
            inner[k, i] = inner[i, k]
    d_root = product(transposed(product(lower_inverse(own.root), mapping)), product(inner, rotation))
    return logp, product(d_mean.reshape((1, -1)), mapping).ravel(), d_root, d_slopes


@kernel
def conditional(graph: Graph, held: Held, position: np.ndarray) -> tuple[float, np.ndarray]:
    """The population's log density with that held, and its gradient."""
    term, function = _term(graph, held, _population(graph, position)), graph.pull_back
    for which, values in enumerate((position, term[1], term[2].ravel(), term[3])):
        write_input(function, which, values)
    evaluate(function)
    logp = term[0] + function.memory[function.outputs[0, 0]]
    return logp if is_finite(logp) else -math.inf, read_output(function, np.intp(1))


@routine
def _moved(start: np.ndarray, directions: np.ndarray, path: Path) -> np.ndarray:
    return add_product(start.copy().reshape((1, -1)), 1.0, path.position.reshape((1, -1)), directions).ravel()


@routine
def _whitened(given: tuple, path: Path) -> None:
    graph, held, start, directions = given
    path.logp[0], gradient = conditional(graph, held, _moved(start, directions, path))
    assign(path.force, cross(directions, gradient.reshape((1, -1))))


_follow = compiled(_whitened)


@kernel
def sweeps(
    count: int, graph: Graph, moves: Moves, position: np.ndarray, raw: np.ndarray, rng: np.random.Generator
) -> tuple[Any, ...]:
    """The new position and deviations, then what tuning needs.

    That is the households' gains, the sums of their squared forces, and each other move's kind and gain.
    """
    graph, moves = borrowed((graph, moves))
    gains = np.empty((count, len(raw), LANES))
    squares = np.zeros(raw.shape)
    made = np.full((count, 2, 2), -1.0)
    population, raw = _population(graph, position), raw.copy()
    for sweep in range(count):
        backwards = moves.reversible and rng.random() < 0.5
        for turn in range(3):
            part = 2 - turn if backwards else turn
            if part == 0:
                steps, share = moves.household_steps, moves.intercept_share
                update_households(
                    graph.data[0], population, raw, steps, share, backwards, gains[sweep], squares, rng
                )
            elif part == 1 or rng.random() < moves.centred_share:
                kind = COEFFICIENTS
                if part == 1:
                    kind = REVERSED if rng.random() < moves.reversed_share else DEVIATIONS
                held, path = hold(graph, kind, position, raw), new_path(len(position), 1)
                given = graph, held, position, moves.directions[kind]
                _whitened(given, path)
                leaps, step = random_length(SPAN, moves.step_sizes[kind], moves.most_leaps[kind], rng)
                gain = _follow(given, path, leaps, step, rng)[0]
                made[sweep, part - 1, 0], made[sweep, part - 1, 1] = kind, gain
                if gain > -rng.standard_exponential():
                    position = _moved(position, moves.directions[kind], path)
                    population = _population(graph, position)
                raw = _released(graph, held, population, rng)
    return position, raw, gains, squares, made
