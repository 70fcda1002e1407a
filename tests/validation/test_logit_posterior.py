import os
import resource
import time

import numpy as np
import pytest
from checks import SMALL_HOUSEHOLDS, assert_recovered, assert_same_posterior

import panelzoo
from panelzoo.diagnostics.convergence import population

pytestmark = pytest.mark.validation


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("hierarchical-logit", {"covariance_prior": "inverse-wishart"}),
        ("hierarchical-logit", {"w": ["income"]}),
        ("intra-household", {}),
    ],
)
def test_steps_agree_with_nuts(model, settings):
    table, _ = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)
    table["income"] = table["household"].str[1:].astype(int) % 7
    gibbs, nuts = (
        panelzoo.fit(
            model, table, outside_good=True, sampler=sampler, draws=2500, target_accept=0.95, **settings
        )
        for sampler in ("gibbs", "nuts")
    )
    assert gibbs.verdict.converged and nuts.verdict.converged
    assert_same_posterior(gibbs.posterior, nuts.posterior, population(gibbs.posterior))


def test_recovers_a_panel_like_the_coffee_data(tmp_path):
    table, truth = panelzoo.simulate("intra-household")
    began = time.perf_counter()
    run = panelzoo.fit("intra-household", table, outside_good=True, out=tmp_path / "run")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{time.perf_counter() - began:.0f} s with the report; this process has peaked at {peak:.2f} GB on Linux"
    )
    assert run.verdict.converged
    assert_recovered(run, truth)


@pytest.mark.parametrize(
    ("model", "settings"), [("hierarchical-logit", {"base": "brand4"}), ("shopper", {"outside_good": True})]
)
def test_recovers_simulated_parameters(model, settings):
    table, truth = panelzoo.simulate(model)
    run = panelzoo.fit(model, table, **settings)
    assert run.verdict.converged
    assert_recovered(run, truth)


def test_recovers_nested_incidence():
    table, truth = panelzoo.simulate(
        "intra-household", **SMALL_HOUSEHOLDS | {"households": 100, "trips": 2000, "nesting": 0.4}
    )
    run = panelzoo.fit("intra-household", table, outside_good=True, nested=True, target_accept=0.95)
    assert run.record["sampler"] == "nuts" and run.verdict.converged
    assert_recovered(run, truth | {"nesting": np.array(0.4)})


def test_tuna_converges(tmp_path):
    run = panelzoo.fit("hierarchical-logit", "tuna", holdout="last", out=tmp_path / "run")
    print(run, run.summary().head(8), run.record["seconds"], sep="\n")
    assert run.verdict.converged and run.summary().loc["beta[price]", "upper_95"] < 0


@pytest.mark.skipif(
    "LONDON_TRIPS" not in os.environ, reason="set LONDON_TRIPS to your copy of the London trips"
)
def test_london_converges(tmp_path):
    run = panelzoo.fit(
        "intra-household",
        f"london:{os.environ['LONDON_TRIPS']}",
        max_households=2200,
        max_draws=12000,
        out=tmp_path / "run",
    )
    print(run, run.summary().to_string(), run.record["seconds"], sep="\n")
    assert run.posterior.sizes["household"] >= 2000
    assert run.verdict.converged and (run.summary().loc[["beta[time]", "beta[cost]"], "upper_95"] < 0).all()
