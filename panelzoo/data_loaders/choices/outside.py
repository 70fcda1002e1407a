"""Which alternative, if any, stands for buying nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from panelzoo.data_loaders.files.cells import MISSING_WORDS
from panelzoo.data_loaders.files.table import Table, plain_name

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
