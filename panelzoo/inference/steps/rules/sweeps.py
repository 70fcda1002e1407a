"""Whole sweeps in one kernel. On a small panel, Python between the moves would take as long as they do."""

import math
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.steps.hamiltonian import random_path
from panelzoo.inference.steps.rules.kernels import Decisions, Population, given_deviations, update_households
from panelzoo.inference.steps.rules.views import given_mapped_coefficients, given_mapped_deviations, mapped
from panelzoo.inference.steps.small_matrices import cross, lower_inverse, normals, product, transposed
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
    data: Decisions
    reversed_data: Decisions
    reversal: np.ndarray
    identified: np.ndarray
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


@kernel
def hold(graph: Graph, kind: int, population: Population, raw: np.ndarray) -> Held:
    """For `COEFFICIENTS`, its `raw` is each household's coefficients less their average."""
    size, count = len(graph.identified), graph.households
    average, scatter = np.zeros(size), np.zeros((size, size))
    if kind == DEVIATIONS:
        return Held(kind, raw, average, scatter)
    own, rotation = mapped(population, graph.reversal if kind == REVERSED else graph.identified)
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
    own, rotation = mapped(population, graph.reversal if held.kind == REVERSED else graph.identified)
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


@kernel
def conditional(graph: Graph, held: Held, population: Population) -> tuple[Any, ...]:
    """The part of the log density that the population changes, but for its prior; and the slopes in it."""
    if held.kind == DEVIATIONS:
        return given_deviations(graph.data, population, held.raw)
    if held.kind == REVERSED:
        return given_mapped_deviations(graph.reversed_data, population, graph.reversal, held.raw)
    return given_mapped_coefficients(
        population, graph.identified, held.average, held.scatter, graph.households
    )


@routine
def _density(graph: Graph, held: Held, position: np.ndarray) -> tuple[float, np.ndarray]:
    term, function = conditional(graph, held, _population(graph, position)), graph.pull_back
    for which, values in enumerate((position, term[1], term[2].ravel(), term[3])):
        write_input(function, which, values)
    evaluate(function)
    return term[0] + function.memory[function.outputs[0, 0]], read_output(function, np.intp(1))


@routine
def _move(
    graph: Graph, held: Held, moves: Moves, position: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """As `Hamiltonian.propose`."""
    directions = moves.directions[held.kind]
    leaps, step = random_path(SPAN, moves.step_sizes[held.kind], moves.most_leaps[held.kind], rng)
    position, momentum, gain = position.copy(), normals(len(directions), np.intp(1), rng), 0.0
    for leap in range(leaps + 1):
        logp, gradient = _density(graph, held, position)
        if not is_finite(logp):
            return position, 0.0
        for p in range(len(directions)):
            force = 0.0
            for k in range(len(position)):
                force += directions[p, k] * gradient[k]
            logp -= 0.5 * momentum[p, 0] ** 2 if leap == 0 else 0.0
            momentum[p, 0] += (1.0 if 0 < leap < leaps else 0.5) * step * force
            logp -= 0.5 * momentum[p, 0] ** 2 if leap == leaps else 0.0
            for k in range(len(position) if leap < leaps else 0):
                position[k] += step * momentum[p, 0] * directions[p, k]
        if leap == 0 or leap == leaps:
            gain = logp - gain
    return position, math.exp(min(gain, 0.0)) if is_finite(gain) else 0.0


@routine
def _add_for_tuning(chances: np.ndarray, squares: np.ndarray, gains: np.ndarray, forces: np.ndarray) -> None:
    for block in range(len(gains)):
        for lane in range(LANES):
            gain = gains[block, lane]
            chances[block, lane] += math.exp(min(gain, 0.0)) if is_finite(gain) else 0.0
        for k in range(forces.shape[1]):
            add(squares, (block, k), get(forces, (block, k)) * get(forces, (block, k)))


@kernel
def sweeps(
    count: int, graph: Graph, moves: Moves, position: np.ndarray, raw: np.ndarray, rng: np.random.Generator
) -> tuple[Any, ...]:
    """The new position and deviations, then sums for tuning.

    Those are the households' chances of acceptance and squared forces, and each kind's chances, moves and divergences.
    """
    graph, moves = borrowed((graph, moves))
    chances, squares, tally = np.zeros((len(raw), LANES)), np.zeros(raw.shape), np.zeros((3, 3))
    population, raw = _population(graph, position), raw.copy()
    for _ in range(count):
        backwards = moves.reversible and rng.random() < 0.5
        for turn in range(3):
            part = 2 - turn if backwards else turn
            if part == 0:
                steps, share = moves.household_steps, moves.intercept_share
                moved = update_households(graph.data, population, raw, steps, share, backwards, rng)
                _add_for_tuning(chances, squares, moved[0], moved[1])
            elif part == 1 or rng.random() < moves.centred_share:
                kind = COEFFICIENTS
                if part == 1:
                    kind = REVERSED if rng.random() < moves.reversed_share else DEVIATIONS
                held = hold(graph, kind, population, raw)
                proposal, chance = _move(graph, held, moves, position, rng)
                tally[kind, 0], tally[kind, 1] = tally[kind, 0] + chance, tally[kind, 1] + 1
                tally[kind, 2] += chance == 0.0  # exp underflows at about the energy error of a divergence
                if rng.random() < chance:
                    position, population = proposal, _population(graph, proposal)
                raw = _released(graph, held, population, rng)
    return position, raw, chances, squares, tally


@kernel
def density_given_deviations(graph: Graph, position: np.ndarray, raw: np.ndarray) -> float:
    graph = borrowed(graph)
    return _density(graph, Held(DEVIATIONS, raw, np.zeros(0), np.zeros((0, 0))), position)[0]
