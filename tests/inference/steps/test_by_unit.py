"""The logit steps' vectorised linear algebra against NumPy, on whole and partial registers of units."""

import numba
import numpy as np
import pytest

from panelzoo.inference.steps.logit.by_unit import add_solution, combine, summed_products, unit_roots
from panelzoo.inference.steps.small_matrices import draw_normal


@numba.njit
def results(left, values, stack, shared, steps, padded):
    size, count = values.shape
    combined = padded[: size * count].reshape(size, count)
    combine(combined, values, -2.0, left, values)
    roots, forward, backward = unit_roots(stack, shared), np.ones((size - 1, count)), np.ones((size, count))
    add_solution(forward, 0.5, steps, roots, values, np.bool_(False))
    add_solution(backward, 0.5, steps, roots, values, np.bool_(True))
    return combined, summed_products(values, stack[0]), forward, backward


@pytest.mark.parametrize("count", [1, 15, 16, 17, 600])
def test_products_and_solutions(count):
    rng = np.random.default_rng(count)
    left, values, steps = rng.normal(size=(5, 5)), rng.normal(size=(5, count)), rng.random(count)
    factors, shared, padded = rng.normal(size=(count, 5, 3)), left @ left.T, np.full(5 * count + 16, 7.0)
    stack = np.ascontiguousarray((factors @ factors.mT).T)
    combined, products, forward, backward = results(left, values, stack, shared, steps, padded)
    np.testing.assert_allclose(combined, values - 2 * left @ values)
    assert (padded[-16:] == 7).all()
    np.testing.assert_allclose(products, values @ stack[0].T)
    roots = np.linalg.cholesky(stack.T + shared)
    for found, matrices in (forward, roots), (backward, roots.mT):
        solution = np.linalg.solve(matrices, values.T[..., None])[..., 0].T
        np.testing.assert_allclose(found, 1 + 0.5 * steps * solution[: len(found)])


def test_a_normal_draw_is_the_mean_plus_coloured_noise():
    left, pull = np.split(np.random.default_rng(0).normal(size=(4, 5)), [4], axis=1)
    precision, noise = left @ left.T, np.random.default_rng(1).standard_normal((4, 1))
    drawn = numba.njit(lambda *given: draw_normal(*given))(precision, pull.copy(), np.random.default_rng(1))
    expected = np.linalg.solve(precision, pull) + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    np.testing.assert_allclose(drawn, expected)
