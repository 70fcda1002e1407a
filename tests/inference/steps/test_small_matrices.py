import numba
import numpy as np

from panelzoo.inference.steps.small_matrices import draw_normal


def test_a_normal_draw_is_the_mean_plus_coloured_noise():
    left, pull = np.split(np.random.default_rng(0).normal(size=(4, 5)), [4], axis=1)
    precision, noise = left @ left.T, np.random.default_rng(1).standard_normal((4, 1))
    drawn = numba.njit(lambda *given: draw_normal(*given))(precision, pull.copy(), np.random.default_rng(1))
    expected = np.linalg.solve(precision, pull) + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    np.testing.assert_allclose(drawn, expected)
