"""Text as people save it, read into a grid of untouched cells under their header."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

import chardet
import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.files.clock.spellings import DateOrder
from panelzoo.errors import InputError
from panelzoo.settings import YIELDS

_DELIMITERS = ",;\t|"
_SPACES = " "
_HEAD_ROWS = 200
_HEAD = 1_000_000  # characters from which the delimiter is told
# Those in which tables are saved. With all allowed, the lone accents of a Western table pass for Thai or Big5.
_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *(f"cp{page}" for page in (932, 949, *range(1250, 1259))),
    "gb18030",
]


@dataclass(frozen=True)
class Spelling:
    """What a researcher states about a file's cells. What is left as None is detected."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    sheet: str | None = field(default=None, kw_only=True)  # of a workbook, or the file within a zip file
    price: str = field(default="price", kw_only=True, metadata=YIELDS)  # which covariate is the price
    logged: list[str] = field(default_factory=list, kw_only=True, metadata=YIELDS)  # those in logs already
    accept: list[str] = field(default_factory=list, kw_only=True, metadata=YIELDS)  # the overruled checks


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
    used = (
        encoding or chardet.detect(content, max_bytes=len(content), include_encodings=_ENCODINGS)["encoding"]
    )
    if not (encoding or str(used).lower().startswith(("utf", "ascii"))):
        notes.append(f"The file is read as {used} text. If labels look wrong, pass --encoding.")
    try:
        return content.decode(str(used)).lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"{name}: not {used or 'readable'} text. Name its encoding with --encoding."
        ) from error


def _widths(text: str, delimiter: str, quoting: int = csv.QUOTE_MINIMAL) -> list[int]:
    """Of the first records, however many lines each has."""
    lines = (line.strip() if delimiter == _SPACES else line for line in io.StringIO(text[:_HEAD]))
    records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)  # type: ignore[arg-type]
    widths = []
    with suppress(csv.Error):  # an unpaired quote makes an endless cell
        for record in islice(filter(None, records), _HEAD_ROWS):
            widths.append(len(record))
    return widths


def _delimiter(text: str) -> str:
    def agreement(delimiter: str) -> tuple[float, int]:
        """The real delimiter cuts the largest share of the records, the header among them, to one width."""
        widths = _widths(text, delimiter)
        counts = Counter(width for width in widths if width > 1)
        return max(((rows / len(widths), width) for width, rows in counts.items()), default=(0, 0))

    best = max(_DELIMITERS, key=agreement)
    return _SPACES if agreement(_SPACES)[0] > 2 * agreement(best)[0] else best  # columns that are lined up


def _split(text: str, delimiter: str, name: str, quoting: int) -> pd.DataFrame:
    width = max(_widths(text, delimiter, quoting), default=1)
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
        quoting=quoting,
    )
    return numbered(grid)


def _swallowing(grid: pd.DataFrame, delimiter: str) -> list[int]:
    """The rows that run over several lines, of which each is as wide as a row of its own."""
    width = int((grid.head(_HEAD_ROWS).fillna("") != "").any().cumsum().argmax()) + 1
    broken = grid[grid.apply(lambda column: column.str.contains("\n", regex=False)).any(axis=1)]
    joined = broken.iloc[:, :width].fillna("").agg(delimiter.join, axis=1) if len(broken) else {}
    lines = {row: filter(None, text.split("\n")) for row, text in joined.items()}
    return [row for row in lines if all(own.count(delimiter) >= width - 1 for own in lines[row])]


def read_text(text: str, name: str, notes: list[str]) -> Grid:
    text = re.sub(r"\r\r?\n|\r", "\n", text.rstrip("\x1a").replace("\x00", ""))
    delimiter = _delimiter(text)
    try:
        grid = _split(text, delimiter, name, csv.QUOTE_MINIMAL)
        unpaired = _swallowing(grid, delimiter) if '"' in text else []
    except pd.errors.ParserError as error:
        if not (endless := re.search(r"EOF inside string starting at row (\d+)", str(error))):
            raise
        unpaired = [int(endless[1]) + 1]
    if unpaired:
        problem = f"row {unpaired[0]}: a quotation mark opens a cell and is not closed in that row"
        if re.search(rf'(?m)(?:^|{re.escape(delimiter)})"[^"\n]*"(?:$|{re.escape(delimiter)})', text):
            raise InputError(f"{name}, {problem}, which would swallow the next rows. Remove it.")
        notes.append(f"In {problem}. No cell is quoted whole, so quotation marks are taken as text.")
        grid = _split(text, delimiter, name, csv.QUOTE_NONE)
    return Grid(under_header(grid, name, notes), delimiter)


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
