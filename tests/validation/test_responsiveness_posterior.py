import numpy as np
import pytest
from checks import assert_recovered, assert_same_posterior

import panelzoo
from panelzoo.diagnostics.convergence import population, summarise
from panelzoo.simulators.scanner_panels import TRAITS

pytestmark = pytest.mark.validation

# Posterior means and sds on which two independent NUTS implementations agree.
CRACKER = {
    "gamma[intercept]": (0.69, 0.20),
    "state_dependence[unresponsive]": (0.29, 0.27),
    "state_dependence[responsive]": (0.52, 0.12),
    "beta_standardised[price]": (-1.10, 0.16),
    "beta_standardised[display]": (0.13, 0.08),
    "beta_standardised[feature]": (0.18, 0.08),
    "intercept[responsive, sunshine]": (1.04, 0.33),
    "intercept[responsive, kleebler]": (1.64, 0.41),
    "intercept[responsive, nabisco]": (3.85, 0.40),
    "intercept[unresponsive, sunshine]": (-1.15, 0.42),
    "intercept[unresponsive, kleebler]": (-1.90, 0.51),
    "intercept[unresponsive, nabisco]": (0.74, 0.41),
}


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_cracker_matches_the_reference_posterior(sampler):
    run = panelzoo.fit("responsiveness", "cracker", paper=True, sampler=sampler)
    table = summarise(run.posterior, ["gamma", "state_dependence", "beta_standardised", "intercept"]).loc[
        list(CRACKER)
    ]
    mean, sd = np.transpose(list(CRACKER.values()))
    distance = (table["mean"] - mean).abs() / sd
    print(run, f"largest distance: {distance.max():.3f} sd", run.record["seconds"])
    assert run.verdict.converged
    assert distance.max() < 0.25
    np.testing.assert_allclose(table["sd"], sd, rtol=0.15)


@pytest.mark.parametrize("model", ["responsiveness", "probit", "probit-cross"])
def test_the_engine_agrees_with_nuts(model):
    sizes = {"responsive_intercept": (0.5, 0.2), "unresponsive_intercept": (0.2, 0.5), "gamma": (0.5, 0, 0.5)}
    if model == "responsiveness":  # with the usual weak effects, neither sampler can tell the states apart
        sizes["beta"] = (-1.5, 1.0)
    table = panelzoo.simulate("responsiveness", households=120, purchases=1400, **sizes)[0]
    steps, nuts = (
        panelzoo.fit(
            model, table, w="income", sampler=name, chains=2, draws=1500, target_accept=0.9, progress=False
        )
        for name in ("gibbs", "nuts")
    )
    print(steps, nuts, steps.record["seconds"], nuts.record["seconds"], sep="\n")
    assert min(steps.verdict.min_ess, nuts.verdict.min_ess) > 100
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))


def test_soda_converges_with_trip_and_household_traits(tmp_path):
    traits = ["basket_spend", "recency", "household_size", "income"]
    run = panelzoo.fit("responsiveness", "soda", w=traits, holdout="last", out=tmp_path / "run")
    print(run, run.summary().round(4).to_string(), run.record["seconds"], sep="\n")
    assert run.verdict.converged
    assert run.summary().loc["beta[price]", "upper_95"] < 0


@pytest.mark.parametrize(
    ("model", "kernel"), [("responsiveness", "probit"), ("probit", "logit"), ("probit-cross", "probit")]
)
def test_recovers_a_panel_like_the_cereal_data(model, kernel):
    table, truth = panelzoo.simulate(model, kernel=kernel)
    run = panelzoo.fit(model, table, w=TRAITS, base="brand6", kernel=kernel)
    assert run.verdict.converged
    assert_recovered(run, truth)


def test_the_papers_prior_pulls_small_spreads_up_and_is_warned_of():
    table, truth = panelzoo.simulate("probit")
    run = panelzoo.fit("probit", table, base="brand6", paper=True)
    assert run.verdict.converged
    assert any("'response'" in warning for warning in run.warnings)
    assert (run.posterior["beta_sd"].median(("chain", "draw")) > truth["beta_sd"]).all()


def test_recovers_the_logit_model_with_segments():
    values = {"gamma": (0.5, 0.5), "beta": (-1.2, 0.5), "state_dependence": (2.0, 1.0), "beta_sd": 0.0}
    values |= {
        "responsive_intercept": (0.5, -0.5),
        "unresponsive_intercept": (0.0, 0.5),
        "preference_sd": 2.0,
    }
    table, truth = panelzoo.simulate(
        "responsiveness", kernel="logit", households=200, purchases=3000, segment_share=(0.7, 0.3), **values
    )
    run = panelzoo.fit(
        "responsiveness",
        table,
        w="household_size",
        base="brand3",
        kernel="logit",
        segments=2,
        responses="homogeneous",
    )
    assert run.verdict.converged
    assert_recovered(run, truth, [name for name in truth if name != "beta_sd"])
