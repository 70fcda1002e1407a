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
