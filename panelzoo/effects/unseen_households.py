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
from panelzoo.inference.graphs import Point, own_density, unit_dim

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


def integrate_households(graph: ChoiceGraph, rng: np.random.Generator, samples: int = 2000) -> Integrated:
    """log p(all of a household's choices in the graph's panel | the fitted data)."""
    households = len(graph.model.coords["household"])
    # Segments and members' effects stay as drawn from the population, which is a valid proposal too.
    adapted = [
        variable
        for variable in graph.unit_variables
        if unit_dim(graph.model, variable) == "household" and variable.dtype == "float64"
    ]
    total = pt.zeros(households)[graph.data.household].inc(graph.observed_logp)
    for variable in adapted:
        density = own_density(variable)
        total += density.sum(axis=tuple(range(1, density.ndim)))
    log_joint = graph.function([total])
    first = next(graph.draws(1, rng))
    shapes = [first[variable.name].shape for variable in adapted]
    ends = np.cumsum([np.prod(shape[1:], dtype=int) for shape in shapes], dtype=int)

    def draws(count: int) -> list[Point]:
        return list(graph.draws(count, rng, repeat=True))

    def weigh(points: list[Point], mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard = multivariate_t(np.zeros(ends[-1]), df=_TAIL_DOF)
        noise = standard.rvs(len(points) * households, random_state=rng).reshape(len(points), households, -1)
        proposed = mean + np.einsum("hab,lhb->lha", root, noise)
        log_weights = np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1) - standard.logpdf(noise).reshape(
            noise.shape[:2]
        )
        for point, effects, row in zip(points, proposed, log_weights, strict=True):
            parts = zip(adapted, np.split(effects, ends[:-1], axis=1), shapes, strict=True)
            row += log_joint(point | {variable.name: part.reshape(shape) for variable, part, shape in parts})[
                0
            ]
        return proposed, np.where(np.isnan(log_weights), -np.inf, log_weights)

    if adapted:
        pilot = draws(max(300, 50 * ends[-1]))
        prior = np.array(
            [np.hstack([point[v.name].reshape(households, -1) for v in adapted]) for point in pilot]
        )
        proposal = _moments(prior, np.zeros(prior.shape[:2]))
        for _ in range(_MOST_ROUNDS):
            proposed, log_weights = weigh(pilot, *proposal)
            proposal = _moments(proposed, log_weights)
            if np.quantile(_effective_samples(log_weights), 0.05) > 0.1 * len(pilot):
                break
        log_weights = weigh(draws(samples), *proposal)[1]
    else:
        log_weights = np.array([log_joint(point)[0] for point in draws(samples)])
    effective = _effective_samples(log_weights)
    error = np.sqrt(np.maximum(1 / effective - 1 / samples, 0.0))
    return Integrated(logsumexp(log_weights, axis=0) - np.log(samples), error, effective)
