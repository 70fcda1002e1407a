"""The simulated scanner panels."""

import numpy as np
import pytest

from panelzoo import InputError
from panelzoo.simulators.scanner_panels import equally_correlated


@pytest.mark.parametrize("correlation", [-0.25, 0.0, 0.3, 1.0])
def test_preferences_come_from_the_one_symmetric_root(correlation):
    root = equally_correlated(np.eye(5), correlation)
    np.testing.assert_allclose(root, root.T, atol=1e-12)
    np.testing.assert_allclose(root @ root, np.where(np.eye(5), 1.0, correlation), atol=1e-12)


def test_an_impossible_correlation_is_refused():
    with pytest.raises(InputError, match=r"5 preferences cannot all have a correlation of -0\.3"):
        equally_correlated(np.eye(5), -0.3)
