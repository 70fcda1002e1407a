"""Warm-up. After each of its windows, the chains pool what they saw into sites, a metric and step sizes."""

from collections.abc import Iterator
from itertools import count, pairwise, takewhile

import numpy as np

from panelzoo.inference.engine.chain import EngineChain, Metric
from panelzoo.inference.engine.graph import EngineGraph
from panelzoo.inference.engine.sites import with_eigenvalues

_NUDGE = 1e-4
_FIRST_WINDOW, _APPROACHING_WINDOWS = 8, 3
_FLATTEST = 20.0  # a variance, where that of each parameter given all others is one
_STIFFEST = 6.0  # a gradient's variance that a usual step can still follow
_STEEPEST = 1e5  # a slope per household, far beyond what data give
_REBUILT, _POLISHED = 0.5, 0.87  # of warm-up: after these, the warps and then the metric stay
_LONG_WINDOW = 50  # iterations; a shorter one says too little about the population's covariance


def _bends(chain: EngineChain) -> list[np.ndarray]:
    """By level, minus the slopes' derivatives (unit, term, term and given). All units are differenced at once."""
    graph, position, inputs = chain.graph, chain.unwhitened(), chain.settings
    terms = [row for level in graph.levels for row in np.arange(graph.size)[level.span].reshape(level.shape)]
    here, changes = [np.vstack(own[:3]) for own in chain.seen.levels], []
    for direction in [*graph.read, *terms]:
        moved = position.copy()
        moved[direction] += _NUDGE
        there = graph.evaluate(moved, inputs).levels
        changes.append([np.vstack(after[:3]) - before for after, before in zip(there, here, strict=True)])
    bends = []
    for k, level in enumerate(graph.levels):
        size = level.sites.size
        change = np.stack([own[k] for own in changes[: size + level.sites.given]]).transpose(2, 0, 1)
        causes = np.concatenate([change[:, :, :size], change[:, :, 2 * size :]], axis=2)
        # Rounding can swallow the change in a term that hardly varies, whose site then plays no part.
        causes += 1e-13 * np.roll(np.eye(causes.shape[1]), size, axis=1)
        bends.append(-np.linalg.solve(causes, change[:, :, size : 2 * size]).mT)
    return bends


def _curvature(chain: EngineChain) -> np.ndarray:
    """Minus the Hessian of the population given u."""
    graph = chain.graph
    position = chain.unwhitened()
    inputs = chain.settings
    size = chain.graph.layout.size
    here, rows = graph.evaluate(position, inputs).gradient[:size], np.empty((size, size))
    for k in range(size):
        moved = position.copy()
        moved[k] += _NUDGE
        rows[k] = (here - graph.evaluate(moved, inputs).gradient[:size]) / _NUDGE
    return np.nan_to_num((rows + rows.T) / 2, posinf=0.0, neginf=0.0)


class _Window:
    """One chain's draws in one window, but for the first ones, in which it may still be on its way."""

    def __init__(self, length: int) -> None:
        self.left, self._kept = length, length - length // (8 if length >= _LONG_WINDOW else 2)
        self.population: list[np.ndarray] = []
        self.slopes: list[np.ndarray] = []  # y, and the gradient in y
        self.probes, self.sums, self.bends = 0, dict[tuple[int, int], np.ndarray](), dict[int, np.ndarray]()

    def add(self, chain: EngineChain) -> None:
        self.left -= 1
        if self.left >= self._kept:
            return
        here = chain.seen
        self.population.append(here.population.copy())
        y, pull = chain.state[: 2 * chain.graph.size].reshape(2, -1)[:, : len(here.population)]
        self.slopes.append(np.array([y, pull - y]))
        for k, (level, seen) in enumerate(zip(chain.graph.levels, here.levels, strict=True)):
            u = chain.state[level.span].reshape(level.shape)
            for part, own in enumerate((*seen, u, u[:, None] * u)):
                self.sums[k, part] = self.sums.get((k, part), 0.0) + own
        if self.left % max(_FIRST_WINDOW, self._kept // 6) == 0:
            self.probes += 1
            for k, own in enumerate(_bends(chain)):
                self.bends[k] = self.bends.get(k, 0.0) + own


def _learn_sites(graph: EngineGraph, windows: list[_Window]) -> None:
    draws, probes = sum(len(own.population) for own in windows), sum(own.probes for own in windows)
    for k, level in enumerate(graph.levels):
        means = [np.sum([own.sums[k, part] for own in windows], axis=0) / draws for part in range(6)]
        level.sites.learn(np.sum([own.bends[k] for own in windows], axis=0) / probes, draws, *means)


def _covariance(values: np.ndarray, caution: float) -> np.ndarray:
    """Of (coordinate, draw), shrunk toward its diagonal as far as the draws are few."""
    weight = 1 / (1 + caution * len(values) / values.shape[1])
    return weight * np.cov(values) + (1 - weight) * np.diag(values.var(axis=1))


def _widened(strides: np.ndarray, draws: list[np.ndarray]) -> np.ndarray:
    """To the draws' covariance, where that stands out from noise. The population is wider than it is given u."""
    centred = np.linalg.solve(strides.T, np.concatenate([own - own.mean(axis=0) for own in draws]).T)
    variances, directions = np.linalg.eigh(_covariance(centred, 2.0))
    usual = np.median(variances)
    variances = np.where(variances > 2 * usual, variances, usual)
    return (directions * np.maximum(variances, 0.5) ** 0.5).T @ strides


def _learn_metric(graph: EngineGraph, chains: list[EngineChain], windows: list[_Window]) -> None:
    pooled, size = np.concatenate([own.population for own in windows]), graph.layout.size
    settings = [warp.fitted(pooled) for warp in graph.warps]
    draws = [graph.warped(np.array(own.population), settings) for own in windows]
    # As many Hessians as cost about what the window did.
    asked = chains[: 1 + 16 * len(pooled) // size]
    for chain in asked:
        chain.take(Metric(settings, np.zeros(size), np.eye(size)))
    curvature = np.mean([_curvature(chain) for chain in asked], axis=0)
    scale = np.maximum(abs(np.diag(curvature)), 1.0) ** -0.5
    strengths, directions = np.linalg.eigh(curvature * scale * scale[:, None])
    # A few Hessians can make any direction look flat, so that is believed only as far as the draws bear it out.
    variances = np.mean([(own / scale @ directions).var(axis=0) for own in draws], axis=0)
    strengths = np.maximum(abs(strengths), 1 / (_FLATTEST + 2 * variances))
    strides = (directions * strengths**-0.5) @ directions.T * scale
    if len(draws[0]) >= _LONG_WINDOW:
        strides = _widened(strides, draws)
    for chain in chains:
        chain.take(Metric(settings, np.concatenate(draws).mean(axis=0), np.ascontiguousarray(strides)))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    return with_eigenvalues(matrix, lambda own: np.maximum(own, 1e-12) ** power)


def _lengthened(change: np.ndarray, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Along the few directions that are far from normal: there, the draws are not a linear function of the gradients.

    Those are both wide and stiff. The units hold the step down anyway, so the width counts for more.
    """
    y, gradient = y @ np.linalg.inv(change), gradient @ change.T
    rest = y - gradient @ np.linalg.lstsq(gradient, y)[0]

    def stretch(unexplained: np.ndarray) -> np.ndarray:
        variance = unexplained / 2 + np.hypot(1, unexplained / 2)  # and so is the gradient's
        variance = np.maximum(variance / np.median(variance), 1.0)
        return np.sqrt(np.clip(_STIFFEST / variance, 1.0, variance))

    return with_eigenvalues(rest.T @ rest / max(len(y) - len(change), 1), stretch) @ change


def _polish_metric(chains: list[EngineChain], windows: list[_Window]) -> None:
    """The gradients' covariance is the Hessian averaged over all draws, and not over a few.

    The new covariance is the geometric mean of its inverse and the draws' own, so that their noise partly cancels.
    """
    both = np.concatenate([own.slopes for own in windows]).transpose(1, 2, 0)
    spread, stiffness = (_covariance(own, 0.7) for own in both)
    root, inverse = _power(stiffness, 0.5), _power(stiffness, -0.5)
    change = _power(inverse @ _power(root @ spread @ root, 0.5) @ inverse, 0.5)
    change = _lengthened(change, *(own.T - own.mean(axis=1) for own in both))
    for chain in chains:
        centre, strides = chain.system.centre, chain.system.strides
        chain.take(Metric(chain.settings, centre + both[0].mean(axis=1) @ strides, change @ strides))


def _pool_steps(chains: list[EngineChain]) -> None:
    steps = np.mean([own.steps for own in chains], axis=0)
    for chain in chains:
        chain.steps = steps.copy()


def _begin(chain: EngineChain) -> None:
    """A start is about one away from the posterior, so that its slope is about the curvature.

    What a very tight prior holds begins at that prior's centre. From far off, its fall would hide all other errors.
    """
    graph, seen = chain.graph, chain.seen
    slope = abs(graph.evaluate(chain.unwhitened(), chain.settings).gradient[: graph.layout.size])
    if chain.is_new:
        held = slope > _STEEPEST * graph.households
        seen.population[held] = graph.layout.flatten(graph.layout.start)[held]
    strides = np.diag(np.clip(np.nan_to_num(slope), graph.households, 1e100) ** -0.5)
    settings = chain.settings
    chain.take(Metric(settings, graph.warped(seen.population[None], settings)[0], strides))


def window_lengths(iterations: int) -> list[int]:
    """Each about twice the one before; then one to polish the metric, and one for the step sizes alone."""
    full, last = round(_REBUILT * iterations), min(round(_POLISHED * iterations), iterations - 2)
    ends = list(takewhile(lambda end: end <= 2 / 3 * full, (_FIRST_WINDOW * 2**k for k in count())))
    return [end - start for start, end in pairwise([0, *ends, full, last, iterations])]


def warm_up(graph: EngineGraph, chains: list[EngineChain], iterations: int) -> Iterator[int]:
    *lengths, last = window_lengths(iterations)
    for level in graph.levels:
        level.sites.forget()
    for chain in chains:
        _begin(chain)
    for number, length in enumerate(lengths):
        windows = [_Window(length) for _ in chains]
        for chain, window in zip(chains, windows, strict=True):
            chain.observe, chain.approaching, chain.tuned = window.add, number < _APPROACHING_WINDOWS, 0
        yield length
        with np.errstate(all="ignore"):
            _learn_sites(graph, windows)
            if number == len(lengths) - 1 and length >= _LONG_WINDOW:
                _polish_metric(chains, windows)
            else:
                _learn_metric(graph, chains, windows)
        _pool_steps(chains)
    for chain in chains:
        chain.observe, chain.approaching, chain.tuned = lambda _: None, False, 3
    yield last
    _pool_steps(chains)
