"""The warning of first draws that belong to warm-up."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from panelzoo.diagnostics.convergence import judge, unfinished_warm_up


def posterior_of(draws):
    variables = {
        "beta": (("chain", "draw", "x"), draws),
        "base": (("chain", "draw"), np.full(draws.shape[:2], 0.1)),
    }
    return xr.Dataset(variables, {"x": np.arange(draws.shape[2])})


@pytest.mark.parametrize("start", [[66.0], [-50.0, -40.0, -18.0, -5.0]])
def test_a_far_start_that_the_verdict_misses_is_named_with_its_effect(start):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    draws[2, : len(start), 1] = start
    posterior = posterior_of(1e-20 * draws)
    assert judge(xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset()})).converged
    (warning,) = unfinished_warm_up(posterior)
    assert "beta[1]" in warning and "beta[0]" not in warning and "base" not in warning
    factor = 1 + int(re.search(r"(\d+)% too large.*--tune", warning)[1]) / 100
    standard_error = 1 / np.sqrt(2 * 4000)  # of an sd, as a share of it
    assert factor == pytest.approx(np.sqrt(1 + np.square(start).sum() / 4000), rel=3 * standard_error)


@pytest.mark.parametrize("shape", [np.positive, np.exp, lambda x: np.exp(3 * x), np.reciprocal, np.sign])
@pytest.mark.parametrize("autocorrelation", [0.0, 0.8])
def test_settled_chains_get_no_warning_whatever_their_tails(shape, autocorrelation):
    noise = np.random.default_rng(0).normal(size=(4, 1100, 200))
    draws = lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], noise, axis=1)[:, 100:]
    assert unfinished_warm_up(posterior_of(shape(draws))) == []


def test_infinite_draws_are_passed_over():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    draws[0, 0, 0], draws[1, 500, 1] = np.inf, np.nan
    assert unfinished_warm_up(posterior_of(draws)) == []
