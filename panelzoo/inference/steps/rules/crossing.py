"""A move between modes in which the context's effects on the choice of rule have opposite signs.

Where the two references are alike, the rules can nearly trade places. Between those modes the effects are zero, which
can be too improbable for a chain to pass. So the effects are dragged to their negatives while everything else keeps
up, and the whole trip is accepted by the work that it took (Nilmeier, Crooks, Minh and Chodera, 2011).
"""

import math

import numpy as np

from panelzoo.inference.steps.rules.sweeps import DEVIATIONS, Graph, Moves, conditional, hold, sweeps

_SWEEPS_PER_STAGE = 2
_FIRST_TRIAL, _TRIAL_EVERY, _EVERY = 100, 10, 4  # iterations
# In posterior sds from zero. A chain crosses by itself from nearer, and no affordable trip succeeds from further.
_NEAREST, _FURTHEST = 2.5, 8.0
_SWEEPS_PER_SQUARED_SD = 22
_WORST_GAIN = -10.0


def cross(
    graph: Graph,
    moves: Moves,
    effects: np.ndarray,
    length: int,
    position: np.ndarray,
    raw: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A proposal with position[effects] negated in about `length` sweeps, and the log of its odds."""
    directions = moves.directions.copy()
    directions[:, :, effects] = 0.0
    # The odds are those against the same trip run backwards, which must therefore be possible.
    moves, start, gain = moves._replace(directions=directions, reversible=True), position[effects], 0.0
    position = position.copy()
    for stage, share in enumerate(np.linspace(1, -1, 2 + length // _SWEEPS_PER_STAGE)[1:]):
        if stage:
            position, raw, *_ = sweeps(_SWEEPS_PER_STAGE, graph, moves, position, raw, rng)
        held = hold(graph, DEVIATIONS, position, raw)
        gain -= conditional(graph, held, position)[0]
        position[effects] = share * start
        gain += conditional(graph, held, position)[0]
        if not math.isfinite(gain):
            return position, raw, -math.inf
    return position, raw, gain


class Crossing:
    """Warm-up tries the trip, and gives it up for good once it sees that it would seldom be accepted."""

    def __init__(self, effects: np.ndarray) -> None:
        self.effects, self.length, self.iteration = effects, 0, 0
        self._sizes, self._gains = list[np.ndarray](), list[float]()

    def _plan(self) -> int:
        sizes = np.array(self._sizes[_FIRST_TRIAL // 3 :])
        distance = (sizes.mean(axis=0) / (sizes.std(axis=0) + 1e-300)).max(initial=0.0)
        return int(_SWEEPS_PER_SQUARED_SD * distance**2) if _NEAREST < distance < _FURTHEST else 0

    def advance(
        self,
        graph: Graph,
        moves: Moves,
        position: np.ndarray,
        raw: np.ndarray,
        rng: np.random.Generator,
        tune: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        self.iteration += 1
        if tune and len(self._sizes) < _FIRST_TRIAL:
            self._sizes.append(abs(position[self.effects]))
            self.length = self._plan() if len(self._sizes) == _FIRST_TRIAL else 0
        if not self.length or self.iteration % (_TRIAL_EVERY if tune else _EVERY):
            return position, raw
        *proposal, gain = cross(graph, moves, self.effects, self.length, position, raw, rng)
        if tune:
            self._gains.append(gain)
            if np.mean(self._gains) < _WORST_GAIN * (1 + len(self._gains) ** -0.5):  # allowing for chance
                self.length = 0
        return (proposal[0], proposal[1]) if gain > -rng.standard_exponential() else (position, raw)
