import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import panelzoo
from panelzoo import InputError, load_choices
from panelzoo.data_loaders.panels import notes_of, split
from panelzoo.workflows.fitting import prepare

LONG = pd.DataFrame(
    [
        ("007", 10, "store_brand", 1, 1.0, 30),
        ("007", 10, "brand", 0, 2.0, 30),
        ("007", 2, "store_brand", 0, 1.5, 30),
        ("007", 2, "brand", 1, 2.5, 30),
        ("7", 1, "brand", 1, 3.0, 45),
    ],
    columns=["household", "occasion", "brand", "chosen", "price", "income"],
)
WIDE = pd.DataFrame(
    {
        "household": ["007", "007", "7"],
        "occasion": [10, 2, 1],
        "choice": ["store_brand", "brand", "brand"],
        "price_store_brand": [1.0, 1.5, None],
        "price.brand": [2.0, 2.5, 3.0],
        "available.store_brand": [1, 1, 0],
        "income": [30, 30, 45],
    }
)


def changed(table, row, **cells):
    table = table.astype(object)
    for column, value in cells.items():
        table.loc[row, column] = value
    return table


def test_long_and_wide_give_the_same_panel_and_leave_the_frame_alone():
    before = LONG.copy()
    panel = load_choices(LONG, w=["income"])
    pd.testing.assert_frame_equal(LONG, before)
    xr.testing.assert_equal(panel, load_choices(WIDE, w=["income"]))
    assert panel["household"].values.tolist() == ["007", "007", "7"]
    assert panel["occasion"].values.tolist() == ["2", "10", "1"]
    assert panel["choice"].values.tolist() == [0, 1, 0]
    assert panel["previous"].values.tolist() == [-1, 0, -1]
    assert panel["available"].values.tolist() == [[True, True], [True, True], [True, False]]
    assert panel["marketing"].values[:, :, 0].tolist() == [[2.5, 1.5], [2.0, 1.0], [3.0, 0.0]]
    assert any(note.startswith("1 brand row(s) are absent") for note in notes_of(panel))


@pytest.fixture(scope="module")
def small_panel(small_table):
    return load_choices(small_table)


@pytest.mark.slow
@given(seed=st.integers(0, 1000))
def test_row_order_and_column_names_do_not_matter(small_table, small_panel, seed):
    shuffled = small_table.sample(frac=1, random_state=seed).rename(columns={"household": "Panel ID"})
    xr.testing.assert_equal(small_panel, load_choices(shuffled, columns={"household": "panel id"}))


def test_the_last_brand_survives_no_purchase_trips():
    table = pd.DataFrame({"household": 1, "choice": ["", "a", "", "", "b"], "p.a": range(5), "p.b": 2})
    panel = load_choices(table, outside_good=True)
    assert panel["choice"].values.tolist() == [2, 0, 2, 2, 1]
    assert panel["previous"].values.tolist() == [-1, -1, 0, 0, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(LONG, 1, chosen=1), "column 'chosen', rows 1, 2: more than one brand"),
        (changed(LONG, 0, chosen=0), "column 'chosen', rows 1, 2: no brand is chosen.*--outside-good"),
        (changed(LONG, 0, chosen=2), "column 'chosen', row 1: '2' is not 1/0"),
        (LONG.assign(available=[0, 1, 1, 1, 1]), "column 'chosen', row 1: .* unavailable"),
        (changed(LONG, 1, brand="store_brand"), "column 'brand', row 2: 'store_brand' is listed twice"),
        (changed(LONG, 4, brand="Brand."), "column 'brand', row 5: 'Brand.' looks like 'brand'"),
        (changed(LONG, 2, price=None), "column 'price', row 3: an empty cell is not a finite"),
        (changed(LONG, 2, price=np.inf), "column 'price', row 3: 'inf' is not a finite"),
        (changed(LONG, 2, price="1.5o"), "column 'price', row 3: '1.5o'"),
        (changed(LONG, 3, income=31), "column 'income', row 4: '31' differs"),
        (changed(LONG, 4, household=None), "column 'household', row 5: the cell is empty"),
        (LONG.rename(columns={"household": "id"}), "--column household=NAME"),
        (changed(WIDE, 0, choice="brnad"), "column 'choice', row 1: 'brnad' is not one of the brands"),
        (changed(WIDE, 2, choice="store_brand"), "column 'choice', row 3: .* unavailable"),
        (changed(WIDE, 1, occasion=10), "column 'occasion', row 2: '10' is listed twice"),
    ],
)
def test_bad_tables_name_the_column_and_row(table, message):
    with pytest.raises(InputError, match=message):
        load_choices(table, w=["income"])


@pytest.mark.parametrize(
    ("extra", "settings", "message"),
    [
        (lambda t: 1.0, {"x": "price,extra"}, "'extra'.* never differs between the brands"),
        (lambda t: 2 * t["price"] + 1, {}, "'extra'.* collinear with price"),
        (lambda t: (t["brand"] == "brand1") * 1, {}, "'extra'.* collinear with the brand intercepts"),
        (lambda t: 0.1, {"w": "extra"}, "'extra'.* is constant"),
        (lambda t: t["income"] / 3, {"w": "income,extra"}, "'extra'.* collinear with income"),
        (lambda t: 0, {"x": "prise"}, "Did you mean 'price'"),
        (lambda t: 0, {"base": "brand9"}, "Unknown base brand"),
    ],
)
def test_covariates_that_cannot_be_estimated(small_table, extra, settings, message):
    with pytest.raises(InputError, match=message):
        prepare("probit", small_table.assign(extra=extra), **settings)


def test_a_brand_that_is_never_chosen_is_kept_with_a_warning():
    table = panelzoo.dataset_table("cracker").query("choice != 'kleebler'")
    _, panel, _ = prepare("probit", table)
    assert panel.sizes["brand"] == 4
    assert any("never chosen" in note and "kleebler" in note for note in notes_of(panel))


def test_splits(small_table):
    dated = small_table.assign(
        date=pd.Timestamp("2020-01-01") + pd.to_timedelta(small_table["occasion"], "D")
    )
    frame = {
        holdout: split(load_choices(dated), holdout)[["held_out"]].to_dataframe()
        for holdout in ("last", "households:0.25", "date:2020-01-10")
    }
    last = frame["last"]
    assert last["held_out"].equals(last["order"] == last.groupby("household")["order"].transform("max"))
    assert sorted(frame["households:0.25"].groupby("household")["held_out"].mean()) == [0] * 15 + [1] * 5
    assert frame["date:2020-01-10"]["held_out"].equals(last["order"] >= 9)
    for holdout in ("first", "households:2", "date:soon", "date:1999-01-01"):
        with pytest.raises(InputError, match="holdout"):
            split(load_choices(dated), holdout)


@pytest.mark.parametrize(
    ("name", "households", "occasions"),
    [("cracker", 136, 3292), ("yogurt", 100, 2412), ("tuna", 3093, 13705)],
)
def test_ecdat_panels(name, households, occasions):
    _, panel, _ = prepare("probit", name)
    assert (len(set(panel["household"].values)), panel.sizes["obs"]) == (households, occasions)


def test_soda_prices_do_not_depend_on_the_choice():
    table = panelzoo.dataset_table("soda", w=["income"])
    assert table.groupby([table["date"].dt.to_period("W"), "brand"])["price"].nunique().max() == 1
    assert table.notna().all().all() and table.groupby("household")["chosen"].sum().min() >= 5
    assert load_choices(table, w=["basket_spend", "recency", "household_size", "income"]).sizes["brand"] == 4


@pytest.mark.slow
def test_loaders_and_help_do_not_import_pymc():
    code = "import sys, panelzoo.cli; assert 'pandas' not in sys.modules\n"
    code += "panelzoo.load_choices; assert 'pymc' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
