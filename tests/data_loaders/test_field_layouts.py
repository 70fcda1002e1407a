"""Tables laid out as other packages and exports have them. All data are made up."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import panelzoo
from panelzoo import InputError, load_choices, load_purchases, load_shares
from panelzoo.cli import main
from panelzoo.data_loaders.panels import notes_of, warnings_in
from panelzoo.data_loaders.shares.history import split_weeks

MODES = pd.DataFrame(
    {
        "ID": [1, 1, 2, 2],
        "TRAIN_AV": 1,
        "CAR_AV": [1, 0, 1, 1],
        "SM_AV": 1,
        "TRAIN_TT": [10, 11, 12, 15],
        "TRAIN_HE": [30, 60, 30, 90],
        "SM_TT": [5, 6, 9, 8],
        "SM_HE": [10, 20, 30, 10],
        "CAR_TT": [20, 0, 22, 29],
        "CHOICE": [1, 2, 3, 2],
    }
)
CODED = {"columns": {"household": "ID"}, "choice_codes": {1: "TRAIN", 2: "SM", 3: "CAR"}}
LONG = pd.DataFrame(
    {
        "household": np.repeat([1, 2], 4),
        "occasion": np.repeat([1, 2, 1, 2], 2),
        "brand": ["a", "b"] * 4,
        "chosen": [1, 0, 0, 1, 0, 0, 1, 0],
        "price": np.arange(1.0, 9),
    }
)
BOUGHT = LONG.assign(chosen=[1, 0, 0, 1, 0, 1, 1, 0])
SALES = pd.DataFrame(
    {
        "week": np.repeat(np.arange(1, 7), 2),
        "brand": ["a", "b"] * 6,
        "sales": [5, 3, 6, 2, 4, 7, 9, 1, 3, 8, 2, 6],
        "price": np.arange(1, 13) / 4,
    }
)


def assert_same_data(one, other):
    for name in one.data_vars:
        np.testing.assert_array_equal(one[name], other[name], name)


def test_coded_choices_with_prefixes_availability_and_a_partial_attribute():
    panel = load_choices(MODES, **CODED)
    assert panel["brand"].values[panel["choice"].values].tolist() == ["TRAIN", "SM", "CAR", "SM"]
    assert panel["available"].sel(brand="CAR").values.tolist() == [True, False, True, True]
    assert panel["marketing"].sel(brand=["TRAIN", "SM", "CAR"])[0].values.tolist() == [
        [10, 30],
        [5, 10],
        [20, 0],
    ]
    skipped = load_choices(
        pd.concat([MODES, MODES.head(1).assign(CHOICE=0)]),
        **CODED | {"choice_codes": CODED["choice_codes"] | {0: "skip"}},
    )
    assert_same_data(panel, skipped)
    assert "Left out 1 row(s) whose 'CHOICE' is 0." in notes_of(skipped)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (MODES, {"choice_codes": {1: "TRIAN", 2: "SM", 3: "CAR"}}, "TRIAN"),
        (MODES, {"choice_codes": {1: "TRAIN", 2: "SM"}}, "row 3: '3' is not one of the brands"),
        (MODES, {"choice_codes": {1: "TRAIN", 2: "CAR", 3: "SM"}}, "row 2: .* unavailable"),
        (MODES, {"columns": {"household": "ID", "available": "avail"}}, "Did you mean 'av'"),
        (MODES, {"columns": {"household": "ID", "chosen": "CHOICE"}}, "occasion"),
        (MODES, {"columns": {}}, "'ID'.*--column household=NAME"),
        (MODES.rename(columns={"SM_TT": "SM_TTT"}), {}, "there is 'SM_TTT'"),
        (MODES.rename(columns={"CAR_AV": "CAR_AVV"}), {}, "there is 'CAR_AVV'"),
        (MODES.rename(columns={"TRAIN_HE": "TRAIN_PRICE", "SM_HE": "SM_PRICE"}), {}, "no 'price' for CAR"),
        (MODES, {"sheet": "data"}, "no sheet"),
    ],
)
def test_a_setting_or_header_that_matches_nothing_is_refused(table, change, message):
    with pytest.raises(InputError, match=message):
        load_choices(table, **CODED | change)


def test_availability_under_an_unknown_stem_is_doubted():
    rng = np.random.default_rng(0)
    offered = rng.random(200) < 0.5
    table = pd.DataFrame(
        {"choice": np.where(offered & (rng.random(200) < 0.7), "b", "a"), "p_a": 1, "p_b": 2}
    )
    table = table.assign(on_a=1, on_b=1 * offered)
    assert re.search("FAILED blanks.*--column available=on", load_choices(table, x="p").attrs["notes"])
    assert "FAILED" not in (panel := load_choices(table, x="p", columns={"available": "on"})).attrs["notes"]
    assert panel["available"].values[:, 1].tolist() == offered.tolist()


def test_numbered_columns_and_one_brands_attribute():
    table = pd.DataFrame(
        {"household": 1, "choice": ["choice1", "choice11"], "price1": 1, "price2": 2, "price11": 11}
    )
    panel = load_choices(table.assign(seats2=5), x=["price", "seats2"], outside_good=True)
    assert panel["brand"].values.tolist() == ["1", "2", "11", "no purchase"]
    assert panel["marketing"].values[0].tolist() == [[1, 0], [2, 5], [11, 0], [0, 0]]
    assert panel["choice"].values.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("times", "order"),
    [
        ({"week": [3, 1, 2]}, [1, 2, 0]),
        ({"week": [2, 1, 2]}, [1, 0, 2]),
        ({"week": [51, 52, 1]}, [0, 1, 2]),
        ({"week": [1, 52, 51], "year": [2023, 2022, 2022]}, [2, 1, 0]),
        ({"date": ["2023-02-01", "2023-01-01", "2023-01-01"]}, [1, 2, 0]),
    ],
)
def test_a_wide_tables_week_or_date_orders_its_rows(times, order):
    table = pd.DataFrame({"household": 1, "choice": "a", "price_a": range(3), "price_b": 9, **times})
    assert load_choices(table)["marketing"].values[:, 0, 0].tolist() == order


def test_long_tables_without_an_occasion_household_or_brand():
    panel = load_choices(BOUGHT)
    assert_same_data(panel, load_choices(BOUGHT.drop(columns="occasion")))
    assert_same_data(panel, load_choices(BOUGHT.drop(columns="brand").rename(columns={"chosen": "choice"})))
    named = BOUGHT.drop(columns="chosen").assign(choice=np.repeat(["a", "b", "b", "a"], 2))
    assert_same_data(panel, load_choices(named))
    alone = load_choices(BOUGHT.drop(columns="household").assign(occasion=np.repeat([1, 2, 3, 4], 2)))
    assert alone["household"].values.tolist() == ["1", "2", "3", "4"]
    assert_same_data(alone[["marketing", "choice"]], panel)
    with pytest.raises(InputError, match="--column occasion=NAME"):
        load_choices(BOUGHT.drop(index=2, columns="occasion"))


@pytest.mark.parametrize("price", [0.0, None])
@pytest.mark.parametrize("labelled", [True, False])
def test_a_none_row_is_the_outside_good(price, labelled):
    nones = LONG[::2].assign(brand="None", chosen=[0, 0, 1, 0], price=price)
    table = pd.concat([LONG, nones]).drop(columns=[] if labelled else "brand")
    assert_same_data(load_choices(LONG, outside_good=True), load_choices(table, outside_good=True))
    with pytest.raises(InputError, match="outside good has no covariates"):
        load_choices(pd.concat([LONG, nones.assign(price=1.0)]), outside_good=True)


def test_traits_come_from_a_second_table_whose_rows_are_named(tmp_path):
    (path := tmp_path / "demos.csv").write_text(
        "household;income;region\n2.0;2,5;north\n1.0;7,5;south\n3;;south\n"
    )
    panel = load_choices(BOUGHT, traits=path, w="income,region")
    assert panel["traits"].to_pandas().to_dict("list") == {
        "income": [7.5, 7.5, 2.5, 2.5],
        "region[south]": [1, 1, 0, 0],
    }
    assert load_choices(BOUGHT, traits=path)["w"].values.tolist() == ["income"]
    for households, message in (
        ({2: 3}, "demos.csv, column 'income', row 4"),
        ({2: 9}, "'9' has no row in .*demos"),
    ):
        with pytest.raises(InputError, match=message):
            load_choices(BOUGHT.replace({"household": households}), traits=path, w="income")
    with pytest.raises(InputError, match="listed again"):
        load_choices(BOUGHT, traits=pd.DataFrame({"household": [1, 2, 2], "income": [1, 2, 3]}))


@pytest.mark.parametrize("header", ["{0}_{1}", "{1} {0}", "{0}.{1}"])
def test_wide_sales(header):
    wide = SALES.pivot(index="week", columns="brand")
    wide.columns = [header.format(*parts) for parts in wide.columns]
    wide = wide.reset_index().assign(visitors=np.arange(6) ** 2)
    xr.testing.assert_equal(load_shares(wide), load_shares(SALES))
    wide.loc[3, header.format("price", "b")] = 0
    with pytest.raises(InputError, match=f"column '{header.format('price', 'b')}', row 4"):
        load_shares(wide)


def test_log_sales_and_a_price_column_for_each_brand():
    prices = SALES.pivot(index="week", columns="brand", values="price").set_axis(["price1", "price2"], axis=1)
    table = (
        SALES.drop(columns=["price", "sales"])
        .join(prices, "week")
        .assign(logmove=np.log(SALES["sales"]), constant=1)
    )
    panel = load_shares(table.assign(brand=[1, 2] * 6), columns={"log_sales": "logmove"})
    xr.testing.assert_allclose(panel.assign_coords(brand=["a", "b"]), load_shares(SALES))


@pytest.mark.parametrize(("label", "extra"), [("All brands", 0), ("Total", 5), ("Soft drinks", 0)])
def test_a_total_is_never_a_brand(label, extra):
    totals = SALES.groupby("week", as_index=False).agg(sales=("sales", "sum"), price=("price", "mean"))
    panel = load_shares(pd.concat([SALES, totals.assign(brand=label, sales=totals["sales"] + extra)]))
    xr.testing.assert_equal(panel, load_shares(SALES))
    assert any(note.startswith("Left out 6 row(s)") and label in note for note in notes_of(panel))
    assert_same_data(
        load_choices(BOUGHT), load_choices(pd.concat([BOUGHT, BOUGHT[::2].assign(brand="All brands")]))
    )


def test_a_brand_may_be_called_total():
    assert load_shares(pd.concat([SALES, SALES[::2].assign(brand="Total", sales=2)])).sizes["brand"] == 3


LONDON = pd.date_range("2023-03-06", periods=6, freq="7D", tz="Europe/London")


@pytest.mark.parametrize(
    ("periods", "fifth"),
    [
        ([202250, 202251, 202252, 202301, 202302, 202303], "2023-01-09"),
        (["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02", "2021-W03"], "2021-W02"),
        ([202210, 202211, 202212, 202301, 202302, 202303], "202302"),
        (["Oct 2022", "Nov 2022", "Dec 2022", "Jan 2023", "Feb 2023", "Mar 2023"], "2023-02"),
        (["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], "5"),
        (["2022Q2", "2022Q3", "2022Q4", "2023Q1", "2023Q2", "2023Q3"], "2023-04-01"),
        (pd.date_range("2022-10-31", periods=6, freq="ME"), "2023-02-28"),
        (pd.period_range("2022-10", periods=6, freq="M"), "2023-02-01"),
        (pd.date_range("2022-10-01", periods=6, freq="MS", tz="Europe/Paris"), "2023-02-01"),
        (LONDON, "2023-04-03"),
        (LONDON.tz_convert("UTC"), "2023-04-03"),
        ([44835, 44866, 44896, 44927, 44958, 44986], "2023-02-01"),
        ([20221219, 20221226, 20230102, 20230109, 20230116, 20230123], "2023-01-16"),
    ],
)
def test_periods_run_on_across_a_new_year_and_a_change_of_clocks(periods, fifth):
    panel = load_shares(SALES.assign(week=pd.Index(periods).repeat(2)).iloc[::-1])
    assert_same_data(panel, load_shares(SALES))
    assert panel["period"].values.tolist() == list(range(6))
    assert split_weeks(panel, f"week:{fifth}")["held_out"].sum() == 2


def test_a_week_that_the_year_does_not_have_is_refused():
    with pytest.raises(InputError, match="rows 7, 8: '202253' is no ISO week"):
        load_shares(SALES.assign(week=np.repeat([202250, 202251, 202252, 202253, 202301, 202302], 2)))


def test_logs_without_a_brand_or_a_calendar(tmp_path):
    (path := tmp_path / "log.txt").write_text(" customer  date\n 01 19970101\n 01  19970115\n 02 19970108\n")
    columns = {"household": "customer"}
    panel = load_purchases(path, columns=columns, censor_date="1997-01-28")
    np.testing.assert_allclose(7 * (panel["stop"] - panel["start"]), [14, 13.5, 20.5])
    calendar = pd.DataFrame(
        {"date": np.repeat(["1997-01-01", "1997-01-15"], 2), "brand": [*"abab"], "price": [1, 3, 2, 6]}
    )
    assert load_purchases(path, calendar, columns=columns)["marketing"].values.ravel().tolist() == [2, 4]
    branded = pd.DataFrame({"household": 1, "date": ["1997-01-02", "1997-01-20"], "brand": ["a", "b"]})
    assert load_purchases(branded, calendar[::2].drop(columns="brand"))[
        "marketing"
    ].values.ravel().tolist() == [1, 1, 2, 2]
    with pytest.raises(InputError, match="--column brand=product"):
        load_purchases(branded.rename(columns={"brand": "product"}), calendar)


def test_check_shows_what_it_saw_and_a_command_that_reads_it(tmp_path):
    rng = np.random.default_rng(0)
    table = MODES.sample(40, replace=True, random_state=0).assign(ID=np.arange(40) // 4, SM_TT=rng.random(40))
    table.to_csv(path := tmp_path / "my modes.dat", sep="\t", index=False)
    failed = CliRunner().invoke(main, ["check", "probit", str(path)])
    assert failed.exit_code == 2 and "40 rows" in failed.output and "CAR_AV (1/0)" in failed.output
    command = shlex.split(failed.output.splitlines()[-1])
    assert command[-4:] == ["--column", "household=ID", "--choice-codes", "1=TRAIN,2=SM,3=CAR"]
    read = CliRunner().invoke(main, command[1:])
    assert read.exit_code == 0 and "household occasion brand  chosen  available" in read.output


def test_a_price_that_is_no_covariate_is_refused(small_table):
    with pytest.raises(InputError, match="Did you mean 'price'"):
        panelzoo.check("probit", small_table, price="prise")


def with_periods(periods, **columns):
    return SALES.assign(
        week=np.repeat(periods, 2), **{name: np.repeat(own, 2) for name, own in columns.items()}
    )


@pytest.mark.parametrize(
    ("table", "periods"),
    [
        (with_periods([50, 51, 52, 1, 2, 3], year=[2022] * 3 + [2023] * 3), range(6)),
        (with_periods([50, 51, 52, 1, 2, 3], year=[2019] * 4 + [2020] * 2), range(6)),
        (
            with_periods([10, 11, 12, 1, 2, 3], year=[22] * 3 + [23] * 3).rename(columns={"week": "period"}),
            range(6),
        ),
        (with_periods(["Sep", "Oct", "Nov", "Jan", "Feb", "Mar"]), [0, 1, 2, 4, 5, 6]),
        (with_periods(["Oct 22", "Nov 22", "Dec 22", "Jan 23", "Feb 23", "Mar 23"]), range(6)),
        (with_periods([f"Week {k}" for k in range(7, 13)]), range(6)),
        (
            with_periods([202203, 202206, 202209, 202212, 202303, 202306]).rename(
                columns={"week": "quarter"}
            ),
            range(6),
        ),
    ],
)
def test_periods_that_need_their_year(table, periods):
    panel = load_shares(table)
    assert_same_data(panel, load_shares(SALES))
    assert panel["period"].values.tolist() == list(periods)


@pytest.mark.parametrize(
    "table",
    [
        with_periods([50, 51, 52, 1, 2, 3]),
        with_periods([50, 51, 52, 0, 1, 2], year=[2021] * 3 + [2022] * 3),
        with_periods([2250, 2251, 2252, 2301, 2302, 2303]),
        with_periods([20222, 20223, 20224, 20231, 20232, 20233]),
        with_periods([202211, 202212, 202213, 202301, 202302, 202303]),
    ],
)
def test_periods_that_cannot_be_placed_are_refused(table):
    with pytest.raises(InputError, match=r"(?i)give dates"):
        load_shares(table)


@pytest.mark.parametrize(
    ("weeks", "years", "expected"),
    [(range(47, 53), [2022] * 6, 7), ([50, 51, 52, 1, 2, 3], [2021] * 3 + [2022] * 3, 56)],
)
def test_new_weeks_count_their_year_from_the_fitted_ones(weeks, years, expected):
    fitted = load_shares(with_periods(weeks, year=years))
    new = SALES.head(2).assign(week=2, year=2023)
    assert load_shares(new, x="price", like=fitted)["period"].item() == expected


def test_what_looks_like_a_brand_or_a_flag_and_is_not():
    table = pd.DataFrame(
        {"household": 1, "choice": [*"abab"], "price_a": [1, 2, 3, 4], "price_b": 9, "sex": [*"FFFM"]}
    )
    panel = load_choices(table.assign(price_paid=[1, 9, 3, 9]), w="sex")
    assert panel["brand"].values.tolist() == ["a", "b"] and panel["w"].values.tolist() == ["sex[M]"]
    assert "--choice-codes c=c" in warnings_in(load_choices(table.assign(time_a=1, time_b=2, time_c=3)))[0]
    assert load_choices(table.assign(occasion=123456789012345678 + np.arange(4))).sizes["obs"] == 4
    with pytest.raises(InputError, match="column 'av_b', row 3: '9' is not 1/0"):
        load_choices(table.assign(av_a=1, av_b=[1, 1, 9, 1]))


def test_new_data_must_have_what_the_fitted_had():
    wide = pd.DataFrame({"week": [1, 2], "sales1": 5, "sales2": [3, 4], "feat1": [0, 1], "feat2": [1, 0]})
    fitted = {"x": "feat", "like": load_shares(wide)}
    for new, message in (
        (wide.drop(columns="feat2"), "'feat' is missing for '2'"),
        (wide.assign(feat3=1), "'3' is not a fitted"),
    ):
        with pytest.raises(InputError, match=message):
            load_shares(new, **fitted)
    detergents = BOUGHT.replace({"brand": {"a": "All"}})
    like = load_choices(detergents)
    assert load_choices(detergents.head(2), brands=like["brand"].values, like=like)["choice"].item() == 0
