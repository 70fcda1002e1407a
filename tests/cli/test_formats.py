"""An output's extension decides its format."""

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from panelzoo.cli import main
from panelzoo.reports.tables import write_table
from tests.decisions.shelves import logit_at

READERS = {
    "csv": pd.read_csv,
    "tsv": pd.read_table,
    "XLSX": pd.read_excel,
    "parquet": pd.read_parquet,
    "json": pd.read_json,
}


def test_each_format_holds_the_same_table(tmp_path):
    run = logit_at()
    command = ["what-if", str(run.save(tmp_path / "run")), "--scale", "price:a=0.9", "--out"]
    expected = run.what_if(scale={"price": {"a": 0.9}}).reset_index()
    for ending, read in READERS.items():
        assert CliRunner().invoke(main, [*command, str(tmp_path / f"out.{ending}")]).exit_code == 0
        pd.testing.assert_frame_equal(read(tmp_path / f"out.{ending}"), expected, check_dtype=False)
    assert CliRunner().invoke(main, [*command, str(tmp_path / "out.tex")]).exit_code == 0
    assert r"\toprule" in (tmp_path / "out.tex").read_text()


@pytest.mark.parametrize("name", ["out.xls", "out.dta", "out.csv.gz"])
def test_another_extension_is_refused_before_any_work(name):
    result = CliRunner().invoke(main, ["what-if", "no-such-run", "--out", name])
    assert result.exit_code == 2 and "End the name in one of .csv" in result.output


def test_labels_stay_text_in_a_workbook(tmp_path):
    labels = ["=1+1", "{=1+1}", "007", "1e5", "https://example.org", "#N/A", "Łaciate"]
    table = pd.DataFrame({"=brand": labels, "household": 10**17 + 1, "share": 0.25})
    table.attrs["notes"] = ["=A note."]
    write_table(tmp_path / "out.xlsx", table)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    brands, households, shares = book["table"].columns
    assert [(c.value, c.data_type, c.hyperlink) for c in brands] == [
        (own, "s", None) for own in ["=brand", *labels]
    ]
    assert (households[1].value, shares[1].value, book["notes"]["A2"].value) == (
        str(10**17 + 1),
        0.25,
        "=A note.",
    )
