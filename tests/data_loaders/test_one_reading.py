"""A column is read one way: rightly, or not at all. All data are made up."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from panelzoo import InputError, load_choices, load_purchases, load_shares
from panelzoo.data_loaders.files.clock.order import week_labels
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.shares.history import split_weeks

DATE_FORMATS = {
    **dict.fromkeys(["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%y-%m-%d", "%y/%m/%d", "%Y-%m-%dT00:00:00Z"], "ymd"),
    **dict.fromkeys(
        ["%d/%m/%Y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%y", "%a %d/%m/%Y", "%d-%b-%y", "%d%b%Y"], "dmy"
    ),
    **dict.fromkeys(["%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y 12:00 AM", "%B %d, %Y", "%A, %b %d %Y"], "mdy"),
}
LABELS = {
    "ascii": ["acme", "zenith", "own label"],
    **dict.fromkeys(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"], ("Łomża", "Müller", "青岛")),
    "cp1250": ["Żywiec", "Łomża", "Tyskie"],
    "cp1251": ["Молоко", "Простоквашино", "Вкуснотеево"],
    "cp1252": ["Nestlé", "Müller", "Danone"],
    "cp1254": ["Ülker", "Pınar", "Sütaş"],  # noqa: RUF001
}


def column(cells, **spelling):
    return Table(pd.DataFrame({"own": cells, "other": 1}), Spelling(**spelling))


@pytest.mark.slow
@settings(max_examples=50)
@given(
    st.sampled_from(list(DATE_FORMATS)),
    st.sampled_from(".,"),
    st.sampled_from(",;\t|"),
    st.sampled_from(list(LABELS)),
    st.sampled_from([load_choices, load_shares, load_purchases]),
    st.integers(0, 10**6),
)
def test_any_spelling_gives_the_same_panel_or_names_its_flag(form, decimal, delimiter, encoding, load, seed):
    rng = np.random.default_rng(seed)
    weeks, first = rng.integers(2, 14), pd.Timestamp("2001-01-01") + pd.Timedelta(days=rng.integers(9000))
    dates = pd.date_range(first, periods=weeks, freq=f"{rng.choice([1, 7])}D").repeat(3)
    clean = pd.DataFrame({"date": dates, "brand": np.tile(LABELS[encoding], weeks)})
    digits = rng.choice([0, 2, 3])
    clean["price"] = rng.uniform(*[(1, 9), (600, 3000)][rng.integers(2)], len(clean)).round(digits)
    if load is load_shares:
        clean["sales"] = rng.integers(600, 3000, len(clean)).astype(float)
    else:
        clean["household"] = 7
        clean["chosen"] = np.eye(3, dtype=int)[rng.integers(3, size=weeks)].ravel()
    typed, grouping = clean.assign(date=dates.strftime(form)), rng.choice([",", ""])
    for name in {"price", "sales"} & set(clean):
        texts = [f"{value:{grouping}.{digits * (name == 'price')}f}" for value in clean[name]]
        typed[name] = [
            text.translate(str.maketrans(".,", ",.")) if decimal == "," else text for text in texts
        ]
    own = {"w": "price"} if load is load_purchases else {}
    content, expected, stated = (
        typed.to_csv(index=False, sep=delimiter).encode(encoding),
        load(clean, **own),
        {},
    )
    remedies = {"--date-order": {"date_order": DATE_FORMATS[form]}, "--decimal": {"decimal": decimal}}
    while True:
        try:
            panel = load(io.BytesIO(content), spelling=Spelling(**stated), **own)
            break
        except InputError as error:
            stated |= remedies.pop(next(flag for flag in remedies if flag in str(error)))
    labels = ["week", "occasion"]  # which stay as typed
    xr.testing.assert_equal(*(each.drop_vars(labels, errors="ignore") for each in (panel, expected)))


@pytest.mark.parametrize(
    ("cells", "order", "second"),
    [
        (["Sat 03/04/2021", "Sat 10/04/2021"], None, "2021-04-10"),
        (["W/E 03/04/2021", "Week ending 17/04/2021"], None, "2021-04-17"),
        (["21-04-03", "21-04-10"], "ymd", "2021-04-10"),
        (["21-Apr-03", "21-Apr-10"], "ymd", "2021-04-10"),
        (["03042021", "23042021"], None, "2021-04-23"),
        (["3rd April 2021", "Sat Apr 10 19:30:00 2021"], None, "2021-04-10T19:30"),
        (["03APR2021:09:30:00", "10APR2021:19:30:00"], None, "2021-04-10T19:30"),
        (["4/23/2021 12:05 AM", "4/24/2021 12:05 PM"], None, "2021-04-24T12:05"),
        (["2021年4月3日", "2021年4月10日"], None, "2021-04-10"),
    ],
)
def test_dates(cells, order, second):
    assert column(cells, date_order=order).dates("own")[1] == np.datetime64(second)


@pytest.mark.parametrize(
    ("cells", "order", "message"),
    [
        (["23-01-02", "23-01-30"], None, r"2002-01-23 \(dmy\) or 2023-01-02 \(ymd\)"),
        (["Sat 03/04/2021", "Sat 10/04/2021"], "mdy", "not a date in the order mdy"),
        (["03.04.2021", "04/23/2021", "04/24/2021"], None, "row 1: '03.04.2021' is not written like"),
        ([pd.Timestamp("2023-11-01"), "20/01/2023"], "dmy", "swapped"),
        ([45231, "20/01/2023"], None, "swapped"),
        (["2021-04-03 25:00", "2021-04-03 10:00"], None, "row 1"),
    ],
)
def test_dates_with_two_meanings_are_refused(cells, order, message):
    with pytest.raises(InputError, match=message):
        column(cells, date_order=order).dates("own")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tb\n1.954\t1\n812\t2", "--decimal"),
        ("a,b\n1.954,1\n812,2", "--decimal"),
        ("a;b;c\n1.954;1,5;2.5\n1.020;2,5;3.5", "--decimal"),
        ("a,b\n85¢,1\n$1.53,1\n$1.20,1", "row 2: '85¢' is in another unit"),
        ("a,b\n85¢,1\n1.53,1", "row 3: '1.53' is in another unit"),
        ("a,b\n€1.20,1\n$1.53,1\nUSD 2,1", "row 2: '€1.20' is in another unit"),
        ("a,b\n5%,1\n10,1", "row 3"),
        ("a,b\n1 2,1\n10,1\n11,1", "row 2: '1 2' is not a finite number"),
    ],
)
def test_numbers_with_two_meanings_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        Table(io.StringIO(text)).numbers("a")


def test_a_slip_never_drops_a_covariate():
    table = pd.DataFrame({"household": 1, "occasion": np.arange(60) // 2, "brand": [*"ab"] * 30})
    table = table.assign(chosen=[1, 0, 0, 1] * 15, price=np.arange(60) % 7 + 1.5, deal=[*"001"] * 20)
    for name, cell in (("deal", "l"), ("price", "n.v.")):
        with pytest.raises(InputError, match=f"column '{name}', row 5"):
            load_choices(table.assign(**{name: table[name].astype(str).mask(table.index == 4, cell)}))
    with pytest.raises(InputError, match=r"'1.5 each' is not a finite number"):
        load_choices(table.assign(price=table["price"].astype(str) + " each"))
    wide = pd.DataFrame({"household": 1, "choice": [*"ab"], "price_a": ["€1", "€2"], "price_b": ["$2", "$1"]})
    with pytest.raises(InputError, match=r"column 'price_b'.*another unit"):
        load_choices(wide)


@pytest.mark.parametrize("remarks", [{1: '"best buy', 10: 'the 12" pack'}, {1: '"a', 2: 'b"'}, {17: '"open'}])
def test_unpaired_quotes_swallow_no_row(remarks):
    rows = [f"{k}\t{remarks.get(k, 'x')}\t1.{k:02}" for k in range(20)]
    assert Table(io.StringIO("\n".join(["id\tremark\tprice", *rows]))).numbers("id").tolist() == list(
        range(20)
    )
    with pytest.raises(InputError, match=f"row {min(remarks) + 2}: a quotation mark"):
        Table(io.StringIO("\n".join(['"id"\t"remark"\t"price"', *rows])))


def test_a_quoted_cell_may_have_many_lines():
    table = pd.DataFrame({"id": range(40), "price": 1.5, "question": ""})
    table.loc[0, "question"] = "Which one, if any?\n" + "\n".join(f"\t\t\tfeature {k}" for k in range(250))
    assert Table(io.StringIO(table.to_csv(index=False))).numbers("id").tolist() == list(range(40))


def seconds(frequency, origin):
    days = pd.date_range("2012-01-01", periods=120, freq=frequency).to_numpy("datetime64[s]")
    return (days - np.datetime64(origin, "s")).astype(float)


@pytest.mark.parametrize(
    ("write", "kind", "periods", "last"),
    [
        (pyreadstat.write_dta, "%tw", np.arange(3120, 3240), "2022-04-16"),
        (pyreadstat.write_dta, "%tm", np.arange(624, 744), "2021-12-01"),
        (pyreadstat.write_dta, "%tdnn/dd/CCYY", 21915 + 7 * np.arange(120), "2022-04-13"),
        (pyreadstat.write_sav, "MOYR8", seconds("MS", "1582-10-14"), "2021-12-01"),
        (pyreadstat.write_sav, "QYR8", seconds("QS", "1582-10-14"), "2041-10-01"),
        (pyreadstat.write_xport, "DTDATE9.", seconds("MS", "1960-01-01"), "2021-12-01"),
        (pyreadstat.write_xport, "MONYY7.", seconds("MS", "1960-01-01") / 86400, "2021-12-01"),
    ],
)
def test_the_periods_of_stata_spss_and_sas(tmp_path, write, kind, periods, last):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"week": periods.repeat(2), "brand": [*"ab"] * 120, "sales": 5, "price": 1 + rng.random(240)}
    )
    write(table, str(tmp_path / "sales"), variable_format={"week": kind})
    panel = load_shares(tmp_path / "sales")
    assert panel["period"].values.tolist() == list(range(120))
    assert week_labels(panel.attrs["clock"], panel["period"].values)[-1] == last
    assert split_weeks(panel, f"date:{last}")["held_out"].sum() == 1


def test_the_encoding_of_an_old_stata_file(tmp_path):
    pd.DataFrame({"brand": ["XXXXXX"], "n": [1]}).to_stata(
        path := tmp_path / "a.dta", version=114, write_index=False
    )
    path.write_bytes(path.read_bytes().replace(b"XXXXXX", "Молоко".encode("cp1251")))
    assert Table(path, Spelling("cp1251")).labels("brand").tolist() == ["Молоко"]


WIDE = pd.DataFrame({"household": 1, "price1": np.arange(8) + 1.0, "price2": 2.5})


def choices_in(panel):
    return panel["brand"].values[panel["choice"].values].tolist()


def test_what_a_file_declares_missing_is_left_out_and_counted(tmp_path):
    table = WIDE.assign(choice=[1.0, 2, 99, np.nan] * 2)
    labels = {"choice": {99: "refused"}}
    pyreadstat.write_sav(
        table, sav := str(tmp_path / "a.sav"), missing_ranges={"choice": [99]}, variable_value_labels=labels
    )
    stata = table.assign(choice=[1, 2, "a", np.nan] * 2)
    pyreadstat.write_dta(stata, dta := str(tmp_path / "a.dta"), missing_user_values={"choice": ["a"]})
    books = []
    for cell in ("=C2", "#VALUE!"):
        book = openpyxl.Workbook()
        for row in [table.columns, *table.astype(object).replace({99: cell, np.nan: None}).to_numpy()]:
            book.active.append(list(row))
        book.save(content := io.BytesIO())
        books.append(content)
    for source in (sav, dta, *books):
        panel = load_choices(source, outside_good=True)
        assert choices_in(panel) == ["1", "2", "no purchase"] * 2
        assert any(note.startswith("Left out 2 unanswered") for note in notes_of(panel))
    assert load_choices(sav, outside_good=True, choice_codes={99: "skip"}).sizes["obs"] == 6
    assert choices_in(load_choices(sav, outside_good=True, choice_codes={99: "none"}))[2] == "no purchase"


def test_none_unanswered_and_not_available_are_three_things():
    table = WIDE.assign(choice=["1", "2", "none", ""] * 2)
    assert choices_in(load_choices(table)) == ["1", "2", "no purchase"] * 2
    table = WIDE.assign(choice=["1", "2", "NA", "2"] * 2)
    with pytest.raises(InputError, match=r"rows 3, 7: 'NA' marks a missing value.*--choice-codes NA=none"):
        load_choices(table, outside_good=True)
    assert choices_in(load_choices(table, choice_codes={"NA": "none"}))[2] == "no purchase"
    assert choices_in(load_choices(table, choice_codes={"NA": "skip"})) == ["1", "2", "2"] * 2


@pytest.mark.parametrize("blank", [0, None])
def test_a_task_without_a_mark_is_unanswered_where_none_has_a_row(blank):
    table = pd.DataFrame({"household": 1, "occasion": np.arange(12) // 3, "brand": ["a", "b", "none"] * 4})
    table = table.assign(chosen=[1, 0, 0, *[blank] * 3, 0, 0, 1, 0, 1, 0], price=[1, 2, 0, 2, 1, 0] * 2)
    panel = load_choices(table)
    assert choices_in(panel) == ["a", "no purchase", "b"] and panel["previous"].values.tolist() == [-1, 0, 0]
    if blank is None:
        with pytest.raises(InputError, match="rows 3, 4: an empty cell marks a missing value"):
            load_choices(table[:6].query("brand != 'none'"), outside_good=True)
