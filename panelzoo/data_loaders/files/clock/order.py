"""Columns that order rows in time without being plain numbers or dates, and weeks as a count without gaps.

A clock is (origin, length of a period, unit), where the unit is one of `NUMBERS`, `DAYS`, `MONTHS` and
`YEARLY_WEEKS`. Those are Stata's: 52 in every year, from 1 January, of which the last is longer.
"""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo import limits
from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.files.cells import as_text, natural_key
from panelzoo.data_loaders.files.clock.spellings import (
    MONTH_NUMBERS,
    NO_DATE,
    full_years,
    month_places,
    read_dates,
    read_periods,
)
from panelzoo.data_loaders.files.grids import Grid
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.ids import facts_of
from panelzoo.data_loaders.panels import positions
from panelzoo.errors import InputError, listing

_MOST = {"week": 53, "month": 12, "quarter": 4}
_DAY_FIRST = r"(?:1[3-9]|2\d|3[01])(?:/(?:0?[1-9]|1[012])|\.(?:0?[1-9]|1[012])\.|\W+[^\W\d]{3,}\W*\d*)"
_UNIT_WORDS = {"month": "month|^mo$|monat", "quarter": "quarter|^qtr$", "week": "week|^wk|^kw$|woche"}
NUMBERS, DAYS, MONTHS, YEARLY_WEEKS = 0, 1, 2, 3
_UNITS = {NUMBERS: "", DAYS: " days", MONTHS: " month(s)", YEARLY_WEEKS: " week(s)"}
_SHORTEST_MONTH = 25  # days between the first working days of two months
_DAY_ZERO = np.datetime64(Grid.epoch)  # of a spreadsheet


def unit_of(column: str) -> str | None:
    """The unit that a header names."""
    return next((unit for unit, words in _UNIT_WORDS.items() if re.search(words, plain_name(column))), None)


def stated_places(table: Table, column: str) -> np.ndarray | None:
    """Each row's place in time, from 0, if the column holds ordered categories or month names."""
    kind, texts = table.frame[column].dtype, table.peek(column)
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        order = list(dict.fromkeys(map(as_text, kind.categories)))
        are_numbers = pd.to_numeric(pd.Series(order), errors="coerce").is_monotonic_increasing
        if are_numbers or table.holds_dates(column):
            return None
        places: dict[str, int] | None = {label: k for k, label in enumerate(order)}
    else:
        places = month_places(list(pd.unique(texts)))
    if not places:
        return None
    table.labels(column)  # refuses empty cells
    order = sorted(places, key=places.__getitem__)
    table.note(f"Column {column!r} is text, and is taken in the order {listing(order, 4)}.")
    return pd.Series(texts).map(places).to_numpy()


def label_places(table: Table, column: str) -> np.ndarray:
    """Each row's place among the labels in natural order, which would misplace any that name a month."""
    labels = pd.Series(table.labels(column), dtype=object)
    order = sorted(labels.unique(), key=natural_key)
    months = [MONTH_NUMBERS.keys() & re.split(r"[^a-z]+", label.casefold()) for label in order[:1000]]
    if all(months) and len(set().union(*months)) > 1:
        raise table.error(
            column, np.array([0]), f"cannot place {labels[0]!r} in time. Write it as 2022-11 or 2022-11-22."
        )
    if (dated := labels.str.fullmatch(_DAY_FIRST).to_numpy(bool)).any() and labels.str.match(r"\d").all():
        problem = "{} seems to be a date that cannot be read, and would be ordered by its day. Write it as 2022-11-22."
        table.note(flaw("order", table.fault(column, dated, problem)))
    table.note(f"Column {column!r} is text, and is taken in the order {listing(order, 4)}.")
    return positions(labels, order)


def starts_again(table: Table, column: str, groups: np.ndarray) -> bool:
    """Whether numbered weeks or months rise down each group's rows, and then fall back as at a new year."""
    numbers, most = pd.Series(table.peek_numbers(column)), _MOST.get(unit_of(column) or "", 0)
    if not numbers.between(0, most).all():
        return False
    steps = numbers.groupby(groups).diff()
    rises, falls, far = (steps > 0).sum(), (steps < 0).sum(), (steps < -most / 2).sum()
    return bool(far and rises >= (falls if far == falls else 2 * falls))


def _iso_years(years: pd.Series, weeks: pd.Series) -> pd.Series:
    """Beside a calendar year, a week 1 that follows only late weeks is the next year's, and the like for 52 and 53."""
    middle = weeks.between(2, 40).groupby(years).transform("any")
    early = ~weeks.between(13, 51).groupby(years).transform("any") & (years - 1).isin(years)
    late = (weeks > 40).groupby(years).transform("any") & ~middle
    return years + ((weeks == 1) & late & ~early) - ((weeks >= 52) & early)


def _periods_in(year: int, unit: str) -> int:
    return date(year, 12, 28).isocalendar().week if unit == "week" else _MOST[unit]


def join_year(table: Table, column: str, like: xr.Dataset | None = None) -> None:
    """Where weeks, months or quarters start again in each `year`, put the year into their cells.

    Within a single year they stay numbers. New data follow the fitted panel `like`, whichever years they span.
    """
    if (year := table.find("year")) in (None, column) or not table.holds_numbers(year := str(year)):
        return
    texts = pd.Series(table.peek(column), dtype=str).str.casefold()
    named = texts.str.rstrip(".").map(MONTH_NUMBERS)
    numbers = named.fillna(pd.to_numeric(texts.str.lstrip("qw"), errors="coerce"))
    unit = (
        "month" if named.notna().all() else "quarter" if texts.str.startswith("q").all() else unit_of(column)
    )
    if unit is None and plain_name(column) == "period":
        unit = next((own for own in ("quarter", "month", "week") if numbers.max() <= _MOST[own]), None)
    unit, first = facts_of(like).get("unit", unit), facts_of(like).get("year")
    if unit is None or not numbers.between(0, _MOST[unit]).all():
        return
    years = full_years(pd.Series(table.numbers(year)).astype(int))
    table.refuse(year, ~years.between(1900, 2099).to_numpy(), "{} is not a year.")
    years = _iso_years(years, numbers) if unit == "week" else years
    spans = numbers.groupby(years).agg(["min", "max"])
    runs_on = np.all(spans["min"].to_numpy()[1:] >= spans["max"].to_numpy()[:-1]) and named.isna().all()
    if first:
        table.refuse(year, (years < first).to_numpy(), f"{{}} is before the fitted year, {first}.")
        passed = {own: sum(_periods_in(k, unit) for k in range(first, own)) for own in years.unique()}
        table.put(column, (numbers + years.map(passed)).astype(int))
    elif "unit" in facts_of(like) or (not runs_on and (like is None or named.notna().all())):
        table.facts["unit"] = unit
        table.put(column, years.astype(str) + f"-{unit[0].upper()}" + numbers.astype(int).astype(str))
    elif len(spans) == 1:
        table.facts |= {"unit": unit, "year": int(years.iloc[0])}


def _gaps(time: np.ndarray, market: np.ndarray) -> pd.Series:
    distinct = pd.DataFrame({"market": market, "time": time}).drop_duplicates()
    return distinct.sort_values(["market", "time"]).groupby("market")["time"].diff().dropna()


def _is_dated(table: Table, column: str, market: np.ndarray) -> bool:
    if table.holds_dates(column):
        return True
    if periods := table.periods(column, unit_of(column)):
        # Within one year, a week that ISO does not have leaves the count intact.
        is_one_year = table.holds_numbers(column) and not np.ptp(table.peek_numbers(column) // 100)
        return not (is_one_year and np.isnat(periods[0]).any())
    if not table.holds_numbers(column):
        return False
    if pd.Series(table.ids(column), dtype=str).str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d").all():
        return True
    spaced = plain_name(column) == "date" or _gaps(table.peek_numbers(column), market).min() >= 7
    return bool(spaced and not np.isnat(table.serials(column)).any())


def _days(table: Table, column: str, unit: str | None) -> np.ndarray:
    dates = table.dates(column, unit)
    hours = (dates - dates.astype("datetime64[D]")) / np.timedelta64(1, "h")
    # Local midnights that are stored in UTC fall on either side of it when the clocks change.
    if np.all((hours >= 22) | (hours <= 2)) and np.ptp(hours) > 12:
        dates = dates + np.timedelta64(12, "h")
    return dates.astype("datetime64[D]")


def _is_monthly(days: np.ndarray, market: np.ndarray) -> bool:
    gaps = _gaps(days.astype(float), market)
    in_month = (days - days.astype("datetime64[M]")).astype(int)
    return bool(gaps.min() >= _SHORTEST_MONTH and np.ptp(in_month) <= 6 and (gaps % 28).any())


def _into_the_year(days: np.ndarray) -> np.ndarray:
    return np.asarray((days - days.astype("datetime64[Y]")).astype(int))


def _unit_of(days: np.ndarray, market: np.ndarray) -> int:
    if _is_monthly(days, market):
        return MONTHS
    is_uneven = (_gaps(days.astype(float), market) % 7).any()
    return YEARLY_WEEKS if is_uneven and np.isin(_into_the_year(days), 7 * np.arange(52)).all() else DAYS


def _counted(days: np.ndarray, unit: float) -> np.ndarray:
    if unit == YEARLY_WEEKS:
        return 52 * days.astype("datetime64[Y]").astype(float) + np.minimum(_into_the_year(days) // 7, 51)
    return days.astype(f"datetime64[{'M' if unit == MONTHS else 'D'}]").astype(float)


def _numbers(table: Table, column: str) -> np.ndarray:
    """Plain counts, also as in `Week 9`. A code with the year in it would leave a false gap."""
    codes, texts = pd.factorize(table.texts(column))
    parts = pd.Series(texts, dtype=str).str.extract(r"^([^\W\d]+)[ _.]*(\d+)$")
    if parts[0].nunique(dropna=False) == 1 and parts[0].notna().all():
        return parts[1].to_numpy(float)[codes]
    problem = "{} is no number or date. Write it as 9 or 2021-04-03."
    table.refuse(column, np.isnan(table.peek_numbers(column)), problem)
    numbers = table.numbers(column)
    distinct = np.unique(numbers)
    before, after = distinct[:-1], distinct[1:]
    turns = (before > 1000) & (after % 100 <= 1) & (after // 100 == before // 100 + 1)
    weekly = turns & np.isin(before % 100, (12, 13, 52, 53))
    quarterly = (before > 19_000) & (before < 21_000) & (before % 10 == 4) & (after == before + 7)
    problem = "{} seems to begin a new year. Write the periods as 2023-W01, 2023-01 or 2023Q1, or give dates."
    table.refuse(column, np.isin(numbers, after[weekly | quarterly]), problem)
    return numbers


def _times(
    table: Table, column: str, market: np.ndarray, series: np.ndarray, clock: Sequence[float] | None
) -> tuple[np.ndarray, int]:
    """Each row's time and its unit, which for new data is that of the fitted `clock`."""
    unit = None if clock is None else int(clock[2])
    if (places := stated_places(table, column)) is not None:
        if clock is not None:
            raise table.error(
                column, np.array([0]), "these labels cannot be placed after the fitted ones. Use dates."
            )
        return places + 1.0, NUMBERS
    if starts_again(table, column, series):
        problem = "the count seems to start again at a new year. Add a column `year`, or give dates."
        raise table.error(column, np.flatnonzero(np.diff(table.peek_numbers(column)) < 0)[:1] + 1, problem)
    dated = _is_dated(table, column, market)
    if (unit == NUMBERS and table.holds_numbers(column)) or not (dated or unit):
        return _numbers(table, column), NUMBERS
    if unit == NUMBERS or (not dated and np.isnat(table.serials(column)).any()):
        raise table.error(column, np.array([0]), f"the fitted weeks were {'dates' if unit else 'numbers'}.")
    named = unit_of(column)
    if unit:
        named = "month" if unit == MONTHS else "week"
    elif named == "week" and (found := table.periods(column, "month")):
        # Every share table may call its periods `week`, and so may one that goes from 202212 to 202301.
        named = "month" if np.ptp(found[0].astype("datetime64[Y]").astype(int)) else named
    days = _days(table, column, named)
    unit = unit or _unit_of(days, market)
    return _counted(days, unit), unit


def read_weeks(
    table: Table, column: str, market: np.ndarray, series: np.ndarray, clock: Sequence[float] | None
) -> tuple[np.ndarray, list[float]]:
    """Each row's period, and the clock that gives it. `series` tells the brands of the markets apart."""
    time, unit = _times(table, column, market, series, clock)
    if clock is None:
        gaps = _gaps(time, market)
        clock = [float(time.min()), float(gaps.min()) if len(gaps) else 1.0, float(unit)]
        if unit == MONTHS:
            table.note(f"A period is {clock[1]:g} month(s), and results call it a week.")
    periods = (time - clock[0]) / clock[1]
    if problem := limits.PERIODS.problem(float(np.ptp(np.r_[periods, 0]))):
        distance = np.abs(periods - np.median(periods))
        table.refuse(column, distance == distance.max(), f"is {{}} mistyped? It makes {problem}.")
    first = pd.Series(periods).groupby(market).transform("min").to_numpy()
    uneven = np.abs(periods - first - np.round(periods - first)) > 1e-6
    length = f"{clock[1]:g}{_UNITS[unit]}"
    problem = f"{{}} is not a whole number of periods of {length} from the market's first week."
    problem += " If these are dates, write them as 2021-04-03." * (unit == NUMBERS)
    table.refuse(column, uneven, problem)
    return (np.floor(first + 0.5) + np.round(periods - first)).astype(int), list(clock)


def time_of(week: str, unit: float) -> float:
    """A week as a researcher names it, in the unit of a clock."""
    texts = pd.Series([str(week)], dtype=str)
    number = pd.to_numeric(texts, errors="coerce").item()
    if unit == NUMBERS:
        time = number
    else:
        periods = read_periods(texts, "month" if unit == MONTHS else "week")
        readings = [own[0] for own in read_dates(texts).readings.values() if not np.isnat(own[0])]
        day = periods[0][0] if periods else readings[0] if len(set(readings)) == 1 else NO_DATE
        day = _DAY_ZERO + int(number) if 20_000 < number < 80_000 else day
        time = np.nan if np.isnat(day) else _counted(np.array([day], "datetime64[D]"), unit)[0]
    if np.isnan(time):
        raise InputError(
            f"Cannot read the week {week!r}: give {'a date as YYYY-MM-DD' if unit else 'a number'}."
        )
    return float(time)


def week_labels(clock: Sequence[float], periods: np.ndarray) -> np.ndarray:
    """Periods as numbers, or as YYYY-MM-DD."""
    time = clock[0] + clock[1] * periods
    if clock[2] == NUMBERS:
        return np.array([f"{number:.12g}" for number in time])
    count = time.astype(int)
    if clock[2] == YEARLY_WEEKS:
        return ((count // 52).astype("datetime64[Y]").astype("datetime64[D]") + 7 * (count % 52)).astype(str)
    return count.astype("M8[M]" if clock[2] == MONTHS else "M8[D]").astype("M8[D]").astype(str)
