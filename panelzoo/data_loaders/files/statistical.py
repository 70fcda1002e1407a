"""The files of Stata, SPSS and SAS, with their labelled values."""

import io
import re
from collections.abc import Mapping
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.cells import as_text, marked_missing
from panelzoo.data_loaders.files.grids import Grid, check_size, numbered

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
            frame[column] = np.datetime64(origin, "ms") + (
                unit * frame[column].to_numpy(float)
            ).round().astype("m8[ms]")
    if periods := [column for column, own in formats.items() if _STATA_PERIODS.match(own)]:
        frame[periods] = pd.read_stata(io.BytesIO(content), columns=periods, convert_categoricals=False)
    grid = _labelled(frame, described.variable_value_labels, None if reader == "read_sav" else _EPOCH)
    return _with_marks(grid, marks.replace("", None))
