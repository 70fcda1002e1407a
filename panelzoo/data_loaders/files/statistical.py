"""The files of Stata, SPSS and SAS, with their labelled values."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from panelzoo.data_loaders.files.cells import as_text
from panelzoo.data_loaders.files.grids import Grid, check_size, numbered

_EPOCH = "1960-01-01"  # of the day numbers of Stata and SAS
_READERS = {
    b"$FL2": "read_sav",
    b"$FL3": "read_sav",
    b"\x00" * 12 + b"\xc2\xea\x81\x60": "read_sas7bdat",
    b"HEADER RECORD*******LIB": "read_xport",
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


def _stata(content: bytes, name: str) -> Grid:
    import pyreadstat

    described = pyreadstat.read_dta(io.BytesIO(content), metadataonly=True)[1]
    check_size(described.number_rows or 0, described.number_columns or 0, name)
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    return _labelled(frame, described.variable_value_labels, _EPOCH)


def read_statistical(content: bytes, suffixes: list[str], name: str) -> Grid | None:
    """None if the file is of none of these programs."""
    if content.startswith(b"<stata_dta>") or ".dta" in suffixes:
        return _stata(content, name)
    reader = next((reader for mark, reader in _READERS.items() if content.startswith(mark)), None)
    if reader is None:
        return None
    import pyreadstat

    read = getattr(pyreadstat, reader)
    described = read(io.BytesIO(content), metadataonly=True)[1]
    check_size(described.number_rows or 0, described.number_columns or 0, name)
    frame, described = read(io.BytesIO(content))
    return _labelled(frame, described.variable_value_labels, None if reader == "read_sav" else _EPOCH)
