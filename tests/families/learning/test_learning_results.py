"""Data, predictions, scenarios and the report of the learning model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import FEW, SMALL_LEARNING, run_at, z_limit

import panelzoo
from panelzoo.families.learning.particle_filter import one_step_ahead
from panelzoo.families.learning.prediction import LearningDraws, predictive
from panelzoo.inference.paths import PathMoments
from panelzoo.likelihoods.learning import Dynamics, choices_from, simulate_utilities
from panelzoo.workflows.fitting import prepare
from tests.data_loaders.test_purchase_loading import CALENDAR, PURCHASES

VALUES = {
    "beta_standardised": [-0.8, -0.8, -0.8, -0.3, -0.5, 0.4],
    "carryover_standardised": 0.7,
    "error_correlation_packed": 0.2,
}


@pytest.fixture(scope="module")
def table():
    return panelzoo.simulate("learning", **SMALL_LEARNING)[0]


@pytest.fixture(scope="module")
def still(table):
    return run_at("learning", table, VALUES, holdout="last:2")


def test_purchases_and_a_calendar_become_one_occasion_per_period():
    panel = prepare("learning", PURCHASES, calendar=CALENDAR)[1]
    assert panel["brand"].values.tolist() == ["a", "b", "no purchase"]
    assert panel["choice"].values.tolist() == [0, 2, 1, 0, 2, 1, 2, 2]
    np.testing.assert_allclose(panel["marketing"].values[4:, 1, 0], [3.5, 3.5, 5, 5])
    for_logit = prepare("hierarchical-logit", PURCHASES, calendar=CALENDAR)[1]
    xr.testing.assert_equal(panel, for_logit.drop_vars(["first_brand", "wait", "first_shelf"]))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            lambda t: t.assign(price=t["price"].mask(t.index == 3, 0)),
            {},
            "'price', household h1 at 2.*positive",
        ),
        (lambda t: t.replace({"brand": {"other": "rest"}}), {}, "column 'price', rows 3, 6"),
        (lambda t: t.assign(chosen=1 * (t["brand"] == "other")), {}, "with and without a purchase"),
        (lambda t: t, {"other": "otter"}, "column 'price'"),
        (lambda t: t, {"log": "prize"}, "Did you mean 'price'"),
        (lambda t: t.assign(cents=t["price"] * 100), {"log": []}, "'cents'.*collinear"),
        (lambda t: t, {"fixed_carryover": 1.0}, "between -1 and 1"),
    ],
)
def test_bad_input_is_named(table, change, settings, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.check("learning", change(table), **settings)


def test_a_composite_brand_needs_no_columns_in_a_wide_table(table):
    wide = table.query("brand != 'other'").pivot(
        index=["household", "occasion"], columns="brand", values="price"
    )
    wide = wide.add_prefix("price.").join(
        table.query("chosen == 1").set_index(["household", "occasion"])["brand"]
    )
    long, other = (
        prepare("learning", table)[1],
        prepare("learning", wide.reset_index().rename(columns={"brand": "choice"}))[1],
    )
    xr.testing.assert_equal(long, other)


@pytest.mark.parametrize("always", [False, True])
def test_particle_filter_matches_counting_among_simulated_histories(always):
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(
        np.array([[1, 0.3, 0.9, 0.2], [0.3, 1, 0.4, 0.8], [0.9, 0.4, 1.4, 0.3], [0.2, 0.8, 0.3, 1]])
    )
    available = np.array([[1, 1], [1, 1], [1, 0], [1, 1]], bool)
    one = Dynamics(
        np.array([[0.9, 0.5]]),
        np.zeros((1, 2)),
        rng.normal(-0.4, 0.3, (4, 2)),
        0.3 * np.arange(4.0)[None],
        root @ root.T,
        np.array(always),
        np.array([0, 4]),
        available,
    )
    histories = choices_from(simulate_utilities(one, rng, 400_000), available)
    for seen in ([1, 2, 0, 0], [0, -1, 2, 1]):
        runs = [one_step_ahead(one, np.array(seen), 2000, rng) for _ in range(20)]
        alike = np.ones(len(histories), bool)
        for t, choice in enumerate(seen):
            expected = np.bincount(histories[alike, t], minlength=3) / alike.sum()
            checked = [(np.array([f[t, j] for _, f in runs]), expected[j]) for j in range(3)]
            checked += [(np.array([own[t] for own, _ in runs]), expected[choice])] * (choice >= 0)
            for values, truth in checked:
                error = np.sqrt(values.var(ddof=1) / len(values) + truth * (1 - truth) / alike.sum())
                assert abs(values.mean() - truth) <= z_limit(64) * 1.1 * error  # 1.1: a t with 19 degrees
            alike &= (histories[:, t] == choice) | (choice < 0)


@pytest.mark.slow
def test_a_probability_does_not_depend_on_the_choice_it_predicts_or_later_ones(still):
    panel = still.panel.isel(obs=still.panel["household"] == "h1")
    changed = panel.assign(choice=panel["choice"].where(panel["order"] < 6, (panel["choice"] + 1) % 4))
    dynamics = next(LearningDraws(still, panel).dynamics(1, np.random.default_rng(0)))
    one, other = (
        one_step_ahead(dynamics, p["choice"].values, 20_000, np.random.default_rng(1))[1]
        for p in (panel, changed)
    )
    assert np.array_equal(one[:5], other[:5])
    assert (
        np.abs(one - other)[5].max() < z_limit(4) * np.sqrt(2 * 0.25 / 20_000) < np.abs(one - other)[6].max()
    )


def test_new_periods_continue_the_runs_histories(still, table):
    late = table[table["occasion"] == table["occasion"].max()]
    predicted = still.predict(late.drop(columns="chosen"))
    whole = predictive(still, still.panel, 8, np.random.default_rng(1))["probability"].values
    gap = (
        predicted["probability"].to_numpy().reshape(-1, 4)
        - whole[still.panel["order"].values == late["occasion"].max()]
    )
    assert (
        np.abs(gap).max() < z_limit(gap.size) * np.sqrt(2 * 0.25 / (8 * 64))
        and predicted["known_household"].all()
    )
    strangers = still.predict(table.query("household == 'h1'").assign(household="new"), draws=5)
    np.testing.assert_allclose(strangers.groupby("occasion")["probability"].sum(), 1)
    assert not strangers["known_household"].any()


def test_a_price_cut_acts_from_its_period_on_and_no_change_changes_nothing(still):
    shares = still.what_if(scale={"price": {"brand1": 0.5}}, from_period=4, draws=2)
    assert (shares.loc[:3, "change"] == 0).all() and (
        shares.loc[4:, "change"].xs("brand1", level="brand") > 0
    ).all()
    np.testing.assert_allclose(shares.groupby("period")["scenario"].sum(), 1)
    assert (still.what_if(scale={"price": 1.0}, draws=1)["change"] == 0).all()


def test_scenarios_use_the_datas_own_periods(table):
    numbered = run_at("learning", table.assign(occasion=table["occasion"] + 10), VALUES)
    days = pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * (table["occasion"] - 1), "D")
    dated, cut = run_at("learning", table.assign(occasion=days), VALUES), {"price": {"brand1": 0.5}}
    change = numbered.what_if(scale=cut, from_period=14, draws=1)["change"].xs("brand1", level="brand")
    assert change.index.tolist() == list(range(11, 19)) and change.index[change != 0][0] == 14
    by_date = dated.what_if(scale=cut, from_period="2021-01-25", draws=1)["change"].xs(
        "brand1", level="brand"
    )
    np.testing.assert_array_equal(by_date, change)
    with pytest.raises(panelzoo.InputError, match="the data have no dates"):
        numbered.what_if(scale=cut, from_period="2021-01-25")


@pytest.mark.slow
def test_a_first_valuation_follows_the_households_own_tastes(table):
    raw = np.random.default_rng(0).normal(size=(10, 5))
    values = {"household_raw": raw, "household_sd_standardised": 0.5, "initial_loading": 2.0}
    table = table.fillna({"price": 20.0}).replace({"brand": {"other": "brand3"}})
    for option, loading in (("correlated", 2.0), ("independent", 0.0)):
        run = run_at("learning", table, values, first_valuation=option)
        dynamics = next(LearningDraws(run, run.panel).dynamics(1, np.random.default_rng(0)))
        np.testing.assert_allclose(dynamics.initial, -1 + loading * 0.5 * raw[:, :3])


@pytest.mark.slow
def test_discounting_solves_the_scalar_steady_state(table):
    run = run_at("learning", table, {"carryover_standardised": np.arctanh(0.8)})
    variance = max(
        np.roots([0.64, 1 - 0.64 * 0.5, -0.25])
    )  # P = (0.64 P + V) W / (0.64 P + V + W), with V = W = 0.5
    np.testing.assert_allclose(
        run.discounting(draws=1), (0.64 * variance + 0.5) / (0.64 * variance + 1), atol=1e-6
    )
    np.testing.assert_allclose(run_at("learning", table, {}, utility_error=False).discounting(draws=1), 1)


def test_paths_are_summarised_across_chains_and_restarts():
    draws, first, second = np.random.default_rng(0).normal(size=(30, 4)), PathMoments(), PathMoments()
    first.add("a_path", ("obs",), 0, draws[:7])
    first.add("a_path", ("obs",), 1, draws[7:20])
    second.restore(first.dataset())
    second.add("a_path", ("obs",), 0, draws[20:])
    np.testing.assert_allclose(second.dataset()["a_path"], [draws.mean(axis=0), draws.std(axis=0)])


def test_learning_fits_saves_reports_and_compares_with_a_logit(table, tmp_path, monkeypatch):
    for limit in ("_MOST_LEAPS", "_MOST_SHORT_LEAPS"):  # each leap is slow when interpreted
        monkeypatch.setattr(f"panelzoo.inference.steps.learning.chain.{limit}", 2)
    table = table.fillna({"price": 20.0}).replace({"brand": {"other": "brand3"}})
    panelzoo.fit("learning", table, holdout="last:2", out=tmp_path / "run", **FEW)
    run = panelzoo.load_run(tmp_path / "run")
    assert run.record["sampler"] == "gibbs" and "obs" not in run.posterior.dims
    assert run.posterior["carryover"].dims[2:] == ("brand",) and run.posterior["beta"].dims[2:] == ("x",)
    path = run.valuations("h2")
    assert path["mean"].shape == (6, 3) and (path["sd"] > 0).all()
    page = (run.folder / "report.html").read_text()
    for part in (
        "Table 3",
        "Table 4",
        "Figure 2",
        "price-sensitive",
        "discounting",
        "prior_sd",
        "price scenario",
    ):
        assert part in page
    logit = run_at("hierarchical-logit", table, {}, outside_good=True, holdout="last:2")
    scores = panelzoo.compare(run, logit).loc["log_score"]
    assert set(scores.index) == {"learning", "hierarchical-logit"} and pd.notna(scores["value"]).all()
