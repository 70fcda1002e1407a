"""The move and its tuning.

Where units have few trips per coefficient, they pin the covariance far more tightly than the data do, whether their
values or their standardised deviations are held. Moves in turn then need r^2 sweeps to go r of their own steps, and
momentum needs only r.
"""

import math

import numpy as np

from panelzoo.inference.steps.hamiltonian import three_stage
from panelzoo.inference.steps.logit.interweaving import Block, Pair, drift, gather, scatter, with_prior
from panelzoo.inference.steps.logit.levels import SLANT, Levels, root_of
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.together.projection import Projection
from panelzoo.inference.steps.logit.together.units import Units
from panelzoo.inference.steps.logit.tuning import block_curvature, log_likelihood, unit_curvature
from panelzoo.likelihoods.kernels.jit import kernel

_TARGET_ACCEPTANCE = 0.75
_GRADIENTS, _WARM_UP_GRADIENTS = 200, 80
# The steepest place on a path limits the step, so the masses exceed the average curvature.
_POPULATION_MARGIN, _UNDECIDED_SHARE = 2.0, 0.1


def _unit_masses(trips: Trips, levels: Levels, index: int, root: np.ndarray) -> np.ndarray:
    """One number per unit, at least its steepest curvature. Matrices would cost more than they gain.

    A unit that is usually sure of its choice is on occasion as steep as one to whom all brands are alike.
    """
    first, second = (level._replace(values=np.zeros(level.values.shape)) for level in levels)
    undecided = unit_curvature(trips, (first, second), (first, second)[index])
    steep, root = levels[index].curvature + _UNDECIDED_SHARE * undecided, root[:, : levels[index].moving]
    return 1 + np.linalg.norm(root.T @ steep.T @ root, axis=(1, 2))


@kernel
def _parameters(block: Block, levels: Levels) -> np.ndarray:
    first, second = levels
    column = gather(block, (first.mean, first.sd, first.slants), (second.mean, second.sd, second.slants))
    return column.ravel()


@kernel
def _place(block: Block, parameters: np.ndarray, levels: Levels) -> Pair:
    """Returns each level's L."""
    scatter(block, parameters.reshape((len(parameters), 1)), levels)
    return root_of(levels[0]), root_of(levels[1])


@kernel
def _drift(block: Block, position: np.ndarray, momentum: np.ndarray, spread: np.ndarray, time: float) -> bool:
    return drift(block, position, momentum, spread, time)


@kernel
def _with_prior(
    block: Block, levels: Levels, root_slopes: Pair, mean_slopes: Pair
) -> tuple[float, np.ndarray]:
    return with_prior(block, levels, root_slopes, mean_slopes)


def position_of(entries: np.ndarray, levels: Levels) -> np.ndarray:
    """The population's parameters in the move's own coordinates."""
    return Projection(entries).from_slants(_parameters(_block_of(entries), levels))


def _block_of(entries: np.ndarray) -> Block:
    return Block(entries, np.zeros((len(entries),) * 2), np.zeros(len(entries)), 0, False)


class Together:
    """`entries` are those of a `Block`, without the effects of first purchases."""

    def __init__(self, entries: np.ndarray, trips: Trips, levels: Levels) -> None:
        self.block = _block_of(entries)
        self.projection, self.step, self.tuned = Projection(entries), 0.1, 0
        self.masses = [np.ones(len(level.owner)) for level in levels]
        self._learn(trips, levels, 1.0)

    def _learn(self, trips: Trips, levels: Levels, weight: float) -> None:
        """Move the masses towards the curvature here."""
        entries, parameters = self.block.entries, _parameters(self.block, levels)
        curvature = np.zeros(self.block.curvature.shape)
        for index, root in enumerate(_place(self.block, parameters, levels)):
            level, own = levels[index], np.flatnonzero(entries[:, 0] == index)
            if not len(own):
                continue
            likelihood, prior = block_curvature(level, entries[own])
            scale = np.where(entries[own, 1] == SLANT, level.sd[entries[own, 2]], 1.0)
            curvature[np.ix_(own, own)] = likelihood * np.outer(scale, scale) + np.diag(prior)
            self.masses[index] += weight * (_unit_masses(trips, levels, index, root) - self.masses[index])
        jacobian = self.projection.jacobian(self.projection.from_slants(parameters))
        self.block.curvature[:] += weight * (jacobian.T @ curvature @ jacobian - self.block.curvature)
        self._spread = np.linalg.inv(np.linalg.cholesky(_POPULATION_MARGIN * self.block.curvature)).T.copy()

    def density(
        self, trips: Trips, levels: Levels, units: list[Units], position: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Move the levels there. Returns the log density but for the units' prior, and its gradient."""
        if (parameters := self.projection.to_slants(position)) is None:
            return -math.inf, position
        for own, root in zip(units, _place(self.block, parameters, levels), strict=True):
            own.place(root)
        likelihood = log_likelihood(trips, levels).sum()
        prior, slope = _with_prior(
            self.block, levels, *zip(*map(Units.population_slopes, units), strict=True)
        )
        log_jacobian, gradient = self.projection.pull_back(position, slope[:, 0])
        return float(likelihood + prior + log_jacobian), gradient

    def start(self, levels: Levels, rng: np.random.Generator) -> tuple[list[Units], np.ndarray]:
        parameters = _parameters(self.block, levels)
        roots = _place(self.block, parameters, levels)
        units = [Units(*own, rng) for own in zip(levels, roots, self.masses, strict=True)]
        return units, self.projection.from_slants(parameters)

    def propose(self, trips: Trips, levels: Levels, gradients: int, rng: np.random.Generator) -> float:
        """Leaves the levels at the proposal, and returns the log of its odds."""
        units, start = self.start(levels, rng)
        position, momentum = start[:, None].copy(), rng.standard_normal((len(start), 1))
        logp, gradient = self.density(trips, levels, units, start)
        gain = (momentum**2).sum() / 2 + sum(map(Units.energy, units)) - logp
        path = np.array(three_stage(math.ceil(gradients * rng.uniform(0.6, 1.4))))
        for kick, time in (self.step * rng.uniform(0.7, 1.15) * path).tolist():
            momentum[:, 0] += kick * (gradient @ self._spread)
            for own in units:
                own.leap(kick, time)
            if time:
                free = _drift(self.block, position, momentum, self._spread, time)
                logp, gradient = self.density(trips, levels, units, position[:, 0])
                if not (free and math.isfinite(logp) and abs(gradient).max() < 1e100):
                    return -math.inf
        gain += logp - (momentum**2).sum() / 2 - sum(map(Units.energy, units))
        for own in units:
            own.draw_effects(rng)
        return float(gain) if math.isfinite(gain) else -math.inf

    def advance(self, trips: Trips, levels: Levels, rng: np.random.Generator, tune: bool) -> None:
        state = [array for own in levels for array in (own.mean, own.sd, own.slants, own.values)]
        saved = [array.copy() for array in state]
        with np.errstate(all="ignore"):
            gain = self.propose(trips, levels, _WARM_UP_GRADIENTS if tune else _GRADIENTS, rng)
        chance = math.exp(min(gain, 0.0))
        if rng.random() >= chance:
            for array, old in zip(state, saved, strict=True):
                array[:] = old
        if tune:
            self.tuned += 1
            self.step *= math.exp((chance - _TARGET_ACCEPTANCE) / self.tuned**0.5)
            if self.tuned % 4 == 0:
                self._learn(trips, levels, 8 / (self.tuned + 8))
