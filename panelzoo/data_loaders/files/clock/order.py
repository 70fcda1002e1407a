"""Columns that order rows in time without being plain numbers or dates."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.files.cells import as_text, natural_key
from panelzoo.data_loaders.files.clock.spellings import MONTH_NUMBERS, full_years, month_places
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.errors import listing

_MOST = {"week": 53, "month": 12, "quarter": 4}
_DAY_FIRST = r"(?:1[3-9]|2\d|3[01])(?:/(?:0?[1-9]|1[012])|\.(?:0?[1-9]|1[012])\.|\W+[^\W\d]{3,}\W*\d*)"
_UNIT_WORDS = {"month": "month|^mo$|monat", "quarter": "quarter|^qtr$", "week": "week|^wk|^kw$|woche"}


def unit_of(column: str) -> str | None:
    """The unit that a header names."""
    return next((unit for unit, words in _UNIT_WORDS.items() if re.search(words, plain_name(column))), None)


def stated_places(table: Table, column: str) -> np.ndarray | None:
    """Each row's place in time, from 0, if the column holds ordered categories or month names."""
    kind, texts = table.frame[column].dtype, table.peek(column)
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        order = list(dict.fromkeys(map(as_text, kind.categories)))
        if pd.to_numeric(pd.Series(order), errors="coerce").is_monotonic_increasing or table.holds_dates(
            column
        ):
            return None
        places: dict[str, int] | None = {label: k for k, label in enumerate(order)}
    else:
        places = month_places(list(pd.unique(texts)))
    if not places:
        return None
    table.labels(column)  # refuses empty cells
    order = sorted(places, key=places.__getitem__)
    table.notes.append(f"Column {column!r} is text, and is taken in the order {listing(order, 4)}.")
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
        table.notes.append(flaw("order", table.fault(column, dated, problem)))
    table.notes.append(f"Column {column!r} is text, and is taken in the order {listing(order, 4)}.")
    return labels.map({label: k for k, label in enumerate(order)}).to_numpy()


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


def join_year(table: Table, column: str, fitted: Mapping[str, Any] | None = None) -> None:
    """Where weeks, months or quarters start again in each `year`, put the year into their cells.

    Within a single year they stay numbers. New data follow the `fitted` facts, whichever years they span.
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
        unit = min(
            (own for own, most in _MOST.items() if numbers.max() <= most), key=_MOST.__getitem__, default=None
        )
    unit, first = (fitted or {}).get("unit", unit), (fitted or {}).get("year")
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
    elif "unit" in (fitted or {}) or (not runs_on and (fitted is None or named.notna().all())):
        table.facts["unit"] = unit
        table.put(column, years.astype(str) + f"-{unit[0].upper()}" + numbers.astype(int).astype(str))
    elif len(spans) == 1:
        table.facts |= {"unit": unit, "year": int(years.iloc[0])}
