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

# What a spreadsheet shows for a failed formula, and what `marked_missing` makes of other programs' marks.
MARKED = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|missing .*)"

_CURRENCIES = {"us$": "$", "usd": "$", "eur": "€", "gbp": "£", "kr.": "kr"}
_UNIT = r"us\$|r\$|usd|eur|gbp|chf|kr\.?|zł|kč|[$€£¥₹₩₽₺¢]"
_GROUPING = "[\\s'\u2019]"  # as characters, since Arrow's patterns have no such escapes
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


def marked_missing(reason: object) -> str:
    """The text of a cell that its file declares to be missing."""
    return f"#missing {as_text(reason)}"


def units_of(texts: pd.Series) -> np.ndarray:
    """Each text's currency or percent sign, or ''."""
    texts, units = texts.str.lower(), np.full(len(texts), "", object)
    stated = texts.str.contains(f"{_UNIT}|%").to_numpy()
    units[stated] = texts[stated].str.extract(f"({_UNIT}|%)")[0].replace(_CURRENCIES)
    return units


def bare_numbers(texts: pd.Series) -> pd.Series:
    """The texts without currency signs and spaces, with plain minus signs, and yes/no as 1/0."""
    texts = texts.str.normalize("NFKC").str.replace(f"(?i){_UNIT}", "", regex=True).str.replace("\u2212", "-")
    apart = texts.str.contains(rf"\d{_GROUPING}+(?:\d\d?(?:\D|$)|\d{{4}})")  # two numbers, and no thousands
    texts = texts.str.replace(_GROUPING, "", regex=True).mask(apart, "?")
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


def natural_key(label: str) -> tuple[list[str | int], str]:
    """Sorts 'h2' before 'h10'."""
    parts = re.split(r"([0-9]+)", label)
    return [int(part) if position % 2 else part.casefold() for position, part in enumerate(parts)], label
