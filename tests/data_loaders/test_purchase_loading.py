"""Purchases and calendars to spells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import panelzoo
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.purchases.calendar import extended
from panelzoo.data_loaders.purchases.spells import (
    Pieces,
    fitted_spells,
    held_out_spells,
    seen_marketing,
    weighted_mix,
)
from panelzoo.workflows.fitting import prepare

# Monday 4 January 2021 is week 0. The calendar runs for four weeks.
CALENDAR = pd.DataFrame(
    [
        ("2021-01-04", "a", "north", 1.0),
        ("2021-01-04", "a", "south", 2.0),
        ("2021-01-04", "b", "north", 3.0),
        ("2021-01-04", "b", "south", 4.0),
        ("2021-01-11", "a", "north", 0.5),
        ("2021-01-18", "b", "south", 5.0),
        ("2021-01-25", "a", "north", 1.5),
    ],
    columns=["date", "brand", "store", "price"],
)
PURCHASES = pd.DataFrame(
    [
        ("007", "2021-01-07", "a", "north", 1),
        ("007", "2021-01-21", "b", "south", 2),
        ("007", "2021-01-21", "a", "south", 1),
        ("007", "2021-01-28", "a", "north", 4),
        ("8", "2021-01-01", "a", "north", 1),
        ("8", "2021-01-14", "b", "south", 1),
        ("8", "2021-02-01", "b", "south", 1),
    ],
    columns=["household", "date", "brand", "store", "volume"],
)


def panel_of(purchases=PURCHASES, calendar=CALENDAR, model="duration", **settings):
    return prepare(model, purchases, calendar=calendar, **settings)[1]


def test_spells_run_from_purchase_to_purchase_and_end_censored():
    panel = panel_of()
    assert panel["household"].values.tolist() == ["007", "007", "007", "8"]
    np.testing.assert_allclose(panel["start"], [0.5, 2.5, 3.5, 1.5])
    np.testing.assert_allclose(panel["stop"], [2.5, 3.5, 4, 4])
    np.testing.assert_allclose(panel["lag"], [np.nan, 2, 1, np.nan])
    assert panel["choice"].values.tolist() == [1, 0, -1, -1]
    assert panel["traits"].sel(w="volume").values.tolist() == [1, 3, 4, 1]
    assert panel["lagged_traits"].sel(w="volume").values[1:3].tolist() == [1, 3]


def test_everything_dropped_or_merged_is_counted():
    notes = " ".join(notes_of(panel_of()))
    assert "Dropped 1 purchase row(s) before the calendar and 1 after" in notes
    assert "Merged 1 purchase row(s)" in notes and "1 purchase(s) hold several brands" in notes
    assert "1 household(s) bought once" in notes


def test_calendar_rows_hold_until_their_next_and_are_weighted_by_household():
    panel = panel_of(mix_weights="fitted")
    assert "9 store-brand-period(s) have no row" in " ".join(notes_of(panel))
    assert panel["marketing"].sel(brand="a", store="north", x="price").values.tolist() == [1, 0.5, 0.5, 1.5]
    np.testing.assert_allclose(panel["brand_weight"], [[0.75, 0.25], [0, 1]])
    np.testing.assert_allclose(panel["store_weight"], [[5 / 8, 3 / 8], [0, 1]])
    expected = [0.75 * (5 * 0.5 + 3 * 2) / 8 + 0.25 * (5 * 3 + 3 * 5) / 8, 5]
    np.testing.assert_allclose(weighted_mix(panel, np.arange(2), np.array([2, 2]))[:, 0], expected)


def test_past_weights_are_the_dirichlet_posterior_means_so_far():
    rng, concentration, households = np.random.default_rng(0), np.array([1.5, 0.5]), 1500
    second = rng.random((households, 4)) < rng.dirichlet(concentration, households)[:, 1:]
    household, week = np.indices(second.shape).reshape(2, -1)
    dates = pd.Timestamp("2021-01-05") + pd.to_timedelta(7 * week, "D")
    brands = np.where(second.ravel(), "b", "a")
    panel = panel_of(pd.DataFrame({"household": household, "date": dates, "brand": brands}))
    usual, loyalty = float(panel["usual_brand"][1]), float(panel["brand_loyalty"])
    # A household's share, and its share of agreeing pairs, lie between 0 and 1: their sd is below 1/2.
    assert abs(usual - 0.25) < 3 * 0.5 / np.sqrt(households)
    assert abs(loyalty - 1 / 3) < 3 * 0.5 / np.sqrt(households) / (2 * 0.25 * 0.75)
    prior = 1 / loyalty - 1
    expected = (second.cumsum(axis=1) + prior * usual) / (np.arange(1, 5) + prior)
    np.testing.assert_allclose(panel["brand_weight"].values[panel["buyer_of"], 1], expected.ravel())


def with_b_off_sale(*stores):
    gone = pd.DataFrame({"date": "2021-01-25", "brand": "b", "store": stores, "available": 0})
    return pd.concat([CALENDAR.assign(available=1), gone], ignore_index=True)


def test_a_brand_off_sale_leaves_the_mix_now_and_beyond_the_calendar():
    panel = extended(panel_of(calendar=with_b_off_sale("north", "south")), 5)
    assert panel["x"].values.tolist() == ["price"]
    assert "2 store-brand-period(s) are off sale" in " ".join(notes_of(panel))
    where = panel, np.repeat(panel["buyer_of"].values[-1], 2), np.array([3, 4])
    np.testing.assert_allclose(weighted_mix(*where), seen_marketing(*where)[:, 0])
    weekly = panel_of(calendar=with_b_off_sale("north", "south"), model="learning")
    assert weekly["available"].sel(brand="b").values.tolist() == [True, True, True, False] * 2


def test_a_brand_off_sale_in_one_store_is_met_at_the_others_price():
    panel = panel_of(calendar=with_b_off_sale("south"))
    np.testing.assert_allclose(seen_marketing(panel, panel["buyer_of"].values, np.full(4, 3))[:, 1], 3.0)


def test_a_purchase_of_a_brand_that_is_off_sale_is_refused():
    with pytest.raises(panelzoo.InputError, match=r"column 'brand', row 4: .* off sale"):
        panel_of(PURCHASES.assign(brand=[*"ababab", "b"]), with_b_off_sale("north", "south"))


def test_pieces_are_cut_at_every_change_and_not_padded():
    pieces = Pieces.of(panel_of())
    assert pieces.spell.tolist() == [0, 0, 0, 1, 1, 2, 3, 3, 3]
    assert pieces.period.tolist() == [0, 1, 2, 2, 3, 3, 1, 2, 3]
    np.testing.assert_allclose(pieces.begin[:3], [0, 0.5, 1.5])
    np.testing.assert_allclose(pieces.stop[:3], [0.5, 1.5, 2])
    np.testing.assert_allclose(pieces.end[:3], [0.5, 1.5, 2.5])
    assert pieces.choice.tolist() == [-1, -1, 1, -1, 0, -1, -1, -1, -1]


def test_discrete_time_counts_whole_periods_after_the_purchase():
    pieces = Pieces.of(panelzoo.load_purchases(PURCHASES, CALENDAR, discrete=True))
    assert pieces.period.tolist() == [1, 2, 3, 2, 3]
    assert pieces.end.tolist() == [1, 2, 1, 1, 2] and pieces.choice.tolist() == [-1, 1, 0, -1, -1]


def test_a_censoring_date_includes_its_day():
    panel = panelzoo.load_purchases(PURCHASES, CALENDAR, censor_date="2021-01-21")
    np.testing.assert_allclose(panel["stop"], [2.5, 18 / 7, 18 / 7])


def test_a_date_splits_the_spells_that_cross_it_and_hides_later_purchases_from_the_weights():
    panel = panel_of(holdout="date:2021-01-25", mix_weights="fitted")
    before, after = fitted_spells(panel), held_out_spells(panel)
    assert before["stop"].values.tolist() == [2.5, 3, 3] and before["choice"].values.tolist() == [1, -1, -1]
    assert after["enter"].values.tolist() == [3, 3.5, 3] and after["choice"].values.tolist() == [0, -1, -1]
    np.testing.assert_allclose(panel["brand_weight"][0], [0.5, 0.5])


def test_held_out_households_take_the_fitted_ones_average_weights():
    data, _ = panelzoo.simulate("purchase-timing", households=20, weeks=20)
    panel = prepare("purchase-timing", data, holdout="households:0.25", mix_weights="fitted")[1]
    held = np.isin(np.arange(20), held_out_spells(panel)["buyer_of"])
    weights = panel["brand_weight"].values
    assert held.sum() == 5
    np.testing.assert_allclose(weights[held], np.tile(weights[~held].mean(axis=0), (5, 1)))


def test_timestamps_can_keep_a_days_purchases_apart():
    timed = PURCHASES.rename(columns={"date": "Timestamp"})
    timed["Timestamp"] += [f" {hour}:30" for hour in range(10, 17)]
    assert panelzoo.load_purchases(timed, CALENDAR, same_day="keep").sizes["obs"] == 5
    with pytest.raises(panelzoo.InputError, match="column 'Timestamp', row 3: the household already bought"):
        panelzoo.load_purchases(timed, CALENDAR, same_day="error")


@pytest.fixture(scope="module")
def tied_panel():
    return panelzoo.load_purchases(PURCHASES.assign(volume=1), CALENDAR)


@pytest.mark.slow
@given(rows=st.permutations(range(len(PURCHASES))), calendar_rows=st.permutations(range(len(CALENDAR))))
def test_row_order_does_not_matter_even_for_ties(tied_panel, rows, calendar_rows):
    tied = PURCHASES.assign(volume=1)
    shuffled = panelzoo.load_purchases(tied.iloc[list(rows)], CALENDAR.iloc[list(calendar_rows)])
    xr.testing.assert_identical(shuffled, tied_panel)


def test_a_calendar_starts_when_every_brand_has_a_row():
    late = CALENDAR.assign(
        date=CALENDAR["date"].mask((CALENDAR["brand"] == "b") & (CALENDAR.index < 4), "2021-01-11")
    )
    panel = panelzoo.load_purchases(PURCHASES, late)
    assert panel.attrs["origin"].startswith("2021-01-11") and "1 earlier period(s)" in " ".join(
        notes_of(panel)
    )


def test_files_are_read_with_the_calendar_beside_them(tmp_path):
    PURCHASES.rename(columns={"household": "Card"}).to_csv(tmp_path / "sales.csv", index=False, sep=";")
    CALENDAR.to_csv(tmp_path / "sales-calendar.csv", index=False, sep=";", decimal=",")
    panel = prepare("duration", tmp_path / "sales.csv", columns={"household": "card"})[1]
    xr.testing.assert_equal(panel, panel_of())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"purchases": PURCHASES.replace({"brand": {"b": "c"}})},
            "column 'brand', rows 2, 6, 7: 'c' is not a brand",
        ),
        ({"purchases": PURCHASES.assign(volume=[1, 1, 0, 1, 1, 1, 1])}, "column 'volume', row 3"),
        ({"purchases": PURCHASES.assign(date="2019-01-01")}, "no purchase falls within"),
        ({"purchases": PURCHASES.iloc[[0, 5]]}, "no fitted household buys twice"),
        (
            {"calendar": pd.concat([CALENDAR, CALENDAR.tail(1)], ignore_index=True)},
            "row 8: 'a' is listed twice",
        ),
        ({"calendar": CALENDAR.assign(price=[1, 2, 3, np.inf, 1, 1, 1])}, "calendar, column 'price', row 4"),
        ({"calendar": CALENDAR.assign(cents=100 * CALENDAR["price"])}, "'cents'.*collinear with price"),
        ({"calendar": CALENDAR.assign(size=0.1)}, "'size'.*is constant"),
        ({"calendar": CALENDAR.head(4)}, "at least two dates"),
        ({"calendar": CALENDAR.replace({"store": {"south": "North"}})}, "'North' looks like 'north'"),
        ({"calendar": CALENDAR.assign(brand=[*"aabbab", "<b>a</b>"])}, "row 7: '<b>a</b>' looks like 'a'"),
        ({"calendar": None, "x": "price"}, "--calendar"),
        ({"censor_date": "2021-03-01"}, "outside.*2021-01-04 to 2021-01-31"),
        ({"censor_date": "soon"}, "YYYY-MM-DD"),
        ({"holdout": "date:2022-01-01"}, "holds out no spell"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panel_of(**change)
