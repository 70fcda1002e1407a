"""One sweep of the hierarchical logits, and its tuning."""

import numpy as np
import pymc as pm

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.logit.graph import LogitGraph
from panelzoo.inference.steps.logit.interweaving import MEAN, SD, SLANT, Block, interweave
from panelzoo.inference.steps.logit.levels import Level, Levels, population_prior, refresh
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.population import draw_covariance, draw_mean
from panelzoo.inference.steps.logit.starts import attach, detach, draw_feature_mean, effect_prior
from panelzoo.inference.steps.logit.units import move_units, share_with_members
from panelzoo.likelihoods.kernels.jit import kernel

SWEEPS = 10  # per draw: one sweep costs less than recording a draw, and moves far less than a draw should
_STARTS_EVERY = 2  # sweeps
_DIFFERENCE = 1e-4


@kernel
def _sweeps(
    count: int,
    trips: Trips,
    levels: Levels,
    blocks: tuple[Block, Block, Block],
    steps: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the summed chances of acceptance of each household and of each block."""
    logp = refresh(trips, levels)
    unit_accepted, block_accepted = np.zeros(len(logp)), np.zeros(3)
    for sweep in range(count):
        move_units(trips, levels, logp, steps[0], unit_accepted, rng)
        share_with_members(levels, rng)
        for level in levels:
            draw_mean(level, rng)
            draw_covariance(level, rng)
        effects = detach(levels[0]), detach(levels[1])
        for b in range(3):
            every = _STARTS_EVERY if blocks[b].of_starts else 1
            if blocks[b].of_starts:
                attach(levels[0], effects[0])
                attach(levels[1], effects[1])
            if len(blocks[b].entries) and sweep % every == 0:
                block_accepted[b] += every * interweave(trips, levels, blocks[b], logp, steps[1][b], rng)
    return unit_accepted, block_accepted


@kernel
def _log_density(trips: Trips, levels: Levels) -> tuple[np.ndarray, float]:
    """The log likelihood by household and the population's log prior. Also refreshes the gradients."""
    prior = 0.0
    for level in levels:
        prior += population_prior(level, np.zeros(level.slants.shape))[0]
        prior += effect_prior(level, np.zeros(level.mean.shape))
    return refresh(trips, levels), prior


def _blocks(levels: Levels) -> tuple[Block, Block, Block]:
    """Means and standard deviations, correlations, and last the effects of first purchases."""
    scales: list[tuple[int, ...]] = []
    slants: list[tuple[int, ...]] = []
    starts: list[tuple[int, ...]] = []
    for index, level in enumerate(levels):
        scales += [(index, MEAN, k, w) for k, w in np.argwhere(np.isfinite(level.mean_precision))]
        scales += [(index, SD, k, 0) for k in range(len(level.sd))]
        slants += [(index, SLANT, k, j) for k in range(level.joint) for j in range(k)]
        starts += [(index, MEAN, k, w) for k, w in np.ndindex(level.mean.shape) if w >= level.plain]

    def block(entries: list[tuple[int, ...]], leaps: int = 2, of_starts: bool = False) -> Block:
        size = len(entries)
        table = np.array(entries, dtype=np.int64).reshape(-1, 4)
        return Block(table, np.zeros((size, size)), np.zeros(size), leaps, of_starts)

    # A member's few trips say little about its spread, which then needs longer moves than a household's.
    leaps = 5 if len(levels[1].owner) else 2
    return block(scales, leaps), block(slants), block(starts, of_starts=True)


def _block_curvature(level: Level, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton curvature of the likelihood in one level's entries, and roughly that of the prior."""
    unscaled = level.slants + np.eye(len(level.sd))
    length = np.linalg.norm(unscaled, axis=1)
    scaled = (level.values - level.mean[:, : level.plain] @ level.traits[: level.plain]) / level.sd[:, None]
    standard = np.linalg.solve(unscaled / length[:, None], scaled)
    moves, prior = np.empty((len(entries), len(level.owner))), np.empty(len(entries))
    for p, (_, kind, k, j) in enumerate(entries):  # how row k of the values follows each entry
        if kind == MEAN:
            moves[p], prior[p] = level.traits[j], level.mean_precision[k, j] if j < level.plain else 0.0
        elif kind == SD:
            moves[p] = scaled[k]
            prior[p] = 2 / (level.sd_scale[k] ** 2 + level.sd[k] ** 2)
            prior[p] = 3 * level.wishart_scale * (length[k] / level.sd[k] ** 2) ** 2 or prior[p]
        else:
            moves[p] = (standard[j] - scaled[k] * level.slants[k, j] / length[k]) / length[k]
            prior[p] = level.wishart_dof or (level.joint + 2 * level.lkj_shape - 1) / length[k] ** 2
    rows, curvature = entries[:, 2], np.empty((len(entries), len(entries)))
    for k in np.unique(rows):
        curvature[rows == k] = moves[rows == k] @ (level.curvature[k, rows] * moves).T
    return curvature, prior


class LogitChain:
    def __init__(self, graph: LogitGraph) -> None:
        self.graph, self.levels = graph, graph.new_levels()
        self.steps = np.full(len(self.levels[0].owner), 0.5), np.full(3, 0.3)
        self.blocks, self.tuned = _blocks(self.levels), 0

    def set_point(self, point: Point) -> None:
        self.graph.read(point, self.levels)

    def point(self) -> Point:
        return self.graph.write(self.levels)

    def _learn_curvature(self, weight: float) -> None:
        """Move the mass matrices towards the curvature here. All units are differenced at once."""
        for index, level in enumerate(self.levels):
            if not len(level.owner):
                continue
            _log_density(self.graph.trips, self.levels)
            gradient, hessian = level.gradient.copy(), np.empty_like(level.curvature)
            for k, row in enumerate(level.values.copy()):
                level.values[k] += _DIFFERENCE
                _log_density(self.graph.trips, self.levels)
                hessian[k], level.values[k] = (gradient - level.gradient) / _DIFFERENCE, row
            # The ridge covers the error of the differences, which could make a flat direction negative.
            ridge = 10 * _DIFFERENCE * np.abs(hessian).max(axis=(0, 1)) * np.eye(len(hessian))[:, :, None]
            level.curvature[:] += weight * ((hessian + hessian.swapaxes(0, 1)) / 2 + ridge - level.curvature)
            for block in self.blocks:
                own = np.flatnonzero(block.entries[:, 0] == index)
                curvature, prior = _block_curvature(level, block.entries[own])
                block.curvature[np.ix_(own, own)] += weight * (curvature - block.curvature[np.ix_(own, own)])
                block.prior_curvature[own] += weight * (prior - block.prior_curvature[own])

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        if self.tuned == 0 or (tune and (self.tuned < 30 or self.tuned % 4 == 0)):
            self._learn_curvature(min(1.0, (2 if self.tuned < 30 else 8) / (self.tuned + 1)))
        accepted = _sweeps(SWEEPS, self.graph.trips, self.levels, self.blocks, self.steps, rng)
        if (error := self.graph.feature_error) is not None:
            draw_feature_mean(self.levels[0], error, rng)
        if tune or self.tuned == 0:
            self.tuned += 1
            for step, chances, target in zip(self.steps, accepted, (0.82, 0.75), strict=True):
                step[:] = np.minimum(step * np.exp(2 * (chances / SWEEPS - target) / self.tuned**0.6), 0.9)


class LogitTarget:
    def __init__(self, model: pm.Model) -> None:
        self.graph = LogitGraph(model)

    def log_density(self, point: Point) -> float:
        levels = self.graph.new_levels()
        self.graph.read(point, levels)
        likelihood, prior = _log_density(self.graph.trips, levels)
        return float(likelihood.sum() + prior + self.graph.standardised_density(point, levels))

    def new_chain(self) -> LogitChain:
        return LogitChain(self.graph)
