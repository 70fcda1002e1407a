"""Telling a file's format from its content, and reading it into a grid."""

import io

from panelzoo.data_loaders.files.grids import Grid, Spelling, check_size, decode, numbered, read_text
from panelzoo.data_loaders.files.sources import Content, Source, as_frame, from_arrow, read_content
from panelzoo.data_loaders.files.statistical import read_statistical
from panelzoo.data_loaders.files.workbooks import read_workbook
from panelzoo.errors import InputError

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old-style or encrypted Excel file. Save it as .xlsx or CSV",
    b"RDX": "a file of R objects. Save each table with write.csv",
    b"X\n\x00\x00\x00": "an R object. Save it with write.csv",
}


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
    return read_statistical(data, content.suffixes, name, encoding) or read_text(
        decode(data, encoding, name, notes), name, notes
    )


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
