"""Hamiltonian paths that solve a standard normal exactly, so that only the rest of the density limits the step.

A *state* is one vector: the position, its gradient, the density by group, and whatever else is kept of an evaluation.
"""

import math
from typing import NamedTuple

import numpy as np

from panelzoo.inference.tape.native import Native, evaluate
from panelzoo.likelihoods.kernels.jit import borrowed, helper, is_finite, kernel


class System(NamedTuple):
    """The leading coordinates y are whitened: the `function` reads `centre + y @ strides`.

    Its second output is the gradient, which for the other coordinates leaves out the standard normal's.
    """

    function: Native
    centre: np.ndarray
    strides: np.ndarray
    group: np.ndarray  # of each coordinate: its household, or the last group for the population
    kept: np.ndarray  # (output, [start, end]): the parts of the function's memory that a state holds
    gradients: np.ndarray  # one number, which counts them


@helper
def _add_energies(
    system: System, state: np.ndarray, momentum: np.ndarray, sign: float, sums: np.ndarray
) -> None:
    size, whitened = len(momentum), len(system.centre)
    for i in range(size):
        own = state[i] if i >= whitened else 0.0
        sums[np.uintp(system.group[i])] += 0.5 * sign * (momentum[i] ** 2 + own**2)
    for k in range(len(sums)):
        sums[k] -= sign * state[2 * size + k]


@kernel
def follow(
    system: System, start: np.ndarray, momentum: np.ndarray, angles: np.ndarray, leaps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The end of a path, and the energy that each group has lost. The momentum is moved in place.

    Each coordinate turns by its group's angle per leap.
    """
    system, size, end, gains = borrowed(system), len(momentum), start.copy(), np.zeros(len(angles))
    function, centre, strides, whitened = system.function, system.centre, system.strides, len(system.centre)
    given, slope = function.memory[function.inputs[0, 0] :], function.memory[function.outputs[1, 0] :]
    turns, each = np.empty((3, len(angles))), np.empty((3, size))
    for k in range(len(angles)):
        turns[0, k], turns[1, k], turns[2, k] = angles[k] / 2, math.cos(angles[k]), math.sin(angles[k])
    for part in range(3):
        for i in range(size):
            each[part, i] = turns[part, np.uintp(system.group[i])]
    kick, cosine, sine, position, gradient = each[0], each[1], each[2], end[:size], end[size:]
    _add_energies(system, start, momentum, 1.0, gains)
    for _ in range(leaps):
        for i in range(size):
            pushed = momentum[i] + (kick[i] * gradient[i] if kick[i] > 0 else 0.0)
            momentum[i] = pushed * cosine[i] - position[i] * sine[i]
            position[i] = given[i] = position[i] * cosine[i] + pushed * sine[i]
        for i in range(whitened):
            given[i] = centre[i]
        for k in range(whitened):
            for i in range(whitened):
                given[i] += position[k] * strides[k, i]
        evaluate(function)
        system.gradients[0] += 1
        for i in range(size):
            gradient[i] = slope[i]
        for k in range(whitened):
            pulled = position[k]
            for i in range(whitened):
                pulled += strides[k, i] * slope[i]
            gradient[k] = pulled
        for i in range(size):
            momentum[i] += kick[i] * gradient[i] if kick[i] > 0 else 0.0
        if not is_finite(momentum[0]):  # the population has been thrown out, and no leap brings it back
            break
    rest = end[2 * size :]
    for k in range(len(system.kept)):
        output = function.memory[system.kept[k, 0] : system.kept[k, 1]]
        for i in range(len(output)):
            rest[i] = output[i]
        rest = rest[len(output) :]
    _add_energies(system, end, momentum, -1.0, gains)
    return end, gains
