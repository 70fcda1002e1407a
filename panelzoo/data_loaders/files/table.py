"""The one reader behind every loader: typed columns, and errors that name file, column and row."""

import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from panelzoo.data_loaders.files import cells
from panelzoo.data_loaders.files.grids import Spelling, numbered, read_file
from panelzoo.errors import InputError, listing, unknown

type Source = str | PathLike[str] | pd.DataFrame

_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|\*\*|`|\s")  # colour codes, HTML, Markdown and spaces


def plain_name(name: object) -> str:
    """A header without its case and spacing: ' Basket Spend' is 'basket_spend'."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFC", str(name)).strip().casefold())


def _as_text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))  # an id column with a gap arrives as floats
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


class Table:
    """A file or DataFrame. `notes` collects every skip and repair, with its count."""

    def __init__(self, source: Source, spelling: Spelling | None = None, name: str | None = None) -> None:
        self.spelling = spelling or Spelling()
        self.notes: list[str] = []
        self._used: set[str] = set()
        if isinstance(source, pd.DataFrame):
            self.name, self.frame, self._delimiter = name or "the DataFrame", numbered(source), None
        else:
            self.name = name or str(source)
            self.frame, self._delimiter = read_file(Path(source), self.spelling.encoding, self.notes)
        self.frame = self.frame.rename(columns=str)
        if self.frame.empty:
            raise InputError(f"{self.name}: there are no data rows.")
        self.columns: list[str] = list(self.frame.columns)
        if twice := self.frame.columns[self.frame.columns.duplicated()].tolist():
            raise InputError(f"{self.name}: more than one column is called {twice[0]!r}. Rename one.")

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str) -> str | None:
        """The column with this name, in any case and spacing."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if plain_name(column) == plain_name(name)]
        if len(matches) > 1:
            raise InputError(f"{self.name}: columns {listing(matches)} could each be {name!r}. Rename one.")
        return matches[0] if matches else None

    def require(self, name: str, role: str | None = None) -> str:
        if (column := self.find(name)) is None:
            remedy = f" If it has another name, pass --column {role}=NAME." if role else ""
            raise InputError(f"{self.name}: {unknown('column', name, self.columns)}{remedy}")
        return column

    def unused(self) -> list[str]:
        return [column for column in self.columns if column not in self._used]

    def error(self, column: str, rows: np.ndarray, problem: str) -> InputError:
        """`rows` is a mask or positions."""
        numbers = np.unique(self.frame.index.to_numpy()[rows])
        word = "row" if len(numbers) == 1 else "rows"
        return InputError(f"{self.name}, column {column!r}, {word} {listing(numbers)}: {problem}")

    def refuse(self, column: str, bad: np.ndarray, problem: str) -> None:
        """Raise if any row is `bad`; '{}' in `problem` stands for the first bad cell."""
        if bad.any():
            cell = self.texts(column)[bad.argmax()]
            raise self.error(column, bad, problem.replace("{}", repr(cell) if cell else "an empty cell"))

    def _distinct(self, column: str) -> tuple[np.ndarray, pd.Series]:
        """Each row's position in the column's distinct texts, so that each text is parsed once."""
        codes, values = pd.factorize(self.frame[column])
        return codes, pd.Series([*map(_as_text, values), ""], dtype=str)

    def _parsed(self, column: str, parse: Callable[[pd.Series], np.ndarray]) -> np.ndarray:
        codes, texts = self._distinct(column)
        return parse(texts)[codes]

    def peek(self, column: str) -> np.ndarray:
        """The cells as text, without counting the column as used."""
        return self._parsed(column, lambda texts: texts.to_numpy(object))

    def texts(self, column: str) -> np.ndarray:
        self._used.add(column)
        return self.peek(column)

    def labels(self, column: str) -> np.ndarray:
        """Ids as typed: '007' and 'NA' stay what they are."""
        labels = self.texts(column)
        self.refuse(column, labels == "", "the cell is empty. Fill it in or remove the row.")
        return labels

    def names(self, column: str) -> np.ndarray:
        """Labels of brands, stores or markets, among which a second spelling would quietly become a new one."""
        labels, seen = self.labels(column), dict[str, str]()
        for label in pd.unique(labels):
            first = seen.setdefault(
                _MARKUP.sub("", unicodedata.normalize("NFKC", label).casefold()).rstrip("."), label
            )
            if first != label:
                raise self.error(
                    column,
                    labels == label,
                    f"{label!r} looks like {first!r}. Spell it one way, or rename one.",
                )
        return labels

    def blanks(self, column: str) -> np.ndarray:
        return self._parsed(column, lambda texts: texts.str.casefold().isin(cells.MISSING_WORDS).to_numpy())

    def _readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column read with a decimal point and with a decimal comma."""
        values = self.frame[column]
        if is_numeric_dtype(values) or is_bool_dtype(values):
            numbers = values.to_numpy(float, na_value=np.nan)
            return numbers, numbers
        codes, texts = self._distinct(column)
        bare = cells.bare_numbers(texts)
        return cells.read_numbers(bare, ".")[codes], cells.read_numbers(bare, ",")[codes]

    @staticmethod
    def _votes(point: np.ndarray, comma: np.ndarray) -> int:
        """Positive when more cells can be read with a decimal point than with a decimal comma."""
        return int(np.isfinite(point).sum() - np.isfinite(comma).sum())

    @cached_property
    def _votes_of_all_columns(self) -> int:
        text = [column for column in self.columns if not is_numeric_dtype(self.frame[column])]
        return sum(self._votes(*self._readings(column)) for column in text)

    def holds_numbers(self, column: str) -> bool:
        """Whether most filled cells are numbers, so that one typo does not make a column text."""
        readable = np.isfinite(np.fmax(*self._readings(column))).sum()
        return bool(readable > (~self.blanks(column)).sum() / 2)

    def numbers(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Finite numbers in the rows where they are `needed`; elsewhere a bad cell is NaN."""
        self._used.add(column)
        point, comma = self._readings(column)
        if self.spelling.decimal:
            votes = 1 if self.spelling.decimal == "." else -1
        elif np.array_equal(point, comma, equal_nan=True):
            votes = 1
        else:
            votes = self._votes(point, comma) or self._votes_of_all_columns
            if votes == 0:
                differing = np.isfinite(point) & np.isfinite(comma) & (point != comma)
                dotted = self._parsed(column, lambda texts: ~texts.str.contains(",").to_numpy())
                if self._delimiter == ";" or not dotted[differing].all():
                    problem = "{} may have decimals or thousands. Pass --decimal . or --decimal , to say."
                    self.refuse(column, differing, problem)
        numbers = point if votes >= 0 else comma
        problem = "{} is not a finite number. Correct it or remove the occasion."
        self.refuse(column, needed & ~np.isfinite(numbers), problem)
        return numbers

    def flags(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        numbers = self.numbers(column, needed=False)
        self.refuse(column, needed & ~np.isin(numbers, (0, 1)), "{} is not 1/0, yes/no or true/false.")
        return numbers == 1

    def _date_readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column read day first and month first."""
        if is_datetime64_any_dtype(self.frame[column]):
            dates = (
                pd.to_datetime(self.frame[column], utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
            )
            return dates, dates
        codes, texts = self._distinct(column)
        return cells.read_dates(texts, True)[codes], cells.read_dates(texts, False)[codes]

    def holds_dates(self, column: str) -> bool:
        values = self.frame[column]
        if is_numeric_dtype(values):
            return False
        day_first, month_first = self._date_readings(column)
        return bool((~np.isnat(day_first) | ~np.isnat(month_first)).mean() > 0.5)

    def dates(self, column: str) -> np.ndarray:
        self._used.add(column)
        day_first, month_first = self._date_readings(column)
        lead = int(np.isnat(month_first).sum() - np.isnat(day_first).sum())
        if self.spelling.date_order:
            lead = 1 if self.spelling.date_order == "dmy" else -1
        dates = day_first if lead > 0 else month_first
        self.refuse(column, np.isnat(dates), "{} is not a date like the others. Write dates as 2021-04-03.")
        if lead == 0:
            problem = "{} may be day first or month first. Pass --date-order dmy or --date-order mdy."
            self.refuse(column, day_first != month_first, problem)
        return dates
