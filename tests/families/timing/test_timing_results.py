"""Predictions, responses, scores and reports of the timing models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import FEW, SAVED, run_at
from scipy.special import logsumexp
from scipy.stats import fisk

import panelzoo
from panelzoo.data_loaders.panels import warnings_in
from panelzoo.data_loaders.purchases.spells import held_out_spells
from panelzoo.families.timing import scores as timing_scores
from panelzoo.families.timing.prediction import SpellGraph, calibration
from panelzoo.families.timing.scores import information_criteria
from panelzoo.families.timing.sections import segment_tables
from panelzoo.registry import find_model, model_from_source

TWO_SEGMENTS = {
    "segment_share": [0.7, 0.3],
    "intercept_standardised": [2.0, 0.7],
    "shape_standardised": np.log([2.0, 3.0]),
}


@pytest.fixture(scope="module")
def data():
    return panelzoo.simulate("duration", households=40, spells=300)[0]


@pytest.fixture(scope="module")
def flat(data):
    """Two segments of plain log-logistic spells, whatever the covariates."""
    return run_at("duration", data, TWO_SEGMENTS, segments=2, draws=400, holdout="households:0.3")


def segment_logs(spells):
    """(segment, spell) log likelihoods under `flat`."""
    law, length = (
        fisk([[2.0], [3.0]], scale=np.exp([[2.0], [0.7]])),
        (spells["stop"] - spells["start"]).values,
    )
    return law, np.where(spells["choice"] >= 0, law.logpdf(length), law.logsf(length))


@pytest.mark.slow
def test_held_out_households_are_scored_with_their_segment_summed_out(flat):
    spells = held_out_spells(flat.panel)
    scores = timing_scores.holdout_scores(flat, spells, np.random.default_rng(0))
    for household in set(spells["household"].values):
        own = spells["household"].values == household
        expected = logsumexp(segment_logs(spells)[1][:, own].sum(axis=1) + np.log([0.7, 0.3]))
        assert scores["log_score"].values[own].sum() == pytest.approx(expected)


def test_the_chance_of_buying_conditions_on_the_time_passed_and_the_history(flat):
    table, spells = flat.forecast(3, draws=800).set_index("household"), held_out_spells(flat.panel)
    law, logs = segment_logs(spells)
    for household in set(spells["household"].values):
        joint = logs[:, spells["household"].values == household].sum(axis=1) + np.log([0.7, 0.3])
        passed = table.loc[household, "weeks_passed"]
        chances, weights = 1 - (law.sf(passed + 3) / law.sf(passed))[:, 0], np.exp(joint - logsumexp(joint))
        # The segments are drawn 800 times, which gives the log odds a standard error of 1 / sqrt(800 * 0.21).
        error = abs(np.diff(chances)[0]) * weights.prod() / np.sqrt(800 * 0.21)
        assert abs(table.loc[household, "probability"] - weights @ chances) <= 4 * error + 1e-9


def test_predicting_the_fitted_data_counts_no_purchase_twice(flat, data):
    np.testing.assert_allclose(
        flat.predict(data, draws=50)["probability"], flat.forecast(4, draws=50)["probability"]
    )


def test_planned_marketing_after_the_censoring_date_is_used(data):
    run = run_at("duration", data, {"short_run_standardised": [0.5, 0, 0, 0]}, segments=1)
    purchases, calendar = data
    day = calendar["date"].unique()[-5]
    cheap = calendar.assign(price=calendar["price"].mask(calendar["date"] > day, 0.5))
    usual, cut = (
        run.predict(purchases, calendar=c, censor_date=str(day.date()), draws=4) for c in (calendar, cheap)
    )
    assert (cut["probability"] >= usual["probability"]).all() and (
        cut["probability"] > usual["probability"]
    ).any()


def test_curves_are_each_segments_log_logistic(flat):
    curves = flat.curves(weeks=12, draws=3).mean("draw")
    law = segment_logs(flat.panel)[0]
    np.testing.assert_allclose(curves["survival"], law.sf(curves["weeks"].values), rtol=1e-9)
    middle = curves["weeks"].values - 0.1
    np.testing.assert_allclose(curves["hazard"][:, 3:], (law.pdf(middle) / law.sf(middle))[:, 3:], rtol=0.02)


def test_calibration_predicts_each_spell_from_earlier_ones_only(flat):
    spells, result = held_out_spells(flat.panel), calibration(flat, np.random.default_rng(0)).sel(weeks=4)
    first = np.isnan(spells["lag"].values) & ~np.isnan(result["predicted"].values)
    chances = segment_logs(spells)[0].sf(4)[:, 0]
    assert np.abs(result["predicted"][first] - chances @ [0.7, 0.3]).max() < 4 * np.ptp(chances) * np.sqrt(
        0.21 / 400
    )
    assert np.ptp(result["predicted"].dropna("spell").values) > 0.3
    late = spells["start"].values + 4 > spells["limit"].values
    assert np.array_equal(np.isnan(result["observed"]), late)


def test_a_spell_cut_at_a_date_keeps_its_likelihood(data):
    values = {"short_run_standardised": 0.2, "long_run_standardised": -0.1, "carryover_standardised": 0.3}
    run = run_at("duration", data, values, segments=1, holdout="date:2020-09-02")
    whole, *parts = (
        SpellGraph(run, panel).log_likelihoods(1, np.random.default_rng(0)).sum()
        for panel in (run.panel, run.fitted_panel, held_out_spells(run.panel))
    )
    assert sum(parts) == pytest.approx(whole)


@pytest.fixture(scope="module")
def dynamic(data):
    values = {"short_run_standardised": [0.1, -0.1, 0, 0], "long_run_standardised": [0.2, 0, 0, 0]}
    return run_at(
        "duration", data, values | {"carryover_standardised": 0.4, "intercept_standardised": 1.0}, segments=1
    )


def test_responses_follow_table_6_1(dynamic):
    paths, p = dynamic.responses().isel(chain=0, draw=0), dynamic.posterior.isel(chain=0, draw=0)
    alpha, beta, rho = p["short_run"].values, p["long_run"].values, float(p["carryover"])
    for k in range(6):
        temporary = rho ** (k - 1) * (rho - 1) * (alpha - beta) if k else alpha
        permanent = rho**k * alpha + (1 - rho) * beta * sum(rho**i for i in range(k))
        np.testing.assert_allclose(paths["temporary"].sel(spell=k), temporary, atol=1e-12)
        np.testing.assert_allclose(paths["permanent"].sel(spell=k), permanent, atol=1e-12)
        assert float(paths["shock"].sel(spell=k)) == pytest.approx(rho**k)


def test_a_promotion_acts_from_its_week_on(dynamic):
    rates = dynamic.promotion("display", size=0.3, draws=2)
    lift = (rates["with"] - rates["without"]).mean("draw")
    assert (lift.sel(week=slice(None, -1)) == 0).all() and lift.sel(week=0) > 0.02
    assert (
        lift.sel(week=slice(1, None)).sum() < 0
    )  # the display has no long-run effect, so purchases were borrowed
    nothing = dynamic.promotion("feature", draws=1)
    xr.testing.assert_equal(nothing["with"], nothing["without"].rename("with"))


def test_a_promotion_starts_from_the_marketing_that_households_meet(data):
    """A dear brand that nobody buys moves the mean over brands, but neither the baseline nor the size."""
    purchases, calendar = data
    dear = calendar[calendar["brand"] == "brand1"].assign(brand="dear", price=9.0)
    both = purchases.drop(columns="volume"), pd.concat([calendar, dear], ignore_index=True)
    values = {"long_run_standardised": 1.0, "intercept_standardised": 1.5, "shape_standardised": np.log(4)}
    run = run_at("duration", both, values, x=["price"], segments=1, dynamics="static")
    rates, p = run.promotion("price", draws=1, households=20_000), run.posterior.mean(("chain", "draw"))
    mean_spell = fisk(4, scale=np.exp(p["intercept"] + p["long_run"][0] * calendar["price"].mean())).mean()
    assert float(rates["without"].mean()) == pytest.approx(1 / mean_spell, rel=0.03)
    spreads = calendar.groupby("brand")["price"].std(ddof=0)
    assert spreads.min() <= -rates.attrs["size"] <= spreads.max()


def test_the_price_is_the_column_that_the_run_names():
    purchases, calendar = panelzoo.simulate("duration", households=10, spells=60)[0]
    calendar = calendar.rename(columns={"price": "Cost", "feature": "price_tag"})
    run = run_at("duration", (purchases, calendar), {}, segments=1, price="Cost")
    sizes = [run.promotion(x, draws=1, households=10).attrs["size"] for x in ("cost", "price_tag")]
    assert sizes[0] < 0 < sizes[1] and "10% cut in cost" in run.findings().loc["main effect", "sentence"]


def test_a_run_of_the_first_release_keeps_its_responses():
    run = panelzoo.load_run(SAVED / "format-2-duration" / "run")
    np.testing.assert_allclose(
        run.responses()["temporary"].sel(spell=0), run.posterior["short_run"], atol=1e-12
    )


def doubts(run):
    return warnings_in(run.panel) + run.family.doubts(run)


def test_a_delisted_brand_is_refused_until_it_is_marked_and_then_never_preferred():
    purchases, calendar = panelzoo.simulate("purchase-timing", households=40, weeks=30)[0]
    day = calendar["date"].unique()[10]
    purchases.loc[purchases["date"] >= day, "brand"] = "brand2"
    stale = calendar[(calendar["date"] < day) | (calendar["brand"] != "brand1")]
    with pytest.raises(panelzoo.InputError, match=r"last row of 'brand1'.* 20 more period"):
        panelzoo.check("purchase-timing", (purchases, stale))
    gone = pd.DataFrame({"date": [day], "brand": "brand1", "available": 0})
    marked = pd.concat([stale.assign(available=1), gone], ignore_index=True)
    run = run_at("purchase-timing", (purchases, marked), {})
    assert not doubts(run)
    # With all coefficients at zero, each later purchase picks one of two brands in place of three.
    gain = (run.log_likelihood() - run_at("purchase-timing", (purchases, calendar), {}).log_likelihood())[
        0, 0
    ]
    later = (run.panel["stop"] > 10) & (run.panel["choice"] >= 0)
    np.testing.assert_allclose(gain, later * np.log(3 / 2), atol=1e-9)


def test_tastes_are_a_doubt_only_where_they_bias_an_estimate():
    data = panelzoo.simulate("purchase-timing", households=10, weeks=20)[0]
    values = {"state_dependence": 1.0, "beta_standardised": -1.0}
    assert not doubts(run_at("purchase-timing", data, values))
    averaged = run_at("purchase-timing", data, values | {"history_effect": 1.0}, tastes="history")
    for run in (averaged, run_at("purchase-timing", data, values, paper=True)):
        assert "--tastes normal" in doubts(run)[0]


def test_under_paper_the_discrete_model_has_no_term_in_time_and_bic_counts_households():
    data = panelzoo.simulate("purchase-timing", households=10, weeks=20)[0]
    run = run_at("purchase-timing", data, {}, paper=True, time="discrete")
    assert not {"shape", "taste_sd", "history_effect"} & set(run.posterior)
    scores = information_criteria(run, run.fitted_panel)
    size = sum(run.posterior[variable.name][0, 0].size for variable in run.model.free_RVs)
    assert float(scores["bic"] + 2 * scores["log_likelihood"]) == pytest.approx(size * np.log(10))


@pytest.mark.parametrize(("spread", "carryover"), [(0.8, 0.0), (0.0, 0.3)])
def test_a_carryover_that_stands_in_for_differences_between_households_is_a_doubt(spread, carryover):
    population = {"segment_share": (1.0,), "household_sd": (spread, 0.0), "carryover": (carryover,)}
    data = panelzoo.simulate("duration", households=100, spells=1500, shape=(3.0,), **population)[0]
    found = doubts(
        run_at("duration", data, {"carryover_standardised": 0.3}, w=["income", "household_size"], segments=1)
    )
    assert any("carryover is probably too high" in doubt for doubt in found) == (spread > 0)


def test_responses_are_refused_for_an_edited_equation_but_not_for_an_edited_prior(dynamic):
    def edited(old, new):
        source = find_model("duration").source
        assert old in source
        file = model_from_source("mine.py", source.replace(old, new), "mine.py")
        run = replace(dynamic, specification=replace(dynamic.specification, model=file), record={})
        vars(run)["model"] = run.specification.fitted_graph(run.fitted_panel)[1]  # as if it had been sampled
        return run

    assert "shock" in edited("carryover_sd: float = 0.6", "carryover_sd: float = 0.3").responses()
    with pytest.raises(panelzoo.InputError, match="changes the equation"):
        edited("(spells.log_lag - level)", "spells.log_lag").responses()


def test_tables_6_4_and_6_5_weigh_segments_by_size():
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 200, 3))
    dims = ("chain", "draw", "segment")
    posterior = xr.Dataset(
        {"shape": (dims, noise + np.array([1, 0, 3])), "segment_share": (dims, 0 * noise + [0.5, 0.3, 0.2])},
        {"segment": [1, 2, 3]},
    )
    averages, clear = segment_tables(posterior, ["shape"])
    assert averages.loc["shape", "mean"] == pytest.approx(1.1, abs=0.002)
    assert averages.loc["shape", "clear in segments"] == "1 3"
    np.testing.assert_allclose(clear.loc["shape"], [1.1 / 0.7, 70], atol=0.005)


def test_chains_in_different_modes_are_not_averaged(flat):
    rng, draws = np.random.default_rng(0), flat.posterior
    draws = xr.concat([draws, draws], "chain").assign_coords(chain=range(4))
    draws["intercept"] = draws["intercept"] + rng.normal(0, 0.1, draws["intercept"].shape)
    draws["intercept"][2] += 1.0
    height = xr.DataArray([0.0, 0.0, 9.0, 0.0], dims="chain") + xr.zeros_like(draws["draw"], float)
    run = replace(
        flat, tree=xr.DataTree.from_dict({"posterior": draws, "sample_stats": xr.Dataset({"lp": height})})
    )
    assert run.verdict.modes == ((2,), (0, 1, 3)) and not run.verdict.converged
    assert "2 different modes" in str(run.verdict) and run.posterior["chain"].values.tolist() == [2]
    means = run.summary()["mean"]
    assert means[1, "intercept[1]"] - means[2, "intercept[1]"] == pytest.approx(1, abs=0.03)


def test_duration_saves_and_reports(data, tmp_path):
    run_at("duration", data, TWO_SEGMENTS, segments=2, w=["income"], holdout="households:0.25").save(
        tmp_path / "run"
    )
    (run := panelzoo.load_run(tmp_path / "run")).report(name_households=True)
    assert run.posterior["short_run"].dims[2:] == ("segment", "x") and "income" not in run.posterior["x"]
    page = (run.folder / "report.html").read_text()
    for part in (
        "Table 6.1",
        "Table 6.4",
        "Table 6.5",
        "Figure 6.2",
        "Figure 6.3",
        "Held-out spells",
        "likeliest",
    ):
        assert part in page
    assert (run.folder / "tables" / "segments.csv").exists()


@pytest.mark.slow
def test_variants_are_compared_in_and_out_of_sample(tmp_path):
    data, _ = panelzoo.simulate(
        "purchase-timing", households=20, weeks=16, time="discrete", timing_intercept=-1.5
    )
    vary = {"mix": "choice-shares,latent-preference"}
    settings = FEW | {"time": "discrete", "tastes": "history", "report": False}
    table = panelzoo.compare_variants("purchase-timing", data, vary=vary, out=tmp_path, **settings)
    assert {"log_score", "elpd_loo", "log_likelihood", "aic", "bic"} <= set(table.index.unique("score"))
    assert (tmp_path / "comparison.html").exists() and not table.attrs["converged"]
    run = table.attrs["runs"]["mix-latent-preference"]
    assert "log odds of a purchase" in run.report().read_text()
    with pytest.raises(panelzoo.InputError, match=r"different data \(outcome"):
        panelzoo.compare(run, run_at("duration", data, {}, holdout="households:0.5"))
    with pytest.raises(panelzoo.InputError, match="'mix' is what the variants differ in"):
        panelzoo.compare_variants("purchase-timing", data, mix="weighted-mix")
