"""Hamiltonian Monte Carlo of fixed length, for a density that other steps change between its turns."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.density import LogpAndGradient
from panelzoo.inference.moves import DIVERGENT, chance_of, log_step_change
from panelzoo.inference.steps.integrator import LEAPFROG, Path, integrator, new_path, random_length
from panelzoo.inference.whitening import Whitening

_HESSIAN_POINTS = 6


def remembering(density: LogpAndGradient) -> LogpAndGradient:
    """A move starts at the very array on which the last one ended, if that was accepted."""
    last: list[Any] = [None, None]

    def remembered(position: np.ndarray) -> tuple[float, np.ndarray]:
        if position is not last[0]:
            last[:] = position, density(position)
        return last[1]

    return remembered


class Hamiltonian:
    """`population` and `units` are positions as `Whitening` takes them. Any others do not move."""

    scheme = LEAPFROG
    flattest = 1.0  # the priors alone give about this curvature, whatever a few points suggest

    def __init__(
        self, size: int, population: np.ndarray, units: np.ndarray, span: float, most_leaps: int
    ) -> None:
        self.blocks, self.span, self.most_leaps = (population, units), span, most_leaps
        self.whitening, self.step_size, self.tuned = Whitening.identity(size), 0.01, 0
        self.target_acceptance = TARGET_ACCEPTANCE
        self.diverged = False  # whether the last proposal did
        self._moving = np.isin(np.arange(size), np.r_[population, units.ravel()])
        self._recent: deque[tuple[LogpAndGradient, np.ndarray]] = deque(maxlen=_HESSIAN_POINTS)
        self._next_whitening, self._since_whitening = 3, 0

    @np.errstate(all="ignore")
    def propose(
        self, density: LogpAndGradient, start: np.ndarray, rng: np.random.Generator, path: Path | None = None
    ) -> tuple[np.ndarray, float]:
        """A new position and its chance of acceptance. The density's last call is at that position.

        A `path` leads with further, nearly standard normal variables. The density reads them, and fills in their force.
        """
        span = min(self.span, 1 + self.tuned / 10) if self.tuned else self.span  # warm-up starts short
        path, position = path or new_path(len(start), 1), start
        whitened, force = path.position[-len(start) :, 0], path.force[-len(start) :, 0]

        def fill(has_moved: bool, path: Path) -> None:
            nonlocal position
            position = start + self.whitening.displacement(self._moving * whitened) if has_moved else start
            logp, gradient = density(position)
            path.logp[0] = logp if logp < math.inf and abs(gradient).max() < 1e100 else math.nan
            force[:] = self._moving * self.whitening.gradient(gradient)

        fill(False, path)
        follow = integrator(fill, self.scheme, len(path.position) - len(start))
        (gain,) = follow(True, path, *random_length(span, self.step_size, self.most_leaps, rng), rng)
        self.diverged = not gain > -DIVERGENT
        return position, float(chance_of(gain))

    def aim_at(self, acceptance: float, usual: float = TARGET_ACCEPTANCE) -> None:
        """Once, before warm-up. `most_leaps` was chosen for the `usual` aim."""
        # Rejections grow with the square of the step, and a higher aim must not shorten the paths.
        self.most_leaps = round(self.most_leaps * math.sqrt(max(1.0, (1 - usual) / (1 - acceptance))))
        self.target_acceptance = acceptance

    def take_smaller_steps(self) -> None:
        """After warm-up, and along paths of the same length."""
        self.step_size /= 2
        self.most_leaps *= 2

    def directions(self) -> np.ndarray:
        """(position, position): how each momentum moves the position, for a kernel that makes the proposals."""
        return np.array([self.whitening.displacement(row) for row in np.diag(1.0 * self._moving)])

    def _whitening_at(self, states: list[tuple[LogpAndGradient, np.ndarray]]) -> Whitening:
        return Whitening.averaged(states, *self.blocks, flattest=self.flattest)

    def tune(self, acceptance: float, state: Callable[[], tuple[LogpAndGradient, np.ndarray]]) -> None:
        """`state` gives the present position with its density, which later steps must leave alone."""
        self.tuned, self._since_whitening = self.tuned + 1, self._since_whitening + 1
        self.step_size *= math.exp(log_step_change(acceptance, self.target_acceptance, self._since_whitening))
        if self.tuned % max(1, self._next_whitening // (2 * _HESSIAN_POINTS)) == 0:
            self._recent.append(state())
        if self.tuned == self._next_whitening:
            states = list(self._recent)[-max(1, self.tuned // 12) :]
            self.whitening = self._whitening_at(states)
            self.step_size = max(self.step_size, 0.05)
            self._next_whitening, self._since_whitening = 2 * self.tuned, 0
