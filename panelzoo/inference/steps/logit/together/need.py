"""Whether the move pays. A draw with it costs about five times as much as one without."""

import numpy as np

from panelzoo.inference.steps.logit.levels import Levels

_FEWEST_COEFFICIENTS = 6_000
# A member's trips also have to tell it from its household, so it takes more of them to pin its coefficients.
_MOST_TRIPS_PER_COEFFICIENT, _MOST_WITH_MEMBERS = 1.5, 4.0
_SLOW_AUTOCORRELATION = 0.75  # at lag one: seven draws for an effective one, where the move needs about two


def is_sparse(trips: int, levels: Levels) -> bool:
    """Whether it may. On a small panel, Python between its gradients would take most of the time."""
    of_households, of_members = (level.moving * len(level.owner) for level in levels)
    most_trips = _MOST_WITH_MEMBERS if of_members else _MOST_TRIPS_PER_COEFFICIENT
    return of_households + of_members >= max(_FEWEST_COEFFICIENTS, trips / most_trips)


def is_slow(history: list[np.ndarray]) -> bool:
    """Whether any parameter crawls in these successive draws."""
    jumps = (np.diff(history, axis=0) ** 2).mean(axis=0)
    return bool((jumps < 2 * (1 - _SLOW_AUTOCORRELATION) * np.var(history, axis=0)).any())
