"""One probit rule, or two and a probit between them, on blocks of sixteen households.

A household's coefficients are mean + root @ raw, where `raw` (block, term, lane) is standard normal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from panelzoo.inference.steps.integrator import Path, compiled, new_path
from panelzoo.inference.steps.small_matrices import lower_inverse, product, transposed
from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import helper, inlined_helper, kernel, routine
from panelzoo.likelihoods.kernels.lane_arrays import add, get, put
from panelzoo.likelihoods.kernels.lanes import LANES, splat
from panelzoo.likelihoods.rules import PEAK, log_add, normal_sides, scaled_tail, scaled_tails

_LEAPS = 3
_LEAP, _SWAP, _REDRAW = range(3)  # a household's moves
_SMALLEST_LOG = -500.0


class Decisions(NamedTuple):
    design: np.ndarray  # (slot, 3, term, lane): of the rule's index, then each rule's, signed by response
    traits: np.ndarray  # (slot, trait, lane)
    present: np.ndarray  # (slot, lane)
    slots: np.ndarray  # each block's first slot, then their number
    rules: int
    switching: bool  # False where a household keeps one rule; the rule's index is then the only slope, if any
    width: int  # each rule's number of terms
    shared: bool  # whether the term after those is an intercept of all rules. The rule's index has the last.


class Population(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    slopes: np.ndarray  # of the traits


@inlined_helper
def _keep(work: np.ndarray, which: int, index: Any, tail: Any) -> None:
    put(work, (3, which), index)
    put(work, (4, which), tail)
    put(work, (5, which), lanes.exp_of_nonpositive(-0.5 * index * index))


@inlined_helper
def _chances(work: np.ndarray, which: int) -> tuple[Any, Any]:
    """Phi(index) and Phi(-index)."""
    index, beyond = get(work, (3, which)), get(work, (4, which)) * get(work, (5, which))
    return lanes.if_positive(index, 1.0 - beyond, beyond), lanes.if_positive(index, beyond, 1.0 - beyond)


@inlined_helper
def _mixture(work: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """A decision's log probability and its slopes in the indices. work[3:6] has those, their tails and heights."""
    (weight, rest), first, second = _chances(work, 0), _chances(work, 1)[0], _chances(work, 2)[0]
    chance = weight * first + rest * second
    scale = PEAK / chance
    return (
        lanes.log(chance),
        scale * get(work, (5, 0)) * (first - second),
        scale * get(work, (5, 1)) * weight,
        scale * get(work, (5, 2)) * rest,
    )


@helper
def _mixture_in_logs(work: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """The same where probabilities underflow, at three times the cost."""
    for which in range(3):
        sides = normal_sides(get(work, (3, which)), get(work, (4, which)))
        put(work, (3, which), sides[0])
        put(work, (4, which), sides[1])
        put(work, (5, which), sides[2])
        put(work, (6, which), sides[3])
    logp, first, second = log_add(
        get(work, (3, 0)) + get(work, (3, 1)), get(work, (5, 0)) + get(work, (3, 2))
    )
    d_rule = first * get(work, (4, 0)) - second * get(work, (6, 0))
    return logp, d_rule, first * get(work, (4, 1)), second * get(work, (4, 2))


@helper
def _keeping_one_rule(data: Decisions, block: int, slopes: np.ndarray, size: int, work: np.ndarray) -> Any:
    """As `_block`, whose coefficients it finds in work[0]. Each rule has its own stretch of those."""
    width, last = data.width, size - 1
    intercept = get(work, (0, last)) if data.shared else splat(0.0)
    for rule in range(data.rules):
        put(work, (3, rule), splat(0.0))
        put(work, (4, rule), splat(0.0))
        for slot in range(data.slots[block], data.slots[block + 1]):
            sign = get(data.design, (slot, 1 + rule, last))
            index = sign * intercept
            for k in range(rule * width, (rule + 1) * width):
                index += get(data.design, (slot, 1 + rule, k)) * get(work, (0, k))
            logp, slope, _, _ = normal_sides(index, scaled_tail(index))
            add(work, (3, rule), get(data.present, (slot,)) * logp)
            add(work, (4, rule), slope * sign)
            for k in range(rule * width, (rule + 1) * width):
                add(work, (1, k), slope * get(data.design, (slot, 1 + rule, k)))
    if data.rules == 1:
        if data.shared:
            put(work, (1, last), get(work, (4, 0)))
        return get(work, (3, 0))
    index = splat(slopes[0] if len(slopes) else 0.0)
    sides = normal_sides(index, scaled_tail(index))
    logp, first, second = log_add(sides[0] + get(work, (3, 0)), sides[2] + get(work, (3, 1)))
    for k in range(size):
        put(work, (1, k), (first if k < width else second) * get(work, (1, k)))
    if data.shared:
        put(work, (1, last), first * get(work, (4, 0)) + second * get(work, (4, 1)))
    put(work, (2, 0), first * sides[1] - second * sides[3])
    return logp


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
    if not data.switching:
        return _keeping_one_rule(data, block, slopes, size, work)
    total = zero
    for slot in range(data.slots[block], data.slots[block + 1]):
        rule = first = second = zero
        for k in range(size):
            own = get(work, (0, k))
            rule += get(data.design, (slot, 0, k)) * own
            first += get(data.design, (slot, 1, k)) * own
            second += get(data.design, (slot, 2, k)) * own
        for k in range(len(slopes)):
            rule += get(data.traits, (slot, k)) * slopes[k]
        tails = scaled_tails(rule, first, second)
        _keep(work, 0, rule, tails[0])
        _keep(work, 1, first, tails[1])
        _keep(work, 2, second, tails[2])
        logp, d_rule, d_first, d_second = _mixture(work)
        if lanes.total(lanes.if_positive(logp - _SMALLEST_LOG, zero, splat(1.0))) > 0:
            logp, d_rule, d_first, d_second = _mixture_in_logs(work)
        total += get(data.present, (slot,)) * logp
        for k in range(size):
            slope = d_rule * get(data.design, (slot, 0, k)) + d_first * get(data.design, (slot, 1, k))
            add(work, (1, k), slope + d_second * get(data.design, (slot, 2, k)))
        for k in range(len(slopes)):
            add(work, (2, k), d_rule * get(data.traits, (slot, k)))
    return total


@inlined_helper
def _log_prior(raw: np.ndarray) -> Any:
    total = splat(0.0)
    for k in range(len(raw)):
        total -= 0.5 * get(raw, (k,)) * get(raw, (k,))
    return total


@helper
def _household_density(given: tuple, path: Path) -> None:
    """Of the deviations `raw`, which it sets to `start` plus `steps` times the position."""
    data, block, population, start, steps, raw, work = given
    for k in range(len(raw)):
        put(raw, (k,), get(start, (k,)) + get(steps, (k,)) * get(path.position, (k,)))
    lanes.store(path.logp, 0, _block(data, block, population, raw, work) + _log_prior(raw))
    for k in range(len(raw)):
        force = 0.0 - get(raw, (k,))
        for i in range(k, len(raw)):
            force += population.root[i, k] * get(work, (1, i))
        put(path.force, (k,), get(steps, (k,)) * force)


_follow = compiled(_household_density)


@helper
def _swap_rules(
    data: Decisions, population: Population, raw: np.ndarray, only: int, proposal: np.ndarray
) -> None:
    """Fill `proposal` with the rules' coefficients exchanged and their index negated.

    Unless `only` is negative, the other terms stay.
    """
    (mean, root, _), half = population, data.rules * data.width // 2
    for k in range(len(raw)):
        source, sign = ((k + half) % (2 * half), 1.0) if k < 2 * half else (k, -1.0)
        is_shared = data.shared and k == data.rules * data.width
        if is_shared or (only >= 0 and (k >= 2 * half or k % half != only)):
            source, sign = k, 1.0
        value = splat(sign * mean[source] - mean[k])
        for j in range(source + 1):
            value += sign * root[source, j] * get(raw, (j,))
        for j in range(k):
            value -= root[k, j] * get(proposal, (j,))
        put(proposal, (k,), value / root[k, k])


@routine
def update_households(
    data: Decisions,
    population: Population,
    raw: np.ndarray,
    steps: np.ndarray,
    last_term_share: float,
    backwards: bool,
    gains: np.ndarray,
    squares: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Hamiltonian Monte Carlo, which fills `gains` and adds its first forces to `squares`, then two jumps.

    A household's modes differ in which rule explains which decision. One jump swaps the rules, or in
    `last_term_share` of cases only their last terms. The other redraws a random part of the deviations from
    their prior.
    """
    size, draws = raw.shape[1], rng.standard_exponential((len(raw), 3, LANES))
    work, proposal = np.empty((7, max(size, len(population.slopes), 3), LANES)), np.empty((size, LANES))
    path = new_path(size, LANES)
    for block in range(len(raw)):
        own = raw[block]
        logp = _block(data, block, population, own, work) + _log_prior(own) if backwards else splat(0.0)
        for turn in range(3):
            move = 2 - turn if backwards else turn
            if move == _LEAP:
                given = data, block, population, own, steps[block], proposal, work
                path.position.fill(0.0)
                _household_density(given, path)
                logp = lanes.load(path.logp, 0)
                for k in range(size):
                    add(squares, (block, k), get(path.force, (k,)) * get(path.force, (k,)))
                gain = lanes.load(_follow(given, path, np.intp(_LEAPS), rng.uniform(0.5, 1.3), rng), 0)
                put(gains, (block,), gain)
                after = lanes.load(path.logp, 0)
            else:
                if move == _SWAP:
                    only = data.width - 1 if rng.random() < last_term_share else -1
                    _swap_rules(data, population, own, only, proposal)
                for k in range(size if move == _REDRAW else 0):
                    redrawn = rng.random() < 0.6
                    for lane in range(LANES):
                        proposal[k, lane] = rng.standard_normal() if redrawn else own[k, lane]
                after = _block(data, block, population, proposal, work) + _log_prior(proposal)
                gain = after - logp
                if move == _REDRAW:
                    gain += _log_prior(own) - _log_prior(proposal)
            taken = gain + get(draws, (block, move))
            for k in range(size):
                put(own, (k,), lanes.if_positive(taken, get(proposal, (k,)), get(own, (k,))))
            logp = lanes.if_positive(taken, after, logp)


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


@routine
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
