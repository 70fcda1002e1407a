"""One sweep of the hierarchical logits, and its tuning."""

import numpy as np
import pymc as pm

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.graphs import Point, parameters_of
from panelzoo.inference.steps.added_terms import AddedTerms, owners_along
from panelzoo.inference.steps.guard import GraphMismatch
from panelzoo.inference.steps.hamiltonian import leaps_for
from panelzoo.inference.steps.logit.graph import MEANS, NO_PRIOR, LogitGraph
from panelzoo.inference.steps.logit.interweaving import Block, interweave
from panelzoo.inference.steps.logit.levels import MEAN, SD, SLANT, Level, Levels, population_prior, refresh
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.mixture.chain import MixtureChain
from panelzoo.inference.steps.logit.offsets import Offsets
from panelzoo.inference.steps.logit.population import draw_covariance, draw_mean
from panelzoo.inference.steps.logit.priors import EditedPriors, prior_correction
from panelzoo.inference.steps.logit.starts import attach, detach, draw_feature_mean, effect_prior
from panelzoo.inference.steps.logit.together import Together, is_slow, is_sparse, position_of
from panelzoo.inference.steps.logit.tuning import block_curvature, tune_steps, unit_curvature
from panelzoo.inference.steps.logit.units import move_units, share_with_members
from panelzoo.inference.steps.small_matrices import assign
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.jit import borrowed, kernel, routine

SWEEPS = 10  # per draw: one sweep costs less than recording a draw, and moves far less than a draw should
_STARTS_EVERY = 2  # sweeps
_MANY_TRIPS, _MANY_PER_UNIT = 200_000, 10
_WATCHED_FROM, _TOGETHER_FROM, _FEWEST_TUNED = 30, 130, 20  # iterations of warm-up
_SWEEPS_BESIDE = 4  # per draw with the long move


def sweeps_per_draw(trips: int, units: int) -> int:
    """On a large panel of long histories, the first round of draws would otherwise go far beyond convergence."""
    return _STARTS_EVERY if trips >= max(_MANY_TRIPS, _MANY_PER_UNIT * units) else SWEEPS


@routine
def _draw_population(level: Level, levels: Levels, rng: np.random.Generator) -> None:
    """Both draws are reversible under the level's own priors, so under the graph's they serve as proposals."""
    edited = len(level.graph_prior.entries) > 0
    before, mean, sd, slants = (
        prior_correction(levels),
        level.mean.copy(),
        level.sd.copy(),
        level.slants.copy(),
    )
    draw_mean(level, rng)
    if edited and not prior_correction(levels) - before > -rng.standard_exponential():
        assign(level.mean, mean)
    before = prior_correction(levels)
    draw_covariance(level, rng)
    if edited and not prior_correction(levels) - before > -rng.standard_exponential():
        assign(level.slants, slants)
        for k in range(len(sd)):
            level.sd[k] = sd[k]


@kernel
def _sweeps(
    count: int,
    trips: Trips,
    levels: Levels,
    blocks: tuple[Block, Block, Block],
    steps: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns the summed chances of acceptance of each household and of each block, and the first's divergences."""
    trips, levels, blocks = borrowed((trips, levels, blocks))
    logp = refresh(trips, levels)
    unit_accepted, block_accepted, diverged = np.zeros(len(logp)), np.zeros(3), 0
    for sweep in range(count):
        move_units(trips, levels, logp, steps[0], unit_accepted, rng)
        share_with_members(levels, rng)
        for level in levels:
            _draw_population(level, levels, rng)
        effects = detach(levels[0]), detach(levels[1])
        for b in range(3):
            every = _STARTS_EVERY if blocks[b].of_starts else 1
            if blocks[b].of_starts:
                attach(levels[0], effects[0])
                attach(levels[1], effects[1])
            if len(blocks[b].entries) and sweep % every == 0:
                chance, lost = interweave(trips, levels, blocks[b], logp, steps[1][b], rng)
                block_accepted[b] += every * chance
                diverged += b == 0 and lost
    return unit_accepted, block_accepted, diverged


@kernel
def _log_density(trips: Trips, levels: Levels) -> tuple[np.ndarray, float]:
    """The log likelihood by household and the population's log prior. Also refreshes the gradients."""
    prior = prior_correction(levels)
    for level in levels:
        prior += population_prior(level, np.zeros(level.slants.shape))[0]
        prior += effect_prior(level, np.zeros(level.mean.shape))
    return refresh(trips, levels), prior


def _blocks(levels: Levels, has_exponentials: bool, aim: float) -> tuple[Block, Block, Block]:
    """Means and standard deviations, correlations, and last the effects of first purchases."""
    scales: list[tuple[int, ...]] = []
    slants: list[tuple[int, ...]] = []
    starts: list[tuple[int, ...]] = []
    for index, level in enumerate(levels):
        scales += [(index, MEAN, k, w) for k, w in np.argwhere(np.isfinite(level.mean_precision))]
        scales += [(index, SD, k, 0) for k in range(level.moving)]
        slants += [(index, SLANT, k, j) for k in range(level.joint) for j in range(k)]
        starts += [
            (index, MEAN, k, w)
            for k, w in np.ndindex(level.mean.shape)
            if w >= level.plain and k < level.built_in
        ]

    def block(entries: list[tuple[int, ...]], leaps: int = 2, of_starts: bool = False) -> Block:
        size = len(entries)
        table = np.array(entries, dtype=np.int64).reshape(-1, 4)
        return Block(table, np.zeros((size, size)), np.zeros(size), leaps_for(leaps, aim), of_starts)

    # A member's few trips say little about its spread, which then needs longer moves than a household's.
    # So does the spread of a log-normal coefficient, which bends around its mean.
    leaps = 5 if len(levels[1].owner) or has_exponentials else 2
    return block(scales, leaps), block(slants), block(starts, of_starts=True)


class LogitChain:
    def __init__(
        self,
        graph: LogitGraph,
        added: AddedTerms | None = None,
        priors: EditedPriors | None = None,
        acceptance: float = TARGET_ACCEPTANCE,
    ) -> None:
        self.acceptance = acceptance
        self.graph, self.priors, self.offsets = graph, priors, Offsets(graph, added)
        self.trips, self.levels = (
            self.offsets.trips,
            graph.new_levels(priors.new_state() if priors else NO_PRIOR),
        )
        self.steps = np.full(len(self.levels[0].owner), 0.5), np.full(3, 0.3)
        self.blocks, self.tuned = _blocks(self.levels, bool(self.trips.signs.any()), acceptance), 0
        self.together: Together | None = None
        self._history: list[np.ndarray] = []
        self.diverged_share = 0.0  # of the last draw's moves of the means and spreads

    @property
    def counts_divergences(self) -> bool:
        """Under separate priors without a spike, a path that diverges has only overshot towards zero."""
        return bool(self.priors and self.priors.tie_parameters)

    def take_smaller_steps(self) -> None:
        if self.counts_divergences:
            scales, slants, starts = self.blocks
            self.steps[1][0] /= 2
            self.blocks = scales._replace(leaps=2 * scales.leaps), slants, starts

    @property
    def sweeps(self) -> int:
        units = sum(len(level.owner) for level in self.levels)
        return _SWEEPS_BESIDE if self.together else sweeps_per_draw(len(self.graph.choice), units)

    def set_point(self, point: Point) -> None:
        self._constant = 0.0  # the part of the log density that no sweep changes
        if self.priors:
            point, self._constant = self.priors.as_built_in(point, self.levels[0].graph_prior)
        self._constant += self.offsets.move_to(point)
        self.graph.read(point, self.levels)
        self._read = point

    def point(self) -> Point:
        point = self.graph.write(self.levels)
        return self.priors.as_in_graph(point, self.levels[0].graph_prior) if self.priors else point

    def log_density(self, point: Point) -> float:
        self.set_point(point)
        likelihood, prior = _log_density(self.trips, self.levels)
        standardised = self.graph.standardised_density(self._read, self.levels)
        return float(likelihood.sum() + prior + standardised + self._constant)

    def _learn_curvature(self, weight: float) -> None:
        """Move the mass matrices towards the curvature here. All units are differenced at once."""
        edited = {}
        if self.priors:
            edited = dict(
                zip(map(tuple, self.priors.entries), self.priors.follow(self.levels, weight), strict=True)
            )
        for index, level in enumerate(self.levels):
            if not len(level.owner):
                continue
            level.curvature[:] += weight * (unit_curvature(self.trips, self.levels, level) - level.curvature)
            for block in self.blocks:
                own = np.flatnonzero(block.entries[:, 0] == index)
                curvature, prior = block_curvature(level, block.entries[own])
                prior = np.maximum(prior, [edited.get(tuple(entry), 0.0) for entry in block.entries[own]])
                block.curvature[np.ix_(own, own)] += weight * (curvature - block.curvature[np.ix_(own, own)])
                block.prior_curvature[own] += weight * (prior - block.prior_curvature[own])

    def _draw_feature_mean(self, error: np.ndarray, rng: np.random.Generator) -> None:
        level = self.levels[0]
        if not self.priors:
            draw_feature_mean(level, error, rng)
            return
        state = level.feature_mean, level.mean, level.traits
        before, saved = prior_correction(self.levels), [array.copy() for array in state]
        draw_feature_mean(level, error, rng)
        if not prior_correction(self.levels) - before > -rng.standard_exponential():
            for array, old in zip(state, saved, strict=True):
                array[:] = old

    def _consider_long_move(self) -> None:
        entries = np.vstack([block.entries for block in self.blocks if not block.of_starts])
        self._history.append(position_of(entries, self.levels))
        if self.tuned == _TOGETHER_FROM and is_slow(self._history):
            self.together = Together(entries, self.trips, self.levels)

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        if not tune and self.together and self.together.tuned < _FEWEST_TUNED:
            self.together = None
        if self.tuned == 0 or (tune and (self.tuned < 30 or self.tuned % 4 == 0)):
            self._learn_curvature(min(1.0, (2 if self.tuned < 30 else 8) / (self.tuned + 1)))
        *accepted, diverged = _sweeps(self.sweeps, self.trips, self.levels, self.blocks, self.steps, rng)
        if self.counts_divergences:
            self.diverged_share = diverged / self.sweeps
        if (error := self.graph.feature_error) is not None:
            self._draw_feature_mean(error, rng)
        if tune or self.tuned == 0:
            self.tuned += 1
            tune_steps(self.steps, [own / self.sweeps for own in accepted], self.tuned, self.acceptance)
        is_watched = tune and _WATCHED_FROM <= self.tuned <= _TOGETHER_FROM
        if is_watched and is_sparse(len(self.graph.choice), self.levels):
            self._consider_long_move()
        if self.together:
            self.together.advance(self.trips, self.levels, rng, tune)


class LogitTarget:
    """It meets `compound.Partial`: a term added to the utilities is an offset, and its variables are the rest."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self.graph, self.observed = model, LogitGraph(model), [model["choice"]]
        own, self.acceptance = self.graph.own, TARGET_ACCEPTANCE
        self.rest = [variable for variable in model.free_RVs if variable not in own]
        added = AddedTerms(model, own, parameters_of(model["choice"])[:1], self.graph.linked_parts)
        self.added = added if added.vary or added.at({})[0].any() else None
        if self.graph.is_mixture and self.graph.edited:
            raise GraphMismatch(
                f"with several components they need the built-in prior of {self.graph.edited[0].name}"
            )
        self.priors = (
            EditedPriors(model, self.graph.entries, self.graph.prior_terms) if self.graph.edited else None
        )

    def owners(self, variable: Tensor) -> np.ndarray | None:
        return owners_along(self.model, variable, self.graph.owners)

    def follows(self, variable: Tensor) -> bool:
        """Only what the utilities are linear in: with the spreads, the Hessian at a few points is mostly noise."""
        if self.owners(variable) is not None:
            return all(self.owners(added) is None for added in self.rest)
        return variable.name in MEANS

    def compile(self) -> None:
        for part in (self.added, self.priors):
            if part:
                part.compile()

    def reread(self) -> None:
        self.graph = LogitGraph(self.model)

    def aim_at(self, acceptance: float) -> None:
        self.acceptance = acceptance

    def log_density(self, point: Point) -> float:
        return self.new_chain().log_density(point)

    def new_chain(self) -> LogitChain | MixtureChain:
        if self.graph.is_mixture:
            return MixtureChain(self.graph, self.added)
        return LogitChain(self.graph, self.added, self.priors, self.acceptance)
