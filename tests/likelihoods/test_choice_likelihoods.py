import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from checks import z_limit
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import get_mode
from pytensor.graph import FunctionGraph
from scipy import stats

from panelzoo.inference.graphs import interpreted
from panelzoo.likelihoods.choice import Choice, ChoiceLogp, TwoStateChoice, TwoStateLogp
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky
from panelzoo.likelihoods.fused import FusedOp
from panelzoo.likelihoods.household_dot import household_dot
from panelzoo.likelihoods.kernels.probit_row import probit_shares

KERNELS = ["probit", "logit"]


def evaluate(outputs):
    return interpreted([], outputs)({})


def first_brand_logp(utility, kernel="probit"):
    return ChoiceLogp(kernel).run(utility, np.ones(utility.shape, bool), np.zeros(len(utility), int))


def occasions(rng, rows=12, brands=4, spread=(0.5, 2, 12)):
    utility = rng.normal(size=(2, rows, brands)) * rng.choice(spread, (2, rows, 1))
    choice = rng.integers(brands, size=rows)
    available = (rng.random((rows, brands)) < 0.8) | np.eye(brands, dtype=bool)[choice]
    return rng.normal(size=rows) * 3, *utility, available, choice


@pytest.mark.parametrize("brands", range(2, 16))
def test_probit_is_within_1e_4_of_adaptive_quadrature(brands):
    rng = np.random.default_rng(brands)
    rows = [rng.normal(size=brands) * spread for spread in (0, 0.3, 1, 2, 4, 10) for _ in range(4)]
    for gap in (-40, -6, -2, 1, 3, 5, 6.99, 7.01, 12, 40):
        for leaders in {1, brands // 2, brands - 1}:
            for rest in (-9.0, 0.0, gap / 2):
                rows.append(np.r_[0, np.full(leaders, gap), np.full(brands - 1 - leaders, rest)])
    expected = [reference.probit_logp(row, 0) for row in rows]
    np.testing.assert_allclose(first_brand_logp(np.array(rows))[0], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("gap", [0.5, 6, 8, 20, 40, 400])
def test_gradient_far_behind_matches_the_reference(kernel, gap):
    utility = np.array([0, gap, gap - 0.5, -1.0, gap / 2])
    expected = reference.differences(lambda u: reference.choice_logp(kernel, u, 0), utility, 1e-3)
    np.testing.assert_allclose(first_brand_logp(utility[None], kernel)[1][0], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_impossible_inputs_never_give_a_finite_density(kernel):
    utility = np.array([[0, np.nan], [np.nan, 0], [0, np.inf], [-np.inf, 0]])
    assert not np.isfinite(first_brand_logp(utility, kernel)[0]).any()
    off_shelf = ChoiceLogp(kernel).run(np.zeros((3, 2)), np.array([[False, True]] * 3), np.array([0, -1, 2]))
    assert (off_shelf[0] == -np.inf).all()


@given(st.lists(st.floats(-25, 25), min_size=2, max_size=15), st.sampled_from(KERNELS))
def test_probabilities_add_up_to_one(utility, kernel):
    rows = np.tile(utility, (len(utility), 1))
    logp, gradient = ChoiceLogp(kernel).run(rows, np.ones(rows.shape, bool), np.arange(len(rows)))
    assert np.exp(logp).sum() == pytest.approx(1, abs=2e-5)
    np.testing.assert_allclose(gradient.sum(axis=1), 0, atol=1e-9)


def test_a_repeated_row_is_reused_only_if_its_shelf_is_the_same():
    available = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 0]], bool)
    logp, _ = ChoiceLogp("probit").run(np.zeros((3, 3)), available, np.zeros(3, int))
    np.testing.assert_allclose(np.exp(logp), [1 / 3, 1 / 3, 1 / 2], atol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("link", KERNELS)
def test_two_states_match_the_reference_its_differences_and_the_twin(kernel, link):
    inputs = occasions(np.random.default_rng(1))
    inputs[0][:2] = 45, -45
    op = TwoStateLogp(kernel, link, 4)
    logp, *gradients = op.run(*inputs)
    expected = [
        reference.two_state_logp(kernel, link, *row[:3], row[4], row[3]) for row in zip(*inputs, strict=True)
    ]
    np.testing.assert_allclose(logp, expected, atol=1e-4)
    for k, gradient in enumerate(gradients):
        numeric = reference.differences(
            lambda v, k=k: op.run(*inputs[:k], v, *inputs[k + 1 :])[0].sum(), inputs[k]
        )
        np.testing.assert_allclose(gradient, numeric, atol=1e-3)
    for fused, plain in zip(
        [logp, *gradients], evaluate(op.twin(*map(pytensor.shared, inputs))), strict=True
    ):
        np.testing.assert_allclose(fused, plain, atol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_draws_follow_the_density(kernel):
    count, rng = 40_000, np.random.default_rng(2)
    off, on = np.tile([0.0, 1.0, 5.0, -0.5], (count, 1)), np.tile([1.0, -1.0, 5.0, 0.5], (count, 1))
    available = np.tile([True, True, False, True], (count, 1))
    with pm.Model():
        variables = [
            Choice("one", on, available, kernel),
            TwoStateChoice("two", np.full(count, 0.6), off, on, available, kernel, kernel),
        ]
    for variable, draws in zip(variables, interpreted([], variables, rng)({}), strict=True):
        expected = np.exp([p[0] for p in evaluate([pm.logp(variable, np.full(count, j)) for j in range(4)])])
        error = np.sqrt(expected * (1 - expected) / count)
        assert (np.abs(np.bincount(draws) / count - expected) <= z_limit(12) * error).all()


@pytest.mark.parametrize("rows", [7, 1])
def test_household_dot_and_its_gradients_match_the_twin_also_under_jax_rewrites(rows):
    rng = np.random.default_rng(3)
    design, coefficients = (
        pytensor.shared(rng.normal(size=(rows, 3, 2)), shape=(rows, 3, 2)),
        pytensor.shared(rng.normal(size=(4, 2))),
    )
    household = np.array([2, 2, 0, 3, 3, 3, 2])
    results = []
    for utility in (
        household_dot(design, coefficients, household),
        pt.einsum("njk,nk->nj", pt.broadcast_to(design, (7, 3, 2)), coefficients[household]),
    ):
        logp = ChoiceLogp("probit")(utility, np.ones((7, 3), bool), household % 3)[0].sum()
        results.append([logp, *pt.grad(logp, [design, coefficients])])
    rewritten = FunctionGraph(outputs=results[0], clone=True, copy_inputs=False)
    get_mode("JAX").optimizer.rewrite(rewritten)
    assert not any(isinstance(node.op, FusedOp) for node in rewritten.apply_nodes)
    for fused, plain, twin in zip(*map(evaluate, [*results, rewritten.outputs]), strict=True):
        np.testing.assert_allclose(fused, plain, atol=1e-9)
        np.testing.assert_allclose(fused, twin, atol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_inverse_wishart_matches_scipy_with_a_numerical_jacobian(size):
    with pm.Model() as model:
        cholesky = inverse_wishart_cholesky("sigma", size, dof=7.5, scale=3.0)
    packed = model["sigma_packed"]
    covariance = interpreted([packed], [cholesky @ cholesky.T])
    point = np.random.default_rng(size).normal(size=size * (size + 1) // 2) / 2
    entries = zip(*np.tril_indices(size), strict=True)
    jacobian = [
        reference.differences(lambda p, at=at: covariance({packed.name: p})[0][at], point) for at in entries
    ]
    expected = stats.invwishart(7.5, 3 * np.eye(size)).logpdf(covariance({packed.name: point})[0])
    assert evaluate([pm.logp(packed, point)])[0] == pytest.approx(
        expected + np.linalg.slogdet(jacobian)[1], abs=1e-6
    )

    draw = interpreted([], [cholesky[0, 0] ** 2], np.random.default_rng(0))
    first_variance = stats.invgamma((7.5 - size + 1) / 2, scale=1.5)
    assert stats.kstest([draw({})[0] for _ in range(300)], first_variance.cdf).pvalue > 0.001


@pytest.mark.parametrize("brands", [2, 4, 5, 17])
def test_all_probit_probabilities_at_once_match_quadrature(brands):
    rng = np.random.default_rng(brands)
    utility, available = rng.normal(size=(4, brands)) * [[0.1], [1], [3], [30]], rng.random((4, brands)) < 0.8
    available[:, 0] = True
    for shares, values, shelf in zip(probit_shares(utility, available).T, utility, available, strict=True):
        expected = [np.exp(reference.probit_logp(values[shelf], j)) for j in range(shelf.sum())]
        np.testing.assert_allclose(shares[shelf], expected, atol=1e-5)
        assert not shares[~shelf].any()
    assert np.isnan(probit_shares(np.array([[0.0, np.nan]]), np.ones((1, 2), bool))).all()
