"""Hamiltonian paths that solve a standard normal exactly, so that only the rest of the density limits the step."""

import math

import numpy as np

from panelzoo.inference.tape.native import Native, evaluate
from panelzoo.likelihoods.kernels.jit import borrowed, is_finite, kernel


@kernel
def follow(
    function: Native,
    centre: np.ndarray,
    strides: np.ndarray,
    angles: np.ndarray,
    group: np.ndarray,
    leaps: int,
    position: np.ndarray,
    momentum: np.ndarray,
    gradient: np.ndarray,
) -> int:
    """Moves the last three in place, each coordinate by its `group`'s angle per leap. Returns the leaps taken.

    The leading coordinates y are whitened: the `function` reads `centre + y @ strides`. Its second output is the
    gradient, which for the other coordinates leaves out the standard normal's.
    """
    function, size, whitened = borrowed(function), len(position), len(centre)
    given, slope = function.memory[function.inputs[0, 0] :], function.memory[function.outputs[1, 0] :]
    turns, each = np.empty((3, len(angles))), np.empty((3, size))
    for k in range(len(angles)):
        turns[0, k], turns[1, k], turns[2, k] = angles[k] / 2, math.cos(angles[k]), math.sin(angles[k])
    for part in range(3):
        for i in range(size):
            each[part, i] = turns[part, np.uintp(group[i])]
    kick, cosine, sine = each[0], each[1], each[2]
    for leap in range(leaps):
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
            return leap + 1
    return leaps
