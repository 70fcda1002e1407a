"""The one reader behind every loader: a table whose columns can be read as numbers, levels and dates."""

from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from panelzoo import limits
from panelzoo.data_loaders.files import cells
from panelzoo.data_loaders.files.periods import read_periods
from panelzoo.data_loaders.files.sources import Source as Source
from panelzoo.data_loaders.files.text_table import TextTable
from panelzoo.data_loaders.files.text_table import plain_name as plain_name
from panelzoo.errors import InputError, listing

_SERIAL_YEARS = np.array(["1970", "2100"], "datetime64[us]")  # within which a plain number may be a date
_SAMPLE = 500
_BAND = r"\d+ ?\+|[<>]=? ?\d+|\d+ or more"


class Table(TextTable):
    """A file, an open file or a data frame."""

    def peek_numbers(self, column: str) -> np.ndarray:
        """Roughly its numbers, without settling the decimal mark or counting the column as used."""
        return np.fmax(*self._readings(column))

    def _readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column read with a decimal point and with a decimal comma."""
        values = self.frame[column]
        if is_numeric_dtype(values) or is_bool_dtype(values):
            numbers = values.to_numpy(float, na_value=np.nan)
            return numbers, numbers
        if column in self._codes and self._codes[column].dropna().isin((0, 1)).all():
            numbers = self._codes[column].loc[self.frame.index].to_numpy(float, na_value=np.nan)
            return numbers, numbers
        distinct = self._distinct(column)
        return distinct.numbers[0][distinct.codes], distinct.numbers[1][distinct.codes]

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
        if not is_numeric_dtype(self.frame[column]):
            distinct = self._distinct(column)
            texts, unread = distinct.texts, np.isnan(np.fmax(*distinct.numbers))
            if texts.str.fullmatch(_BAND).any() or (
                texts[unread].str.isalpha().any() and texts.str.len().max() == 1
            ):
                return False  # levels such as 1, 2, 3+, or F and M
        readable = np.isfinite(self.peek_numbers(column)).sum()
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

    def categories(self, column: str) -> list[str] | None:
        """The levels that occur, in their stated order, if the column's type says that it holds levels.

        Yes and no are numbers all the same, and so are fractions, such as prices.
        """
        values = self.frame[column]
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return None
        numbers = self.peek_numbers(column)[values.notna().to_numpy()]
        if np.isin(numbers, (0, 1)).all() or (np.isfinite(numbers).all() and (numbers % 1).any()):
            return None
        return list(dict.fromkeys(map(cells.as_text, values.cat.remove_unused_categories().cat.categories)))

    def amounts(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """The numbers of a covariate that is to get one slope."""
        if levels := self.categories(column):
            raise InputError(
                f"{self.name}, column {column!r}: it holds the levels {listing(levels)}, and this model takes "
                "amounts. Make a 1/0 column for each level, or give the column a numeric type."
            )
        return self.numbers(column, needed)

    def settled(self, column: str) -> pd.Series:
        """The column with its numbers read, so that it means the same in another table."""
        values = self.frame[column]
        if self.categories(column) or not self.holds_numbers(column):
            return values
        numbers = self.numbers(column, needed=False)
        return values.astype(object).mask(np.isfinite(numbers), numbers)

    def counts_rows(self, column: str) -> bool:
        """Whether the column only numbers the rows, as R and pandas do when they save a table."""
        if plain_name(column) in ("rownames", "unnamed:_0"):
            return True
        return len(self) > 20 and bool((np.diff(self._readings(column)[0]) == 1).all())

    def holds_flags(self, column: str, share: float = 1.0) -> bool:
        """Whether at least this share of its filled cells is 1/0, yes/no or true/false."""
        numbers = self.peek_numbers(column)[~self.blanks(column)]
        return len(numbers) > 0 and bool(np.isin(numbers, (0, 1)).mean() >= share)

    def flags(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        numbers = self.numbers(column, needed=False)
        self.refuse(column, needed & ~np.isin(numbers, (0, 1)), "{} is not 1/0, yes/no or true/false.")
        return numbers == 1

    def _date_readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column read day first and month first."""
        values = self.frame[column]
        values = values.dt.start_time if isinstance(values.dtype, pd.PeriodDtype) else values
        if is_datetime64_any_dtype(values):
            dates = pd.to_datetime(values).dt.tz_localize(None).to_numpy("datetime64[us]")
            return dates, dates
        distinct = self._distinct(column)
        return distinct.dates[0][distinct.codes], distinct.dates[1][distinct.codes]

    def periods(self, column: str, unit: str | None = None) -> tuple[np.ndarray, str] | None:
        """The first days and the unit of a column such as `2023-W05`, `202305` or `2023Q1`; None for any other."""
        if isinstance(self.frame[column].dtype, pd.PeriodDtype):
            return None
        distinct = self._distinct(column)
        found = read_periods(cells.plain_ids(distinct.texts), unit)
        return found and (found[0][distinct.codes], found[1])

    def serials(self, column: str) -> np.ndarray:
        """The dates that plain numbers stand for in the program that saved the file; NaT if out of range."""
        seconds = np.round(86_400 * np.nan_to_num(self.peek_numbers(column)).clip(0, 1e6))
        dates = self._epoch + seconds.astype("timedelta64[s]")
        return np.where(
            (dates >= _SERIAL_YEARS[0]) & (dates < _SERIAL_YEARS[1]), dates, np.datetime64("NaT", "us")
        )

    def holds_dates(self, column: str) -> bool:
        values = self.frame[column]
        if is_numeric_dtype(values):
            return False
        texts = self._distinct(column).texts
        if (
            len(texts) > _SAMPLE
            and np.isnat(cells.read_dates(cells.plain_ids(texts[:: len(texts) // _SAMPLE]), True)).all()
        ):
            return False  # which spares reading a long column of ids as dates
        day_first, month_first = self._date_readings(column)
        return bool((~np.isnat(day_first) | ~np.isnat(month_first)).mean() > 0.5)

    def dates(self, column: str, unit: str | None = None) -> np.ndarray:
        """As on the clock where they were written. A month, quarter or week is its first day."""
        self._used.add(column)
        if found := self.periods(column, unit):
            dates, own = found
            self.refuse(
                column, np.isnat(dates), f"{{}} is no {'ISO ' * (own == 'week')}{own}. Give dates instead."
            )
            self.notes.append(
                f"Column {column!r} is read as {own}s, the first of them from {dates.min()!s:.10}."
            )
        else:
            dates = self._days(column)
        years = (dates - dates.min()) / np.timedelta64(1, "D") / 365.25
        if problem := limits.YEARS.problem(years.max()):
            distance = np.abs(years - np.median(years))
            self.refuse(column, distance == distance.max(), f"is {{}} mistyped? It makes {problem}.")
        return dates

    def _days(self, column: str) -> np.ndarray:
        day_first, month_first = self._date_readings(column)
        if (plain := np.isnat(day_first) & np.isnat(month_first)).any():
            serials = self.serials(column)
            plain &= ~self._parsed(
                column, lambda texts: texts.str.startswith("0").to_numpy()
            )  # as 030123 is no count
            if (plain := plain & ~np.isnat(serials)).any():
                day_first, month_first = (np.where(plain, serials, own) for own in (day_first, month_first))
                self.notes.append(
                    f"{plain.sum():,} number(s) in {column!r} are read as days since {self._epoch!s:.10}: "
                    f"{self.peek(column)[plain][0]} is {serials[plain][0]!s:.10}."
                )
        lead = int(np.isnat(month_first).sum() - np.isnat(day_first).sum())
        if self.spelling.date_order:
            lead = 1 if self.spelling.date_order == "dmy" else -1
        dates = day_first if lead > 0 else month_first
        self.refuse(column, np.isnat(dates), "{} is not a date like the others. Write dates as 2021-04-03.")
        if lead == 0:
            problem = "{} may be day first or month first. Pass --date-order dmy or --date-order mdy."
            self.refuse(column, day_first != month_first, problem)
        return dates

    def zones(self, column: str) -> set[np.timedelta64]:
        """The offsets from UTC that the column states."""
        values = self.frame[column]
        if is_datetime64_any_dtype(values):
            stated = np.full(len(self), values.dt.tz is not None)
        else:
            stated = self._parsed(column, lambda texts: texts.map(cells.has_zone).to_numpy(bool))
        return set(np.unique(self.offsets(column)[stated]).astype("timedelta64[m]"))

    def offsets(self, column: str) -> np.ndarray:
        """How far the clock of each date is ahead of UTC. It orders the hour that a change of clocks repeats."""
        values = self.frame[column]
        if not is_datetime64_any_dtype(values):
            return self._parsed(column, cells.read_offsets)
        universal = pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return self._date_readings(column)[0] - universal
