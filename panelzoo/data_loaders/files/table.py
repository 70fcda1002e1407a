"""The one reader behind every loader: a table whose columns can be read as text, numbers, levels and dates."""

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from panelzoo import limits
from panelzoo.data_loaders.files.cells import plain_ids
from panelzoo.data_loaders.files.clock.spellings import NO_DATE, ORDERS, Dates, read_dates, read_periods
from panelzoo.data_loaders.files.number_table import NumberTable
from panelzoo.data_loaders.files.sources import Source as Source
from panelzoo.data_loaders.files.text_table import plain_name as plain_name

_SERIAL_YEARS = np.array(["1970", "2100"], "datetime64[us]")  # within which a plain number may be a date
_SAMPLE = 500


class Table(NumberTable):
    """A file, an open file or a data frame. A column of dates or periods is read in one format throughout."""

    def _dates(self, column: str) -> Dates:
        values = self.frame[column]
        values = values.dt.start_time if isinstance(values.dtype, pd.PeriodDtype) else values
        if is_datetime64_any_dtype(values):
            local, universal = (
                pd.to_datetime(values, utc=utc).dt.tz_localize(None).to_numpy("datetime64[us]")
                for utc in (False, True)
            )
            offset = local - (universal if pd.to_datetime(values).dt.tz else NO_DATE)
            return Dates(dict.fromkeys(ORDERS, local), np.full(len(local), ""), offset)
        distinct = self._distinct(column)
        (readings, shape, offset), rows = distinct.dates, distinct.codes
        return Dates({order: own[rows] for order, own in readings.items()}, shape[rows], offset[rows])

    def periods(self, column: str, unit: str | None = None) -> tuple[np.ndarray, str] | None:
        """The first days and the unit of a column such as `2023-W05`, `202305` or `2023Q1`; None for any other."""
        if isinstance(self.frame[column].dtype, pd.PeriodDtype):
            return None
        distinct = self._distinct(column)
        found = read_periods(plain_ids(distinct.texts), unit)
        return found and (found[0][distinct.codes], found[1])

    def serials(self, column: str) -> np.ndarray:
        """The dates that plain numbers stand for in the program that saved the file; NaT if out of range."""
        seconds = np.round(86_400 * np.nan_to_num(self.peek_numbers(column)).clip(0, 1e6))
        dates = self._epoch + seconds.astype("timedelta64[s]")
        return np.where((dates >= _SERIAL_YEARS[0]) & (dates < _SERIAL_YEARS[1]), dates, NO_DATE)

    def peek_dates(self, column: str) -> np.ndarray:
        """(reading, row): those that fit the most cells, without settling which is right."""
        readings = np.array(list(self._dates(column).readings.values()))
        unread = np.isnat(readings).sum(axis=1)
        return np.asarray(readings[unread == unread.min()])

    def holds_dates(self, column: str) -> bool:
        def readable(dates: Dates) -> np.ndarray:
            return np.asarray(~np.isnat(list(dates.readings.values())).all(axis=0))

        if is_numeric_dtype(self.frame[column]):
            return False
        texts = self._distinct(column).texts
        sample = texts[:: max(len(texts) // _SAMPLE, 1)]
        if len(texts) > _SAMPLE and not readable(read_dates(plain_ids(sample))).any():
            return False  # which spares reading a long column of ids as dates
        return bool(readable(self._dates(column)).mean() > 0.5)

    def dates(self, column: str, unit: str | None = None) -> np.ndarray:
        """As on the clock where they were written. A month, quarter or week is its first day."""
        self._used.add(column)
        if found := self.periods(column, unit):
            dates, own = found
            problem = f"{{}} is no {'ISO ' * (own == 'week')}{own}. Give dates instead."
            self.refuse(column, np.isnat(dates), problem)
            self.note(f"Column {column!r} is read as {own}s, the first of them from {dates.min()!s:.10}.")
        else:
            dates = self._days(column)
        years = (dates - dates.min()) / np.timedelta64(1, "D") / 365.25
        if excess := limits.YEARS.problem(years.max()):
            distance = np.abs(years - np.median(years))
            self.refuse(column, distance == distance.max(), f"is {{}} mistyped? It makes {excess}.")
        return dates

    def _days(self, column: str) -> np.ndarray:
        readings, shape, _ = self._dates(column)
        if (plain := np.isnat(list(readings.values())).all(axis=0)).any():
            serials = self.serials(column)
            # 030123 is no count.
            plain &= ~self._parsed(column, lambda texts: texts.str.startswith("0").to_numpy())
            if (plain := plain & ~np.isnat(serials)).any():
                readings = {order: np.where(plain, serials, own) for order, own in readings.items()}
                self.note(
                    f"{plain.sum():,} number(s) in {column!r} are read as days since {self._epoch!s:.10}: "
                    f"{self.peek(column)[plain][0]} is {serials[plain][0]!s:.10}."
                )
        if stated := self.spelling.date_order:
            readings = {stated: readings[stated]}
        best = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        dates, like = readings[best], f"in the order {stated}" if stated else "like the others"
        self.refuse(column, np.isnat(dates), f"{{}} is not a date {like}. Write dates as 2021-04-03.")
        self._require_one_format(column, dates, shape)
        rivals = {order: own for order, own in readings.items() if not np.isnat(own).any()}
        if (differing := np.any([own != dates for own in rivals.values()], axis=0)).any():
            meanings = " or ".join(f"{own[differing][0]!s:.10} ({order})" for order, own in rivals.items())
            problem = f"{{}} may be {meanings}. Say which with --date-order {'|'.join(rivals)}."
            self.refuse(column, differing, problem)
        return dates

    def _require_one_format(self, column: str, dates: np.ndarray, shape: np.ndarray) -> None:
        """The order that fits one way of writing dates says nothing of another."""
        if not (is_open := shape != "").any():
            return
        usual = pd.Series(shape[is_open]).mode()[0]
        example = self.peek(column)[(shape == usual).argmax()]
        problem = f"{{}} is not written like {example!r}. Write all dates one way, best as 2021-04-03."
        self.refuse(column, is_open & (shape != usual), problem)
        days = pd.DatetimeIndex(dates[~is_open])
        if (days.day <= 12).all() and (days.day != days.month).any():
            problem = (
                f"{{}} stands beside dates such as {example!r}, and none of its kind has a day above 12. A spreadsheet "
                "has probably swapped their days and months. Export the dates again, all as 2021-04-03."
            )
            self.refuse(column, ~is_open, problem)

    def zones(self, column: str) -> set[np.timedelta64]:
        """The offsets from UTC that the column states."""
        offset = self._dates(column).offset
        return set(np.unique(offset[~np.isnat(offset)]))

    def offsets(self, column: str) -> np.ndarray:
        """How far the clock of each date is ahead of UTC. It orders the hour that a change of clocks repeats."""
        offset = self._dates(column).offset
        return np.where(np.isnat(offset), np.timedelta64(0, "us"), offset)
