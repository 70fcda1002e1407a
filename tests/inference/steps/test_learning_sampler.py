"""The learning model's filter, graph and steps against a dense normal written from the equations."""

from dataclasses import replace
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from checks import SMALL_LEARNING, z_limit
from scipy.stats import kstest, multivariate_normal, truncnorm

import panelzoo
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.guard import GraphMismatch, Guard
from panelzoo.inference.steps.learning import LearningTarget
from panelzoo.inference.steps.learning.choices import Choices
from panelzoo.inference.steps.learning.densities import Collapsed, GivenDeviations, Joint
from panelzoo.inference.steps.learning.following import Following, _mapping
from panelzoo.likelihoods.kernels.jit import kernel
from panelzoo.likelihoods.kernels.kalman import filter_utilities
from panelzoo.likelihoods.learning import KalmanFilter, choices_from
from panelzoo.likelihoods.truncated import excess_over
from panelzoo.registry import find_model, model_from_source
from panelzoo.workflows.fitting import prepare


def dense(carry, initial, drift, omega, updates):
    """The mean and covariance of one household's (Q_1..Q_T, U_1..U_T), as linear maps of all its errors."""
    periods, size = drift.shape
    means, maps, noise = [], [], np.zeros((2 * periods * size,) * 2)
    mean, loading = initial, np.zeros((size, len(noise)))
    for t in range(periods):
        own = slice(2 * t * size, 2 * (t + 1) * size)
        noise[own, own] = omega * np.kron([[1, updates[t]], [updates[t], 1]], np.ones((size, size)))
        v, u = np.split(np.eye(len(noise))[own], 2)
        mean, loading = carry * mean + drift[t], carry[:, None] * loading
        means.append(mean)
        maps.append([loading + v, loading + u])
        loading = loading + v
    whole = np.concatenate(np.swapaxes(maps, 0, 1)).reshape(-1, len(noise))
    return np.tile(np.ravel(means), 2), whole @ noise @ whole.T


def filter_inputs(rng, singular=False, households=19, size=3):
    first = np.r_[0, np.cumsum(rng.integers(1, 7, households))]
    root = rng.normal(size=(size if singular else 2 * size, 8))
    omega = np.tile(root @ root.T / 8, (1 + singular, 1 + singular))
    by_household = rng.uniform(-0.9, 0.95, (households, size)), rng.normal(size=(households, size))
    drift, utility = rng.normal(size=(2, first[-1], size))
    return [*by_household, drift, omega, utility, rng.random(first[-1]) < 0.5, first]


@pytest.mark.parametrize("singular", [False, True])
def test_filter_and_smoother_match_a_dense_normal(singular):
    inputs = carry, initial, drift, omega, utility, updates, first = filter_inputs(
        np.random.default_rng(0), singular
    )
    (logp,), *_, smoothed, variance = filter_utilities(*inputs)
    expected = 0
    for h, rows in enumerate(map(slice, first, first[1:])):
        mean, covariance = dense(carry[h], initial[h], drift[rows], omega, updates[rows])
        n, seen = len(mean) // 2, utility[rows].ravel()
        expected += multivariate_normal(mean[n:], covariance[n:, n:]).logpdf(seen)
        gain = np.linalg.solve(covariance[n:, n:], covariance[n:, :n]).T
        np.testing.assert_allclose(smoothed[rows].ravel(), mean[:n] + gain @ (seen - mean[n:]), atol=1e-9)
        np.testing.assert_allclose(
            variance[rows].ravel(), np.diag(covariance[:n, :n] - gain @ covariance[n:, :n]), atol=1e-9
        )
    assert logp == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_filter_gradient_matches_differences_and_the_twin():
    rng = np.random.default_rng(1)
    inputs = filter_inputs(rng, households=4)
    results = filter_utilities(*inputs)
    for k in range(5):
        direction = rng.normal(size=inputs[k].shape)
        direction = direction + direction.T if k == 3 else direction
        up, down = (
            filter_utilities(*inputs[:k], inputs[k] + h * direction, *inputs[k + 1 :])[0][0]
            for h in (1e-6, -1e-6)
        )
        assert (results[k + 1] * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # for the steps of the scans
        twins = interpreted([], KalmanFilter().twin(*map(pt.as_tensor, inputs)))({})
    for own, twin in zip(results, twins, strict=True):
        np.testing.assert_allclose(own, twin, atol=1e-8)


@kernel
def excesses(bound, count, rng):
    result = np.empty(count)
    for n in range(count):
        result[n] = excess_over(bound, rng)
    return result


@pytest.mark.parametrize("bound", [-3.0, 0.0, 0.3, 2.0, 40.0, 1e9])
def test_truncated_normals_are_right_however_far_out(bound):
    draws = excesses(bound, 20_000, np.random.default_rng(2))
    uniform = truncnorm(bound, np.inf).cdf(bound + draws) if bound < 100 else -np.expm1(-bound * draws)
    assert draws.min() > 0 and kstest(uniform, "uniform").pvalue > 0.001 / 6


@pytest.fixture(scope="module")
def table():
    """Histories of different lengths, with a brand that is sometimes off the shelf."""
    table = panelzoo.simulate("learning", **SMALL_LEARNING)[0]
    table = table[table["occasion"] <= 5 + table["household"].str[1:].astype(int) % 4]
    return table[~((table["brand"] == "brand1") & (table["occasion"] == 3) & (table["chosen"] == 0))]


def scattered(model, rng):
    return {name: v + rng.normal(0, 0.4, v.shape) for name, v in model.initial_point(0).items()}


@pytest.mark.parametrize(
    "options",
    [{"intercepts": False}, {"updating": "always"}, {"utility_error": False, "fixed_carryover": 0.95}],
)
def test_graph_follows_the_equations_in_the_units_of_the_data(table, options):
    specification, panel, _ = prepare("learning", table, **options)
    model = specification.graph(panel)[1]
    from_graph = model["utility_path"].owner.op.dist_params(model["utility_path"].owner)
    named = [*model.deterministics, model["utility_path"]]
    outputs = [
        model.logp([model["utility_path"]], jacobian=False),
        *model.replace_rvs_by_values([*from_graph[:5], *named]),
    ]
    logp, carry, initial, drift, waiting, omega, *values = interpreted(model.value_vars, outputs)(
        scattered(model, np.random.default_rng(3))
    )
    p = {variable.name: value for variable, value in zip(named, values, strict=True)}
    omega = np.tile(omega, (2, 2)) if "utility_error" in options else omega
    assert omega[-1, -1] == pytest.approx(1) and np.allclose(np.diag(omega)[:3], p["valuation_error_sd"] ** 2)
    if "utility_error" not in options:
        np.testing.assert_allclose(omega[:3, 3:] - omega[:3, :3], p["error_covariance"], atol=1e-12)
    assert np.array_equal(choices_from(p["utility_path"], panel["available"].values[:, :3]), panel["choice"])

    expected = 0
    for h, label in enumerate(model.coords["household"]):
        rows = panel["household"].values == label
        bought, elapsed = panel["choice"].values[rows] < 3, [1]
        for purchase in bought[:-1]:
            elapsed.append(1 if purchase else elapsed[-1] + 1)
        price, trend, time = p["household_beta"][h]
        with np.errstate(divide="ignore"):
            own = np.c_[
                price * np.log(panel["marketing"].values[rows, :2, 0]),
                trend * np.log(panel["order"].values[rows]),
            ]
        own += time * np.array(elapsed)[:, None]
        used, on_shelf = (
            drift[rows] + waiting[h, np.array(elapsed) - 1, None],
            panel["available"].values[rows, :3],
        )
        intercept = 0 if "intercepts" in options else (used - own)[0]
        np.testing.assert_allclose(used[on_shelf], (own + intercept)[on_shelf], atol=1e-10)
        mean, covariance = dense(carry[h], initial[h], used, omega, bought | ("updating" in options))
        n = len(mean) // 2
        expected += multivariate_normal(mean[n:], covariance[n:, n:]).logpdf(p["utility_path"][rows].ravel())
    assert logp == pytest.approx(expected)


@pytest.fixture(scope="module")
def model(table):
    return panelzoo.build_model("learning", table)


@pytest.fixture(scope="module")
def target(model):
    return Guard(model, LearningTarget).target


@pytest.mark.parametrize("utility_error", [True, False])
def test_standardised_errors_give_back_the_utilities_and_have_the_right_gradient(table, utility_error):
    model = panelzoo.build_model("learning", table, utility_error=utility_error)
    target = LearningTarget(model)
    rng, chain = np.random.default_rng(4), target.new_chain()
    chain.set_point(scattered(model, rng))
    latent = chain.refresh(rng)
    density = Joint(target.graph, chain.choices, latent)
    gradient = density(chain.position)[1]
    np.testing.assert_allclose(density.utilities(), chain.utility, atol=1e-9)
    along, across = (
        rng.normal(size=len(gradient)),
        rng.normal(size=latent.shape) * chain.choices.layout.flags[:, :1],
    )
    up, down = (
        Joint(target.graph, chain.choices, latent + h * across)(chain.position + h * along)[0]
        for h in (1e-6, -1e-6)
    )
    assert gradient @ along + (density.d_latent * across).sum() == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_the_collapsed_density_has_the_right_gradient(model, target):
    rng, chain = np.random.default_rng(4), target.new_chain()
    chain.set_point(scattered(model, rng))
    density, along = (
        Collapsed(target.graph, chain.choices, chain.utility),
        rng.normal(size=len(chain.position)),
    )
    up, down = (density(chain.position + h * along)[0] for h in (1e-6, -1e-6))
    assert density(chain.position)[1] @ along == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_the_graph_pulls_slopes_in_the_dynamics_and_the_roots_back(model, target):
    rng, graph, waited = np.random.default_rng(4), target.graph, target.choices.waited
    start = graph.layout.flatten(scattered(model, rng))

    def parameters(position):
        return [*graph.dynamics(position, waited), graph.root(position)]

    slopes, along = [rng.normal(size=own.shape) for own in parameters(start)], rng.normal(size=len(start))
    slopes[3] = np.tril(slopes[3])
    up, down = (
        graph.log_prior(moved) + sum(map(np.vdot, slopes, parameters(moved)))
        for moved in (start + 1e-6 * along, start - 1e-6 * along)
    )
    prior, gradient = graph.pull_back(start, waited, *slopes[:-1])
    gradient += graph.root_slope(start, slopes[-1])
    assert prior == pytest.approx(graph.log_prior(start))
    assert gradient @ along == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_spreads_given_deviations_have_the_prior_of_those_and_keep_the_likelihood(model, target):
    rng, graph, waited, gaps = np.random.default_rng(4), target.graph, target.choices.waited, []
    start = graph.layout.flatten(scattered(model, rng))
    density, moving = GivenDeviations(graph, waited, start), np.isin(np.arange(len(start)), graph.spreads)
    deviations = start[graph.raw] @ graph.root(start).T
    assert len(graph.spreads) and deviations.shape[1] == 12
    for along in moving * rng.normal(0, 0.3, (3, len(start))):
        moved = start + along
        assert density.keeps_likelihood(density.complete(moved)[0]) and not density.keeps_likelihood(moved)
        expected = multivariate_normal(cov=graph.root(moved) @ graph.root(moved).T).logpdf(deviations).sum()
        gaps.append(density(moved)[0] - expected - graph.log_prior(moved))
        up, down = (density(moved + h * along)[0] for h in (1e-6, -1e-6))
        assert density(moved)[1] @ along == pytest.approx((up - down) / 2e-6, rel=1e-6)
    assert np.ptp(gaps) < 1e-8


def test_following_the_spreads_is_a_change_of_variables_that_keeps_what_choices_fix(model, target):
    rng, graph = np.random.default_rng(4), target.graph
    chain, raw = target.new_chain(), graph.raw
    chain.set_point(scattered(model, rng))
    density, start = Collapsed(graph, chain.choices, chain.utility), chain.position
    fixed = rng.normal(size=(2, raw.shape[1]))
    strong, weak = (Following(graph, h * fixed.T @ fixed, graph.root(start)) for h in (1e8, 2.0))
    moved, along = start + rng.normal(0, 0.2, (2, len(start)))
    moved[raw] = start[raw]
    near = start + (moved - start) / 100
    before, after, unfollowed = (
        own[raw] @ (fixed @ graph.root(own)).T for own in (start, strong.to_graph(near), near)
    )
    assert abs(after - before).max() < abs(unfollowed - before).max() / 1e4  # of third order

    np.testing.assert_allclose(weak.from_graph(weak.to_graph(moved)), moved, atol=1e-10)
    jacobian = [weak.to_graph(moved + h) - weak.to_graph(moved - h) for h in 1e-6 * np.eye(len(moved))]
    logp, gradient = weak.apply(density)(moved)
    assert logp - density(weak.to_graph(moved))[0] == pytest.approx(
        np.linalg.slogdet(np.array(jacobian) / 2e-6)[1], abs=1e-6
    )
    up, down = (weak.apply(density)(moved + h * along)[0] for h in (1e-6, -1e-6))
    assert gradient @ along == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_following_the_spreads_is_singular_for_no_correlation():
    information, typical = np.diag([0.0, 50.0]), np.linalg.cholesky([[1.0, 0.9], [0.9, 1.0]])
    for spread, correlation in product((0.1, 0.5, 1.0, 3.0), np.linspace(-0.99, 0.99, 45)):
        root = spread * np.linalg.cholesky([[1.0, correlation], [correlation, 1.0]])
        matrix, log_determinant, left_inverse, right_inverse, *_ = _mapping(root, information, typical)
        assert np.log(np.linalg.det(matrix)) == pytest.approx(log_determinant)
        np.testing.assert_allclose(matrix @ right_inverse, left_inverse, atol=1e-12)
        assert max(np.linalg.norm(own, 2) for own in (left_inverse, right_inverse)) < 1 + 1e-9


@pytest.mark.slow
def test_standardised_density_is_the_dense_one_times_the_jacobian():
    table = panelzoo.simulate("learning", **SMALL_LEARNING | {"households": 1, "weeks": 5, "seed": 1})[0]
    table["chosen"] = np.eye(4, 3)[[0, 3, 2, 3, 1]].ravel()
    model = panelzoo.build_model("learning", table)
    target, rng, gaps = LearningTarget(model), np.random.default_rng(5), []
    chain = target.new_chain()
    for _ in range(3):
        chain.set_point(scattered(model, rng))
        latent = chain.refresh(rng)

        def utilities(moved):
            density = Joint(target.graph, chain.choices, moved)
            return density(chain.position)[0], density.utilities().ravel()

        steps = np.zeros((15, *latent.shape))
        steps[:, 0, :, :, 0] = 1e-6 * np.eye(15).reshape(15, 5, 3)
        jacobian = [(utilities(latent + step)[1] - utilities(latent - step)[1]) / 2e-6 for step in steps]
        carry, initial, drift, _, omega = target.graph.dynamics(chain.position, chain.choices.waited)
        shared = omega[:3, 3:] @ np.linalg.inv(omega[3:, 3:])
        own, rest = np.linalg.cholesky([omega[:3, :3], omega[:3, :3] - shared @ omega[3:, :3]])
        valuation, errors = initial[0], latent[1, :, :, 0]
        expected = target.graph.log_prior(chain.position)
        for t, utility in enumerate(chain.utility):
            mean = carry[0] * valuation + drift[t]
            expected += multivariate_normal(mean, omega[3:, 3:]).logpdf(utility) - errors[t] @ errors[t] / 2
            linked = shared @ (utility - mean) + rest @ errors[t]
            valuation = mean + (linked if utility.max() > 0 else own @ errors[t])
        gaps.append(utilities(latent)[0] - expected - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


def test_gibbs_updates_keep_the_joint_distribution_of_utilities_and_errors(model, target):
    """Simulated from the model and then redrawn given their choices, the errors are still standard normal."""
    rng, chain, rows = np.random.default_rng(6), target.new_chain(), []
    chain.set_point(scattered(model, rng))
    simulate = interpreted(
        target.graph.layout.values,
        model.replace_rvs_by_values([model["utility_path"].owner.clone().default_output()]),
        rng,
    )
    for _ in range(400):
        (chain.utility,) = simulate(target.graph.layout.unflatten(chain.position))
        chain.choices = Choices(target.graph, choices_from(chain.utility, target.graph.available))
        before, latent = chain.utility, chain.refresh(rng, sweeps=3)
        assert np.array_equal(choices_from(chain.utility, target.graph.available), chain.choices.choice)
        present = chain.choices.layout.rows >= 0
        errors, after = latent[1].transpose(0, 2, 1)[present], chain.utility

        def moments(u):
            return np.r_[u.mean(axis=0), (u.T @ u).ravel() / len(u), (u[1:] * u[:-1]).mean(axis=0)]

        rows.append(
            np.r_[moments(after) - moments(before), errors.mean(axis=0), (errors**2).mean(axis=0) - 1]
        )
    z = np.mean(rows, axis=0) / np.std(rows, axis=0) * np.sqrt(len(rows))
    assert np.abs(z).max() < z_limit(len(z)) and not np.allclose(before, after)


def edited(table, old, new):
    specification, panel, _ = prepare("learning", table)
    source = find_model("learning").source
    assert old in source
    return replace(
        specification, model=model_from_source("mine.py", source.replace(old, new), "mine.py")
    ).graph(panel)[1]


@pytest.mark.slow
def test_the_guard_passes_an_edited_prior_and_stops_a_term_in_the_utilities(table):
    Guard(
        edited(table, 'pm.Normal("initial_standardised"', 'pm.Laplace("initial_standardised"'), LearningTarget
    )
    with pytest.raises(GraphMismatch):
        Guard(
            edited(
                table,
                "        valuation, var",
                '        pm.Potential("pull", -(utility**2).sum())\n        valuation, var',
            ),
            LearningTarget,
        )


@pytest.mark.slow
def test_deviations_without_a_declared_root_keep_the_other_steps(table):
    model = edited(
        table,
        "deviations = in_units_of(cholesky, ",
        "deviations = (lambda root, raw: raw @ root.T)(cholesky, ",
    )
    chain = Guard(model, LearningTarget).target.new_chain()
    chain.set_point(model.initial_point(0))
    before = chain.position
    for seed in range(4):
        chain.advance(np.random.default_rng(seed), tune=True)
    assert chain.hamiltonian.following is None
    assert not len(chain.graph.spreads) and not np.array_equal(before, chain.position)


def test_the_graph_simulates_whole_histories(model):
    utility, choice = pm.draw([model["utility_path"], model["choice"]], random_seed=0, mode="FAST_COMPILE")
    assert utility.shape == (len(choice), 3) and (utility[choice == 3, 1:] < 0).all() and len(set(choice)) > 1
