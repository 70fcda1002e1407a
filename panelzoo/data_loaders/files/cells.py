"""Numbers and dates from the text of cells. What cannot be read comes back missing."""

import re
import unicodedata
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd

TRUE_WORDS = frozenset({"true", "t", "yes", "y"})
FALSE_WORDS = frozenset({"false", "f", "no", "n"})
MISSING_WORDS = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", ".", "-"})

_SIGNS = "$€£¥₹¢'\u2019\u00a0\u202f"  # as characters, since Arrow's patterns have no such escapes
_DECORATION = rf"(?i)^(?:us\$|r\$|usd|eur|gbp|chf)|(?:usd|eur|gbp|chf|kr\.?)$|[{_SIGNS}\s]"
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)")
_NAMES_A_DAY = re.compile(r"(?i)^\d{4}[/.-]\d{1,2}[/.-]\d{1,2}|(?=.*\d+\D+\d{2})(?=.*[a-z]{3})")
_ZONE = re.compile(
    r"(?i)(\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?) ?(?:z|utc|gmt|(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?)$"
)
_AS_A_FLOAT = r"-?(?:(?:0|[1-9]\d*)[.,]00?|\d(?:\.\d+)?[eE]\+(?:0\d|10))"
ROUNDED_ID = r"\d(?:[.,]\d+)?[eE]\+(?:1[1-9]|[2-9]\d)"  # as a spreadsheet shows 12 digits or more
EXACT_FLOATS = 2.0**53


def as_text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        # An id column with a gap arrives as floats.
        return str(int(value)) if abs(float(value)) < EXACT_FLOATS else f"{value:.16e}"
    if isinstance(value, datetime):
        stamp = pd.Timestamp(value)
        return str(stamp.date() if stamp.time() == datetime.min.time() else stamp)
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def plain_ids(texts: pd.Series) -> pd.Series:
    """Whole numbers that were written as floats, `1.0` or `1e+05`, without that."""

    def whole(text: str) -> str:
        number = Decimal(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text

    floats = texts.str.fullmatch(_AS_A_FLOAT)
    return texts.mask(floats, texts[floats].map(whole)) if floats.any() else texts


def bare_numbers(texts: pd.Series) -> pd.Series:
    """The texts without currency signs and spaces, with plain minus signs, and yes/no as 1/0."""
    texts = texts.str.normalize("NFKC").str.replace(_DECORATION, "", regex=True).str.replace("\u2212", "-")
    texts = texts.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    words = texts.str.casefold()
    return texts.mask(words.isin(TRUE_WORDS), "1").mask(words.isin(FALSE_WORDS), "0")


def read_numbers(texts: pd.Series, decimal: str) -> np.ndarray:
    """Bare texts as numbers, taking the other mark as a thousands separator where it can be one."""
    grouping = "," if decimal == "." else "."
    grouped = texts.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?:[{decimal}]\d*)?%?")
    texts = texts.mask(grouped, texts.str.replace(grouping, ""))
    texts = texts.mask(texts.str.contains(grouping, regex=False), "").str.replace(decimal, ".")
    percent, texts = texts.str.endswith("%"), texts.str.removesuffix("%")
    valid = texts.str.fullmatch(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
    return texts.where(valid, "nan").to_numpy(object).astype(float) / np.where(percent, 100.0, 1.0)


def read_dates(texts: pd.Series, day_first: bool) -> np.ndarray:
    """Dates as datetime64, with the time on the clock where it was written."""

    def year_first(match: re.Match[str]) -> str:
        first, second, year = map(int, match.groups())
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        day, month = (first, second) if day_first else (second, first)
        return f"{year}-{month:02}-{day:02}" if month <= 12 else "?"

    texts = texts.map(lambda text: _DAY_AND_MONTH.sub(year_first, _ZONE.sub(r"\1", text)))
    texts = texts.map(lambda text: re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text))
    texts = texts.where(texts.map(lambda text: bool(_NAMES_A_DAY.match(text)) and "?" not in text))
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    if (others := dates.isna() & texts.notna()).any():
        dates[others] = pd.to_datetime(texts[others], format="mixed", errors="coerce", utc=True)
    return dates.dt.tz_localize(None).to_numpy("datetime64[us]")


def has_zone(text: str) -> bool:
    return bool(_ZONE.search(text))


def read_offsets(texts: pd.Series) -> np.ndarray:
    """How far each time is ahead of UTC; zero where it does not say."""
    parts = texts.str.extract(_ZONE)
    minutes = 60 * parts[2].astype(float).fillna(0) + parts[3].astype(float).fillna(0)
    return np.where(parts[1] == "-", -minutes, minutes).astype("timedelta64[m]")


def natural_key(label: str) -> tuple[list[str | int], str]:
    """Sorts 'h2' before 'h10'."""
    parts = re.split(r"([0-9]+)", label)
    return [int(part) if position % 2 else part.casefold() for position, part in enumerate(parts)], label
