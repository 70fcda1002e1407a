"""The Hamiltonian path of every model's own steps, for kernels and for Python alike."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from panelzoo.likelihoods.kernels.jit import kernel

# A scheme is a cycle of (kick, drift) pairs, in units of the step per gradient.
type Scheme = tuple[tuple[float, float], ...]
LEAPFROG: Scheme = ((1.0, 1.0),)
# Far smaller energy errors, which are what limits the step among thousands of variables.
_KICK = 3 * 0.38111989033452  # Blanes, Casas and Sanz-Serna (2014)
_DRIFT = _KICK / (2 * _KICK - 1)
THREE_STAGE: Scheme = ((3 - 2 * _KICK, _DRIFT), (_KICK, 3 - 2 * _DRIFT), (_KICK, _DRIFT))


class Path(NamedTuple):
    """Units that move side by side, each to be accepted on its own. Their coordinates have unit mass."""

    position: np.ndarray  # (coordinate, unit)
    force: np.ndarray
    logp: np.ndarray  # (unit)


@register_jitable
def new_path(size: int, units: int) -> Path:
    return Path(np.zeros((size, units)), np.zeros((size, units)), np.zeros(units))


@register_jitable
def random_length(span: float, step: float, most_leaps: int, rng: np.random.Generator) -> tuple[int, float]:
    """A number of leaps and their size. Occasional short steps get out of regions of high curvature."""
    leaps = math.ceil(min(span / step, most_leaps) * rng.uniform(0.5, 1.0))
    return leaps, step * (rng.uniform(0.6, 1.2) if rng.random() < 0.85 else rng.uniform(0.2, 0.6))


@kernel
def _leap(path: Path, momentum: np.ndarray, kick: float, drift: float, normal: int) -> None:
    position, force, momentum = path.position.ravel(), path.force.ravel(), momentum.ravel()
    cosine, sine = math.cos(drift), math.sin(drift)
    for n in range(normal):
        own = position[n]
        kicked = momentum[n] + kick * (force[n] + own)
        position[n], momentum[n] = cosine * own + sine * kicked, cosine * kicked - sine * own
    for n in range(np.uintp(normal), np.uintp(len(position))):
        momentum[n] += kick * force[n]
        position[n] += drift * momentum[n]


@kernel
def _add_energy(total: np.ndarray, sign: float, logp: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    for n in range(len(total)):
        total[n] -= sign * logp[n]
    for k in range(len(momentum)):
        for n in range(len(total)):
            total[n] += 0.5 * sign * momentum[k, n] ** 2
    return total


def integrator(
    density: Callable[[Any, Path], None], scheme: Scheme = LEAPFROG, normal: int = 0
) -> Callable[..., np.ndarray]:
    """For a `density(given, path)` that fills in the force and logp.

    The first `normal` coordinates are nearly standard normal, and that part of their motion is solved exactly.
    """

    def follow(given: Any, path: Path, leaps: int, step: float, rng: np.random.Generator) -> np.ndarray:
        """From a `path` that is filled in already. Returns the energy that each unit lost."""
        momentum = rng.standard_normal(path.position.shape)
        gain = _add_energy(np.zeros(len(path.logp)), 1.0, path.logp, momentum)
        for leap in range(leaps + -leaps % len(scheme)):
            kick, drift = scheme[leap % len(scheme)]
            _leap(path, momentum, step * kick * (1.0 if leap else 0.5), step * drift, np.intp(normal))
            density(given, path)
            if len(gain) == 1 and not abs(path.logp[0]) < math.inf:  # no leap brings it back
                break
        _leap(path, momentum, step * scheme[0][0] / 2, 0.0, np.intp(normal))
        return _add_energy(gain, -1.0, path.logp, momentum)

    return follow


def compiled(density: Any) -> Any:
    """The same for kernels. It is inlined, since each level of calls compiles all below it once more."""
    return numba.njit(inline="always")(integrator(density))
