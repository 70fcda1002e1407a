"""NUTS against exact posteriors, with each kind of path that it can choose."""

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_many_households_keep_long_steps_and_the_exact_posterior():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.3, 2, 1000)
    y = rng.normal(0.5, np.hypot(1.2, errors))
    with pm.Model(coords={"household": range(len(y))}) as model:
        mean, sd = pm.Normal("mean", 0, 2), pm.HalfNormal("sd", 1)
        pm.Normal("y", mean + sd * pm.Normal("own", dims="household"), errors, observed=y)
    sampler = Nuts(Density(model, np.arange(len(y))), Sampling(chains=2, compile=False), Reporter(False))
    posterior, statistics = sampler.advance(1000, 1, rng)
    assert statistics["step_size"].mean() > 0.4  # plain leapfrog errors add up over the households

    grid = np.meshgrid(np.linspace(0.1, 0.9, 60), np.linspace(0.9, 1.5, 60))
    logp = stats.norm.logpdf(y, grid[0][..., None], np.hypot(grid[1][..., None], errors)).sum(axis=2)
    weights = np.exp(logp - logp.max() - grid[0] ** 2 / 8 - grid[1] ** 2 / 2)
    for name, values in zip(("mean", "sd"), grid, strict=True):
        centre = np.average(values, weights=weights)
        for power in (1, 2):
            row = summarise((posterior[[name]] - centre) ** power).iloc[0]
            exact = np.average((values - centre) ** power, weights=weights)
            assert row["ess_bulk"] > 400 and abs(row["mean"] - exact) < z_limit(4) * row["mcse_mean"]
