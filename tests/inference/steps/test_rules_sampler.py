"""The steps of the decision rules: their conditionals, gradients and moves."""

import numpy as np
import pytest
from checks import SAME_NORMAL, restate, z_limit
from scipy.special import softmax

import panelzoo
from panelzoo.inference.guard import Guard
from panelzoo.inference.steps.rules import RulesTarget
from panelzoo.inference.steps.rules.kernels import Population, given_deviations
from panelzoo.inference.steps.rules.sweeps import COEFFICIENTS, DEVIATIONS, REVERSED, hold, sweeps
from panelzoo.inference.tape.function import TapedFunction
from panelzoo.runs.job import Job
from panelzoo.workflows.fitting import prepare

MODEL, W = "observation-heterogeneity", ["balance", "adopted"]


@pytest.fixture(scope="module")
def table():
    return panelzoo.simulate(MODEL, households=12, decisions=50)[0]


def rotation(population, mapping):
    """From deviations to those of mapping @ coefficients."""
    loadings = mapping @ population.root
    return np.linalg.solve(np.linalg.cholesky(loadings @ loadings.T), loadings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"intercept": "rule"},
        {"intercept": "response"},
        {"context": False, "covariance_prior": "inverse-wishart", "x": "fee"},
        {"structure": "household"},
        {"structure": "household", "intercept": "response"},
        {"structure": "combined", "intercept": "response"},
        {"structure": "single", "rule": "item"},
    ],
)
def test_the_steps_pass_the_guard_and_have_the_right_gradients(table, options):
    job, rng = Job(*prepare(MODEL, table, w=W, **options)), np.random.default_rng(0)
    model = job.graph
    chain = Guard(model, RulesTarget, job.density.logp).target.new_chain()
    chain.set_point({name: v + rng.normal(0, 0.5, v.shape) for name, v in model.initial_point(0).items()})
    for kind in (DEVIATIONS, REVERSED, COEFFICIENTS):
        (density, start), direction = chain.conditional(kind), rng.normal(size=len(chain.position))
        up, down = (density(start + h * direction)[0] for h in (1e-6, -1e-6))
        assert density(start)[1] @ direction == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("structure", "free"), [("combined", 1), ("observation", 0), ("household", 0), ("single", 0)]
)
def test_other_views_of_the_households_have_the_same_likelihood(table, structure, free):
    model = panelzoo.build_model(MODEL, table, w=W, structure=structure, intercept="response")
    chain, rng = RulesTarget(model).new_chain(), np.random.default_rng(0)
    chain.set_point({name: v + rng.normal(0, 0.5, v.shape) for name, v in model.initial_point(0).items()})
    graph, raw = chain.graph, chain.raw
    population = Population(*graph.parameters(chain.position))
    logp = given_deviations(graph.data[0], population, raw)[0]
    turned = hold(chain._for_kernels, REVERSED, chain.position, raw).raw
    assert (turned**2).sum() == pytest.approx((raw**2).sum())
    usual, reverse = (chain.conditional(kind)[0](chain.position)[0] for kind in (DEVIATIONS, REVERSED))
    assert reverse == pytest.approx(usual)

    rows, noise = rotation(population, graph.mappings[COEFFICIENTS]), rng.normal(size=raw.shape)
    assert len(rows) == raw.shape[1] - free
    elsewhere = raw + noise - rows.T @ rows @ noise
    assert given_deviations(graph.data[0], population, elsewhere)[0] == pytest.approx(logp)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "structure", "name", "form"),
    [
        *((kind, "observation", None, None) for kind in (DEVIATIONS, REVERSED, COEFFICIENTS)),
        *((COEFFICIENTS, "observation", "gamma_standardised", form) for form in SAME_NORMAL),
        (COEFFICIENTS, "household", "gamma_intercept_standardised", "truncated"),
    ],
)
def test_what_a_move_holds_gives_the_graphs_own_conditional(table, monkeypatch, kind, structure, name, form):
    restate(monkeypatch, name, form)
    model = panelzoo.build_model(MODEL, table, w=W, structure=structure)
    target, rng = RulesTarget(model), np.random.default_rng(0)
    chain, graph = target.new_chain(), target.graph
    chain.set_point({name: v + rng.normal(0, 0.5, v.shape) for name, v in model.initial_point(0).items()})
    (density, start), rows, gaps = chain.conditional(kind), graph.rows(chain.raw), []
    before = Population(*graph.parameters(start))
    for _ in range(3):
        position = start + rng.normal(0, 0.2, len(start)) * (
            kind != COEFFICIENTS or chain.hamiltonians[kind]._moving
        )
        after, own, log_jacobian = Population(*graph.parameters(position)), rows, 0.0
        if kind == REVERSED:
            own = rows @ rotation(before, graph.mappings[kind]).T @ rotation(after, graph.mappings[kind])
        elif kind == COEFFICIENTS:
            own = (before.mean + rows @ before.root.T - after.mean) @ np.linalg.inv(after.root).T
            log_jacobian = -len(rows) * np.linalg.slogdet(after.root)[1]
        point = graph.layout.unflatten(position) | graph.write(graph.lanes(own))
        gaps.append(density(position)[0] - target.log_density(point) - log_jacobian)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(("form", "trips"), [("truncated", True), ("non-centred", True), ("shifted", False)])
def test_trips_between_modes_negate_the_contexts_effects_or_are_not_made(table, monkeypatch, form, trips):
    restate(monkeypatch, "gamma_standardised", form)
    effects = RulesTarget(panelzoo.build_model(MODEL, table, w=W)).new_chain().crossing.effects
    assert len(effects) == len(W) * trips


def test_sweeps_are_the_same_through_a_tape_and_through_python(table, monkeypatch):
    model = panelzoo.build_model(MODEL, table, w=W)
    target, ends = RulesTarget(model), []
    for through_python in (False, True):
        if through_python:
            monkeypatch.setattr(TapedFunction, "tape", None)
        chain = target.new_chain()
        chain.set_point(model.initial_point(0))
        chain.advance(np.random.default_rng(0), tune=True)
        assert bool(chain._for_kernels.pull_back.plan) != through_python
        ends.append(np.r_[chain.position, chain.raw.ravel()])
    np.testing.assert_allclose(*ends, rtol=1e-9)
    assert ends[0].all()

    monkeypatch.setattr(TapedFunction, "__call__", lambda *_: [][0])
    with pytest.raises(IndexError):
        chain.advance(np.random.default_rng(0), tune=False)


def test_the_steps_keep_their_density_and_gradient_where_probabilities_underflow(table):
    model = panelzoo.build_model(MODEL, table, w=W)
    guard, far = (
        Guard(model, RulesTarget),
        model.initial_point(0) | {"beta_standardised": np.full((2, 2), 80.0)},
    )
    guard.verify([far])
    chain = guard.target.new_chain()
    chain.set_point(far)
    density = chain.conditional(DEVIATIONS)[0]
    direction = np.random.default_rng(0).normal(size=len(chain.position))
    (up, _), (down, _), (logp, gradient) = (density(chain.position + h * direction) for h in (1e-5, -1e-5, 0))
    assert logp < -745 * table["response"].size / 10
    assert gradient @ direction == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_households_moves_keep_their_conditional_posterior(table):
    """One household's deviations, against importance sampling from their prior."""
    own = table[table["household"] == table["household"].value_counts().idxmax()]
    own = own.assign(response=np.arange(len(own)) % 2)
    model, rng = panelzoo.build_model(MODEL, own, x="fee"), np.random.default_rng(0)
    chain = RulesTarget(model).new_chain()
    chain.set_point(model.initial_point(0) | {"beta_standardised": np.array([[-1.0], [0.5]])})
    graph, moves = chain.graph, chain._moves._replace(directions=0 * chain._moves.directions)
    population, prior = Population(*graph.parameters(chain.position)), rng.normal(size=(20_000, 4))
    weights = softmax(
        [given_deviations(graph.data[0], population, graph.lanes(row[None]))[0] for row in prior]
    )
    raw, draws = chain.raw, []
    for _ in range(8000):
        raw = sweeps(1, chain._for_kernels, moves, chain.position, raw, rng)[1]
        draws.append(graph.rows(raw)[0].copy())
    for power in (1, 2):
        expected, batches = weights @ prior**power, (np.array(draws) ** power).reshape(80, -1, 4).mean(axis=1)
        variance = batches.var(axis=0) / 79 + weights**2 @ (prior**power - expected) ** 2
        assert (np.abs(batches.mean(axis=0) - expected) < z_limit(8) * np.sqrt(variance)).all()
