"""The mixture of decision rules at full size."""

import numpy as np
import pytest
from checks import always_cross, assert_recovered, assert_same_posterior, z_limit

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.diagnostics.convergence import population
from panelzoo.families.offers.report import doubts

pytestmark = pytest.mark.validation
MODEL, W = "observation-heterogeneity", ["balance", "adopted"]
TEN_TIMES = {"households": 2710, "decisions": 18_040}


@pytest.mark.parametrize("structure", ["observation", "household"])
def test_covered_at_the_papers_size(structure):
    table, truth = panelzoo.simulate(MODEL, rule_per_household=structure == "household")
    run = panelzoo.fit(MODEL, table, w=W, structure=structure, progress=False)
    assert_recovered(run, truth)
    assert run.verdict.converged


@pytest.mark.parametrize("structure", ["observation", "household", "combined"])
def test_steps_agree_with_nuts(structure):
    """Under wide priors, NUTS moves too seldom between the rules to be a reference."""
    own_rule = structure == "household"
    table = panelzoo.simulate(MODEL, households=30, decisions=250, rule_per_household=own_rule)[0]
    settings = {
        "w": W,
        "structure": structure,
        "draws": 1500,
    }
    if structure != "combined":
        settings |= {"priors": {"beta_sd": 1.0, "spread_scale": 0.7}, "target_accept": 0.95}
    steps, nuts = (
        panelzoo.fit(MODEL, table, sampler=name, progress=False, **settings) for name in ("gibbs", "nuts")
    )
    print(steps, nuts, sep="\n")
    assert min(steps.verdict.min_ess, nuts.verdict.min_ess) > 100
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))


def test_steps_agree_with_nuts_where_only_the_sum_of_two_intercepts_counts():
    table = panelzoo.simulate(MODEL, households=30, decisions=250)[0]
    settings = {"structure": "combined", "intercept": "response", "x": "apr", "target_accept": 0.95}
    steps, nuts = (
        panelzoo.fit(MODEL, table, sampler=name, draws=4000, progress=False, **settings)
        for name in ("gibbs", "nuts")
    )
    print(steps, nuts, sep="\n")
    assert min(steps.verdict.min_ess, nuts.verdict.min_ess) > 400
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))


def test_steps_with_trips_between_modes_agree_with_nuts(monkeypatch):
    """Under the default priors, the intercepts of so small a panel have modes between which NUTS seldom moves."""
    always_cross(monkeypatch)
    table = panelzoo.simulate(MODEL, households=30, decisions=250)[0]
    settings = {"w": W, "intercept": "response", "x": "apr", "target_accept": 0.95}
    settings |= {"priors": {"beta_sd": 1.0, "spread_scale": 0.7}}
    steps, nuts = (
        panelzoo.fit(MODEL, table, sampler=name, draws=draws, progress=False, **settings)
        for name, draws in {"gibbs": 4000, "nuts": 10_000}.items()  # NUTS needs about 40 per effective draw
    )
    print(steps, nuts, sep="\n")
    assert min(steps.verdict.min_ess, nuts.verdict.min_ess) > 400
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))


@pytest.fixture(scope="module")
def ten_times():
    table, truth = panelzoo.simulate(MODEL, **TEN_TIMES)
    return panelzoo.fit(MODEL, table, w=W, progress=False), truth


def test_ten_times_the_size_is_recovered(ten_times):
    assert_recovered(*ten_times)
    assert ten_times[0].verdict.converged


def test_the_posterior_contracts_as_the_root_of_the_sample_size(ten_times):
    """How wide a posterior is depends on the design, but how fast it narrows does not.

    A sampler that is stuck narrows too much, and one that ignores data too little. The smaller panel has a
    quarter of the size, and not a tenth, so that the priors no longer matter. Its widths vary from sample to sample,
    by about a fifth for one parameter.
    """
    table = panelzoo.simulate(MODEL, seed=1, **{name: size // 4 for name, size in TEN_TIMES.items()})[0]
    smaller = panelzoo.fit(MODEL, table, w=W, progress=False)
    ratios = (smaller.summary()["sd"] / ten_times[0].summary()["sd"]).filter(regex=r"^beta(_sd)?\[")
    print(ratios.round(2).to_string())
    assert smaller.verdict.converged and len(ratios) == 8
    assert (
        abs(np.log(ratios / 2)).max() < z_limit(8) * 0.2 and abs(np.log(ratios / 2).mean()) < z_limit(1) * 0.1
    )


@pytest.mark.parametrize("intercept", ["both", "rule", "response"])
@pytest.mark.parametrize("variant", MODELS[MODEL].variants)
def test_the_papers_variants_converge_on_the_cheese_data(variant, intercept):
    settings = MODELS[MODEL].variants[variant] | {"intercept": intercept, "w": ["basket_spend", "recency"]}
    run = panelzoo.fit(MODEL, "cheese", holdout="last", progress=False, **settings)
    print(run, run.record["seconds"], *doubts(run), sep="\n")
    assert run.verdict.converged
    has_modes = (variant, intercept) == ("8-with-context", "response")
    assert any(doubt.startswith("gamma[basket_spend] has two modes") for doubt in doubts(run)) == has_modes


def test_the_comparison_picks_the_generating_model_at_ten_times_the_size():
    table = panelzoo.simulate(MODEL, **TEN_TIMES)[0]
    scores = panelzoo.compare_variants(MODEL, table, w=W, chains=2, max_draws=2000, progress=False)
    print(scores.round(3).to_string(), *scores.attrs["notes"], *scores.attrs["runs"].values(), sep="\n")
    assert (
        scores.loc["log_score", "value"].idxmax()
        == scores.loc["elpd_loo", "value"].idxmax()
        == "8-with-context"
    )


def test_converges_on_real_data(tmp_path):
    run = panelzoo.fit(
        MODEL, "cheese", w=["basket_spend", "recency"], holdout="last", out=tmp_path / "run", progress=False
    )
    print(run, run.summary().round(3).to_string(), run.record["seconds"], sep="\n")
    assert run.verdict.converged
