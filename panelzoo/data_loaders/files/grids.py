"""Files as people save them, read into a grid of untouched cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal

import pandas as pd
from charset_normalizer import from_bytes

from panelzoo.errors import InputError

_DELIMITERS = ",;\t|"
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


def read_file(path: Path, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, str | None]:
    """The file's cells under its header, indexed by row number, and its delimiter if it is text."""
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    if not content.strip():
        raise InputError(f"{path}: the file is empty.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old-style or encrypted Excel file. Save it as .xlsx or CSV.")
    try:
        if content.startswith(b"PAR1"):
            return numbered(pd.read_parquet(io.BytesIO(content))), None
        if content.startswith(b"<stata_dta>") or ".dta" in path.suffixes:
            return numbered(pd.read_stata(io.BytesIO(content))), None
        if content.startswith(b"PK\x03\x04"):
            return _under_header(_first_sheet(content, notes), path, notes), None
        text = _decode(content, encoding, path, notes)
        del content
        grid, delimiter = _split(text)
        return _under_header(grid, path, notes), delimiter
    except InputError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read as a table: {str(error).strip()}") from error


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with named index levels as columns, and rows numbered from 1."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _first_sheet(content: bytes, notes: list[str]) -> pd.DataFrame:
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        if len(book.sheet_names) > 1:
            notes.append(f"Read only the first of {len(book.sheet_names)} sheets, {book.sheet_names[0]!r}.")
        return pd.read_excel(book, 0, header=None, dtype=object, keep_default_na=False)


def _decode(content: bytes, encoding: str | None, path: Path, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path}: not {encoding} text ({error}). Name it with --encoding.") from error
    # Western text has its accents singly among plain letters. Anything else is too uncertain to guess.
    lenient = content.decode("utf-8", "replace")
    has_utf8 = re.search(r"[^\x00-\x7f\ufffd]", lenient)
    if not has_utf8 and not re.search(rb"[\x80-\xff]{3}", content):
        notes.append("The file is not UTF-8; read it as cp1252. If labels look wrong, pass --encoding.")
        return _decode(content, "cp1252", path, notes)
    row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
    guess = from_bytes(
        b"\n".join(islice((line for line in content.splitlines() if not line.isascii()), _HEAD_ROWS))
    ).best()
    hint = f" (it may be {guess.encoding})" if guess else ""
    raise InputError(
        f"{path}, row {row}: not UTF-8. Correct that row, or name the file's encoding with --encoding{hint}."
    )


def _split(text: str) -> tuple[pd.DataFrame, str]:
    text = (
        text.rstrip("\x1a")
        .replace("\x00", "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    head = text[:1_000_000].split("\n")[:_HEAD_ROWS]

    def widths(delimiter: str) -> list[int]:
        return [len(row) for row in csv.reader(head, delimiter=delimiter, skipinitialspace=True)]

    def agreement(delimiter: str) -> tuple[int, int]:
        """The real delimiter cuts the most rows, the header among them, to one width."""
        counts = Counter(width for width in widths(delimiter) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    delimiter = max(_DELIMITERS, key=agreement)
    grid = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=delimiter,
        header=None,
        names=range(max(widths(delimiter), default=1) + 1),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return grid, delimiter


def _under_header(grid: pd.DataFrame, path: Path, notes: list[str]) -> pd.DataFrame:
    """Find the header, the first row about as full as the data, and drop what holds no data."""
    grid = numbered(grid)
    filled = grid.apply(lambda column: column.notna() & (column.astype(str).str.strip() != ""))
    counts = filled.sum(axis=1)
    if not counts.any():
        raise InputError(f"{path}: the file is empty.")
    head = counts[counts > 0].head(_HEAD_ROWS)
    top = head.index[head >= 0.7 * head.quantile(0.75)][0]
    if titles := int((head.index < top).sum()):
        notes.append(f"Skipped {titles} title row(s) above the header in row {top}.")
    header = grid.loc[top].where(filled.loc[top], "").astype(str).str.strip()
    below = grid.index > top
    keep = below & (counts > 0)
    if empty := int((below & ~keep).sum()):
        notes.append(f"Skipped {empty:,} empty row(s).")
    repeats = keep & (grid.astype(str) == grid.loc[top].astype(str)).all(axis=1)
    if repeats.any():
        notes.append(f"Skipped {int(repeats.sum()):,} repeat(s) of the header.")
    keep &= ~repeats
    last_named = header.index[header != ""][-1]
    overflow = filled.loc[keep, last_named + 1 :].any(axis=1)
    if overflow.any():
        raise InputError(
            f"{path}, row {overflow.idxmax()}: more cells than the header in row {top} has names. "
            "Quote any value that holds the delimiter, and give every column a name."
        )
    if unnamed := int((filled[keep].any() & (header == "")).sum()):
        notes.append(f"Ignored {unnamed} column(s) without a name.")
    return grid.loc[keep, header != ""].set_axis(list(header[header != ""]), axis=1)
