"""NUTS against exact posteriors, on both sides of the test that gives nearly normal ones shorter paths."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checks import z_limit
from scipy import stats

from panelzoo.diagnostics.convergence import summarise
from panelzoo.inference.density import Density
from panelzoo.inference.nuts import Nuts
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling

SCALES = np.geomspace(0.01, 100, 6)


@pytest.mark.parametrize(("shape", "is_nearly_normal"), [(25.0, True), (0.7, False)])
def test_skewed_and_correlated_posteriors_are_the_exact_ones(shape, is_nearly_normal):
    with pm.Model() as model:
        gamma = pm.Gamma("gamma", shape, 1 / SCALES)
        pm.Normal("follower", 3 * pm.math.log(gamma[0] / SCALES[0]), 0.2)
    sampler = Nuts(Density(model, np.zeros(0, int)), Sampling(chains=2, compile=False), Reporter(False))
    posterior, statistics = sampler.advance(1500, 1, np.random.default_rng(0))
    assert (statistics["n_steps"].mean() < 4) == is_nearly_normal

    ranks = np.dstack(
        [
            stats.gamma(shape).cdf(posterior["gamma"].values / SCALES),
            stats.norm.cdf(
                posterior["follower"].values, 3 * np.log(posterior["gamma"].values[..., 0] / SCALES[0]), 0.2
            ),
        ]
    )
    for values, expected in ((ranks, 0.5), (abs(ranks - 0.5), 0.25), (1.0 * (abs(ranks - 0.5) > 0.45), 0.1)):
        table = summarise(xr.Dataset({"value": (("chain", "draw", "k"), values)}))
        assert table["ess_bulk"].min() > 400
        assert (abs(table["mean"] - expected) < z_limit(21) * table["mcse_mean"]).all()
