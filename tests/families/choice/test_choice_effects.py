"""Predictions, scenarios and hold-out scores, by identities and against direct computation."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from checks import QUICK, run_at, z_limit
from scipy import special, stats

import panelzoo
from panelzoo.families.choice import scenarios
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.recorded import log_density_at_zero, savage_dickey
from panelzoo.families.choice.responsiveness import responsive_probabilities, variance_ratio
from panelzoo.families.choice.scenarios import scenario, share_draws
from panelzoo.families.choice.scores import accuracy
from panelzoo.families.common.unseen_households import integrate_households


def one_draw(run):
    return replace(run, tree=run.tree.isel(chain=[0], draw=[0]), folder=None)


def future(household, occasions=1):
    shelf = pd.DataFrame(
        {"brand": ["brand1", "brand2", "brand3"], "price": [95, 100, 105], "feature": [0, 1, 0]}
    )
    return pd.concat(
        shelf.assign(household=household, occasion=1000 + k, income=60) for k in range(occasions)
    )


@pytest.mark.slow
def test_prediction_and_responsiveness_follow_the_equations(saved_run, small_table):
    run = one_draw(saved_run)
    draw = run.posterior.isel(chain=0, draw=0).sel(household="h2")
    history = small_table.query("household == 'h2'")
    bought = history.query("chosen == 1")["brand"].tolist()

    def inputs(shelf, last):
        intercepts = (
            (draw["intercept"] + draw["preference"])
            .to_pandas()
            .reindex(columns=shelf["brand"], fill_value=0.0)
        )
        off, on = intercepts.to_numpy() + np.outer(draw["state_dependence"], shelf["brand"] == last)
        on = on + shelf[["price", "feature"]].to_numpy() @ draw["household_beta"].values
        return draw["gamma"].values @ [1, shelf["income"].iloc[0]], off, on

    expected = [
        reference.two_state_logp("probit", "probit", *inputs(future("h2"), bought[-1]), j) for j in range(3)
    ]
    np.testing.assert_allclose(run.predict(future("h2"))["probability"], np.exp(expected), atol=1e-4)

    (index, off, on), chosen = inputs(history.query("occasion == 2"), bought[0]), int(bought[1][-1]) - 1
    joint = special.log_ndtr(index) + reference.probit_logp(on, chosen)
    expected = (
        special.ndtr(index),
        np.exp(joint - reference.two_state_logp("probit", "probit", index, off, on, chosen)),
    )
    np.testing.assert_allclose(responsive_probabilities(run).loc["h2", "2"], expected, atol=1e-4)


def test_an_unknown_earlier_choice_is_summed_over(saved_run):
    run, table = one_draw(saved_run), future("h3", 2)
    first, second = run.predict(table)["probability"].to_numpy().reshape(2, 3)
    given = [
        run.predict(table.assign(chosen=[*np.eye(3)[j], None, None, None]))["probability"].to_numpy()[3:]
        for j in range(3)
    ]
    np.testing.assert_allclose(second, first @ given)
    assert np.ptp(given, axis=0).max() > 1e-3


def test_unseen_households_are_drawn_from_the_population(saved_run):
    table = saved_run.predict(pd.concat([future("h1"), future("stranger")]))
    assert table.groupby("household")["known_household"].all().to_dict() == {"h1": True, "stranger": False}
    np.testing.assert_allclose(table.groupby("household")["probability"].sum(), 1)
    spread = table.groupby("household")["probability_sd"].mean()
    assert spread["stranger"] > spread["h1"]
    with pytest.raises(panelzoo.InputError, match="row 3: 'other' is not a fitted brand"):
        saved_run.predict(future("h1").replace("brand3", "other"))


def test_scenarios(saved_run):
    assert (saved_run.what_if(scale={"price": 1.0})["change"] == 0).all()
    np.testing.assert_allclose(saved_run.what_if(add={"price": 25})["change"], 0, atol=1e-6)
    removed = saved_run.what_if(without="brand2")
    assert removed.loc["brand2", "scenario"] == 0 and removed["scenario"].sum() == pytest.approx(1)
    assert (removed.drop("brand2")["change_lower_95"] > 0).all()
    with pytest.raises(panelzoo.InputError, match="no brand to choose"):
        saved_run.what_if(without=["brand1", "brand2", "brand3"])


@pytest.mark.slow
def test_changing_one_brand_at_a_time_gives_the_shares_of_a_graph_for_each(saved_run, monkeypatch):
    brands = ["brand1", "brand2", "brand3"]
    for run in (saved_run, run_at("logit", saved_run.panel, {"beta_standardised": -0.5})):
        panel = run.fitted_panel
        each = [panel, *(scenario(panel, scale={"price": {brand: 0.6}}) for brand in brands)]
        expected = share_draws(run, each, 3, np.random.default_rng(0))
        assert np.abs(expected[1:] - expected[0]).max() > 0.05
        for proof, other in (("_moves_own_utility_only", lambda *_: False), ("share_draws", None)):
            with monkeypatch.context() as patch:
                patch.setattr(scenarios, proof, other)  # by a graph for each brand, and then without those
                changed = [scenario(panel, scale={"price": 0.6})]
                found = scenarios.one_brand_at_a_time(run, panel, changed, 3, np.random.default_rng(0))
            np.testing.assert_allclose(found[0], expected, atol=1e-10)


@pytest.mark.slow
def test_elasticities_match_a_small_price_change(saved_run):
    run = one_draw(saved_run)
    up, down = (run.what_if(scale={"price": {"brand2": factor}})["scenario"] for factor in (1.002, 1 / 1.002))
    elasticity = run.elasticities("price").sel(changed_brand="brand2").squeeze()
    np.testing.assert_allclose(elasticity, np.log(up / down) / (2 * np.log(1.002)), rtol=5e-3)
    assert elasticity.sel(brand="brand2") < 0 < elasticity.sel(brand="brand1")


@pytest.mark.slow
def test_importance_sampling_matches_a_grid_over_the_household_effects():
    table, _ = panelzoo.simulate("probit", households=12, purchases=700, intercept=[0.3], beta=[-0.8])
    run = one_draw(
        panelzoo.fit("probit", table, base="brand2", holdout="households:0.25", paper=True, **QUICK)
    )
    panel = run.panel.isel(obs=run.panel["held_out"].values & (run.panel["previous"].values >= 0))
    graph = ChoiceGraph(run, panel)
    result = integrate_households(graph, np.random.default_rng(0))

    draw = {name: float(values.squeeze()) for name, values in run.posterior.items() if values.size == 1}
    grid = np.linspace(-6, 6, 121)
    for k, household in enumerate(graph.model.coords["household"]):
        own = panel.isel(obs=panel["household"].values == household)
        price_gap, sign = -np.diff(own["marketing"].values[:, :, 0]).ravel(), 1 - 2 * own["choice"].values
        lead = draw["intercept"] + draw["state_dependence"] * (1 - 2 * own["previous"].values)
        lead = (
            lead
            + draw["preference_sd"] * grid[:, None, None]
            + np.outer(draw["beta"] + draw["beta_sd"] * grid, price_gap)
        )
        terms = special.log_ndtr(sign * lead / np.sqrt(2)).sum(axis=2) + np.add.outer(
            *[stats.norm.logpdf(grid)] * 2
        )
        expected = special.logsumexp(terms) + 2 * np.log(0.1)
        assert abs(result.log_likelihood[k] - expected) < z_limit(3) * result.standard_error[k]
    assert result.effective_samples.min() > 800
    total = run.scores["holdout"]["log_score"].sum()
    assert abs(total - result.log_likelihood.sum()) < z_limit(1) * np.sqrt(
        2 * (result.standard_error**2).sum()
    )


@pytest.mark.slow
def test_holdout_scores_are_those_of_the_predictions(saved_run, small_table):
    last = small_table[
        small_table["occasion"] == small_table.groupby("household")["occasion"].transform("max")
    ]
    probability = saved_run.predict(last.drop(columns="chosen"))["probability"].to_numpy()
    np.testing.assert_allclose(
        saved_run.scores["holdout"]["log_score"], np.log(probability[last["chosen"] == 1])
    )


def test_accuracy_by_hand():
    scores = accuracy(np.array([[0.2, 0.5, 0.3, 0.0]]), np.array([2]), np.array([[True, True, True, False]]))
    expected = {"log_score": np.log(0.3), "hit_rate": 0, "mspe": 100 * 0.78 / 3, "mad": 1.4 / 3}
    assert {name: value[0] for name, value in scores.items()} == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
def test_loo_matches_arviz(saved_run):
    tree = saved_run.tree.copy()
    tree["log_likelihood"] = xr.Dataset({"choice": saved_run.log_likelihood()})
    np.testing.assert_allclose(
        saved_run.scores["loo"]["elpd_loo"], az.loo(tree, reff=1.0, pointwise=True).elpd_i, atol=1e-5
    )


def test_variance_ratio_by_hand():
    index = pd.Index(["a", "a", "b", "b", "c"], name="household")
    assert variance_ratio(pd.Series([0.1, 0.3, 0.4, 0.8, 1.0], index)) == pytest.approx(0.05 / 0.16)


@pytest.mark.parametrize("mean", [0.0, 0.15, 0.5])
def test_density_at_zero_of_a_known_posterior(mean):
    rng = np.random.default_rng(0)
    estimates = [log_density_at_zero(rng.normal(mean, 0.1, 4000))[0] for _ in range(20)]
    assert abs(np.mean(estimates) - stats.norm.logpdf(0, mean, 0.1)) < z_limit(3) * stats.sem(estimates)


def test_bayes_factors_divide_by_the_graphs_prior(saved_run):
    posterior = log_density_at_zero(saved_run.posterior["beta_standardised"].sel(x="price").values.ravel())[0]
    assert savage_dickey(saved_run).loc["price", "log10"] == pytest.approx(
        (posterior - stats.norm.logpdf(0, 0, 5)) / np.log(10)
    )
