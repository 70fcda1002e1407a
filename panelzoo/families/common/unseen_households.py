"""The likelihood of households that were not fitted, by adaptive importance sampling.

Fok (2003), equations (7.20)-(7.23). Each household gets its own proposal for its effects, moved
towards its posterior in a few rounds. Each sample is paired with another posterior draw of the
population parameters, so one average integrates over both. Some samples come from that draw's population
instead, which bounds the weights where a spread near zero makes it far narrower than the proposal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from panelzoo.families.common.alignment import NORMALISER, distribution_of
from panelzoo.families.common.graph import HouseholdGraph
from panelzoo.inference.graphs import Point, interpreted, own_density, parents_of, unit_axis, unit_dim
from panelzoo.inference.segments import LABELS
from panelzoo.likelihoods.fused import Tensor

_TAIL_DOF = 6  # Student-t proposals keep the weights bounded where a normal one is too narrow
_MOST_ROUNDS = 10
_FROM_POPULATION = 0.3  # the share of the samples
_ENOUGH, _MOST_BATCHES = 100, 15  # effective samples per household, and how long to try for them


class Integrated:
    """The log of a mean of weights (sample, household), and how exact it is."""

    def __init__(self, log_weights: np.ndarray) -> None:
        self.log_likelihood = logsumexp(log_weights, axis=0) - np.log(len(log_weights))
        self.effective_samples = _effective_samples(log_weights)
        self.standard_error = np.sqrt(np.maximum(1 / self.effective_samples - 1 / len(log_weights), 0.0))


class Weighted(NamedTuple):
    points: list[Point]
    log_ratios: np.ndarray  # (sample, household): of the population's density to the proposal's
    log_weights: np.ndarray  # the same with the likelihood


def _effective_samples(log_weights: np.ndarray) -> np.ndarray:
    return 1 / (softmax(log_weights, axis=0) ** 2).sum(axis=0)


def _moments(samples: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(7.23), with the weights flattened where too few samples would otherwise carry them."""
    power = np.ones(log_weights.shape[1])
    for _ in range(40):
        power[_effective_samples(log_weights * power) < 0.2 * len(samples)] *= 0.8
    weights = softmax(log_weights * power, axis=0)
    mean = np.einsum("lh,lhk->hk", weights, samples)
    deviations = (samples - mean).transpose(1, 2, 0)
    covariance = (deviations * weights.T[:, None, :]) @ deviations.mT
    return mean, np.linalg.cholesky(covariance + 1e-9 * np.eye(samples.shape[2]))


class _Proposal:
    """A Student-t for each of some households, over its own and its members' effects together."""

    def __init__(self, households: np.ndarray, positions: np.ndarray, population: np.ndarray) -> None:
        self.households, self.positions = households, positions
        self.samples = population[:, positions]
        self.mean, self.root = _moments(self.samples, np.zeros(self.samples.shape[:2]))

    def adapt(self, log_weights: np.ndarray, share: float) -> None:
        """Move this share of the way to the weighted samples' moments."""
        mean, root = _moments(self.samples, log_weights[:, self.households])
        self.mean = self.mean + share * (mean - self.mean)
        self.root = np.linalg.cholesky((1 - share) * self.root @ self.root.mT + share * root @ root.mT)

    def propose(self, effects: np.ndarray, kept: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Replace its part of `effects` (sample, position) but for the `kept` samples; the log density of all."""
        standard = multivariate_t(np.zeros(self.mean.shape[1]), df=_TAIL_DOF)
        noise = standard.rvs(len(effects) * len(self.mean), random_state=rng).reshape(-1, *self.mean.shape)
        deviations = effects[kept][:, self.positions] - self.mean
        noise[kept] = np.einsum("hab,lhb->lha", np.linalg.inv(self.root), deviations)
        effects[:, self.positions] = self.samples = self.mean + np.einsum("hab,lhb->lha", self.root, noise)
        log_scale = np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1)
        return standard.logpdf(noise).reshape(noise.shape[:2]) - log_scale


def _in_each_segment(graph: HouseholdGraph, point: Point) -> list[Point]:
    """The draw with all households in the first segment, in the second, and so on."""
    households, segments = (len(graph.model.coords[dim]) for dim in ("household", "segment"))
    return [point | {LABELS: np.full(households, k)} for k in range(segments)]


def over_segments(graph: HouseholdGraph, by_household: Tensor) -> Callable[[Point], np.ndarray]:
    """A log density per household as a function of a draw, with any segments summed out."""
    if LABELS not in graph.model.named_vars:
        evaluate = graph.function([by_household])
        return lambda point: evaluate(point)[0]
    joint = graph.function([by_household + own_density(graph.model[LABELS])])
    return lambda point: np.logaddexp.reduce([joint(own)[0] for own in _in_each_segment(graph, point)])


def given_the_others(
    graph: HouseholdGraph, by_point: Callable[[Point], np.ndarray], household: np.ndarray
) -> Callable[[Point], np.ndarray]:
    """Each point's log likelihood given its household's other points, with any segments summed out.

    Leave-one-out needs this: drawn segments would give it importance weights of two far-apart sizes.
    """
    if LABELS not in graph.model.named_vars:
        return by_point
    prior = graph.function([own_density(graph.model[LABELS])])

    def evaluate(point: Point) -> np.ndarray:
        points = _in_each_segment(graph, point)
        own = np.maximum(list(map(by_point, points)), -1e6)
        joint = np.array([prior(p)[0] for p in points]) + [np.bincount(household, row) for row in own]
        return np.logaddexp.reduce(joint)[household] - np.logaddexp.reduce(joint[:, household] - own)

    return evaluate


class _Effect:
    """A household's or member's variable on a scale without constraints, where a Student-t can propose it."""

    def __init__(self, graph: HouseholdGraph, variable: Tensor, example: Point) -> None:
        model, self.name = graph.model, variable.name
        population = {variable: variable, **graph.alignment.population}[variable]
        axis = unit_axis(model, variable)
        density = pm.logp(distribution_of(population), variable, warn_rvs=False)
        self.forward: Callable[[Point], np.ndarray] = lambda point: point[self.name]
        self.backward = self.forward
        if (transform := model.rvs_to_transforms[variable]) and population is variable:
            free = transform.forward(variable, *variable.owner.inputs)
            jacobian = transform.log_jac_det(free, *variable.owner.inputs)
            density = density + jacobian.sum(axis=tuple(range(density.ndim, jacobian.ndim)))
            given, parents = free.type(self.name), parents_of(model, variable)
            forward = interpreted([variable, *parents], [free])
            backward = interpreted([given, *parents], [transform.backward(given, *variable.owner.inputs)])
            self.forward, self.backward = lambda point: forward(point)[0], lambda point: backward(point)[0]
        self.shape, self.unit = self.forward(example).shape, np.arange(len(model.coords["household"]))
        if unit_dim(model, variable) == "member":
            self.unit = graph.data.household_of_member().get_value()
        self.density = density.sum(axis=tuple(k for k in range(density.ndim) if k != axis))
        self.owner = self.unit[np.indices(self.shape)[axis]].ravel()  # of each number


class Importance:
    """Samples of the effects of the households marked `proposed`, near their posterior given `log_likelihood`.

    That has a value per row. The other households keep the draws that the graph gives them.
    """

    def __init__(
        self,
        graph: HouseholdGraph,
        log_likelihood: Tensor,
        rng: np.random.Generator,
        samples: int,
        proposed: np.ndarray | bool = True,
    ) -> None:
        self.graph, self.rng, self.households = graph, rng, len(graph.model.coords["household"])
        first = next(graph.draws(1, rng))
        self.adapted = [_Effect(graph, v, first) for v in graph.unit_variables if v.dtype == "float64"]
        prior = pt.zeros(self.households) if graph.tilt is None else graph.tilt
        for effect in self.adapted:
            prior = prior[effect.unit].inc(effect.density)
        self._prior_and_joint = over_segments(
            graph, pt.stack([prior, prior + graph.by_household(log_likelihood)])
        )
        self._ends = np.cumsum([len(effect.owner) for effect in self.adapted], dtype=int)
        owner = np.concatenate([np.zeros(0, int), *(effect.owner for effect in self.adapted)])
        widths = np.bincount(owner, minlength=self.households) * proposed
        self._proposed = widths > 0

        pilot = int(np.clip(60 * widths.max(), 300, samples))
        population = self._drawn(pilot)[1]
        by_household, self.proposals = np.argsort(owner, kind="stable"), []
        for width in np.unique(widths[widths > 0]):
            positions = by_household[widths[owner[by_household]] == width].reshape(-1, width)
            self.proposals.append(_Proposal(np.flatnonzero(widths == width), positions, population))
        for done in range(_MOST_ROUNDS if self.proposals else 0):
            log_weights = self.sample(pilot).log_weights
            for proposal in self.proposals:
                proposal.adapt(log_weights, min(1, 3 / (done + 1)))  # later rounds average out their noise
            if np.quantile(_effective_samples(log_weights[:, self._proposed]), 0.05) > 0.1 * pilot:
                break

    def _drawn(self, count: int) -> tuple[list[Point], np.ndarray]:
        points = list(self.graph.draws(count, self.rng, repeat=bool(self.adapted)))
        flat = [np.concatenate([[], *(v.forward(point).ravel() for v in self.adapted)]) for point in points]
        return points, np.array(flat)

    def sample(self, count: int) -> Weighted:
        points, effects = self._drawn(count)
        kept = self.rng.random(len(points)) < _FROM_POPULATION
        proposed = np.zeros((len(points), self.households))
        for proposal in self.proposals:
            proposed[:, proposal.households] = proposal.propose(effects, kept, self.rng)
        for point, values in zip(points, effects, strict=True):
            for effect, part in zip(self.adapted, np.split(values, self._ends), strict=False):
                point[effect.name] = effect.backward(point | {effect.name: part.reshape(effect.shape)})
        log_prior, log_joint = np.stack(
            [self._prior_and_joint(p) - p.get(NORMALISER, 0.0) for p in points], axis=1
        )
        mixture = np.logaddexp(log_prior + np.log(_FROM_POPULATION), proposed + np.log1p(-_FROM_POPULATION))
        mixture = np.where(self._proposed, mixture, log_prior)
        ratios = np.nan_to_num([log_prior - mixture, log_joint - mixture], nan=-np.inf, neginf=-np.inf)
        return Weighted(points, *ratios)


def integrate_households(graph: HouseholdGraph, rng: np.random.Generator, samples: int = 2000) -> Integrated:
    """log p(all of a household's rows in the graph's panel | the fitted data)."""
    importance = Importance(graph, graph.observed_logp, rng, samples)
    log_weights = importance.sample(samples).log_weights
    # With nothing to propose, a repeated draw adds nothing.
    most = _MOST_BATCHES * samples if importance.proposals else 0
    while _effective_samples(log_weights).min() < _ENOUGH and len(log_weights) < most:
        log_weights = np.vstack([log_weights, importance.sample(samples).log_weights])
    return Integrated(log_weights)
