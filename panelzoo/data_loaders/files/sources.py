"""Where a table comes from: a path, an open file or a data frame, and the bytes inside an archive."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import narwhals as nw
import pandas as pd

from panelzoo import limits
from panelzoo.errors import InputError, listing, unknown
from panelzoo.writing import as_path

_CHUNK = 1 << 24
_TOO_LARGE = "Export only the rows and columns that you need, or save the table as Parquet."
_PACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_TABLE_ENDINGS = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".dta", ".sav", ".sas7bdat", ".xpt"}
_drained: WeakKeyDictionary[Any, str | bytes] = WeakKeyDictionary()  # pipes, which can be read only once


class OtherFrame(Protocol):
    """A data frame of any library that narwhals knows, such as Polars or PyArrow."""

    @property
    def columns(self) -> Any: ...


type Source = str | PathLike[str] | pd.DataFrame | IO[Any] | OtherFrame | Mapping[str, Any]


class Content(NamedTuple):
    data: bytes
    suffixes: list[str]  # of the innermost file's name
    sheet: str | None  # still to be found in `data`


def split_sheet(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """`book.xlsx#prices` as the file and its sheet."""
    file, mark, sheet = str(source).rpartition("#")
    if mark and not as_path(source).exists() and as_path(file).is_file():
        return as_path(file), sheet
    return as_path(source), None


def name_of(source: Source) -> str:
    if isinstance(source, str | PathLike):
        return str(source)
    if hasattr(source, "read"):
        return name if isinstance(name := getattr(source, "name", None), str) else "the open file"
    return "the DataFrame"


def as_frame(source: Source) -> pd.DataFrame | None:
    """None for a path or an open file."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | PathLike) or hasattr(source, "read"):
        return None
    try:
        if isinstance(source, Mapping | list):
            return pd.DataFrame(source)
        frame: Any = nw.from_native(source)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read a {type(source).__name__} as a table. Give a path, an open file or a data frame."
        ) from error
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    table = from_arrow(frame.to_arrow())
    for name, kind in frame.schema.items():
        if isinstance(kind, nw.Enum):  # Arrow does not always keep their order
            table[name] = pd.Categorical(table[name].astype(object), kind.categories, ordered=True)
    return table


def from_arrow(table: Any) -> pd.DataFrame:
    """Whole numbers with a gap among them do not become floats, which would round long ids."""
    return table.to_pandas(integer_object_nulls=True, date_as_object=False)


def _whole(file: IO[Any], name: str) -> Any:
    parts, size = [], 0
    while part := file.read(_CHUNK):
        limits.BYTES.check(size := size + len(part), name, _TOO_LARGE, so_far=True)
        parts.append(part)
    return parts[0][:0].join(parts) if parts else b""


def _from_open_file(file: IO[Any], name: str) -> str | bytes:
    """The file is left where it was, since some commands read their data several times."""
    if not getattr(file, "seekable", bool)():
        if file not in _drained:
            _drained[file] = _whole(file, name)
        return _drained[file]
    place = file.tell()
    if not (content := _whole(file, name)):  # as after writing to it
        file.seek(0)
        content = _whole(file, name)
    file.seek(place)
    return content


def _inflated(opener: Callable[[IO[bytes]], Any], packed: bytes, name: str) -> bytes:
    """Measured before it is kept, so that refusing it takes no memory."""
    with opener(io.BytesIO(packed)) as file:
        size = 0
        while part := file.read(_CHUNK):
            limits.BYTES.check(size := size + len(part), name, _TOO_LARGE, so_far=True)
            if size == len(part) < _CHUNK:
                return bytes(part)
        file.seek(0)
        return bytes(file.read())


def choose_sheet(name: str, sheets: Sequence[str], wanted: str) -> str:
    """By its name in any case, or else by its number from 1."""
    for spell in (str, lambda text: text.strip().casefold(), lambda text: PurePosixPath(text).stem):
        if len(found := [sheet for sheet in sheets if spell(sheet) == spell(wanted)]) == 1:
            return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(f"{name}: {unknown('sheet', wanted, sheets)}")


def several_tables(name: str, sheets: Sequence[str]) -> InputError:
    return InputError(
        f"{name}: it holds several tables: {listing(map(repr, sheets), 30)}. Name one with --sheet, "
        f"or write the file as '{name}#{sheets[0]}'."
    )


def _unzipped(content: Content, name: str) -> Content:
    """The table in a zip file. A workbook, which is a zip file too, stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
        if "[Content_Types].xml" in sizes:
            limits.BYTES.check(sum(sizes.values()), name, _TOO_LARGE)
            return content
        if "mimetype" in sizes:
            raise InputError(f"{name}: this is an OpenDocument file. Save it as .xlsx or CSV.")
        files = [path for path in map(PurePosixPath, sizes) if not path.name.startswith(".")]
        tables = [path for path in files if _TABLE_ENDINGS & {end.lower() for end in path.suffixes}]
        members = list(map(str, [path for path in tables if path.suffix != ".txt"] or tables or files))
        if not members:
            raise InputError(f"{name}: the zip file is empty.")
        if len(members) == 1 and (content.sheet is None or members[0].lower().endswith(".xlsx")):
            member, sheet = members[0], content.sheet
        elif content.sheet is None:
            raise several_tables(name, members)
        else:
            member, sheet = choose_sheet(name, list(map(str, files)), content.sheet), None
        limits.BYTES.check(sizes[member], name, _TOO_LARGE)
        return Content(archive.read(member), PurePosixPath(member.lower()).suffixes, sheet)


def read_content(source: Any, name: str, sheet: str | None) -> Content | str:
    """The unpacked bytes of a path or an open file, or the text of one that was opened as text."""
    if isinstance(source, str | PathLike):
        path, own_sheet = split_sheet(source)
        limits.BYTES.check(path.stat().st_size, name, _TOO_LARGE)
        with path.open("rb") as file:
            content = Content(_whole(file, name), Path(path.name.lower()).suffixes, own_sheet or sheet)
    elif isinstance(data := _from_open_file(source, name), str):
        return data
    else:
        content = Content(data, Path(name.lower()).suffixes, sheet)
    for _ in range(3):  # as far as a workbook in a zip file, compressed again
        for mark, opener in _PACKERS.items():
            if content.data.startswith(mark):
                content = content._replace(data=_inflated(opener, content.data, name))
        if content.data.startswith(b"PK\x03\x04"):
            content = _unzipped(content, name)
    return content
