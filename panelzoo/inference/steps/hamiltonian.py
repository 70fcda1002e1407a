"""Hamiltonian Monte Carlo of fixed length, for a density that other steps change between its turns."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.density import LogpAndGradient
from panelzoo.inference.moves import DIVERGENT
from panelzoo.inference.whitening import Whitening

_HESSIAN_POINTS = 6
_INNER_KICK = 0.38111989033452  # Blanes, Casas and Sanz-Serna (2014)


def leapfrog(gradients: int) -> list[tuple[float, float]]:
    """(kick, drift) pairs, in units of the step per gradient."""
    return [(0.5, 1.0), *[(1.0, 1.0)] * (gradients - 1), (0.5, 0.0)]


def three_stage(gradients: int) -> list[tuple[float, float]]:
    """The same with far smaller energy errors, which are what limits the step among thousands of variables."""
    kick, drift = 3 * _INNER_KICK, 3 * _INNER_KICK / (6 * _INNER_KICK - 1)
    inner, edge = [(kick, 3 - 2 * drift), (kick, drift)], 1.5 - kick
    return [(edge, drift), *inner, *[(2 * edge, drift), *inner] * ((gradients - 1) // 3), (edge, 0.0)]


@register_jitable
def random_path(span: float, step: float, most_leaps: int, rng: np.random.Generator) -> tuple[int, float]:
    """A number of leaps and their size. Occasional short steps get out of regions of high curvature."""
    leaps = math.ceil(min(span / step, most_leaps) * rng.uniform(0.5, 1.0))
    return leaps, step * (rng.uniform(0.6, 1.2) if rng.random() < 0.85 else rng.uniform(0.2, 0.6))


def leaps_for(leaps: int, aim: float, usual: float = TARGET_ACCEPTANCE) -> int:
    """So that a higher aim does not shorten the paths. Rejections grow with the square of the step."""
    return max(leaps, round(leaps * math.sqrt((1 - usual) / (1 - aim))))


class Companion:
    """Further variables that move along, with unit mass. The density reads them, and leaves their gradient here."""

    def start(self, rng: np.random.Generator) -> None:
        """Draw their momentum."""

    def leap(self, kick: float, drift: float) -> None:
        pass

    def kinetic_energy(self) -> float:
        return 0.0


class Hamiltonian:
    """`population` and `units` are positions as `Whitening` takes them. Any others do not move."""

    def __init__(
        self,
        size: int,
        population: np.ndarray,
        units: np.ndarray,
        span: float,
        most_leaps: int,
        integrator: Callable[[int], list[tuple[float, float]]] = leapfrog,
    ) -> None:
        self.integrator = integrator
        self.blocks, self.span, self.most_leaps = (population, units), span, most_leaps
        self.whitening, self.step_size, self.tuned = Whitening.identity(size), 0.01, 0
        self.target_acceptance = TARGET_ACCEPTANCE
        self.diverged = False  # whether the last proposal did
        self._moving = np.isin(np.arange(size), np.r_[population, units.ravel()])
        self._recent: deque[tuple[LogpAndGradient, np.ndarray]] = deque(maxlen=_HESSIAN_POINTS)
        self._next_whitening, self._since_whitening = 3, 0

    def propose(
        self,
        density: LogpAndGradient,
        position: np.ndarray,
        rng: np.random.Generator,
        companion: Companion | None = None,
    ) -> tuple[np.ndarray, float]:
        """A new position and its chance of acceptance. The density's last call is at that position."""
        span = min(self.span, 1 + self.tuned / 10) if self.tuned else self.span  # warm-up starts short
        leaps, step = random_path(span, self.step_size, self.most_leaps, rng)
        momentum, companion = self._moving * rng.standard_normal(len(position)), companion or Companion()
        companion.start(rng)
        logp, gradient = density(position)
        energy = momentum @ momentum / 2 + companion.kinetic_energy() - logp
        for kick, drift in (step * np.array(self.integrator(leaps))).tolist():
            if not (math.isfinite(logp) and abs(gradient).max() < 1e100):
                self.diverged = True
                return position, 0.0
            momentum += (kick * self._moving) * self.whitening.gradient(gradient)
            companion.leap(kick, drift)
            if drift:
                position = position + self.whitening.displacement(drift * momentum)
                logp, gradient = density(position)
        gain = float(energy + logp - momentum @ momentum / 2 - companion.kinetic_energy())
        self.diverged = not gain > -DIVERGENT
        return position, 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))

    def aim_at(self, acceptance: float, usual: float = TARGET_ACCEPTANCE) -> None:
        """Once, before warm-up. `most_leaps` was chosen for the `usual` aim."""
        self.target_acceptance, self.most_leaps = acceptance, leaps_for(self.most_leaps, acceptance, usual)

    def take_smaller_steps(self) -> None:
        """After warm-up, and along paths of the same length."""
        self.step_size /= 2
        self.most_leaps *= 2

    def directions(self) -> np.ndarray:
        """(position, position): how each momentum moves the position, for a kernel that makes the proposals."""
        return np.array([self.whitening.displacement(row) for row in np.diag(1.0 * self._moving)])

    def _whitening_at(self, states: list[tuple[LogpAndGradient, np.ndarray]]) -> Whitening:
        # The priors alone give a curvature of about one, whatever a few points suggest.
        return Whitening.averaged(states, *self.blocks, flattest=1.0)

    def tune(self, acceptance: float, state: Callable[[], tuple[LogpAndGradient, np.ndarray]]) -> None:
        """`state` gives the present position with its density, which later steps must leave alone."""
        self.tuned, self._since_whitening = self.tuned + 1, self._since_whitening + 1
        self.step_size *= math.exp(
            (acceptance - self.target_acceptance) * max(0.03, 0.7 / self._since_whitening**0.6)
        )
        if self.tuned % max(1, self._next_whitening // (2 * _HESSIAN_POINTS)) == 0:
            self._recent.append(state())
        if self.tuned == self._next_whitening:
            states = list(self._recent)[-max(1, self.tuned // 12) :]
            self.whitening = self._whitening_at(states)
            self.step_size = max(self.step_size, 0.05)
            self._next_whitening, self._since_whitening = 2 * self.tuned, 0
