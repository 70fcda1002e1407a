"""Draws from a one-sided truncated normal."""

import math

import numpy as np

from panelzoo.likelihoods.kernels.jit import routine


@routine
def excess_over(bound: float, rng: np.random.Generator) -> float:
    """x - bound for a standard normal x > bound; returned so, it keeps its precision however far out."""
    while bound < 0.25:
        excess = rng.standard_normal() - bound
        if excess > 0:
            return excess
    lead = 2 / (bound + math.hypot(bound, 2.0))  # of the best exponential proposal's rate (Robert, 1995)
    while True:
        excess = rng.standard_exponential() / (bound + lead)
        if not (excess - lead) ** 2 > 2 * rng.standard_exponential():  # so that NaN ends the loop too
            return excess
