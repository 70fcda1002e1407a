"""Each sampler's likelihood and gradient per occasion, against a loop that does the least such work could.

That loop reads as many numbers and takes as many exponentials, in vector registers. A logarithm or a normal
probability counts as an exponential. The ECM's steps work on sums over weeks, so they have no such figure.
"""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import panelzoo
from panelzoo.data_loaders.purchases.spells import Pieces
from panelzoo.inference.density import Density
from panelzoo.inference.steps.learning import LearningTarget
from panelzoo.inference.steps.learning.densities import Joint
from panelzoo.inference.steps.logit import LogitTarget
from panelzoo.inference.steps.logit.graph import LogitGraph
from panelzoo.inference.steps.logit.tuning import log_likelihood
from panelzoo.inference.steps.rules import RulesTarget
from panelzoo.inference.steps.rules.kernels import Population, given_deviations
from panelzoo.likelihoods.kernels.lanes import LANES, exp_of_nonpositive, load, splat, total
from panelzoo.workflows.fitting import prepare


class Work(NamedTuple):
    call: Callable[[], Any]
    occasions: int
    numbers: int  # per occasion, as are the exponentials
    exponentials: int


@numba.njit
def _least(data: np.ndarray, exponentials: int) -> float:
    groups, numbers, _ = data.shape
    summed = splat(0.0)
    for group in range(groups):
        value = splat(0.0)
        for k in range(numbers):
            value += load(data, (group * numbers + k) * LANES)
        for k in range(exponentials):
            summed += exp_of_nonpositive(value - float(k))
    return total(summed)


def _graph_gradient(model: str, data: str) -> tuple[Callable[[], Any], Any]:
    specification, panel, _ = prepare(model, data)
    tensors, graph = specification.graph(specification.model.family.fitted(panel, specification.options))
    density = Density(graph, tensors.unit_of_row)
    return partial(density.compile(), density.flatten(density.start)), (panel, tensors)


def _responsiveness() -> Work:
    """Two states, three rivals and sixteen nodes."""
    call, (_, tensors) = _graph_gradient("responsiveness", "cracker")
    return Work(call, len(tensors.unit_of_row), 4 * 5, 2 * 3 * 16)


def _duration() -> Work:
    """Per week of a spell: two segments, with an exponential and a logarithm at each end."""
    call, (panel, _) = _graph_gradient("duration", "yogurt-purchases")
    return Work(call, len(Pieces.of(panel).spell), 5, 2 * 4)


def _logit() -> Work:
    model = panelzoo.build_model("hierarchical-logit", "cracker")
    chain = LogitTarget(model).new_chain()
    chain.set_point(model.initial_point(0))
    assert isinstance(chain.graph, LogitGraph)
    _, brands, width, _ = chain.trips.covariates.shape
    call = partial(log_likelihood, chain.trips, chain.levels)
    return Work(call, len(chain.graph.choice), brands * width, brands)


def _rules() -> Work:
    """Three normal probabilities and a logarithm."""
    graph = RulesTarget(panelzoo.build_model("observation-heterogeneity", "cheese", intercept="rule")).graph
    population = Population(*graph.parameters(graph.layout.flatten(graph.layout.start)))
    call = partial(given_deviations, graph.data, population, graph.read(graph.layout.start))
    return Work(call, int(graph.data.present.sum()), graph.data.design[0].size // LANES, 4)


def _learning() -> Work:
    """Per brand: two errors, their slopes, a utility and a mean, and a normal probability with its inverse."""
    model = panelzoo.build_model("learning", panelzoo.simulate("learning")[0], intercepts=False)
    target = LearningTarget(model)
    target.compile()
    chain = target.new_chain()
    chain.set_point(model.initial_point(0))
    density = Joint(target.graph, chain.choices, chain.refresh(np.random.default_rng(0)))
    occasions, brands = target.graph.available.shape
    return Work(partial(density, chain.position), occasions, 6 * brands, 2 * brands)


CASES = {
    "responsiveness": _responsiveness,
    "hierarchical-logit": _logit,
    "duration": _duration,
    "observation-heterogeneity": _rules,
    "learning": _learning,
}


def _nanoseconds(call: Callable[[], Any]) -> float:
    call()
    return 1e9 * min(timeit.repeat(call, number=50, repeat=20)) / 50


def main() -> None:
    for name, case in CASES.items():
        work = case()
        data = np.full((-(-work.occasions // LANES), work.numbers, LANES), -0.01)
        with threadpool_limits(1):
            own, least = _nanoseconds(work.call), _nanoseconds(partial(_least, data, work.exponentials))
        print(
            f"{name}: {own / work.occasions:.1f} ns per occasion, against {least / work.occasions:.1f} for "
            f"{work.numbers} numbers and {work.exponentials} exponentials: {own / least:.1f} times.",
            flush=True,
        )
