"""One-step-ahead choice probabilities under the learning model, given past choices only."""

import math

import numpy as np

from panelzoo.likelihoods.kernels.jit import helper, kernel
from panelzoo.likelihoods.learning import Dynamics
from panelzoo.likelihoods.truncated import excess_over


@helper
def _resample(weights: np.ndarray, offset: float, parents: np.ndarray) -> None:
    """Systematically: evenly spaced points on the cumulative weights."""
    spacing, parent, reached = weights.sum() / len(weights), 0, weights[0]
    for child in range(len(parents)):
        while reached < (child + offset) * spacing and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[child] = parent


@kernel
def _filter(
    dynamics: Dynamics,
    choice: np.ndarray,
    orders: np.ndarray,
    roots: np.ndarray,
    steps: np.ndarray,
    particles: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`roots[c]` factors u's covariance in the order `orders[c]`; `steps` stacks the gain, R and S."""
    carry, initial, drift, waiting, _, always, first, available = dynamics
    size = drift.shape[1]
    likelihood, frequency = np.ones(len(drift)), np.zeros((len(drift), size + 1))
    valuation = np.empty((particles, size))
    mean = np.empty((particles, size))
    error = np.empty((particles, size))
    waited = np.empty(particles, np.intp)
    next_waited = np.empty(particles, np.intp)
    parents = np.empty(particles, np.intp)
    weights, z = np.empty(particles), np.empty(size)
    for h in range(len(carry)):
        for p in range(particles):
            waited[p] = 0
            for j in range(size):
                valuation[p, j] = initial[h, j]
        for row in range(first[h], first[h + 1]):
            known = choice[row]
            for p in range(particles):
                # A free draw counts towards the probabilities, and stands in for a choice that is not given.
                outcome, highest = size, 0.0
                for j in range(size):
                    mean[p, j] = carry[h, j] * valuation[p, j] + drift[row, j] + waiting[h, waited[p]]
                    z[j], value = rng.standard_normal(), 0.0
                    for k in range(j + 1):
                        value += roots[size, j, k] * z[k]
                    error[p, j] = value
                    if available[row, j] and mean[p, j] + value > highest:
                        outcome, highest = j, mean[p, j] + value
                frequency[row, outcome] += 1 / particles
                weights[p], highest = 1.0, 0.0
                for place in range(size if known >= 0 else 0):  # GHK, with the chosen brand first
                    j, sd, value = orders[known, place], roots[known, place, place], 0.0
                    for k in range(place):
                        value += roots[known, place, k] * z[k]
                    if available[row, j]:
                        side = 1.0 if j == known else -1.0
                        bound = side * (highest - mean[p, j] - value) / sd
                        weights[p] *= 0.5 * math.erfc(bound / math.sqrt(2))
                        z[place] = side * (bound + excess_over(bound, rng))
                    else:
                        z[place] = rng.standard_normal()
                    error[p, j] = value + sd * z[place]
                    if j == known:
                        highest = mean[p, j] + error[p, j]
                weights[p] = max(weights[p], 1e-300)
                next_waited[p] = 0 if (known if known >= 0 else outcome) < size else waited[p] + 1
            likelihood[row] = weights.sum() / particles
            _resample(weights, rng.random(), parents)
            for p in range(particles):
                parent = parents[p]
                waited[p] = next_waited[parent]
                updates = always or waited[p] == 0
                for j in range(size):
                    z[j] = rng.standard_normal()
                for j in range(size):
                    value = mean[parent, j]
                    for k in range(size):
                        value += (
                            steps[0, j, k] * error[parent, k] + steps[1, j, k] * z[k]
                            if updates
                            else steps[2, j, k] * z[k]
                        )
                    valuation[p, j] = value
    return likelihood, frequency


def one_step_ahead(
    dynamics: Dynamics, choice: np.ndarray, particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's probability of its own choice, and of every outcome (obs, brand + 1). A choice of -1 is unknown.

    The first is smooth, so that its log is usable; the second counts how often the particles make each choice.
    """
    root, shared, rest, own = dynamics.factors()
    brands, covariance = np.arange(len(root)), root @ root.T
    orders = np.array([np.roll(brands, -chosen) for chosen in range(len(root) + 1)])
    roots = np.linalg.cholesky([covariance[np.ix_(order, order)] for order in orders])
    steps = np.array([shared @ np.linalg.inv(root), rest, own])
    arrays = Dynamics(*(np.array(array, order="C") for array in dynamics))._replace(
        always=bool(dynamics.always)
    )
    return _filter(arrays, np.array(choice), orders, roots, steps, particles, rng)
