import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from panelzoo import InputError, load_shares
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.shares.brand_traits import thesis_traits
from panelzoo.data_loaders.shares.history import with_lags
from panelzoo.workflows.fitting import prepare
from tests.data_loaders.test_choice_loading import changed

TABLE = pd.DataFrame(
    {
        "week": np.repeat([1, 2, 3, 5, 6], 3),
        "brand": ["a", "new", "z"] * 5,
        "sales": [6, None, 2, 3, None, 1, 2, 1, 1, 2, 1, 1, 2, 1, 1],
        "price": [2, None, 1, 2, None, 1, 2, 4, 1, 2, 4, 1, 2, 4, 1],
        "feature": [1, 0, 0] * 2 + [0, 0, 0] * 3,
    }
)


def test_a_launch_is_not_a_zero_and_a_missing_week_breaks_the_lag():
    panel = load_shares(TABLE)
    assert panel["brand"].values.tolist() == ["a", "z", "new"]
    np.testing.assert_array_equal(panel["share"][1:3], [[0.75, 0.25, np.nan], [0.5, 0.25, 0.25]])
    assert panel["marketing"].values[0, 0].tolist() == [np.log(2), 1]
    assert with_lags(panel, 1)["used"].values.tolist() == [0, 2, 2, 0, 3]
    assert load_shares(TABLE, log=[])["marketing"].values[0, 0].tolist() == [2, 1]
    xr.testing.assert_equal(panel, load_shares(TABLE.dropna()))
    xr.testing.assert_equal(panel, load_shares(TABLE.fillna({"sales": 0})))
    dated = load_shares(
        TABLE.assign(week=pd.Timestamp("2020-12-21") + pd.to_timedelta(7 * TABLE["week"], "D"))
    )
    assert dated["period"].values.tolist() == panel["period"].values.tolist()


def test_the_thesis_traits_by_hand():
    traits = thesis_traits(load_shares(TABLE), "price")
    shares = np.array([0.5, 0.25, 0.25])  # since the launch
    expected = [[0.4, 0, 0], [0.5, 0.25, 1], [shares @ np.log(shares)] * 3, [1, 0, 0]]
    np.testing.assert_allclose(
        traits[["feature_intensity", "relative_price", "concentration", "market_leader"]].T, expected
    )


@pytest.mark.parametrize(
    ("zeros", "week_three"),
    [("drop-week", None), ("absent", [2 / 3, 1 / 3, np.nan]), ("floor", [2 / 3.5, 1 / 3.5, 0.5 / 3.5])],
)
def test_remedies_for_zero_sales_are_counted(zeros, week_three):
    panel = load_shares(changed(TABLE, 8, sales=0), zeros=zeros)
    assert any(note.startswith("1 brand-week(s) without sales") for note in notes_of(panel))
    shares = pd.DataFrame(panel["share"].values, panel["week"].values, panel["brand"].values)[
        ["a", "new", "z"]
    ]
    assert (
        "3" not in shares.index
        if week_three is None
        else np.allclose(shares.loc["3"], week_three, equal_nan=True)
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            changed(TABLE, 8, sales=0),
            "column 'sales', row 9: .*--zeros drop-week.*--zeros absent.*--zeros floor",
        ),
        (TABLE.drop(8), "column 'sales', rows 7, 8: z has no row in this week"),
        (changed(TABLE, 8, sales=-1), "column 'sales', row 9: '-1' is negative"),
        (changed(TABLE, 8, price=0), "column 'price', row 9: '0' has no log"),
        (changed(TABLE, 8, price=None), "column 'price', row 9: an empty cell"),
        (changed(TABLE, 8, brand="a"), "column 'brand', row 9: 'a' is listed twice"),
        (
            TABLE.assign(week=np.repeat([1, 3, 5, 8, 10], 3)),
            "column 'week', rows 10, .* not a whole number of periods",
        ),
        (TABLE.rename(columns={"sales": "units"}), "--column sales=NAME"),
    ],
)
def test_bad_tables_name_the_column_and_row(table, message):
    with pytest.raises(InputError, match=message):
        load_shares(table)


@pytest.fixture(scope="module")
def markets_panel(markets_table):
    return load_shares(markets_table)


@pytest.mark.slow
@given(seed=st.integers(0, 1000))
def test_row_order_does_not_matter(markets_table, markets_panel, seed):
    xr.testing.assert_equal(markets_panel, load_shares(markets_table.sample(frac=1, random_state=seed)))


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("attraction", {}, "Pick one with --market"),
        ("attraction", {"market": "market2"}, "Unknown market"),
        (
            "attraction-ecm",
            {"holdout": "week:10", "market": "market1"},
            "no week with its lags is left to fit for brand2",
        ),
        ("attraction-ecm", {"base": "brand3"}, "not a brand of every market"),
        ("attraction-ecm", {"x": "price,size"}, "'size'.* never changes"),
        ("brand-entry", {"market": "market7"}, "--break-week"),
    ],
)
def test_bad_settings(markets_table, model, settings, message):
    with pytest.raises(InputError, match=message):
        prepare(model, markets_table.assign(size=0.1), **{"x": "price"} | settings)


@pytest.mark.slow
def test_the_built_in_categories():
    _, panel, _ = prepare("attraction-ecm", "categories")
    assert panel.sizes["market"] >= 20 and panel.sizes["obs"] == 52 * panel.sizes["market"]
    promoted = panel["marketing"].sel(x=["display", "feature"])
    assert 0 <= promoted.min() < promoted.max() <= 1 + 1e-9


def test_future_weeks_have_the_fitted_instruments_though_one_is_constant_in_them(markets_table):
    panel = load_shares(markets_table, x=["feature", "price"], log=[], zeros="absent")
    week = markets_table.query("week == 40").assign(week=41, feature=0.0)
    future = load_shares(week, like=panel)
    assert future["x"].values.tolist() == ["feature", "price"] and not future["logged"].any()
    np.testing.assert_allclose(np.nansum(future["marketing"], axis=(0, 1)), [0, week["price"].sum()])
    with pytest.raises(InputError, match="the fitted panel has"):
        load_shares(week, like=panel, x="price")
