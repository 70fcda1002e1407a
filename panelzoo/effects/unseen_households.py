"""The likelihood of households that were not fitted, by adaptive importance sampling.

Fok (2003), equations (7.20)-(7.23). Each household gets its own proposal for its effects, moved
towards its posterior in a few rounds. Each sample is paired with another posterior draw of the
population parameters, so one average integrates over both.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.inference.graphs import UNIT_DIMS, Point, own_density, unit_dim
from panelzoo.models.likelihoods.fused import Tensor

_TAIL_DOF = 6  # Student-t proposals keep the weights bounded where a normal one is too narrow
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Integrated:
    """One value per household."""

    log_likelihood: np.ndarray
    standard_error: np.ndarray
    effective_samples: np.ndarray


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
    """A Student-t for the effects of each household, or of each member."""

    def __init__(self, variables: list[Tensor], owner: np.ndarray, population: list[Point]) -> None:
        self.owner = owner  # each unit's household
        self.shapes = {variable.name: population[0][variable.name].shape for variable in variables}
        self.samples = np.array(
            [np.hstack([point[name].reshape(len(owner), -1) for name in self.shapes]) for point in population]
        )
        self.adapt(np.zeros((len(population), owner.max() + 1)))

    def adapt(self, log_weights: np.ndarray) -> None:
        self.mean, self.root = _moments(self.samples, log_weights[:, self.owner])

    def propose(self, points: list[Point], log_weights: np.ndarray, rng: np.random.Generator) -> None:
        """Put new effects into `points`, and take their log density from `log_weights` (sample, household)."""
        standard = multivariate_t(np.zeros(self.mean.shape[1]), df=_TAIL_DOF)
        noise = standard.rvs(len(points) * len(self.owner), random_state=rng).reshape(
            len(points), *self.mean.shape
        )
        self.samples = self.mean + np.einsum("hab,lhb->lha", self.root, noise)
        log_scale = np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1)
        np.add.at(log_weights.T, self.owner, (log_scale - standard.logpdf(noise).reshape(noise.shape[:2])).T)
        ends = np.cumsum([np.prod(shape[1:], dtype=int) for shape in self.shapes.values()])
        for point, effects in zip(points, self.samples, strict=True):
            for (name, shape), part in zip(
                self.shapes.items(), np.split(effects, ends[:-1], axis=1), strict=True
            ):
                point[name] = part.reshape(shape)


def integrate_households(graph: ChoiceGraph, rng: np.random.Generator, samples: int = 2000) -> Integrated:
    """log p(all of a household's choices in the graph's panel | the fitted data)."""
    households = len(graph.model.coords["household"])
    # Segments stay as drawn from the population, which is a valid proposal too.
    adapted = [variable for variable in graph.unit_variables if variable.dtype == "float64"]
    first = next(graph.draws(1, rng))
    width = sum(first[variable.name][0].size for variable in adapted)
    pilot = list(graph.draws(max(300, 50 * width), rng, repeat=True))

    total, proposals = pt.zeros(households)[graph.data.household].inc(graph.observed_logp), []
    for dim in UNIT_DIMS:
        if variables := [variable for variable in adapted if unit_dim(graph.model, variable) == dim]:
            owner = (
                np.arange(households) if dim == "household" else graph.data.household_of_member().get_value()
            )
            proposals.append(_Proposal(variables, owner, pilot))
            for density in map(own_density, variables):
                total = total[owner].inc(density.sum(axis=tuple(range(1, density.ndim))))
    log_joint = graph.function([total])

    def weigh(points: list[Point]) -> np.ndarray:
        log_weights = np.zeros((len(points), households))
        for proposal in proposals:
            proposal.propose(points, log_weights, rng)
        log_weights += [log_joint(point)[0] for point in points]
        return np.where(np.isnan(log_weights), -np.inf, log_weights)

    for _ in range(_MOST_ROUNDS if proposals else 0):
        log_weights = weigh(pilot)
        for proposal in proposals:
            proposal.adapt(log_weights)
        if np.quantile(_effective_samples(log_weights), 0.05) > 0.1 * len(pilot):
            break
    log_weights = weigh(list(graph.draws(samples, rng, repeat=True)))
    effective = _effective_samples(log_weights)
    error = np.sqrt(np.maximum(1 / effective - 1 / samples, 0.0))
    return Integrated(logsumexp(log_weights, axis=0) - np.log(samples), error, effective)
