"""Dates, times and periods from the text of cells. What cannot be read comes back missing."""

import re
from datetime import date
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from panelzoo.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
NO_DATE = np.datetime64("NaT", "us")
_MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
MONTH_NUMBERS = {name[:k]: n for n, name in enumerate(_MONTHS, 1) for k in (3, len(name))} | {"sept": 9}
_YEAR, _NAME = r"(?P<year>(?:19|20)\d\d)", f"(?P<month>{'|'.join(MONTH_NUMBERS)})\\.?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[ /_-]?(?:w|wk|week|cw|kw) ?(?P<week>\d\d?)",
        rf"(?:w|wk|week|cw|kw) ?(?P<week>\d\d?)[ /_,-]+{_YEAR}",
        rf"{_YEAR}[ /_:-]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[ /_-]?{_YEAR}",
        rf"{_YEAR}[ /_-]?m(?P<month>\d\d?)",
        rf"{_YEAR}[ /_-]{_NAME}",
        rf"{_NAME}[ /_,-]*{_YEAR}",
        rf"{_NAME}[ '-]+(?P<year>\d\d)",
        rf"(?P<year>\d\d)-{_NAME}",
        rf"{_YEAR}[/_-](?P<either>\d\d?)",
        rf"(?P<either>\d\d?)[/-]{_YEAR}",
        rf"{_YEAR}(?P<either>[0-4]\d|5[0-3])",
    )
]
_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEKDAY = rf"\b({'|'.join(_WEEKDAYS)})(?:day|s|sday|nesday|r|rs|rsday|urday)?\b"
_WEEK_OF = r"^\d+ weeks? ending|^w/?[ec]\b|^week (?:ending|ended|of|commencing|beginning|starting)"
_TIME = re.compile(
    r"(?:[ t:_]|^)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\b\.?)? ?"
    r"(?P<zone>(?:z\b|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)(?:[a-z]{1,3}t\b)?"
)
_FIELD = rf"(\d{{1,4}}|{'|'.join(sorted(MONTH_NUMBERS, key=len, reverse=True))})"
_MARK = r"([ ,/.年月-]+|(?<=[a-z])|(?=[a-z]))"
_FIELDS = rf"^{_FIELD}{_MARK}{_FIELD}{_MARK}{_FIELD}$"
_PACKED_YEARS = np.array(["1900", "2100"], "datetime64[us]")  # outside which eight digits are no date
_PACKED = {"dmy": (2, 4), "mdy": (2, 4), "ymd": (4, 6)}  # where eight digits are cut


class Dates(NamedTuple):
    """Each array has a value for each text."""

    readings: dict[DateOrder, np.ndarray]  # as on the clock where they were written
    shape: np.ndarray  # such as 'n/n/yy'; empty where the text itself shows which part is which
    offset: np.ndarray  # ahead of UTC; NaT where no zone is stated


def full_years(years: pd.Series) -> pd.Series:
    return years.where(years > 99, years + np.where(years < 69, 2000, 1900))


def _times(texts: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The time of day, and the zone's offset."""
    codes, times = pd.factorize(texts)
    parts = pd.Series(times, dtype=str).str.extract(_TIME)
    hour, minute, second, hours, minutes = (
        parts[name].str.replace(",", ".").astype(float).fillna(0).to_numpy()
        for name in ("hour", "minute", "second", "hours", "minutes")
    )
    hour = np.where(parts["half"].notna(), hour % 12 + 12 * parts["half"].str.startswith("p"), hour)
    is_a_time = (hour < 24) & (minute < 60) & (second < 61)
    seconds = np.where(is_a_time, 3600 * hour + 60 * minute + second, np.nan)
    offset = np.where(parts["sign"] == "-", -1, 1) * (60 * hours + minutes)
    offset = np.where(parts["zone"].str.len() > 0, offset, np.nan)
    return (
        pd.to_timedelta(np.round(1e6 * seconds), "us").to_numpy("timedelta64[us]")[codes],
        pd.to_timedelta(offset, "min").to_numpy("timedelta64[us]")[codes],
    )


def _in_order(fields: pd.DataFrame, order: np.ndarray) -> np.ndarray:
    """From three columns of text, and the order in which each row has them."""
    cells, rows = fields.fillna("").to_numpy(object), np.arange(len(fields))
    year, month, day = (pd.Series(cells[rows, np.strings.find(order, part)], dtype=str) for part in "ymd")
    parts = {
        "year": full_years(year.where(year.str.fullmatch(r"(?:[1-9]\d)?\d\d")).astype(float)),
        "month": month.map(MONTH_NUMBERS).fillna(month.where(month.str.fullmatch(r"\d\d?")).astype(float)),
        "day": day.where(day.str.fullmatch(r"\d\d?")).astype(float),
    }
    return pd.to_datetime(parts, errors="coerce").to_numpy("datetime64[us]", copy=True)


def _days(texts: pd.Series, stated: DateOrder | None) -> tuple[dict[DateOrder, np.ndarray], np.ndarray]:
    weekday = texts.str.extract(_WEEKDAY)[0].map(dict(zip(_WEEKDAYS, range(7), strict=True)))
    texts = texts.str.replace(rf"{_WEEK_OF}|{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b", "", regex=True)
    texts = texts.str.strip(" ,.日")
    parts, packed = texts.str.extract(_FIELDS).fillna(""), texts.str.fullmatch(r"\d{8}")
    plain = np.select(
        [parts[0].str.fullmatch(r"\d{4}"), parts[0].isin(MONTH_NUMBERS), parts[2].isin(MONTH_NUMBERS)],
        ["ymd", "mdy", np.where((stated == "ymd") & (parts[4].str.len() <= 2), "ymd", "dmy")],
        "",
    )
    readings = {}
    for order in ORDERS:
        fields, (one, two) = parts[[0, 2, 4]].copy(), _PACKED[order]
        for k, piece in zip((0, 2, 4), (slice(one), slice(one, two), slice(two, None)), strict=True):
            fields[k] = fields[k].mask(packed, texts.str[piece])
        days = _in_order(fields, np.where(plain == "", order, plain))
        days[packed.to_numpy() & ~((days >= _PACKED_YEARS[0]) & (days < _PACKED_YEARS[1]))] = NO_DATE
        agrees = weekday.isna() | (weekday == pd.DatetimeIndex(days).day_of_week)
        readings[order] = np.where(agrees, days, NO_DATE)
    if (by_year := packed.to_numpy() & ~np.isnat(readings["ymd"])).any():
        readings = {order: np.where(by_year, readings["ymd"], own) for order, own in readings.items()}
    shape = parts[1].str.strip() + np.where(parts[4].str.len() == 4, "yyyy", "yy")
    is_open = (plain == "") & ~by_year & ~np.isnat(list(readings.values())).all(axis=0)
    return readings, np.where(is_open, shape, "")


def read_dates(texts: pd.Series, stated: DateOrder | None = None) -> Dates:
    """In each order of day, month and year. `03-Apr-21` has its day first, unless another order is `stated`."""
    texts = texts.str.lower()
    timed = texts.str.contains(":", regex=False)
    # Days and times of day repeat far more often than the two together.
    start = r"^(.*?)([ t:_]\d\d?:\d\d.*?)( \d{4})?$"
    days = texts.mask(timed, texts.str.replace(start, r"\1\3", regex=True))
    times = texts.str.replace(start, r"\2", regex=True).where(timed, "0:00")
    understood = times.str.fullmatch(_TIME.pattern)
    (time, offset), (codes, distinct) = _times(times.where(understood, "99:99")), pd.factorize(days)
    readings, shape = _days(pd.Series(distinct, dtype=str), stated)
    return Dates({order: own[codes] + time for order, own in readings.items()}, shape[codes], offset)


def read_day(text: str, setting: str) -> np.datetime64:
    """A day that is given as a setting."""
    try:
        day = np.datetime64(text)
    except ValueError:
        day = NO_DATE
    if np.isnat(day) or day.dtype != "datetime64[D]":
        raise InputError(f"Cannot read {setting} {text!r}. Write the date as YYYY-MM-DD.")
    return day


def _start(year: int, unit: str, number: int) -> np.datetime64:
    try:
        if unit == "week":
            return np.datetime64(date.fromisocalendar(year, number, 1), "us")
        return np.datetime64(date(year, 3 * number - 2 if unit == "quarter" else number, 1), "us")
    except ValueError:
        return NO_DATE


def read_periods(texts: pd.Series, unit: str | None = None) -> tuple[np.ndarray, str] | None:
    """The first day of each period, and whether they are weeks, months or quarters. None if most are no periods.

    Weeks are ISO weeks. In `2023-04` or `202304`, the number is the `unit` given; without one it is a month,
    unless some exceed 12.
    """
    for form in _FORMS:
        if sum(bool(form.fullmatch(text)) for text in texts[:50]) <= (texts[:50] != "").sum() / 2:
            continue
        parts = texts.str.extract(rf"(?i)^(?:{form.pattern})$")
        (own,) = set(parts.columns) - {"year"}
        numbers = parts[own].str.casefold().map(lambda text: MONTH_NUMBERS.get(text, text)).astype(float)
        years = parts["year"].astype(float)
        if years.max() < 100 and years.max() - years.min() >= years.nunique():
            return None  # these are days of the month
        years = full_years(years)
        if own == "either":
            # A 13 across several years is a thirteenth period, which is then no month and is refused.
            own = "week" if numbers.max() > 12 + (years.nunique() > 1) else unit or "month"
            own = "month" if own == "quarter" and numbers.max() > 4 else own
        starts = [
            _start(int(year), own, int(number)) if year == year else NO_DATE
            for year, number in zip(years, numbers, strict=True)
        ]
        return np.array(starts), own
    return None


def month_places(labels: list[str]) -> dict[str, int] | None:
    """The places in time of month names without a year, given as they first appear. None for other labels.

    They may run across a new year: in the order given, or as the one unbroken stretch that they make.
    """
    numbers = [MONTH_NUMBERS.get(label.casefold().rstrip("."), 0) for label in labels]
    if 0 in numbers or len(set(numbers)) < len(numbers):
        return None
    starts = [month for month in numbers if (month - 2) % 12 + 1 not in numbers]
    in_order = (np.diff((np.array(numbers) - numbers[0]) % 12) > 0).all() and len(numbers) > 2
    first = starts[0] if len(starts) == 1 else numbers[0] if in_order else min(numbers)
    return {label: (number - first) % 12 for label, number in zip(labels, numbers, strict=True)}
