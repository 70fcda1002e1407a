"""What a choice table's values stand for: codes of choices, buying nothing, and attributes' levels.

Each level but the first becomes a 1/0 covariate.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import Cells
from panelzoo.data_loaders.files.cells import MISSING_WORDS, marked_missing, natural_key
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.text_table import bare_label
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, listing, unknown

SKIP = "skip"
_NOTHING = re.compile(r"none(_of_these)?|no_(purchase|choice)|outside(_good)?|opt_?out|neither")
NOT_KNOWN = MISSING_WORDS - {"none"}
UNCLEAR_BLANK = "{} marks a missing value, which is no evidence of buying nothing."
_MOST_WITH_DIGITS = 12  # levels, past which they are amounts with a unit


def plain_codes(codes: Mapping[str, str] | Mapping[int, str] | None) -> dict[str, str]:
    plain = {plain_id(code): plain_id(name) for code, name in (codes or {}).items()}
    names = [name for name in plain.values() if name not in (SKIP, "none")]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--choice-codes gives {twice[0]!r} to more than one code.")
    return plain


def skip_coded(table: Table, column: str | None, codes: Mapping[str, str]) -> None:
    if column and (declared := {marked_missing(code): code for code in codes}) and table.marked(column).any():
        # The researcher's word counts.
        table.put(column, table.frame[column].astype(object).replace(declared))
    if column and (skipped := [code for code, name in codes.items() if name == SKIP]):
        table.drop(pd.Index(table.ids(column)).isin(skipped), f"whose {column!r} is {listing(skipped)}")


def decoded(labels: np.ndarray, codes: Mapping[str, str]) -> np.ndarray:
    return pd.Series(labels, dtype=object).map(lambda label: codes.get(label, label)).to_numpy(object)


def numbering_codes(labels: Sequence[str]) -> dict[str, str]:
    """For labels such as `choice1` and `choice2`, their numbers."""
    parts = [re.fullmatch(r"(\D+)(\d+)", label) for label in labels]
    found = [part for part in parts if part]
    has_one_stem = all(parts) and len({part[1] for part in found}) == 1
    return {part[0]: part[2] for part in found} if has_one_stem else {}


def means_nothing(label: str) -> bool:
    return bool(_NOTHING.fullmatch(plain_name(label)))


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
        never_zero = ((low > 0) | (high < 0) | bare[:, None]).all(axis=0)
        is_plain = never_zero.any() and (filled & ~marks).any(axis=0).sum() > 1
        found = [int(bare.argmax())] * bool(is_plain or (stated and always_chosen))
    if len(found) != 1:
        return None
    constants = {
        plain_name(name): float(low[found[0], k]) for k, name in enumerate(ranges) if marks[found[0], k]
    }
    return Outside(labels[found[0]], constants)


class Term(NamedTuple):
    name: str
    level: str | None = None

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name}[{self.level}]"


def _levels(table: Table, cells: Cells, base: str | None = None) -> list[str] | None:
    """In the order that the file states, or else in natural order. None for amounts.

    With a `base`, even an empty one, numbers are levels too.
    """
    stated = [plain_id(level) for column, _ in cells for level in table.categories(column) or ()]
    declared = bool(stated) or base is not None
    if not declared and any(table.holds_numbers(column) or table.blanks(column).all() for column, _ in cells):
        return None
    present = {level for column, needed in cells for level in pd.unique(table.ids(column)[needed])}
    if not present:
        return None
    place = f"{table.name}, column {cells[0][0]!r}"
    remedy = f"If it holds amounts, write them as numbers: {min(present)!r} is none."
    limits.LEVELS.check(len(present), place, remedy)
    has_digits = all(any(map(str.isdigit, own)) for own in present)
    if has_digits and not declared and len(present) > _MOST_WITH_DIGITS:
        raise InputError(
            f"{place}, all rows: {min(present)!r} and the like are not numbers. Remove their units."
        )
    levels = [own for own in dict.fromkeys(stated or sorted(present, key=natural_key)) if own in present]
    folded = [bare_label(level) for level in levels]
    if alike := [level for level in levels if folded.count(bare_label(level)) > 1]:
        raise InputError(f"{place}: {alike[1]!r} looks like {alike[0]!r}. Spell it one way, or rename one.")
    if len(levels) < 2:
        raise InputError(f"{place}, all rows: {min(present)!r} is not a number, and no other level occurs.")
    if base and plain_id(base) not in levels:
        raise InputError(f"{place}, --categorical: {unknown('base level', base, levels)}")
    return sorted(levels, key=lambda level: level != plain_id(base)) if base else levels


def _check(table: Table, cells: Cells, levels: Sequence[str]) -> None:
    for column, needed in cells:
        empty = needed & table.empties(column)
        table.refuse(column, empty, "{} is no level. Fill it in or remove the occasion.")
        strange = needed & ~pd.Index(table.ids(column)).isin(levels)
        table.refuse(column, strange, f"{{}} is not a fitted level ({listing(levels, 15)}).")


def terms_of(
    table: Table,
    names: Sequence[str],
    cells_of: Callable[[str], Cells],
    levels: dict[str, list[str]],
    fitted: Mapping[str, list[str]] | None,
    bases: Mapping[str, str],
) -> list[Term]:
    """The covariates for `names`, whose levels are added to `levels`. With `fitted` levels, `names` are terms.

    `bases` has the columns that hold levels whatever their type, under their plain names.
    """
    if fitted is not None:
        known = {str(term := Term(name, level)): term for name, own in fitted.items() for level in own}
        terms = [known.get(name, Term(name)) for name in names]
        for name in dict.fromkeys(term.name for term in terms if term.level is not None):
            _check(table, cells_of(name), fitted[name])
        return terms
    terms = []
    for name in names:
        if own := _levels(table, cells := cells_of(name), bases.get(plain_name(name))):
            _check(table, cells, own)
            levels[name] = own
            table.note(f"{name!r} holds levels: {listing(own[1:], 12)} are each compared with {own[0]!r}.")
        terms += [Term(name, level) for level in own[1:]] if own else [Term(name)]
    return terms
