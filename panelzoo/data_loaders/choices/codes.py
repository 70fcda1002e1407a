"""What the values of a column of choices stand for, and which alternative, if any, is buying nothing."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.cells import MISSING_WORDS, marked_missing
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, listing

SKIP = "skip"
_NOTHING_WORDS = frozenset(
    {
        "none",
        "none_of_these",
        "no_purchase",
        "outside",
        "outside_good",
        "no_choice",
        "opt_out",
        "optout",
        "neither",
    }
)
NOT_KNOWN = MISSING_WORDS - {"none"}
UNCLEAR_BLANK = "{} marks a missing value, which is no evidence of buying nothing."


def plain_codes(codes: Mapping[str, str] | Mapping[int, str] | None) -> dict[str, str]:
    plain = {plain_id(code): plain_id(name) for code, name in (codes or {}).items()}
    names = [name for name in plain.values() if name not in (SKIP, "none")]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--choice-codes gives {twice[0]!r} to more than one code.")
    return plain


def skip_coded(table: Table, column: str | None, codes: Mapping[str, str]) -> None:
    if column and (declared := {marked_missing(code): code for code in codes}) and table.marked(column).any():
        table.put(
            column, table.frame[column].astype(object).replace(declared)
        )  # the researcher's word counts
    if column and (skipped := [code for code, name in codes.items() if name == SKIP]):
        table.drop(pd.Index(table.ids(column)).isin(skipped), f"whose {column!r} is {listing(skipped)}")


def decoded(labels: np.ndarray, codes: Mapping[str, str]) -> np.ndarray:
    return pd.Series(labels, dtype=object).map(lambda label: codes.get(label, label)).to_numpy(object)


def numbering_codes(labels: Sequence[str]) -> dict[str, str]:
    """For labels such as `choice1` and `choice2`, their numbers."""
    parts = [re.fullmatch(r"(\D+)(\d+)", label) for label in labels]
    found = [part for part in parts if part]
    return (
        {part[0]: part[2] for part in found} if all(parts) and len({part[1] for part in found}) == 1 else {}
    )


def means_nothing(label: str) -> bool:
    return plain_name(label) in _NOTHING_WORDS


def filled_values(table: Table, column: str) -> np.ndarray:
    """Zero for an empty cell, and one for a level."""
    numbers = table.peek_numbers(column)
    return np.where(np.isnan(numbers), ~table.blanks(column), numbers)


class Outside(NamedTuple):
    label: str
    constants: dict[str, float]  # the attributes that only mark it, with their values


def find_outside(
    labels: Sequence[str], ranges: Mapping[str, np.ndarray], stated: bool, always_chosen: bool
) -> Outside | None:
    """`ranges` has each attribute's (alternative, lowest and highest value) over the rows in which it is offered.

    If an outside good was not `stated`, it must be plain: without attributes, and either named so or beside
    alternatives that always have one.
    """
    low, high = np.array(list(ranges.values())).reshape(len(ranges), len(labels), 2).T
    filled = (low != 0) | (high != 0)
    marks = filled & (low == high) & (filled.sum(axis=0) == 1)
    bare = ~(filled & ~marks).any(axis=1)
    found = [k for k, label in enumerate(labels) if means_nothing(label) and (stated or bare[k])]
    if not found and bare.sum() == 1:
        others = ~bare[:, None]
        is_plain = ((low > 0) | (high < 0) | ~others).all(axis=0).any() and (filled & ~marks).any(
            axis=0
        ).sum() > 1
        found = [int(bare.argmax())] * bool(is_plain or (stated and always_chosen))
    if len(found) != 1:
        return None
    constants = {
        plain_name(name): float(low[found[0], k]) for k, name in enumerate(ranges) if marks[found[0], k]
    }
    return Outside(labels[found[0]], constants)
