"""Two probit rules and a probit between them, on blocks of sixteen households.

A household's coefficients are mean + root @ raw, where `raw` (block, term, lane) is standard normal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.steps.small_matrices import lower_inverse, product, transposed
from panelzoo.models.likelihoods import lanes
from panelzoo.models.likelihoods.jit import helper, inlined_helper, kernel
from panelzoo.models.likelihoods.lane_arrays import add, get, put
from panelzoo.models.likelihoods.lanes import LANES, splat
from panelzoo.models.likelihoods.rules import log_add, normal_sides, scaled_tail

_LEAPS, _JUMPS = 3, 2


class Decisions(NamedTuple):
    design: (
        np.ndarray
    )  # (slot, 3, term, lane): of the rule's index, then of each rule's, signed by the response
    traits: np.ndarray  # (slot, trait, lane)
    present: np.ndarray  # (slot, lane)
    slots: np.ndarray  # each block's first slot, then their number


class Population(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    slopes: np.ndarray  # of the traits


@helper
def _block(data: Decisions, block: int, population: Population, raw: np.ndarray, work: np.ndarray) -> Any:
    """Each household's log likelihood. Leaves its coefficients in work[0] and its slopes in work[1:3]."""
    (mean, root, slopes), size, zero = population, len(raw), splat(0.0)
    for i in range(size):
        value = splat(mean[i])
        for k in range(i + 1):
            value += root[i, k] * get(raw, (k,))
        put(work, (0, i), value)
        put(work, (1, i), zero)
    for k in range(len(slopes)):
        put(work, (2, k), zero)
    total = zero
    for slot in range(data.slots[block], data.slots[block + 1]):
        for which in range(3):
            index = zero
            for k in range(size):
                index += get(data.design, (slot, which, k)) * get(work, (0, k))
            for k in range(len(slopes) * (which == 0)):
                index += get(data.traits, (slot, k)) * slopes[k]
            put(work, (3, which), index)
            put(work, (4, which), scaled_tail(index))
        for which in range(3):
            sides = normal_sides(get(work, (3, which)), get(work, (4, which)))
            put(work, (3, which), sides[0])
            put(work, (4, which), sides[1])
            put(work, (5, which), sides[2])
            put(work, (6, which), sides[3])
        logp, first, second = log_add(
            get(work, (3, 0)) + get(work, (3, 1)), get(work, (5, 0)) + get(work, (3, 2))
        )
        total += get(data.present, (slot,)) * logp
        d_rule = first * get(work, (4, 0)) - second * get(work, (6, 0))
        d_first, d_second = first * get(work, (4, 1)), second * get(work, (4, 2))
        for k in range(size):
            slope = d_rule * get(data.design, (slot, 0, k)) + d_first * get(data.design, (slot, 1, k))
            add(work, (1, k), slope + d_second * get(data.design, (slot, 2, k)))
        for k in range(len(slopes)):
            add(work, (2, k), d_rule * get(data.traits, (slot, k)))
    return total


@inlined_helper
def _force(root: np.ndarray, raw: np.ndarray, work: np.ndarray, k: int) -> Any:
    force = 0.0 - get(raw, (k,))
    for i in range(k, len(raw)):
        force += root[i, k] * get(work, (1, i))
    return force


@kernel
def move_households(
    data: Decisions, population: Population, raw: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Hamiltonian Monte Carlo for each, with `steps` shaped like `raw`. Returns acceptances and forces."""
    size = raw.shape[1]
    work, state = np.empty((7, max(size, len(population.slopes), 3), LANES)), np.empty((3, size, LANES))
    proposal, momentum = state[0], state[1]
    chances, forces = np.empty((len(raw), LANES)), np.empty(raw.shape)
    for block in range(len(raw)):
        for k in range(size):
            for lane in range(LANES):
                proposal[k, lane], momentum[k, lane] = raw[block, k, lane], rng.standard_normal()
        gain, jitter = splat(0.0), rng.uniform(0.5, 1.3)
        for leap in range(_LEAPS + 1):
            logp, at_an_end = _block(data, block, population, proposal, work), leap == 0 or leap == _LEAPS
            for k in range(size):
                step, force = jitter * get(steps, (block, k)), _force(population.root, proposal, work, k)
                before, own = get(momentum, (k,)), get(proposal, (k,))
                after = before + (0.5 if at_an_end else 1.0) * step * force
                energy = before if leap == 0 else after
                logp -= 0.5 * (own * own + energy * energy)
                put(momentum, (k,), after)
                put(proposal, (k,), own + step * after if leap < _LEAPS else own)
                if leap == 0:
                    put(forces, (block, k), force)
            if at_an_end:
                gain = logp - gain
        put(chances, (block,), gain)
        for lane in range(LANES):
            change = chances[block, lane]
            chances[block, lane] = 0.0 if math.isnan(change) else math.exp(min(change, 0.0))
            if rng.random() < chances[block, lane]:
                for k in range(size):
                    raw[block, k, lane] = proposal[k, lane]
    return chances, forces


@kernel
def jump_households(
    data: Decisions, population: Population, raw: np.ndarray, rng: np.random.Generator
) -> None:
    """Metropolis moves between the modes of a household, which differ in which rule explains which decision.

    The first proposal swaps the rules; the other redraws a random part of the deviations from their prior.
    """
    (mean, root, _), size = population, raw.shape[1]
    work, proposal = np.empty((7, max(size, len(population.slopes), 3), LANES)), np.empty((size, LANES))
    logp, half = np.empty((3, LANES)), size // 2
    for block in range(len(raw)):
        put(logp, (0,), _block(data, block, population, raw[block], work))
        for jump in range(_JUMPS):
            prior = splat(0.0)
            for k in range(size):
                if jump == 0:
                    value = (
                        get(work, (0, (k + half) % (2 * half))) if k < 2 * half else 0.0 - get(work, (0, k))
                    ) - mean[k]
                    for j in range(k):
                        value -= root[k, j] * get(proposal, (j,))
                    put(proposal, (k,), value / root[k, k])
                    prior += 0.5 * (
                        get(raw, (block, k)) * get(raw, (block, k))
                        - get(proposal, (k,)) * get(proposal, (k,))
                    )
                else:
                    for lane in range(LANES):
                        proposal[k, lane] = (
                            rng.standard_normal() if rng.random() < 0.6 else raw[block, k, lane]
                        )
            put(logp, (1,), _block(data, block, population, proposal, work))
            put(logp, (2,), get(logp, (1,)) - get(logp, (0,)) + prior)
            for lane in range(LANES):
                if logp[2, lane] > -rng.standard_exponential():
                    logp[0, lane] = logp[1, lane]
                    for k in range(size):
                        raw[block, k, lane] = proposal[k, lane]


@kernel
def given_deviations(data: Decisions, population: Population, raw: np.ndarray) -> tuple[Any, ...]:
    """The log likelihood, and its slopes in the population's mean, root and slopes."""
    size, traits, logp = raw.shape[1], len(population.slopes), 0.0
    work = np.empty((7, max(size, traits, 3), LANES))
    d_mean, d_root, d_slopes = np.zeros(size), np.zeros((size, size)), np.zeros(traits)
    for block in range(len(raw)):
        logp += lanes.total(_block(data, block, population, raw[block], work))
        for i in range(size):
            d_mean[i] += lanes.total(get(work, (1, i)))
            for k in range(i + 1):
                d_root[i, k] += lanes.total(get(work, (1, i)) * get(raw, (block, k)))
        for k in range(traits):
            d_slopes[k] += lanes.total(get(work, (2, k)))
    return logp, d_mean, d_root, d_slopes


@kernel
def given_coefficients(
    population: Population, average: np.ndarray, scatter: np.ndarray, count: int
) -> tuple[Any, ...]:
    """The same for the normal density of `count` households' coefficients, from their average and scatter."""
    size, inverse = len(average), lower_inverse(population.root)
    gap, squares = np.empty((size, 1)), np.empty((size, size))
    for i in range(size):
        gap[i, 0] = count * (average[i] - population.mean[i])
    for i in range(size):
        for k in range(size):
            squares[i, k] = scatter[i, k] + gap[i, 0] * gap[k, 0] / count
    excess, logp = product(product(inverse, squares), transposed(inverse)), 0.0
    for i in range(size):
        logp -= 0.5 * excess[i, i] + count * math.log(population.root[i, i])
        excess[i, i] -= count
    d_mean = product(transposed(inverse), product(inverse, gap)).ravel()
    return logp, d_mean, product(transposed(inverse), excess), np.zeros(len(population.slopes))
