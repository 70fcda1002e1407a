"""The findings' wording and figures, on runs whose draws are known. `tests/validation/` has them on real fits."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at, scattered
from matplotlib.figure import Figure
from scipy.stats import norm

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.diagnostics.convergence import population
from panelzoo.families.choice.findings import differences
from panelzoo.reports.findings import Estimate, effect, strongest
from panelzoo.workflows.comparison import conclusion_of
from tests.decisions.shelves import logit_at, table
from tests.models.test_every_model import EXAMPLES

NORMAL = norm.ppf((np.arange(1000) + 0.5) / 1000)


def test_an_effect_is_claimed_only_as_far_as_the_draws_go():
    def sentence(draws, **settings):
        return effect("", "a cut", "sales", Estimate(draws, "%"), **settings).sentence

    assert sentence(NORMAL - 5) == "A cut lowers sales by 5.0% (95% interval 3.0% to 7.0%)."
    assert sentence(NORMAL + 2.2).startswith(
        "A cut may raise sales by 2.2% (95% interval 0.2% to 4.2%), but that is uncertain"
    )
    assert sentence(NORMAL + 1).startswith("It is uncertain whether a cut changes sales")
    assert sentence(NORMAL + 9, doubt="why").endswith("but that is uncertain: why.")
    assert not Estimate(np.sqrt(NORMAL[40:] + 1.8)).is_a_clear_spread
    assert Estimate(np.sqrt(NORMAL + 3.5)).is_a_clear_spread
    assert not Estimate(abs(NORMAL)).is_clear and not Estimate(np.exp(0.7 * NORMAL)).is_clear
    assert (
        Estimate(NORMAL + 3).is_clear and not strongest(dict.fromkeys(range(10), NORMAL + 3))[0][1].is_clear
    )


@pytest.mark.slow
def test_choice_findings_are_the_scenarios_that_they_name():
    run = logit_at(sd=0.05, x=["price", "display"])
    found, leader = run.findings(), table().groupby("brand")["chosen"].sum().idxmax()
    cut = 100 * run.what_if(scale={"price": {leader: 0.9}})
    on, off = (100 * run.what_if(set={"display": {leader: level}})["scenario"][leader] for level in (1, 0))
    np.testing.assert_allclose(
        found["estimate"], [cut["change"][leader], cut["change"].min(), on - off], rtol=0.03
    )
    np.testing.assert_allclose(found.iloc[0][["lower_95", "upper_95"]].tolist(), cut.loc[leader].iloc[-2:])
    assert found["sentence"].iloc[0].startswith(f"A 10% cut in the price of {leader} raises its share by")
    assert not found["uncertain"].any()
    idle = logit_at(0.0, sd=0.1).findings()
    assert (
        idle["sentence"].iloc[0].startswith("It is uncertain whether a 10% cut")
        and "who bears it" not in idle.index
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", EXAMPLES)
def test_every_model_has_findings_and_a_meaning_for_each_parameter(model):
    simulator, simulation, options = EXAMPLES[model]
    run = run_at(model, panelzoo.simulate(simulator, **simulation)[0], {}, **options)
    assert set(population(run.posterior)) <= set(run.family.MEANINGS)
    if model != "learning":  # whose paths `run_at` keeps for each draw
        effects = [
            v.name
            for v in run.model.free_RVs
            if v.name.startswith(("beta_st", "short_run", "long_run", "effect"))
        ]
        run = scattered(
            run, {name: 0.3 for name in effects if name.endswith(("_standardised", "effect_raw"))}
        )
    found = run.findings()
    assert 3 <= len(found) <= 6 and np.isfinite(found[["estimate", "lower_95", "upper_95"]]).all(axis=None)
    assert found["uncertain"].tolist() == ["uncertain" in sentence for sentence in found["sentence"]]
    assert found["uncertain"][found.index.str.contains("effect|long run")].all()  # they scatter around zero
    assert any(own.figure for own in run._findings.stated)


def test_a_finding_that_an_edit_does_not_support_gives_its_reason(tmp_path):
    line = 'Choice("choice"'
    price = 'data.panel["marketing"].values[:, :, 0]'
    term = f'utility += pm.Normal("bend") * ({price} - {price}.mean()) ** 2'
    file = Edit("logit", {line: f"{term}\n        {line}"}).write(tmp_path / "mine.py")
    found = logit_at(model=file, values={"bend": 0.3}).findings()
    assert (
        "bend" in found.attrs["notes"][0] and len(found) == 3 and found.index.str.startswith("share of").all()
    )


def test_plots_are_the_reports_figures_and_the_callers_own(tmp_path):
    run = logit_at(sd=0.1, data=table(brands=["$a^$", "<b>", "c"]))
    first = run.plot("share_changes")
    first.axes[0].set_title("mine")
    first.savefig(tmp_path / "figure.png")
    assert run.plots == ["share_changes", "predictive_checks", "densities", "traces"]
    assert run.report(tmp_path).read_text().count("<img") == len(run.plots)
    assert all(isinstance(run.plot(name), Figure) for name in run.plots)
    assert run.plot("share_changes").axes[0].get_title() == "" and first._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(panelzoo.InputError, match="Did you mean 'traces'"):
        run.plot("trace")
    summary = run._repr_html_()
    assert "NOT CONVERGED" in summary and "A 10% cut" in summary and "<b>" not in summary


def test_a_comparison_says_whether_the_lead_is_more_than_noise():
    def conclusion(*errors):
        ranked = pd.DataFrame({"difference": [0, -9, -20], "difference_se": [0, *errors]}, ["x", "y", "z"])
        return conclusion_of(ranked, "the data", "log_score")

    assert conclusion(3, 3).startswith("x predicts the data best") and conclusion(3, 3).endswith(
        "more than noise."
    )
    assert conclusion(5, 3).endswith("could be noise, so these data do not decide between it and y.")
    assert conclusion(3, 11).endswith("between it and z.") and "more than" not in conclusion(3, 11)


def test_the_price_is_found_under_any_capitals_and_for_a_brand_that_has_one():
    data = table(brands=[7, 8, 9]).rename(columns={"price": "Price"})
    leader = data.groupby("brand")["chosen"].sum().idxmax()
    run = logit_at(sd=0.05, data=data.assign(Price=data["Price"] * (data["brand"] != leader)), x=["Price"])
    sentence = run.findings()["sentence"].iloc[0]
    assert sentence.startswith("A 10% cut in the Price of brand ") and f"brand {leader}" not in sentence
    rivals = [brand for brand in (7, 8, 9) if brand != leader]
    assert list(run.best_prices(rivals[0], {rivals[0]: 1}).index) == list(map(str, rivals))
    with pytest.raises(panelzoo.InputError, match=f"does not say who owns the brand {rivals[0]}"):
        run.equilibrium(owners={rivals[1]: rivals[0]})


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(("mix", "timing_counts"), [("latent-preference", 1), ("choice-shares", 0)])
def test_the_brand_that_is_bought_also_depends_on_whose_price_sets_the_timing(mix, timing_counts, time):
    """At a low rate of buying, the odds are those of the preference times the preferred brand's hazard."""
    values = {"beta_standardised": 0.5, "short_run_standardised": -0.8, "timing_intercept_standardised": -9.0}
    data = panelzoo.simulate("purchase-timing", households=8, weeks=12)[0]
    run = run_at("purchase-timing", data, values, 1, mix=mix, time=time, x=["price"])
    found, draw = run.findings().loc["brand choice"], run.posterior.isel(chain=0, draw=0)
    brand = found["sentence"].partition(" for ")[2].partition(" alone")[0]
    cut = 0.1 * run.fitted_panel["marketing"].sel(brand=brand, x="price").mean().item()
    slope = (draw["beta"] + timing_counts * draw["short_run"]).item()
    assert found["estimate"] == pytest.approx(100 * np.expm1(-cut * slope), rel=0.01)


@pytest.mark.parametrize("leaves", [False, True])
def test_an_entry_is_reported_by_who_lost_more_than_in_proportion(leaves):
    data = panelzoo.simulate("brand-entry", brands=4, weeks_before=10, weeks_after=10)[0]
    data = data.assign(week=21 - data["week"]) if leaves else data
    run = run_at(
        "brand-entry", data, {"intercepts_shift_raw": [0.5, 0.2]}, 1, x=["price"], shifts="intercepts", lags=0
    )
    found, shift = run.findings(), run.posterior["intercept_shift"].isel(chain=0, draw=0).to_series()[:3]
    later = run.fitted_panel["share"].isel(obs=slice(10, None)).values
    usual = 100 * later[:, :3].mean(axis=0)
    gaps = pd.Series(usual, shift.index) - usual.sum() * (without := usual / np.exp(shift)) / without.sum()
    own = found.loc["entry and shares"]
    assert own["estimate"] == pytest.approx(gaps[gaps.abs().idxmax()], rel=1e-3)
    assert own["sentence"].startswith(
        f"The {'exit' if leaves else 'entry'} of {run.panel['brand'].values[3]} in week 11"
    )
    assert gaps.abs().idxmax() in own["sentence"] and ("entrant" in found.index) != leaves
    assert leaves or found.loc["entrant", "estimate"] == pytest.approx(100 * np.median(later[:, 3]))


@pytest.mark.slow
def test_an_entrys_shift_builds_up_through_the_carryover_and_is_doubted_if_shares_never_settle():
    data = panelzoo.simulate("brand-entry", brands=4, weeks_before=10, weeks_after=10)[0]
    settings = {"x": ["price"], "shifts": "intercepts"}
    at_once = run_at("brand-entry", data, {"intercepts_shift_raw": [0.5, 0.2]}, 1, lags=0, **settings)
    values = {"intercepts_shift_raw": [0.25, 0.1], "dynamics_raw": 0.5}
    settling, drifting = (run_at("brand-entry", data, values, 2, **settings) for _ in range(2))
    drifting.posterior["dynamics_raw"].values[0, 0] = 1.05
    expected, found, doubted = (
        run.findings().loc["entry and shares"] for run in (at_once, settling, drifting)
    )
    assert found["estimate"] == pytest.approx(expected["estimate"]) and not found["uncertain"]
    assert doubted["uncertain"] and "in 25% of the draws the shares never settle" in doubted["sentence"]


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.0, -1.0])
def test_trips_are_said_to_respond_only_if_some_marketing_has_an_effect(small_table, slope):
    run = run_at("responsiveness", small_table, {"beta_standardised": slope}, 20, responses="homogeneous")
    found = scattered(run, {"beta_standardised": 0.1, "gamma_standardised": 0.1}).findings()
    assert found.loc["responsive trips", "uncertain"] == (slope == 0)


@pytest.mark.slow
@pytest.mark.parametrize(("log_sd", "scatter", "clear"), [(1.7, 0.12, True), (0.1, 1.0, False)])
def test_a_log_normal_spread_is_judged_in_logs(log_sd, scatter, clear):
    values = {"household_sd_standardised": log_sd}
    run = run_at("hierarchical-logit", table(outside=False), values, draws=100, x=["price"], negative="price")
    spreads = run.tree["posterior"]["household_sd_standardised"].values
    spreads *= np.exp(scatter * np.random.default_rng(0).normal(size=spreads.shape))
    (finding,) = differences(scattered(run, {}))
    assert finding.sentence.startswith("Households differ" if clear else "It is uncertain whether households")


def test_a_mean_outside_its_own_interval_is_warned_of():
    run = run_at("logit", table(outside=False), {}, draws=100, x=["price"], negative="price")
    run = scattered(run, {"beta_standardised": 0.05})
    assert not any("extreme draws" in warning for warning in run.warnings)
    run = scattered(run, {})
    run.tree["posterior"]["beta"].values[0, 0] *= 1e6
    assert any("put the mean of beta[price] outside" in warning for warning in run.warnings)
