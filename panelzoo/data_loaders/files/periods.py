"""Months, quarters and weeks of a year, as the dates on which they begin."""

import re
from datetime import date

import numpy as np
import pandas as pd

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


def _start(year: int, unit: str, number: int) -> np.datetime64:
    try:
        if unit == "week":
            return np.datetime64(date.fromisocalendar(year, number, 1), "us")
        return np.datetime64(date(year, 3 * number - 2 if unit == "quarter" else number, 1), "us")
    except ValueError:
        return np.datetime64("NaT", "us")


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
        years = years.where(years > 99, years + np.where(years < 69, 2000, 1900))
        if own == "either":
            # A 13 across several years is a thirteenth period, which is then no month and is refused.
            own = "week" if numbers.max() > 12 + (years.nunique() > 1) else unit or "month"
            own = "month" if own == "quarter" and numbers.max() > 4 else own
        starts = [
            _start(int(year), own, int(number)) if year == year else np.datetime64("NaT", "us")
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
