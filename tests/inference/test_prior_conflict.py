"""The warning that a prior, and not the data, sets a spread."""

import numpy as np
import pytest
from checks import run_at
from scipy.stats import invwishart

from panelzoo.inference.prior_conflict import _prior_mass_below
from panelzoo.likelihoods.covariance import pack


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_tail_matches_counting_among_prior_draws(size):
    count = 20_000
    prior = invwishart(7, 3 * np.eye(size)).rvs(count + 1, random_state=0).reshape(-1, size, size)
    mass = _prior_mass_below(pack(np.linalg.cholesky(prior[:1])), dof=7, scale=3)
    counted = (np.diagonal(prior[1:], 0, 1, 2) < np.diag(prior[0])).mean(axis=0)
    assert (abs(mass - counted) < 4 * np.sqrt(mass * (1 - mass) / count)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")  # the report of draws that are all the same
def test_a_small_spread_is_flagged_under_the_papers_prior_only(small_table, tmp_path):
    values = {"response_packed": pack(np.diag([0.6, 1.0]))}
    run = run_at("probit", small_table, values, paper=True)
    (warning,) = run.prior_warnings
    assert "1 of the 2 standard deviation(s) in 'response'" in warning and "scale 10, 10 degrees" in warning
    assert "The prior may be holding up 1 of the 2" in run.report(tmp_path).read_text()
    weaker = {"response_scale": 1.0, "response_dof": 4}
    assert run_at("probit", small_table, values, priors=weaker).prior_warnings == []
