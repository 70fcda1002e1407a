"""A table as a file, in the format that the file's extension names."""

from collections.abc import Callable
from io import BytesIO
from pathlib import Path

import pandas as pd

from panelzoo.errors import InputError
from panelzoo.reports.tables import to_csv, to_latex
from panelzoo.writing import replacing_file

_SHEET_ROWS, _SHEET_COLUMNS, _EXACT_IN_A_SHEET = 1_048_575, 16_384, 10**15


def _workbook(table: pd.DataFrame) -> bytes:
    """Labels are text cells, whatever they look like. Any notes get a second sheet."""
    if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"A worksheet cannot hold {len(table):,} by {table.shape[1]:,} cells. Use .csv or .parquet."
        )
    long_ids = [
        name for name, own in table.select_dtypes("integer").items() if (own.abs() >= _EXACT_IN_A_SHEET).any()
    ]
    zoned = {name: own.dt.tz_localize(None) for name, own in table.select_dtypes("datetimetz").items()}
    sheets = {"table": table.astype(dict.fromkeys(long_ids, str)).assign(**zoned)}
    if notes := table.attrs.get("notes"):
        sheets["notes"] = pd.DataFrame({"note": notes})
    with pd.ExcelWriter(buffer := BytesIO(), engine="xlsxwriter") as writer:
        for name, own in sheets.items():
            writer.book.add_worksheet(name).add_write_handler(
                str,
                lambda sheet, row, column, text, *style: (
                    sheet.write_string(row, column, text, *style) if text else 0
                ),
            )
            own.to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
    return buffer.getvalue()


def _parquet(table: pd.DataFrame) -> bytes:
    """A column there has one type, so labels of several become text."""
    mixed = [name for name, own in table.items() if pd.api.types.infer_dtype(own).startswith("mixed")]
    plain = table.astype(dict.fromkeys(mixed, str))
    plain.attrs = {}
    return plain.to_parquet(index=False)


_FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    **dict.fromkeys((".csv", ".txt", ""), lambda table: to_csv(table, index=False).encode()),
    ".tsv": lambda table: to_csv(table, index=False, separator="\t").encode(),
    ".xlsx": _workbook,
    ".parquet": _parquet,
    ".json": lambda table: table.to_json(orient="records", date_format="iso", double_precision=15).encode(),
    ".tex": lambda table: to_latex(table.set_index(table.columns[0])).encode(),
}


def require_a_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        known = ", ".join(filter(None, _FORMATS))
        raise InputError(f"{path}: panelzoo writes no {path.suffix} files. End the name in one of {known}.")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Its columns, without its index."""
    require_a_format(path)
    with replacing_file(path) as draft:
        draft.write_bytes(_FORMATS[path.suffix.lower()](table))
