"""Telling a file's format from its content, and reading it into a grid: text, workbooks, Stata, SPSS and SAS."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from itertools import islice
from operator import itemgetter
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.files.cells import as_text, marked_missing
from panelzoo.data_loaders.files.grids import (
    Grid,
    Spelling,
    check_size,
    decode,
    numbered,
    read_text,
    under_header,
)
from panelzoo.data_loaders.files.sources import (
    Content,
    Source,
    as_frame,
    choose_sheet,
    from_arrow,
    read_content,
    several_tables,
)
from panelzoo.errors import InputError

_EPOCH = "1960-01-01"  # of the day numbers of Stata and SAS
_SECOND, _DAY = 1000, 86_400_000  # in milliseconds
# By reader: day zero, and the formats of dates with the unit in which they count from it. The library's own
# conversion leaves months and quarters as plain numbers.
_SAS = {r"DATETIME|DT[A-Z]|DATEAMPM|MDYAMPM|(?:[EB]|IS)8601D[TZNX]": _SECOND}
_SAS |= {r"DATE|DDMMYY|MMDDYY|YYM|MMYY|MONYY|YYQ|WEEK|WORDDAT|JULIAN|NLDATE|(?:[EB]|IS)8601DA": _DAY}
_DATES = {
    "read_sav": ("1582-10-14", {r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": _SECOND}),
    "read_dta": (_EPOCH, {r"%-?t[cC]": 1, r"%-?t?d": _DAY}),
    "read_sas7bdat": (_EPOCH, _SAS),
    "read_xport": (_EPOCH, _SAS),
}
_STATA_PERIODS = re.compile(r"%-?t[wmqh]")
_READERS = {
    b"<stata_dta>": "read_dta",
    b"$FL2": "read_sav",
    b"$FL3": "read_sav",
    b"\x00" * 12 + b"\xc2\xea\x81\x60": "read_sas7bdat",
    b"HEADER RECORD*******LIB": "read_xport",
}
_ROWS_LOOKED_AT = 50
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old-style or encrypted Excel file. Save it as .xlsx or CSV",
    b"RDX": "a file of R objects. Save each table with write.csv",
    b"X\n\x00\x00\x00": "an R object. Save it with write.csv",
}


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], epoch: str | None) -> Grid:
    """Labelled values become categories, in the order of their codes."""
    frame, codes = numbered(frame), {}
    for column, own in labels.items():
        texts = {code: own.get(code, as_text(code)) for code in sorted(frame[column].dropna().unique())}
        if not own.keys() & texts.keys():
            continue
        if len(set(texts.values())) < len(texts):  # two codes with one label are still two values
            texts = {code: f"{as_text(code)} {text}" for code, text in texts.items()}
        shown = frame[column].map(texts)
        if texts.keys() <= own.keys():
            shown = pd.Categorical(shown, list(texts.values()), ordered=True)
        codes[column], frame[column] = frame[column], shown
    return Grid(frame, codes=pd.DataFrame(codes, index=frame.index), epoch=epoch or Grid.epoch)


def _with_marks(grid: Grid, marks: pd.DataFrame) -> Grid:
    """`marks` has the codes of the cells that the file declares missing, such as 99 for a refusal."""
    for column in marks.columns[marks.notna().any()]:
        texts = marks[column].dropna().map(marked_missing)
        cells = grid.cells[column]
        is_labelled = isinstance(cells.dtype, pd.CategoricalDtype)
        cells = cells.cat.add_categories(texts.unique()) if is_labelled else cells.astype(object)
        cells.iloc[texts.index] = texts.to_numpy(object)
        grid.cells[column] = cells
    return grid


def read_statistical(content: bytes, suffixes: list[str], name: str, encoding: str | None) -> Grid | None:
    """None if the file is of none of these programs."""
    reader = next((reader for mark, reader in _READERS.items() if content.startswith(mark)), None)
    if (reader := "read_dta" if ".dta" in suffixes else reader) is None:
        return None
    import pyreadstat

    def read(**settings: Any) -> Any:
        return getattr(pyreadstat, reader)(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True, **settings
        )

    described = read(metadataonly=True)[1]
    check_size(described.number_rows or 0, described.number_columns or 0, name)
    formats = {column: own or "" for column, own in described.original_variable_types.items()}
    frame, described = read()
    marks = pd.DataFrame() if reader == "read_xport" else read(user_missing=True)[0].where(frame.isna())
    if reader != "read_sav":  # the others mark with letters, as in `.a`
        marks = marks.where(marks.isin([*ascii_letters, "_"]))
    origin, units = _DATES[reader]
    for column, own in formats.items():
        if (unit := next((unit for form, unit in units.items() if re.match(form, own)), None)) is not None:
            since = (unit * frame[column].to_numpy(float)).round().astype("m8[ms]")
            frame[column] = np.datetime64(origin, "ms") + since
    if periods := [column for column, own in formats.items() if _STATA_PERIODS.match(own)]:
        frame[periods] = pd.read_stata(io.BytesIO(content), columns=periods, convert_categoricals=False)
    grid = _labelled(frame, described.variable_value_labels, None if reader == "read_sav" else _EPOCH)
    return _with_marks(grid, marks.replace("", None))


def _is_filled(cell: object) -> bool:
    return cell is not None and not (isinstance(cell, str) and not cell.strip())


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The rows that hold something, by number. A sheet's stated size counts stray blanks, and is ignored."""
    sheet.reset_dimensions()
    for number, row in filter(itemgetter(1), enumerate(sheet.iter_rows(values_only=True), 1)):
        if width := next((k for k in range(len(row), 0, -1) if _is_filled(row[k - 1])), 0):
            yield number, row[:width]


def _padded(row: tuple[Any, ...], width: int) -> tuple[Any, ...]:
    return (*row, *[None] * (width - len(row)))


def _holds_a_table(sheet: Any) -> bool:
    return sum(sum(map(_is_filled, row)) > 1 for _, row in islice(_rows(sheet), _ROWS_LOOKED_AT)) > 1


def _only_table(book: Any, name: str, notes: list[str]) -> Any:
    if len(book.worksheets) == 1:
        return book.worksheets[0]
    tables = [sheet for sheet in book.worksheets if _holds_a_table(sheet)]
    tables = [sheet for sheet in tables if sheet.sheet_state == "visible"] or tables
    if not tables:
        raise InputError(f"{name}: none of its {len(book.worksheets)} sheets holds a table.")
    if len(tables) > 1:
        raise several_tables(name, [sheet.title for sheet in tables])
    notes.append(f"Read {tables[0].title!r}, the only table in sight among {len(book.worksheets)} sheets.")
    return tables[0]


def _uncomputed(content: bytes, sheet: Any) -> Iterator[tuple[int, int]]:
    """The row and column of each formula without a stored result, which would pass for an empty cell."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as parts:
        if not any(b"</f>" in parts.read(part) for part in parts.namelist() if "worksheets/" in part):
            return
    typed = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)[sheet.title]
    typed.reset_dimensions()
    for formulas, results in zip(typed.iter_rows(), sheet.iter_rows(), strict=True):
        for formula, result in zip(formulas, results, strict=True):
            if formula.data_type == "f" and result.value is None and result.data_type != "str":
                yield formula.row, formula.column


def read_workbook(content: bytes, name: str, wanted: str | None, notes: list[str]) -> Grid:
    import openpyxl

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        titles = [sheet.title for sheet in book.worksheets]
        sheet = _only_table(book, name, notes) if wanted is None else book[choose_sheet(name, titles, wanted)]
        rows = dict(_rows(sheet))
        for row, column in _uncomputed(content, sheet):
            own = _padded(rows.get(row, ()), column)
            rows[row] = (*own[: column - 1], marked_missing("formula without a result"), *own[column:])
    if not rows:
        raise InputError(f"{name}: the sheet {sheet.title!r} is empty.")
    widest = max(rows, key=lambda number: len(rows[number]))
    limits.COLUMNS.check(len(rows[widest]), f"{name}, row {widest}", "Clear the cells beside the table.")
    check_size(len(rows), len(rows[widest]), name)
    cells = pd.DataFrame(list(rows.values()), list(rows), dtype=object).sort_index()
    return Grid(under_header(cells, name, notes), epoch=f"{book.epoch:%Y-%m-%d}")


def _refuse_sheet(name: str, sheet: str | None) -> None:
    if sheet is not None:
        raise InputError(
            f"{name}: it is no workbook or zip file, so it has no sheet {sheet!r}. Leave that out."
        )


def _arrow(content: bytes, name: str) -> Grid:
    from pyarrow import feather, parquet

    if content.startswith(b"ARROW1"):
        return Grid(numbered(from_arrow(feather.read_table(io.BytesIO(content)))))
    file = parquet.ParquetFile(io.BytesIO(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns, name)
    return Grid(numbered(from_arrow(file.read(use_pandas_metadata=True))))


def _parsed(content: Content, name: str, encoding: str | None, notes: list[str]) -> Grid:
    data = content.data
    if not data or data.isspace():
        raise InputError(f"{name}: the file is empty.")
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{name}: this is {kind}.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, name, content.sheet, notes)
    _refuse_sheet(name, content.sheet)
    if data.startswith((b"PAR1", b"ARROW1")):
        return _arrow(data, name)
    grid = read_statistical(data, content.suffixes, name, encoding)
    return grid or read_text(decode(data, encoding, name, notes), name, notes)


def read_grid(source: Source, name: str, spelling: Spelling, notes: list[str]) -> Grid:
    if (frame := as_frame(source)) is not None:
        _refuse_sheet(name, spelling.sheet)
        check_size(len(frame), len(frame.columns), name)
        return Grid(numbered(frame))
    try:
        content = read_content(source, name, spelling.sheet)
        if isinstance(content, Content):
            return _parsed(content, name, spelling.encoding, notes)
        return _parsed(Content(content.encode(), [], spelling.sheet), name, "utf-8", notes)
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}.") from error
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{name}: cannot be read as a table: {str(error).strip()}") from error
