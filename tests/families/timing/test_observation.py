"""Which time counts as observed: for households that left, and in a hold-out sample."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at, z_limit

import panelzoo
from panelzoo.data_loaders.purchases.spells import fitted_spells, held_out_spells
from panelzoo.workflows.fitting import prepare
from panelzoo.workflows.studies.plan import read_plan
from tests.data_loaders.test_purchase_loading import CALENDAR, PURCHASES

ORIGIN, RATE = pd.Timestamp("2021-01-04"), 1 / 21  # per day


def memoryless(households=400, weeks=52, leaving=0.0, seed=0):
    """Simulated purchases at one steady rate, with each household's last day, and a calendar."""
    rng, days = np.random.default_rng(seed), 7 * weeks
    last = np.where(rng.random(households) < leaving, rng.integers(days, size=households), days - 1)
    household, day = np.nonzero((rng.random((households, days)) < RATE) & (np.arange(days) <= last[:, None]))
    dates = [ORIGIN + pd.to_timedelta(own, "D") for own in (day, last[household])]
    purchases = pd.DataFrame({"household": household, "date": dates[0], "end_date": dates[1]})
    calendar = pd.DataFrame(
        {"date": pd.date_range(ORIGIN, periods=weeks, freq="7D"), "price": rng.uniform(1, 2, weeks)}
    )
    return purchases, calendar


def errors_off(spells):
    """How far the estimate of the rate is from the truth, in its standard errors."""
    bought, days = float((spells["choice"] >= 0).sum()), 7 * float((spells["stop"] - spells["enter"]).sum())
    return (bought - RATE * days) / np.sqrt(bought)


@pytest.mark.parametrize("holdout", ["last", "last:2"])
def test_holding_out_the_last_purchases_leaves_the_rate_of_buying_as_it_is(holdout):
    panel = prepare("duration", memoryless(2000, 16), holdout=holdout)[1]
    for part in (fitted_spells(panel), held_out_spells(panel)):
        assert abs(errors_off(part)) < z_limit(4)
    count, households = int(holdout[5:] or 1), len(set(panel["household"].values))
    assert 1 <= (held_out_spells(panel)["choice"] >= 0).sum() / (count * households) < 1.1


def test_a_study_of_timing_holds_out_the_same_way(tmp_path):
    for table, name in zip(memoryless(2000, 16), ("sales", "sales-calendar"), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text('models = ["duration"]\ndata = ["sales.csv"]')
    (cell,) = read_plan(tmp_path / "study.toml").cells
    assert abs(errors_off(fitted_spells(cell.panel))) < z_limit(1)


def test_households_that_left_are_dated_or_refused():
    purchases, calendar = memoryless(leaving=0.4)
    assert abs(errors_off(prepare("duration", (purchases, calendar))[1])) < z_limit(2)
    undated = purchases.drop(columns="end_date"), calendar
    for model in ("duration", "purchase-timing", "learning", "hierarchical-logit"):
        with pytest.raises(panelzoo.InputError, match=r"stop buying for good.*end_date.*--leavers silent"):
            prepare(model, undated)
    assert abs(errors_off(prepare("duration", undated, leavers="silent")[1])) < z_limit(2)
    for settings in ({"leavers": "ignored"}, {"paper": True}):
        assert errors_off(prepare("duration", undated, **settings)[1]) < -10


@pytest.mark.parametrize("kind", ["memoryless", "long tails", "recruited by a purchase", "a falling season"])
def test_households_that_stay_are_not_taken_for_leavers(kind):
    rng = np.random.default_rng(0)
    waits = (
        np.exp(rng.logistic(size=(600, 200)) / 1.2)
        if kind == "long tails"
        else rng.exponential(size=(600, 200))
    )
    times = (waits * rng.lognormal(1, 0.6, (600, 1))).cumsum(axis=1)
    times -= times[:, :1] if kind == "recruited by a purchase" else 30
    times = times + times**2 / 200 if kind == "a falling season" else times
    household, spell = np.nonzero((times >= 0) & (times < 52))
    dates = ORIGIN + pd.to_timedelta((7 * times[household, spell]).astype(int), "D")
    panel = panelzoo.load_purchases(pd.DataFrame({"household": household, "date": dates}))
    assert (panel["limit"] == panel.attrs["observed_until"]).all()


LEFT = PURCHASES.iloc[[0, 1, 3, 5]].assign(last_seen=[None, None, None, "2021-01-17"])


def test_an_end_date_censors_its_household_and_ends_its_periods_and_forecasts():
    run = run_at("duration", (LEFT, CALENDAR), {}, volume=False)
    assert run.panel["stop"].values.tolist() == [2.5, 3.5, 4, 2]
    for table in (run.forecast(draws=4), run.predict((LEFT, CALENDAR), draws=4)):
        assert table["household"].tolist() == ["007"] and "1 household(s) have left" in str(
            table.attrs["notes"]
        )
    assert prepare("learning", (LEFT, CALENDAR))[1]["household"].values.tolist() == ["007"] * 4 + ["8"] * 2
    with pytest.raises(panelzoo.InputError, match="every household left"):
        run.predict((LEFT.tail(1), CALENDAR))


def test_an_end_date_may_stand_in_the_table_of_households():
    traits = pd.DataFrame({"household": ["007", "8"], "gone": [None, "2021-01-17"]})
    panel = panelzoo.load_purchases(
        LEFT.drop(columns="last_seen"), CALENDAR, traits=traits, columns={"end": "gone"}
    )
    assert panel["limit"].values.tolist() == [4, 4, 4, 2]


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (["2021-01-27", None, None, None], "row 1: the household buys after '2021-01-27'"),
        (
            ["2021-01-29", "2021-01-30", None, None],
            "row 2: '2021-01-30' is not the household's only end date",
        ),
    ],
)
def test_an_end_date_that_cannot_be_one_is_refused(ends, message):
    table = LEFT.reset_index(drop=True).assign(last_seen=ends)
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.load_purchases(table, CALENDAR)
    assert (panelzoo.load_purchases(table, CALENDAR, columns={"end": ""})["limit"] == 4).all()


def test_a_calendar_that_outlasts_the_purchases_is_refused_until_the_end_is_stated():
    purchases, calendar = memoryless()
    early = purchases[purchases["date"] < "2021-10-01"].drop(columns="end_date")
    with pytest.raises(panelzoo.InputError, match=r"nobody buys after 2021-09-30.*--censor-date 2022-01-02"):
        panelzoo.load_purchases(early, calendar)
    assert abs(errors_off(panelzoo.load_purchases(early, calendar, censor_date="2021-09-30"))) < z_limit(1)
    assert panelzoo.load_purchases(early, calendar, censor_date="2022-01-02").attrs["observed_until"] == 52
