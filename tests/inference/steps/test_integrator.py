"""The path that the models' own steps share."""

import numpy as np
import pytest

from panelzoo.inference.steps.integrator import LEAPFROG, THREE_STAGE, integrator, new_path


def normal(precision, path):
    path.force[:], path.logp[:] = -precision * path.position, -(precision * path.position**2).sum(axis=0) / 2


class Momentum:
    def __init__(self, values):
        self.values = np.array(values, float)

    def standard_normal(self, shape):
        """The path moves it in place."""
        return self.values.reshape(shape)


def follow(start, momentum, precision, leaps, *settings):
    path = new_path(*np.shape(start))
    path.position[:] = start
    normal(precision, path)
    return integrator(normal, *settings)(precision, path, leaps, 0.3, momentum), path.position


@pytest.mark.parametrize("leaps", [1, 3, 7])
@pytest.mark.parametrize("settings", [(LEAPFROG, 0), (THREE_STAGE, 0), (THREE_STAGE, 2)])
def test_a_path_is_reversible_and_gives_each_units_own_loss_of_energy(leaps, settings):
    start, first = np.random.default_rng(0).normal(size=(2, 3, 2))
    momentum = Momentum(first)
    gain, end = follow(start, momentum, 2.0, leaps, *settings)
    np.testing.assert_allclose(gain, (start**2 - end**2 + (first**2 - momentum.values**2) / 2).sum(axis=0))
    back, again = follow(end, Momentum(-momentum.values), 2.0, leaps, *settings)
    np.testing.assert_allclose(np.r_[back, again.ravel()], np.r_[-gain, start.ravel()], atol=1e-12)


@pytest.mark.parametrize("leaps", [3, 9])
def test_three_stages_beat_leapfrog_and_a_standard_normal_is_solved_exactly(leaps):
    (plain, _), (better, end), (exact, exact_end) = (
        follow([[1.0]], Momentum([0.0]), 1.0, leaps, *own) for own in ((), (THREE_STAGE,), (THREE_STAGE, 1))
    )
    assert abs(better) < abs(plain) / 5 and abs(exact) < 1e-12
    assert exact_end.item() == pytest.approx(np.cos(0.3 * leaps)) == pytest.approx(end.item(), abs=0.01)
