"""Starting points for a posterior with modes that a sampler would not leave."""

from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
from scipy.optimize import minimize

from panelzoo.inference.density import LogpAndGradient

_ITERATIONS_PER_START = 50
_SCATTER = 0.15


def on_the_other_side(offset: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The last chain's offset from the centre, negated wherever all chains would start on one side.

    Where a parameter has a mode on either side, four chains would otherwise agree on the wrong one in one fit of 16.
    """
    if not others:
        return offset
    return np.where((np.sign(others) == np.sign(offset)).all(axis=0), -offset, offset)


class ModeSearch:
    """For a mixture. Each chain searches on its own, so chains that agree have found the same mode independently.

    `effort` is the number of warm-up iterations, and buys more and longer climbs.
    """

    def __init__(self, density: LogpAndGradient, centre: np.ndarray, effort: int) -> None:
        self.density, self.effort, self._abandoned = density, effort, False
        # Segments that start alike stay alike, so this is the fit without segments.
        self.pooled = self._climb(centre, effort // 5)[1]

    def _climb(self, start: np.ndarray, iterations: int) -> tuple[float, np.ndarray]:
        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            if self._abandoned:
                raise CancelledError
            logp, gradient = self.density(position)
            usable = np.isfinite(logp) and np.isfinite(gradient).all()
            return (-logp, -gradient) if usable else (1e30, np.zeros(len(position)))

        options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-8}
        result = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return float(result.fun), result.x

    def _best(self, rng: np.random.Generator) -> np.ndarray:
        starts = rng.normal(
            self.pooled, _SCATTER, (max(1, self.effort // _ITERATIONS_PER_START), len(self.pooled))
        )
        return min(
            (self._climb(start, min(self.effort // 2, 300)) for start in starts), key=lambda end: end[0]
        )[1]

    def starts(self, rngs: list[np.random.Generator], threads: int) -> np.ndarray:
        """(chain, position). An interrupt does not wait for the climbs to end."""
        with ThreadPoolExecutor(threads) as pool:
            try:
                return np.array(list(pool.map(self._best, rngs)))
            finally:
                self._abandoned = True
