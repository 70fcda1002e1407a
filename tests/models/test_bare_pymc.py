"""The graph with no help from panelzoo, and the compiled path."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import panelzoo
from tests.models.test_choice_models import density_of


@pytest.mark.slow
def test_compiled_density_equals_the_interpreted_one(small_table):
    density = density_of("responsiveness", small_table)
    position = np.random.default_rng(0).normal(size=density.size)
    for compiled, plain in zip(density.compile()(position), density.compile(False)(position), strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_same_seed_gives_the_same_draws_on_any_number_of_cores(small_table):
    settings = {"chains": 3, "draws": 20, "tune": 40, "progress": False}
    one, two, other = (
        panelzoo.fit("responsiveness", small_table, seed=seed, cores=cores, **settings).posterior
        for seed, cores in [(1, 1), (1, 3), (2, 3)]
    )
    xr.testing.assert_identical(one, two)
    assert not np.isin(one["beta"], other["beta"]).any()
    assert len(np.unique(one["beta"].isel(draw=-1, x=0))) == 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_pymc_samples_and_predicts_from_the_graph(small_table):
    plain = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}
    with panelzoo.build_model("responsiveness", small_table):
        tree = pm.sample(
            30,
            tune=60,
            chains=1,
            nuts_sampler="pymc",
            nuts={"max_treedepth": 4, "early_max_treedepth": 4},
            progressbar=False,
            **plain,
        )
        prior = pm.sample_prior_predictive(5, **plain)
        replicated = pm.sample_posterior_predictive(tree, progressbar=False, **plain)
        pm.compute_log_likelihood(tree, progressbar=False, compile_kwargs=plain["compile_kwargs"])
    assert tree.posterior["beta"].sel(x="price").mean() < 0
    assert prior.prior_predictive["choice"].shape == (1, 5, 220)
    assert (replicated.posterior_predictive["choice"] == tree.observed_data["choice"]).mean() > 0.45
    assert np.log(1 / 3) < tree.log_likelihood["choice"].mean() < 0
