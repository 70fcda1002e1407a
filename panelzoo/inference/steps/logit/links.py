"""From the latent coefficients, which are normal, to those of the utility: as `blocks.tastes` has it."""

import math

import numpy as np

from panelzoo.inference.steps.logit.likelihood import Trips, logit_likelihood
from panelzoo.likelihoods.kernels.jit import routine


@routine
def linked_likelihood(trips: Trips, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `logit_likelihood`, with the gradient in the latent coefficients."""
    signs, money, (terms, shoppers) = trips.signs, trips.money, latent.shape
    if not len(signs):
        return logit_likelihood(trips, latent)
    own = latent.copy()
    for k in range(terms):
        for n in range(shoppers if signs[k] else 0):
            own[k, n] = signs[k] * math.exp(min(latent[k, n], trips.largest[k]))
    for k in range(terms):
        for n in range(shoppers if 0 <= money != k else 0):
            own[k, n] *= -own[money, n]
    logp, slope = logit_likelihood(trips, own)
    through_scale = np.zeros(shoppers)
    for k in range(terms):
        for n in range(shoppers):
            in_logs = slope[k, n] * own[k, n]
            through_scale[n] += in_logs
            if signs[k]:
                slope[k, n] = in_logs * (latent[k, n] < trips.largest[k])
            elif money >= 0:
                slope[k, n] *= -own[money, n]
    for n in range(shoppers if money >= 0 else 0):
        slope[money, n] = through_scale[n] * (latent[money, n] < trips.largest[money])
    return logp, slope
