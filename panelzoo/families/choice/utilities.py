"""Choice probabilities from utilities, for the distributions in `likelihoods.choice`."""

from concurrent.futures import Executor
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

    def swapping(self, other: "Utilities", count: int, weights: np.ndarray, pool: Executor) -> np.ndarray:
        """Shares (1 + count, brand): as they are, then with one of the first brands at a time at `other`'s values."""
        brands = np.arange(self.available.shape[1])

        def with_other(j: int) -> np.ndarray:
            values = np.where(brands == j, other.values, self.values)
            return weights @ self._replace(values=values).probabilities()

        if self.kernel == "probit":
            return np.array(list(pool.map(with_other, range(-1, count))))
        shares = np.zeros((len(brands), len(brands)))
        for chance, before, after in zip(self.chances, self.values, other.values, strict=True):
            usual = _given_state("logit", before, self.available)
            with np.errstate(invalid="ignore"):
                gain = np.where(usual > 0, usual * np.expm1(after - before).T, 0.0)
            # The logit's denominator grows by the changed brand's gain.
            scaled = weights * chance / (1 + gain)
            shares += scaled @ usual.T + np.diag((scaled * gain).sum(axis=1))
        return np.vstack([weights @ self.probabilities(), shares[:count]])


def _given_state(kernel: Kernel, utility: np.ndarray, available: np.ndarray) -> np.ndarray:
    """(brand, obs), since NumPy is slow along a short last axis."""
    if kernel == "probit":
        return probit_shares(*(np.require(own, requirements=["C", "W"]) for own in (utility, available)))
    logs = np.ascontiguousarray(utility.T)
    logs = logs if available.all() else np.where(available.T, logs, -np.inf)
    with np.errstate(invalid="ignore"):
        weights = np.exp(logs - logs.max(axis=0))
    return weights / weights.sum(axis=0)
