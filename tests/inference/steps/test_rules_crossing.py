"""The move between modes of the decision rules, and the reversible sweeps that it rests on."""

import numpy as np
import pymc as pm
import pytest
from checks import z_limit
from scipy.special import softmax

import panelzoo
from panelzoo.inference.steps.rules import RulesTarget, crossing
from panelzoo.inference.steps.rules.kernels import Population, given_deviations
from panelzoo.inference.steps.rules.sweeps import sweeps

MODEL = "observation-heterogeneity"


@pytest.fixture(scope="module")
def target():
    table = panelzoo.simulate(MODEL, households=12, decisions=90)[0]
    with panelzoo.build_model(MODEL, table, w="balance", x="fee", intercept="response") as model:
        pm.Potential("lopsided", model["gamma_standardised"].sum())
    result = RulesTarget(model)
    result.compile()
    return result


def warm_chain(target, rng):
    chain = target.new_chain()
    chain.set_point(target.graph.layout.start)
    for _ in range(90):
        chain.advance(rng, tune=True)
    return chain


def mean_and_variance(draws):
    batches = np.reshape(draws, (50, -1, *np.shape(draws)[1:])).mean(axis=1)
    return batches.mean(axis=0), batches.var(axis=0) / 49


@pytest.mark.slow
def test_reversible_sweeps_with_swaps_of_intercepts_keep_a_households_posterior(target):
    rng, graph = np.random.default_rng(0), target.graph
    chain = warm_chain(target, rng)
    moves = chain._moves._replace(directions=0 * chain._moves.directions, reversible=True)
    assert moves.intercept_share > 0
    population, prior = Population(*graph.parameters(chain.position)), rng.normal(size=(20_000, 4))
    rows, logp, draws = graph.rows(chain.raw).copy(), [], []
    for rows[0] in prior:
        logp.append(given_deviations(graph.data[0], population, graph.lanes(rows))[0])
    raw, weights = chain.raw, softmax(logp)
    for _ in range(5000):
        raw = sweeps(2, chain._for_kernels, moves, chain.position, raw, rng)[1]
        draws.append(graph.rows(raw)[0].copy())
    for power in (1, 2):
        expected, (mean, variance) = weights @ prior**power, mean_and_variance(np.array(draws) ** power)
        variance += weights**2 @ (prior**power - expected) ** 2
        assert (abs(mean - expected) < z_limit(8) * np.sqrt(variance)).all()


@pytest.mark.slow
def test_trips_weighted_by_their_odds_end_in_the_posterior(target):
    """Accepted as often from either side, as detailed balance demands, although the sides differ in weight."""
    rng, effects = np.random.default_rng(1), target.graph.fixed
    chain, sides, flows = warm_chain(target, rng), [], []
    for _ in range(5000):
        chain.advance(rng, tune=False)
        end, _, gain = crossing.cross(
            chain._for_kernels, chain._moves, effects, 6, chain.position, chain.raw, rng
        )
        np.testing.assert_allclose(end[effects], -chain.position[effects])
        sides.append(np.sign(chain.position[effects[0]]))
        flows.append(sides[-1] * np.exp(min(gain, 0.0)))
    (side, side_variance), (flow, flow_variance) = map(mean_and_variance, (sides, flows))
    assert abs(side) > 2 * z_limit(1) * np.sqrt(side_variance) and np.abs(flows).mean() > 0.1
    assert abs(flow) < z_limit(1) * np.sqrt(flow_variance)


@pytest.mark.parametrize(
    ("distance", "gain", "trips", "kept"),
    [(4, -6.0, 21, True), (4, -30.0, 1, False), (1, 0.0, 0, False), (20, 0.0, 0, False)],
)
def test_warm_up_keeps_the_trip_only_where_it_can_help(monkeypatch, distance, gain, trips, kept):
    rng, step, made = np.random.default_rng(0), crossing.Crossing(np.array([0])), []
    monkeypatch.setattr(crossing, "cross", lambda *given: (made.append(given), None, gain))
    for _ in range(300):
        step.advance(None, None, rng.normal(distance, size=1), None, rng, tune=True)
    assert (len(made), step.length > 0) == (trips, kept)
