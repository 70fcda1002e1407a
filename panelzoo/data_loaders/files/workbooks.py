"""A sheet of an Excel workbook, with each cell as it is typed there."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from typing import Any

import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.files.cells import marked_missing
from panelzoo.data_loaders.files.grids import Grid, check_size, under_header
from panelzoo.data_loaders.files.sources import choose_sheet, several_tables
from panelzoo.errors import InputError

_ROWS_LOOKED_AT = 50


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
    cells = pd.DataFrame(
        [_padded(rows[row], len(rows[widest])) for row in sorted(rows)], sorted(rows), dtype=object
    )
    return Grid(under_header(cells, name, notes), epoch=f"{book.epoch:%Y-%m-%d}")
