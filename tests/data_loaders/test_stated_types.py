"""What a file states is kept: types, time zones, orders and ids."""

import io
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import xarray as xr

from panelzoo import InputError, load_choices, load_purchases
from panelzoo.data_loaders.files.table import Table

WIDE = pd.DataFrame({"household": 1, "choice": "a", "price_a": [0.0, 1, 2], "price_b": 9.5})


def order_of(table):
    return load_choices(table)["marketing"].values[:, 0, 0].tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_stored_number_is_not_respelt_by_the_text_beside_it(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["id", "price"], [1, 1.899], [2, "12,5"], [3, 2]])
    assert Table(path).numbers("price").tolist() == [1.899, 12.5, 2]
    assert Table(pd.DataFrame({"price": [1.899, "12,5"]})).numbers("price").tolist() == [1.899, 12.5]


def test_sheets_and_zip_files(tmp_path):
    rows, notes = [["a", "b"], [1, 2]], [["About these data"], ["Made up."]]
    assert Table(workbook(tmp_path / "one.xlsx", notes=notes, data=rows)).columns == ["a", "b"]
    book = workbook(tmp_path / "two.xlsx", first=rows, Second=[["c", "d"], [3, 4]])
    with zipfile.ZipFile(archive := tmp_path / "two.zip", "w") as files:
        for name, text in {"x/first.csv": "a,b\n1,2", "x/Second.csv": "c,d\n3,4", "x/.junk.csv": "?"}.items():
            files.writestr(name, text)
    for path in (book, archive):
        with pytest.raises(InputError, match=r"first.*Second.*--sheet"):
            Table(path)
        assert Table(path, sheet="Second").columns == Table(f"{path}#Second").columns == ["c", "d"]
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        Table(book, sheet="Secnod")


@pytest.mark.parametrize("typed", [False, True])
def test_times_are_local_and_the_repeated_hour_is_in_order(typed):
    times = ["2023-10-29T02:10:00+01:00", "2023-10-29T02:40:00+02:00", "2023-10-30T00:30:00+01:00"]
    column = pd.to_datetime(times, utc=True).tz_convert("Europe/Paris") if typed else times
    panel = load_choices(WIDE.assign(date=column))
    assert panel["marketing"].values[:, 0, 0].tolist() == [1, 0, 2]
    assert str(panel["date"].values[-1]).startswith("2023-10-30T00:30")
    local = pd.DataFrame({"household": 1, "date": [time[:19] for time in times]})
    xr.testing.assert_equal(load_purchases(local.assign(date=column)), load_purchases(local))


def test_ordered_categories_month_names_and_labelled_values(tmp_path):
    seasons = pd.Categorical(["summer", "autumn", "spring"], ["spring", "summer", "autumn"], ordered=True)
    assert order_of(WIDE.assign(occasion=seasons)) == [2, 0, 1]
    assert order_of(WIDE.assign(occasion=["March", "April", "February"])) == [2, 0, 1]
    coded = WIDE.assign(occasion=[2, 3, 1], feature_a=[1, 0, 0], feature_b=0)
    labels = {"occasion": {1: "spring", 2: "summer", 3: "autumn"}, "feature_a": {0: "plain", 1: "featured"}}
    for write, name in ((pyreadstat.write_sav, "a.sav"), (pyreadstat.write_dta, "a.dta")):
        write(coded, str(tmp_path / name), variable_value_labels=labels)
        panel = load_choices(tmp_path / name)
        assert panel["occasion"].values.tolist() == ["spring", "summer", "autumn"]
        assert panel["marketing"].values[:, 0].tolist() == [[2, 0], [0, 1], [1, 0]]


def test_levels_get_no_slope():
    table = WIDE.assign(
        pack_a=["can", "box", "none"], pack_b="can", size=pd.Categorical([3, 1, 2], [2, 1, 3])
    )
    panel = load_choices(table, x="pack", w="size")
    assert panel["marketing"][:, 0].to_pandas().to_dict("list") == {
        "pack[can]": [1, 0, 0],
        "pack[none]": [0, 0, 1],
    }
    assert panel["w"].values.tolist() == ["size[1]", "size[3]"]
    fitted = {"x": panel["x"].values, "w": panel["w"].values, "brands": ["a", "b"], "like": panel}
    xr.testing.assert_equal(
        load_choices(table.head(1), **fitted).drop_vars("source_row"), panel.isel(obs=[0])
    )
    with pytest.raises(InputError, match="column 'pack_b', rows 1, 2, 3: 'jar' is not a fitted level"):
        load_choices(table.assign(pack_b="jar"), **fitted)
    with pytest.raises(InputError, match="Remove their units"):
        load_choices(
            WIDE.iloc[[0] * 13].assign(price_a=[f"{k}/kg" for k in range(13)], price_b="1/kg"), x="price"
        )
    with pytest.raises(InputError, match="holds the levels"):
        load_purchases(table.assign(date=pd.date_range("2020-01-01", periods=3)), w="size")


def test_long_ids_stay_apart_and_rounded_ones_are_refused(tmp_path):
    ids = [123456789012345678, 123456789012345679, None]
    pa.parquet.write_table(pa.table({"id": ids, "n": [1, 2, 3]}), tmp_path / "a.parquet")
    assert Table(tmp_path / "a.parquet").texts("id").tolist() == [str(ids[0]), str(ids[1]), ""]
    assert Table(io.StringIO("id,n\n1.0,1\n1,1\n01,1\n1e+05,1\n1.10,1")).labels("id").tolist() == [
        *("1", "1", "01", "100000", "1.10")
    ]
    for source in (io.StringIO("id,n\n1.23457E+17,1"), pd.DataFrame({"id": np.array(ids[:2], float)})):
        with pytest.raises(InputError, match="rounded"):
            Table(source).labels("id")


def test_date_serials_count_from_their_programs_day_zero(tmp_path):
    assert str(Table(pd.DataFrame({"date": [44927.5]})).dates("date")[0]).startswith("2023-01-01T12")
    pyreadstat.write_xport(pd.DataFrame({"date": [23011.0]}), str(tmp_path / "a.xpt"))
    assert str(Table(tmp_path / "a.xpt").dates("date")[0]).startswith("2023-01-01")


def test_open_files_pipes_other_frames_and_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    WIDE.to_csv(tmp_path / "a.csv", index=False)
    out, into = os.pipe()
    os.write(into, (tmp_path / "a.csv").read_bytes())
    os.close(into)
    with open(out, "rb") as pipe, (tmp_path / "a.csv").open() as text:
        for source in ("~/a.csv", pipe, pipe, text, text, pa.Table.from_pandas(WIDE), WIDE.to_dict("list")):
            xr.testing.assert_equal(load_choices(source, x="price"), load_choices(WIDE))
    with pytest.raises(InputError, match="Cannot read a int as a table"):
        load_choices(3)
