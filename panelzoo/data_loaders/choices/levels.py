"""Attributes that hold levels, such as a kind of pack. Each level but the first becomes a 1/0 covariate."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import Cells
from panelzoo.data_loaders.files.cells import natural_key
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.text_table import bare_label
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, listing, unknown

_MOST_WITH_DIGITS = 12  # levels, past which they are amounts with a unit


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
    limits.LEVELS.check(
        len(present), place, f"If it holds amounts, write them as numbers: {min(present)!r} is none."
    )
    if (
        not declared
        and len(present) > _MOST_WITH_DIGITS
        and all(any(map(str.isdigit, own)) for own in present)
    ):
        raise InputError(
            f"{place}, all rows: {min(present)!r} and the like are not numbers. Remove their units."
        )
    levels = [
        level for level in dict.fromkeys(stated or sorted(present, key=natural_key)) if level in present
    ]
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
        table.refuse(
            column, needed & table.empties(column), "{} is no level. Fill it in or remove the occasion."
        )
        strange = needed & ~pd.Index(table.ids(column)).isin(levels)
        table.refuse(column, strange, f"{{}} is not a fitted level ({listing(levels, 15)}).")


def terms_of(
    table: Table,
    names: Sequence[str],
    cells_of: Callable[[str], Cells],
    levels: dict[str, list[str]],
    fitted: Mapping[str, list[str]] | None,
    bases: Mapping[str, str] | None = None,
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
        if own := _levels(table, cells := cells_of(name), (bases or {}).get(plain_name(name))):
            _check(table, cells, own)
            levels[name] = own
            table.notes.append(
                f"{name!r} holds levels: {listing(own[1:], 12)} are each compared with {own[0]!r}."
            )
        terms += [Term(name, level) for level in own[1:]] if own else [Term(name)]
    return terms
