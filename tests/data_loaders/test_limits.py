"""Input past a limit is refused by name, without first filling the memory."""

import gzip
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import panelzoo
from panelzoo import InputError, limits, load_choices, load_purchases, load_shares
from panelzoo.data_loaders.files.table import Table


def assert_refused_lightly(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_file_that_unpacks_to_gigabytes(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**22) * 400)
    assert_refused_lightly(
        lambda: Table(tmp_path / "a.csv.gz"), "bytes when unpacked, and the limit is 2,000,000,000"
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "1,2\n" * 10_000)
    monkeypatch.setattr(limits, "BYTES", limits.Limit(10_000, "bytes"))
    assert_refused_lightly(lambda: Table(tmp_path / "a.zip"), "40,000 bytes")


def test_too_many_rows_or_columns(tmp_path):
    (tmp_path / "long.csv").write_text("a\n" * 30_000_001)
    assert_refused_lightly(lambda: Table(tmp_path / "long.csv"), "30,000,001 rows")
    (tmp_path / "wide.csv").write_text(("a," * 20_000 + "a\n") * 2)
    assert_refused_lightly(lambda: Table(tmp_path / "wide.csv"), "20,001 columns")


@pytest.mark.parametrize("load", [load_choices, load_shares, load_purchases])
def test_an_id_column_mistaken_for_the_brand(load):
    rows = np.arange(50_000)
    table = pd.DataFrame(
        {"household": rows // 4, "week": rows // 2, "brand": rows, "chosen": rows % 2, "price": 1}
    )
    assert_refused_lightly(
        lambda: load(table), "column 'brand': there are 50,000 alternatives.*--column brand="
    )


@pytest.mark.parametrize("slip", ["2323-01-16", "1023-01-16"])
@pytest.mark.parametrize("load", [load_choices, load_shares, load_purchases])
def test_a_date_mistyped_by_centuries(load, slip):
    dates = ["2023-01-02", "2023-01-02", "2023-01-09", "2023-01-09", slip]
    table = pd.DataFrame(
        {"household": 1, "date": dates, "brand": [*"ababa"], "chosen": 1, "sales": 1, "price": 1}
    )
    assert_refused_lightly(lambda: load(table), f"column 'date', row 5: is '{slip}' mistyped.*limit is 80")


def test_a_mistyped_week_number():
    table = pd.DataFrame({"week": [1, 1, 2, 2, 3_000_000], "brand": [*"ababa"], "sales": 1, "price": 1})
    assert_refused_lightly(lambda: load_shares(table), "row 5: is '3000000' mistyped")


def test_a_study_of_too_many_cells(tmp_path):
    (tmp_path / "a.toml").write_text('models = ["probit", "shopper"]\ndata = "cracker"\nfolds = 6000')
    with pytest.raises(InputError, match="12,000 cells in the study"):
        panelzoo.study(tmp_path / "a.toml")


def test_a_stray_blank_in_a_workbooks_last_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 2]):
        book.active.append(row)
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "a.xlsx")
    table = Table(tmp_path / "a.xlsx")
    assert table.frame.to_numpy().tolist() == [[1, 2]] and not table.notes
