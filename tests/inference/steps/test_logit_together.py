"""The long move of a hierarchical logit's population together with its units."""

from types import SimpleNamespace

import numpy as np
import pytest
import reference
from checks import always_together, z_limit
from scipy import signal, stats

import panelzoo
from benchmarks.edited_models import EDITS
from panelzoo.inference.steps.guard import Guard
from panelzoo.inference.steps.logit import LogitTarget
from panelzoo.inference.steps.logit.together import is_slow, is_sparse
from panelzoo.inference.steps.logit.together.projection import Projection

CASES = [
    ("hierarchical-logit", {"covariance_prior": "inverse-wishart", "w": ["income"]}),
    ("hierarchical-logit", {"wtp_space": True, "fixed": "state_dependence"}),
    ("intra-household", {"w": ["income"]}),
    ("intra-household", {"state_dependence": False, "correlation": "none"}),
    ("prior of a spread", {}),
]


@pytest.fixture(scope="module", params=CASES, ids=str)
def guard(request, family_table, tmp_path_factory):
    model, options = request.param
    if model in EDITS:
        model = EDITS[model].write(tmp_path_factory.mktemp("edit") / "mine.py")
    table = family_table[family_table["household"].isin([f"h{k}" for k in range(1, 9)])]
    return Guard(panelzoo.build_model(model, table, outside_good=True, **options), LogitTarget)


@pytest.fixture
def chain(guard, monkeypatch):
    always_together(monkeypatch, gradients=3)
    chain, rng = guard.target.new_chain(), np.random.default_rng(0)
    chain.set_point(guard.start)
    for _ in range(32):
        chain.advance(rng, tune=True)
    return chain


def effects_given_deviations(level):
    """Their standardised values, and the mean and covariance of a regression on the features."""
    unscaled = level.slants + np.eye(len(level.sd))
    root = unscaled * (level.sd / np.linalg.norm(unscaled, axis=1))[:, None]
    features = level.traits[level.plain :]
    standard = np.linalg.solve(
        root, level.values - level.mean[:, : level.plain] @ level.traits[: level.plain]
    )
    covariance = np.linalg.inv(np.eye(len(features)) + features @ features.T)
    effects, mean = np.linalg.solve(root, level.mean[:, level.plain :]), standard @ features.T @ covariance
    return effects[: level.built_in], mean[: level.built_in], covariance


def test_its_density_is_the_graphs_without_the_effects_of_first_purchases(guard, chain):
    rng, together, gaps = np.random.default_rng(1), chain.together, []
    for _ in range(4):
        point = {name: value + rng.normal(size=value.shape) / 2 for name, value in guard.start.items()}
        expected = chain.log_density(point)  # the guard has compared that with the graph's
        expected -= chain._constant - 0.5 * (chain.levels[0].feature_mean ** 2).sum()
        for layout, level in zip(chain.graph.layout, chain.levels, strict=False):
            expected -= layout.log_jacobian(level)
            effects, mean, covariance = effects_given_deviations(level)
            if effects.size:
                expected -= stats.multivariate_normal(cov=covariance).logpdf(effects - mean).sum()
                expected -= len(effects) * np.linalg.slogdet(covariance)[1] / 2  # constant along a path
        units, position = together.start(chain.levels, rng)
        expected += np.linalg.slogdet(together.projection.jacobian(position))[1]
        for own in units:
            own._momentum[:] = 0.0
        logp = together.density(chain.trips, chain.levels, units, position)[0]
        gaps.append(logp - sum(own.energy() for own in units) - expected)
    assert np.ptp(gaps) < 1e-7


def test_its_forces_match_differences(chain):
    rng, together = np.random.default_rng(2), chain.together
    units, position = together.start(chain.levels, rng)
    moved = [position, *(own._standard[: own.level.moving] for own in units)]

    def density():
        for own in units:
            own._momentum[:] = 0.0
        logp, gradient = together.density(chain.trips, chain.levels, units, position)
        return logp - sum(own.energy() for own in units), gradient

    forces = [density()[1]]
    for own in units:
        own.leap(1.0, 0.0)
        forces.append(own._momentum.copy())
    for array, force in zip(moved, forces, strict=True):
        direction, ends = 1e-6 * rng.normal(size=array.shape), []
        for step in (1, -2, 1):
            array += step * direction
            ends.append(density()[0])
        assert (force * direction).sum() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4, abs=1e-11)


def test_a_path_of_small_steps_keeps_its_energy(chain):
    chain.together.step, before = 0.002, chain.levels[0].sd.copy()
    assert abs(chain.together.propose(chain.trips, chain.levels, 300, np.random.default_rng(2))) < 1e-3
    assert abs(chain.levels[0].sd - before).max() > 0.01


def test_the_effects_of_first_purchases_are_drawn_back_from_their_conditional(chain):
    rng, scores = np.random.default_rng(3), []
    units = chain.together.start(chain.levels, rng)[0]
    for own in units * 200:
        own.draw_effects(rng)
        effects, mean, covariance = effects_given_deviations(own.level)
        scores += list(np.linalg.solve(np.linalg.cholesky(covariance), (effects - mean).T).ravel())
    assert bool(scores) == ("state_dependence" in "".join(chain.point()))
    for moment, variance in ((np.array(scores), 1), (np.square(scores) - 1, 2)):
        assert abs(moment.sum()) <= z_limit(10) * np.sqrt(variance * len(scores))


def test_the_projection_inverts_and_has_its_jacobian():
    entries = np.array([(0, 1, 0, 0), *((i, 2, k, j) for i in (0, 1) for k in range(4) for j in range(k))])
    projection, (slants, slope) = Projection(entries), np.random.default_rng(0).normal(size=(2, len(entries)))
    position = projection.from_slants(3 * slants)
    np.testing.assert_allclose(projection.to_slants(position), 3 * slants)
    rows = [reference.differences(lambda p, k=k: projection.to_slants(p)[k], position) for k in range(13)]
    np.testing.assert_allclose(projection.jacobian(position), rows, rtol=1e-5, atol=1e-6)

    def total(position):
        return projection.pull_back(position, slope)[0] + slope @ projection.to_slants(position)

    expected = reference.differences(total, position)
    np.testing.assert_allclose(projection.pull_back(position, slope)[1], expected, rtol=1e-5)
    assert projection.to_slants(3 * position) is None


@pytest.mark.parametrize(
    ("households", "members", "trips", "takes_it"),
    [
        (40, 0, 160, False),
        (1_600, 0, 8_500, True),  # like tuna
        (1_500, 0, 30_000, False),
        (41_000, 0, 1_000_000, False),
        (150, 140, 3_000, False),
        (1_500, 1_400, 30_000, True),
        (600, 600, 25_000, True),
        (600, 600, 250_000, False),
    ],
)
def test_only_large_panels_of_short_histories_take_it(households, members, trips, takes_it):
    levels = [SimpleNamespace(moving=6, owner=range(units)) for units in (households, members)]
    assert is_sparse(trips, levels) == takes_it


@pytest.mark.parametrize(("slowest", "takes_it"), [(0.5, False), (0.95, True)])
def test_one_crawling_parameter_calls_for_it(slowest, takes_it):
    noise = np.random.default_rng(0).normal(size=(100, 30))
    history = signal.lfilter([1], [1, -0.3], noise, axis=0) * np.geomspace(1e-3, 1e3, 30)
    history[:, 0] = signal.lfilter([1e-3], [1, -slowest], noise[:, 0])
    assert is_slow(list(history)) == takes_it


@pytest.mark.parametrize(
    ("slow", "tune", "takes_it"), [(True, 150, True), (True, 140, False), (False, 150, False)]
)
def test_warm_up_decides_and_an_untuned_move_is_dropped(slow, tune, takes_it, monkeypatch):
    monkeypatch.setattr("panelzoo.inference.steps.logit.chain.is_sparse", lambda *_: True)
    monkeypatch.setattr("panelzoo.inference.steps.logit.chain.is_slow", lambda _: slow)
    table = panelzoo.simulate("hierarchical-logit", households=20, purchases=80)[0]
    model = panelzoo.build_model("hierarchical-logit", table)
    chain, rng = LogitTarget(model).new_chain(), np.random.default_rng(0)
    chain.set_point(model.initial_point(0))
    for iteration in range(tune + 1):
        chain.advance(rng, tune=iteration < tune)
    assert (chain.together is not None, chain.sweeps) == (takes_it, 4 if takes_it else 10)
