"""Choice probabilities from utilities, for the distributions in `likelihoods.choice`."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from panelzoo.likelihoods.choice import Kernel
from panelzoo.likelihoods.kernels.probit_row import probit_shares

LINKS = {"probit": ndtr, "logit": expit}


class Utilities(NamedTuple):
    """A model has one state, or an unresponsive and a responsive one."""

    kernel: Kernel
    chances: np.ndarray  # (state, obs)
    values: np.ndarray  # (state, obs, brand)
    available: np.ndarray  # (obs, brand)

    def probabilities(self) -> np.ndarray:
        """(obs, brand). A probit's are good to 1e-4."""
        states = [_given_state(self.kernel, own, self.available) for own in self.values]
        return (states[0] if len(states) == 1 else (self.chances[:, None] * states).sum(axis=0)).T


def _given_state(kernel: Kernel, utility: np.ndarray, available: np.ndarray) -> np.ndarray:
    """(brand, obs), since NumPy is slow along a short last axis."""
    if kernel == "probit":
        return probit_shares(*(np.require(own, requirements=["C", "W"]) for own in (utility, available)))
    logs = np.ascontiguousarray(utility.T)
    logs = logs if available.all() else np.where(available.T, logs, -np.inf)
    with np.errstate(invalid="ignore"):
        weights = np.exp(logs - logs.max(axis=0))
    return weights / weights.sum(axis=0)
