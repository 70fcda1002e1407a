"""A table's columns as text, its notes, and errors that name file, column and row."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from panelzoo import limits
from panelzoo.data_loaders.files import cells
from panelzoo.data_loaders.files.clock.spellings import DateOrder, Dates, read_dates
from panelzoo.data_loaders.files.formats import read_grid
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.sources import Source, name_of
from panelzoo.errors import InputError, listing, unknown
from panelzoo.settings import names_of

_SUM_WORDS = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|gesamt|summe):?")
_PRICE = r"(?:unit_?)?(?:price|cost|fare)"
_NAMES_A_LOG = re.compile(rf"(?:l|ln|log|log10)[_.(]?{_PRICE}\)?|(?:ln|log)_?p|{_PRICE}[_.]?(?:ln|log)")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|\*\*|`|\s")  # colour codes, HTML, Markdown and spaces


@lru_cache(maxsize=2 * limits.COLUMNS.most, typed=True)
def plain_name(name: object) -> str:
    """A header without its case and spacing: ' Basket Spend' is 'basket_spend'."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFC", str(name)).strip().casefold())


def names_a_log_price(name: str) -> bool:
    return bool(_NAMES_A_LOG.fullmatch(plain_name(name)))


def bare_label(label: str) -> str:
    """Two labels with the same bare form are two spellings of one."""
    return _MARKUP.sub("", unicodedata.normalize("NFKC", label).casefold()).rstrip(".")


class Origin(NamedTuple):
    """Where the cells of a column stood, if that is not where they stand now."""

    file: str
    columns: np.ndarray  # by row
    rows: np.ndarray


@dataclass
class Distinct:
    """A column's distinct cells, so that each is parsed once. One more at the end stands for the missing ones."""

    codes: np.ndarray  # by row
    values: pd.Index
    date_order: DateOrder | None

    @cached_property
    def texts(self) -> pd.Series:
        return pd.Series([*map(cells.as_text, self.values.tolist()), ""], dtype=str)

    @cached_property
    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """With a decimal point, and with a decimal comma. A cell that is stored as a number has no spelling."""
        stored = np.full(len(self.texts), np.nan)
        if not isinstance(self.values.dtype, pd.StringDtype):
            stored[:-1] = [float(own) if isinstance(own, Real | Decimal) else np.nan for own in self.values]
        bare = cells.bare_numbers(self.texts)
        point, comma = (np.where(np.isnan(stored), cells.read_numbers(bare, mark), stored) for mark in ".,")
        return point, comma

    @cached_property
    def units(self) -> np.ndarray:
        return cells.units_of(self.texts)

    @cached_property
    def dates(self) -> Dates:
        return read_dates(cells.plain_ids(self.texts), self.date_order)


class TextTable:
    """A file or DataFrame. `notes` collects every skip and repair, with its count."""

    def __init__(
        self,
        source: Source,
        spelling: Spelling | None = None,
        name: str | None = None,
        *,
        sheet: str | None = None,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        self.roles = roles or {}  # the columns that were named for roles such as "household"
        given = spelling or Spelling()
        stated = Spelling(**{name: getattr(given, name) for name in names_of(Spelling)})
        self.spelling = replace(stated, sheet=sheet or given.sheet)
        self.notes: list[str] = []
        self.facts: dict[str, Any] = {}  # of the reading, that new data must share; see `ids.with_facts`
        self._used: set[str] = set()
        self._origins: dict[str, Origin] = {}
        self._seen: dict[str, Distinct] = {}
        self.name = name or name_of(source)
        grid = read_grid(source, self.name, self.spelling, self.notes)
        self.frame, self._codes = grid.cells.rename(columns=str), grid.codes
        self._delimiter, self._epoch = grid.delimiter, np.datetime64(grid.epoch, "us")
        if self.frame.empty:
            raise self.invalid("there are no data rows.")
        self.columns: list[str] = list(self.frame.columns)
        if twice := self.frame.columns[self.frame.columns.duplicated()].tolist():
            raise self.invalid(f"more than one column is called {twice[0]!r}. Rename one.")
        self._drop_footer()

    def __len__(self) -> int:
        return len(self.frame)

    def _drop_footer(self) -> None:
        last = [cells.as_text(cell) for cell in self.frame.iloc[-1].dropna() if cells.as_text(cell)]
        if len(self) == 1 or not (last and _SUM_WORDS.fullmatch(last[0])):
            return
        above = self.frame.iloc[-1000:-1].astype(object)
        stands_out = len(last) < len(self.columns) or cells.as_text(above.iloc[-1, 0])[:1].isdigit()
        if stands_out and not (above == last[0]).any(axis=None):  # else it is a label like the others
            self.drop(np.arange(len(self)) == len(self) - 1, f"headed {last[0]!r}, below the table")

    def drop(self, rows: np.ndarray, which: str) -> None:
        """Leave rows out, and count them. Arrays that were read before no longer fit."""
        if rows.all():
            raise self.invalid(f"no row is left without those {which}.")
        if rows.any():
            self.note(f"Left out {rows.sum():,} row(s) {which}.")
            self.frame, self._seen = self.frame[~rows], {}
            for column, (file, columns, numbers) in self._origins.items():
                self._origins[column] = Origin(file, columns[~rows], numbers[~rows])

    def put(self, column: str, values: pd.Series, origin: Origin | None = None) -> None:
        """Add a column with a value for each row, or replace one."""
        self.frame = self.frame.assign(**{column: values.set_axis(self.frame.index)})
        self.columns = list(self.frame.columns)
        self._codes = self._codes.drop(columns=column, errors="ignore")
        self._seen.pop(column, None)
        self._origins |= {column: origin} if origin else {}

    def repeat(self, times: int, without: Sequence[str]) -> None:
        """Make each row so many rows, as in turning a wide table into a long one."""
        self.frame = self.frame.drop(columns=without).iloc[np.repeat(np.arange(len(self)), times)]
        self.columns, self._seen, self._origins = list(self.frame.columns), {}, {}

    def beside(self, source: Source, name: str) -> Self:
        """A second table, spelt like this one. `name` is for one that has none of its own."""
        named = name_of(source) not in ("the DataFrame", "the open file")
        own_name = None if named else f"{self.name}'s {name}"
        return type(self)(source, replace(self.spelling, sheet=None), own_name, roles=self.roles)

    def use(self, *columns: str) -> None:
        self._used.update(columns)

    def unuse(self, column: str) -> None:
        self._used.discard(column)

    def find(self, name: str) -> str | None:
        """The column with this name, in any case and spacing."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if plain_name(column) == plain_name(name)]
        if len(matches) > 1:
            raise self.invalid(f"columns {listing(matches)} could each be {name!r}. Rename one.")
        return matches[0] if matches else None

    def require(self, name: str, role: str | None = None) -> str:
        if (column := self.find(name)) is None:
            remedy = f" If it has another name, pass --column {role}=NAME." if role else ""
            raise self.invalid(f"{unknown('column', name, self.columns)}{remedy}")
        return column

    def playing(self, role: str) -> str | None:
        """Purchases and their calendar share the roles, so either may use a role's own name instead."""
        found = self.find(self.roles.get(role, role)) or self.find(role)
        return found or (self.find("timestamp") if role == "date" else None)

    def require_role(self, role: str) -> str:
        return self.playing(role) or self.require(self.roles.get(role, role), role)

    def unused(self) -> list[str]:
        return [column for column in self.columns if column not in self._used]

    def note_unused(self, lead: str = "Columns") -> None:
        if ignored := self.unused():
            self.note(f"{lead} not used: {listing(ignored, 12)}.")

    def note(self, text: str) -> None:
        self.notes.append(text)

    def invalid(self, problem: object) -> InputError:
        """The error for a problem of the table as a whole."""
        return InputError(f"{self.name}: {problem}")

    def error(self, column: str, rows: np.ndarray, problem: str) -> InputError:
        """`rows` is a mask or positions."""
        file, numbers = self.name, np.unique(self.frame.index.to_numpy()[rows])
        if own := self._origins.get(column):
            file, column = own.file, str(own.columns[rows][0])
            numbers = np.unique(own.rows[rows][own.columns[rows] == column])
        word = "row" if len(numbers) == 1 else "rows"
        return InputError(f"{file}, column {column!r}, {word} {listing(numbers)}: {problem}")

    def refuse(self, column: str, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise self.fault(column, bad, problem)

    def fault(self, column: str, bad: np.ndarray, problem: str) -> InputError:
        """The error in the `bad` rows; '{}' in `problem` stands for the first of their cells."""
        cell = cells.as_text(own) if pd.notna(own := self.frame[column].iloc[bad.argmax()]) else ""
        return self.error(column, bad, problem.replace("{}", repr(cell) if cell else "an empty cell"))

    def _distinct(self, column: str) -> Distinct:
        if column not in self._seen:
            codes, values = pd.factorize(self.frame[column])
            self._seen[column] = Distinct(codes.astype(np.int32), values, self.spelling.date_order)
        return self._seen[column]

    def _parsed(self, column: str, parse: Callable[[pd.Series], np.ndarray]) -> np.ndarray:
        distinct = self._distinct(column)
        return parse(distinct.texts)[distinct.codes]

    def peek(self, column: str) -> np.ndarray:
        """The cells as text, without counting the column as used."""
        return self._parsed(column, lambda texts: texts.to_numpy(object))

    def groups(self, column: str) -> np.ndarray:
        """A number for each row, which rows with the same text share."""
        if is_numeric_dtype(self.frame[column]):  # writing a million numbers out would take seconds
            return self._distinct(column).codes + 1
        return self._parsed(column, lambda texts: pd.factorize(texts)[0])

    def texts(self, column: str) -> np.ndarray:
        self._used.add(column)
        return self.peek(column)

    def ids(self, column: str) -> np.ndarray:
        """The cells as text, with `1.0` as `1`."""
        self._used.add(column)
        return self._parsed(column, lambda texts: cells.plain_ids(texts).to_numpy(object))

    def labels(self, column: str) -> np.ndarray:
        """Ids as typed: '007' and 'NA' stay what they are, and only `1.0` becomes `1`."""
        empty = self._parsed(column, lambda texts: (texts == "").to_numpy())
        self.refuse(column, empty, "the cell is empty. Fill it in or remove the row.")
        problem = "{} marks the cell as missing. Fill it in or remove the row."
        self.refuse(column, self.marked(column), problem)
        rounded = self._parsed(column, lambda texts: texts.str.fullmatch(cells.ROUNDED_ID).to_numpy())
        problem = "{} is an id that was rounded as a number, so several may have become one. Export the ids as text."
        self.refuse(column, rounded, problem)
        return self.ids(column)

    def names(self, column: str) -> np.ndarray:
        """Labels of brands, stores or markets, among which a second spelling would quietly become a new one."""
        labels, seen = self.labels(column), dict[str, str]()
        if not all(label.lstrip("-").isdecimal() for label in pd.unique(labels)):
            labels = self.texts(column)  # among other names, '2.0' is one too
        for label in pd.unique(labels):
            first = seen.setdefault(bare_label(label), label)
            if first != label:
                problem = f"{label!r} looks like {first!r}. Spell it one way, or rename one."
                raise self.error(column, labels == label, problem)
        return labels

    def _among(self, column: str, words: frozenset[str]) -> np.ndarray:
        if is_numeric_dtype(values := self.frame[column]):
            return values.isna().to_numpy()
        texts, codes = self._distinct(column).texts, self._distinct(column).codes
        return (texts.str.casefold().isin(words) | texts.str.fullmatch(cells.MARKED)).to_numpy()[codes]

    def marked(self, column: str) -> np.ndarray:
        """The cells that the file itself declares missing, such as a refusal in SPSS or a failed formula."""
        return self._among(column, frozenset()) & self.frame[column].notna().to_numpy()

    def blanks(self, column: str) -> np.ndarray:
        return self._among(column, cells.MISSING_WORDS)

    def empties(self, column: str) -> np.ndarray:
        """The blanks that cannot be a level's name, as 'none' can."""
        return self._among(column, cells.MISSING_WORDS - {"none"})
