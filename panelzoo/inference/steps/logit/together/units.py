"""A level's units on a path: their standardised deviations and momenta."""

import numpy as np

from panelzoo.inference.steps.logit.levels import Level
from panelzoo.likelihoods.kernels.jit import kernel
from panelzoo.likelihoods.kernels.lanes import LANES, load, load_first, splat, store, store_first


@kernel
def _leap(
    gradient: np.ndarray,
    root: np.ndarray,
    effects: np.ndarray,
    features: np.ndarray,
    kick: float,
    drifts: np.ndarray,
    standard: np.ndarray,
    momentum: np.ndarray,
) -> None:
    (size, count), near = gradient.shape, np.empty((len(gradient) + len(features), LANES))
    for at in range(0, count, LANES):
        left = count - at
        for k in range(size):
            store(near, k * LANES, load_first(gradient, k * count + at, left))
        for f in range(len(features)):
            store(near, (size + f) * LANES, load_first(features, f * count + at, left))
        for k in range(len(momentum)):
            own, force, pull = load_first(standard, k * count + at, left), splat(0.0), splat(0.0)
            for i in range(k, size):
                force += root[i, k] * load(near, i * LANES)
            for f in range(len(features) if k < len(effects) else 0):
                pull += effects[k, f] * load(near, (size + f) * LANES)
            pushed = load_first(momentum, k * count + at, left) + kick * (force + pull - own)
            store_first(momentum, k * count + at, left, pushed)
            store_first(standard, k * count + at, left, own + load_first(drifts, at, left) * pushed)


class Units:
    """The deviations include the effects of first purchases, which are integrated out until `draw_effects`."""

    def __init__(self, level: Level, root: np.ndarray, mass: np.ndarray, rng: np.random.Generator) -> None:
        self.level, self._root, self._inverse_mass = level, root, 1 / mass
        features, traits = level.traits[level.plain :], level.traits[: level.plain]
        self._whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(features)) + features @ features.T))
        self._features = self._whiten @ features
        level.mean[:, level.plain :] = 0.0
        self._factors = np.vstack([np.linalg.inv(root) @ (level.values - level.mean @ level.traits), traits])
        self._standard = self._factors[: len(root)]
        self._momentum = rng.standard_normal((level.moving, len(mass))) * np.sqrt(mass)

    def _effects(self) -> np.ndarray:
        return self._standard[: self.level.built_in] @ self._features.T

    def place(self, root: np.ndarray) -> None:
        """Set the level's values from its mean and this L."""
        level, self._root = self.level, root
        np.matmul(np.hstack([root, level.mean[:, : level.plain]]), self._factors, out=level.values)

    def population_slopes(self) -> list[np.ndarray]:
        """Of the log likelihood, in L and in the mean."""
        return [own.copy() for own in np.hsplit(self.level.gradient @ self._factors.T, [len(self._root)])]

    def leap(self, kick: float, drift: float) -> None:
        forces = self.level.gradient, self._root, self._effects(), self._features
        _leap(*forces, kick, drift * self._inverse_mass, self._standard, self._momentum)

    def energy(self) -> float:
        squares = (self._standard[: self.level.moving] ** 2).sum() - (self._effects() ** 2).sum()
        return float((self._momentum**2).sum(axis=0) @ self._inverse_mass + squares) / 2

    def draw_effects(self, rng: np.random.Generator) -> None:
        effects, level = self._effects(), self.level
        effects = (effects + rng.standard_normal(effects.shape)) @ self._whiten
        level.mean[:, level.plain :] = self._root[:, : level.built_in] @ effects
