"""The shared reader, on files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

from panelzoo import InputError
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Table

CLEAN = "id,brand,unit_price,sold,date\n007,NA,1250.5,1,2021-04-03\n7,Café,0.25,0,2021-04-23\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "no-break spaces": CLEAN.replace("NA", "NA\u00a0").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "title and blanks": ("Sales, spring\n\n" + CLEAN.replace("\n", "\n,,,,\n")).encode(),
    "european": (
        "ID;Brand; Unit Price ;Sold;Date\n007;NA;1.250,50 €;TRUE;03.04.2021\n7;Café;0,25 €;FALSE;23.04.2021"
    ).encode(),
    "american": 'id,brand,unit_price,sold,date\n007,NA,"$1,250.50",yes,4/3/21\n7,Café,$0.25,No,4/23/21\n'.encode(),
    "month names": CLEAN.replace("2021-04-03", "3 Apr 2021")
    .replace("2021-04-23", '"April 23, 2021"')
    .encode(),
}
FRAME = pd.DataFrame(
    {
        "id": ["007", "7"],
        "brand": ["NA", "Café"],
        "unit_price": [1250.5, 0.25],
        "sold": [1, 0],
        "date": pd.to_datetime(["2021-04-03", "2021-04-23"]),
    }
)


def assert_clean(table):
    assert list(table.labels(table.require("id"))) == ["007", "7"]
    assert list(table.labels(table.require("brand"))) == ["NA", "Café"]
    assert list(table.numbers(table.require("unit_price"))) == [1250.5, 0.25]
    assert list(table.flags(table.require("sold"))) == [True, False]
    np.testing.assert_array_equal(table.dates(table.require("date")), FRAME["date"])


@pytest.fixture
def read(tmp_path):
    def read(content, **spelling):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, Spelling(**spelling))

    return read


@pytest.mark.parametrize("form", SAVED)
def test_text_files(read, form):
    assert_clean(read(SAVED[form]))


@pytest.mark.parametrize(
    ("suffix", "writer"), [("xlsx", "to_excel"), ("parquet", "to_parquet"), ("dta", "to_stata")]
)
def test_binary_files(tmp_path, suffix, writer):
    getattr(FRAME, writer)(tmp_path / f"data.{suffix}")
    assert_clean(Table(tmp_path / f"data.{suffix}"))


def test_nullable_categorical_and_indexed_frames():
    assert_clean(Table(FRAME.convert_dtypes().astype({"sold": "boolean"})))
    assert_clean(Table(FRAME.astype("category").set_index("id")))


def test_skipped_rows_are_counted_and_keep_their_numbers(read):
    table = read("Sales\n\na,b\n1,2\n\n3,x\n4,5\n")
    assert table.notes == ["Skipped 1 title row(s) above the header in row 3.", "Skipped 1 empty row(s)."]
    with pytest.raises(InputError, match=r"data.csv, column 'b', row 6: 'x' is not a finite number"):
        table.numbers("b")


def test_ambiguity_names_the_flag_that_settles_it(read):
    content = "date;price\n03/04/2021;1,250\n05/04/2021;2,500\n"
    with pytest.raises(InputError, match="--date-order"):
        read(content).dates("date")
    with pytest.raises(InputError, match="--decimal"):
        read(content).numbers("price")
    assert str(read(content, date_order="mdy").dates("date")[0]).startswith("2021-03-04")
    assert list(read(content, decimal=",").numbers("price")) == [1.25, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data rows"),
        ("a,a\n1,2\n", "more than one column"),
        ("a,b,c\n1,2,3\n1,2,5,3\n4,5,6\n", "row 3: more cells"),
        (b"PAR1 cut short", "cannot be read"),
        (b"\x1f\x8b cut short", "cannot be read"),
    ],
)
def test_damaged_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_mixed_conventions_are_refused(read):
    table = read("date;price\n13/04/2021;1.5\n04/14/2021;2,5\n15/04/2021;3.5\n")
    for parse, column in ((table.dates, "date"), (table.numbers, "price")):
        with pytest.raises(InputError, match="row 3"):
            parse(column)
