"""Text as people save it, read into a grid of untouched cells under their header."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

import pandas as pd
from charset_normalizer import from_bytes

from panelzoo import limits
from panelzoo.errors import InputError

_DELIMITERS = ",;\t|"
_SPACES = " "
_HEAD_ROWS = 200
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Spelling:
    """How a file spells its text, numbers and dates. What is left as None is detected."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = field(default=None, kw_only=True)  # of a workbook, or the file within a zip file


@dataclass(frozen=True)
class Grid:
    """What a file states."""

    cells: pd.DataFrame  # indexed by row number
    delimiter: str | None = None
    codes: pd.DataFrame = field(default_factory=pd.DataFrame)  # behind the columns whose values have labels
    epoch: str = "1899-12-30"  # day zero of a date that is stored as a plain number


def check_size(rows: int, columns: int, name: str) -> None:
    remedy = "Export only the households, categories and columns that you need."
    for limit, count in ((limits.ROWS, rows), (limits.COLUMNS, columns), (limits.CELLS, rows * columns)):
        limit.check(count, name, remedy)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with named index levels as columns, and rows numbered from 1."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def decode(content: bytes, encoding: str | None, name: str, notes: list[str]) -> str:
    encoding = encoding or next((own for mark, own in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{name}: not {encoding} text ({error}). Name it with --encoding.") from error
    # Western text has its accents singly among plain letters. Anything else is too uncertain to guess.
    lenient = content.decode("utf-8", "replace")
    has_utf8 = re.search(r"[^\x00-\x7f\ufffd]", lenient)
    if not has_utf8 and not re.search(rb"[\x80-\xff]{3}", content):
        notes.append("The file is not UTF-8; read it as cp1252. If labels look wrong, pass --encoding.")
        return decode(content, "cp1252", name, notes)
    row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
    guess = from_bytes(
        b"\n".join(islice((line for line in content.splitlines() if not line.isascii()), _HEAD_ROWS))
    ).best()
    hint = f" (it may be {guess.encoding})" if guess else ""
    raise InputError(
        f"{name}, row {row}: not UTF-8. Correct that row, or name the file's encoding with --encoding{hint}."
    )


def read_text(text: str, name: str, notes: list[str]) -> Grid:
    text = (
        text.rstrip("\x1a")
        .replace("\x00", "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    head = text[:1_000_000].split("\n")[:_HEAD_ROWS]

    def widths(delimiter: str) -> list[int]:
        lines = [line.strip() for line in head] if delimiter == _SPACES else head
        return [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]

    def agreement(delimiter: str) -> tuple[int, int]:
        """The real delimiter cuts the most rows, the header among them, to one width."""
        counts = Counter(width for width in widths(delimiter) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    delimiter = max(_DELIMITERS, key=agreement)
    if agreement(_SPACES)[0] > 2 * agreement(delimiter)[0]:  # columns that are lined up
        delimiter = _SPACES
    width = max(widths(delimiter), default=1)
    check_size(text.count("\n"), width, name)
    grid = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if delimiter == _SPACES else delimiter,
        header=None,
        names=range(width + 1),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return Grid(under_header(numbered(grid), name, notes), delimiter)


def under_header(grid: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """Find the header, the first row about as full as the data, and drop what holds no data."""
    filled = grid.apply(lambda column: column.notna() & (column.astype(str).str.strip() != ""))
    counts = filled.sum(axis=1)
    if not counts.any():
        raise InputError(f"{name}: the file is empty.")
    head = counts[counts > 0].head(_HEAD_ROWS)
    top = head.index[head >= 0.7 * head.quantile(0.75)][0]
    if titles := int((head.index < top).sum()):
        notes.append(f"Skipped {titles} title row(s) above the header in row {top}.")
    header = grid.loc[top].where(filled.loc[top], "").astype(str).str.strip()
    if header[filled.loc[top]].str.fullmatch(r"[-+]?[\d.,]+").all():
        notes.append("There is no header: the columns are called 1, 2, 3 and so on.")
        used = filled.columns[filled.any()]
        return grid.loc[(grid.index >= top) & (counts > 0), used].set_axis([str(k + 1) for k in used], axis=1)
    keep = (grid.index > top) & (counts > 0)
    if empty := int(grid.index[-1] - top - keep.sum()):
        notes.append(f"Skipped {empty:,} empty row(s).")
    first = filled.loc[top].idxmax()
    alike = grid[keep & (grid[first] == grid.loc[top, first])].fillna("").astype(str)
    repeats = grid.index.isin(alike.index[(alike == grid.loc[top].fillna("").astype(str)).all(axis=1)])
    if repeats.any():
        notes.append(f"Skipped {int(repeats.sum()):,} repeat(s) of the header.")
    keep &= ~repeats
    last_named = header.index[header != ""][-1]
    overflow = filled.loc[keep, last_named + 1 :].any(axis=1)
    if overflow.any():
        raise InputError(
            f"{name}, row {overflow.idxmax()}: more cells than the header in row {top} has names. "
            "Quote any value that holds the delimiter, and give every column a name."
        )
    if unnamed := int((filled[keep].any() & (header == "")).sum()):
        notes.append(f"Ignored {unnamed} column(s) without a name.")
    return grid.loc[keep, header != ""].set_axis(list(header[header != ""]), axis=1)
