"""Time passes in the periods for which a household has no row, and nothing else counts them."""

import numpy as np
import pandas as pd
import pytest
from checks import FEW, SMALL_LEARNING, run_at

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.families.learning.prediction import LearningDraws
from panelzoo.families.learning.reading import recorded
from panelzoo.inference.graphs import interpreted
from panelzoo.likelihoods.learning import simulate_utilities
from panelzoo.workflows.fitting import prepare

WHOLE = panelzoo.simulate("learning", **SMALL_LEARNING)[0].fillna({"price": 20.0})
WHOLE = WHOLE.replace({"brand": {"other": "brand3"}})
# Every other household has no rows for periods 3 to 5.
HOLED = WHOLE[~(WHOLE["occasion"].between(3, 5) & (WHOLE["household"].str[1:].astype(int) % 2 == 1))]


def on_days(table, days):
    return table.assign(occasion=np.asarray(days)[table["occasion"] - 1])


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "periods"), [({}, 6), ({"gaps": "ignored"}, 3)])
def test_a_valuation_fades_through_a_gap(settings, periods):
    values = {"initial_standardised": 1000.0, "initial_loading": 0.0}
    run = run_at("learning", HOLED, values, fixed_carryover=0.5, **settings)
    dynamics = next(LearningDraws(run, run.panel).dynamics(1, np.random.default_rng(0)))
    without = dynamics._replace(initial=0 * dynamics.initial, always=np.array(True))
    one, other = (
        simulate_utilities(own, np.random.default_rng(0))[0]
        for own in (without._replace(initial=dynamics.initial), without)
    )
    row = (run.panel["household"] == "h1") & (run.panel["occasion"] == "6")
    np.testing.assert_allclose((one - other)[row.values][0], dynamics.initial[0] * 0.5**periods)


@pytest.mark.parametrize("frequency", ["7D", "MS"])
def test_dated_periods_have_the_same_gaps(frequency):
    dated = on_days(HOLED, pd.date_range("2021-01-01", periods=8, freq=frequency))
    one, other = (recorded(prepare("learning", own)[1]) for own in (HOLED, dated))
    assert (~one).sum() == 15 and one.tolist() == other.tolist()


def test_a_period_is_the_shortest_common_step_even_if_most_are_longer():
    assert (
        prepare(
            "learning", WHOLE.assign(occasion=np.array([1, 2, 3, 5, 7, 9, 11, 13])[WHOLE["occasion"] - 1])
        )[1].sizes["obs"]
        == 10 * 13
    )


@pytest.mark.parametrize(
    ("occasions", "message"),
    [
        (
            pd.Timestamp("2021-01-04") + pd.to_timedelta([0, 4, 10, 17, 21, 30, 35, 41], "D"),
            "not a whole number",
        ),
        (
            [*range(202149, 202153), *range(202201, 202205)],
            "no household has a row for 48 periods, as from 202152",
        ),
    ],
)
def test_occasions_that_are_no_periods_are_refused(occasions, message):
    with pytest.raises(panelzoo.InputError, match=f"{message}.*--gaps ignored"):
        prepare("learning", on_days(WHOLE, occasions))
    assert prepare("learning", on_days(WHOLE, occasions), paper=True)[1].sizes["obs"] == 80


@pytest.mark.slow
def test_skipped_periods_are_in_no_score_share_or_prediction(tmp_path, monkeypatch):
    for limit in ("_MOST_LEAPS", "_MOST_SHORT_LEAPS"):
        monkeypatch.setattr(f"panelzoo.inference.steps.learning.chain.{limit}", 2)
    panelzoo.fit(
        "learning", HOLED, holdout="last:3", out=tmp_path / "run", report=False, **FEW | {"chains": 1}
    )
    run = panelzoo.load_run(tmp_path / "run")
    logit = run_at("hierarchical-logit", HOLED, {}, outside_good=True, holdout="last:3")
    assert run.record["sampler"] == "gibbs" and len(panelzoo.compare(run, logit).loc["log_score"]) == 2
    for name in ("point", "occasion"):
        assert run.scores["holdout"][name].values.tolist() == logit.scores["holdout"][name].values.tolist()
    assert len(run.predict(HOLED, draws=2)) == len(HOLED) // 3 * 4

    keen = run_at("learning", HOLED, {"beta_standardised": [50.0, 0, 0, 0, 0]}, 1)
    assert keen.log_likelihood().sizes["obs"] == 65
    for shares in (keen.what_if(scale={"price": 1.0}, draws=1), keen.long_run(scale={"price": 1.0}, draws=1)):
        np.testing.assert_allclose(shares["baseline"].xs("brand1", level="brand"), 1)


@pytest.mark.slow
def test_a_prediction_counts_the_periods_since_the_runs_last():
    values = {"beta_standardised": [-9.0, -9.0, -9.0, 0, 1.0], "carryover_standardised": 0.0}
    run, last = run_at("learning", WHOLE, values), WHOLE.query("occasion == 8").drop(columns="chosen")
    soon, late = (
        run.predict(last.assign(occasion=own), draws=2).query("brand == 'no purchase'")["probability"]
        for own in (9, 28)
    )
    assert soon.mean() > 0.5 > late.mean()
    with pytest.raises(panelzoo.InputError, match="no household has a row for 891 periods"):
        run.predict(last.assign(occasion=900))


@pytest.mark.slow
def test_the_price_effect_does_not_depend_on_the_unit_of_price():
    def drift(factor, **settings):
        run = run_at(
            "learning", WHOLE.assign(price=factor * WHOLE["price"]), {"beta_standardised": -0.5}, **settings
        )
        return next(LearningDraws(run, run.panel).dynamics(1, np.random.default_rng(0))).drift

    np.testing.assert_allclose(drift(1), drift(100))
    assert not np.allclose(drift(1, paper=True), drift(100, paper=True))


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["1-fixed-no-error", "3-no-error"])
def test_without_a_utility_error_the_papers_utility_is_the_valuation_in_every_period(variant):
    run = run_at("learning", WHOLE, {}, **MODELS["learning"].variants[variant])
    graph = LearningDraws(run, run.panel)
    path = graph.model.initial_point(0)["utility_path_cone__"]
    evaluate = interpreted(graph.model.free_RVs, [graph.model["valuation_path"]])
    point = next(graph.draws(1, np.random.default_rng(0))) | {"utility_path": path}
    np.testing.assert_allclose(evaluate(point)[0], path, atol=1e-5)
