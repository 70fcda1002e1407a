"""A choice table with one row per occasion, and columns such as `price.acme`, `TRAIN_TT` or `price1`."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import partial

import numpy as np
import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import Cells
from panelzoo.data_loaders.choices.codes import (
    NOT_KNOWN,
    SKIP,
    UNCLEAR_BLANK,
    Outside,
    decoded,
    filled_values,
    find_outside,
    means_nothing,
    numbering_codes,
    skip_coded,
)
from panelzoo.data_loaders.choices.layouts import AVAILABILITY, NOTHING, UNKNOWN, Asked, Layout
from panelzoo.data_loaders.files.cells import MARKED, natural_key
from panelzoo.data_loaders.files.headers import Attribute, Style, attributes_of, brands_beside
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.totals import may_be_total
from panelzoo.data_loaders.ids import check_alternatives, note_lacking
from panelzoo.errors import InputError, listing, unknown

_MISSPELT = 0.8  # the likeness of two headers from which one may be a slip for the other
_MOSTLY = 0.9


def _is_no_brand(label: str) -> bool:
    return means_nothing(label) or label.casefold() in NOT_KNOWN or bool(re.fullmatch(MARKED, label))


class WideLayout(Layout):
    def __init__(self, table: Table, asked: Asked) -> None:
        self.table, self.asked, brands, codes = table, asked, asked.brands, asked.codes
        self.outcome_column = column = self.outcome("choice")
        skip_coded(table, column, codes)
        super().__init__(table, asked, needs_occasion=False)
        self.require_one_row_each()
        if column:
            check_alternatives(table, column, "choice")
            table.use(column)
        self.free = [own for own in table.unused() if own not in asked.others]
        labels = self._labels(column, codes, brands) if column else np.full(len(table), "", object)
        named = [own for own in dict.fromkeys([*pd.unique(labels), *codes.values()]) if own not in ("", SKIP)]
        self._find_brands(column, labels, named)
        if brands is None:
            self._check_codes(codes)
        self.on_shelf = self._on_shelf(asked.x, to_predict=brands is not None)
        choice = self._positions(labels, to_predict=brands is not None)
        if column:
            if self.outside_good:
                unclear = np.isnan(choice) & table.empties(column)
                code = labels[unclear.argmax()]
                remedy = f"Pass --choice-codes {code}=none, or {code}=skip."
                table.refuse(column, unclear, f"{UNCLEAR_BLANK} {remedy}")
            problem = f"{{}} is not one of the brands that have columns ({listing(self.brands, 15)})."
            if not self.outside_good:
                problem += " For no-purchases, pass --outside-good."
            problem += " --choice-codes CODE=NAME says what a value is: a brand, none (no purchase) or skip."
            table.refuse(column, np.isnan(choice), problem)
            offered = self.on_shelf[np.arange(len(table)), np.maximum(choice, 0).astype(int)]
            table.refuse(column, (choice >= 0) & ~offered, "the chosen brand, {}, is marked unavailable.")
        self.on_shelf &= (choice != UNKNOWN)[:, None] | (brands is not None)
        self.choice, self.available = choice.astype(int)[self.first_row], self.on_shelf[self.first_row]

    def _attributes(self, brands: Sequence[str]) -> dict[str, Attribute]:
        return attributes_of(self.table, self.free, brands, alone=plain_name(self.table.spelling.price))

    def _labels(self, column: str, codes: Mapping[str, str], brands: Sequence[str] | None) -> np.ndarray:
        """The choices, as the headers call them."""
        table, typed = self.table, self.table.peek(column)
        distinct = [label for label in pd.unique(typed) if not _is_no_brand(label)]
        if codes:
            return decoded(table.ids(column), codes)
        if set(distinct) & set(brands) if brands else self._attributes(distinct):
            return typed
        if numbers := numbering_codes(distinct):
            table.note(
                f"Took the choices {listing(numbers, 3)} as the alternatives {listing(numbers.values(), 3)}."
            )
        return decoded(table.ids(column), numbers)

    def _find_brands(self, column: str | None, labels: np.ndarray, named: list[str]) -> None:
        brands = self.asked.brands
        self.attributes = self._attributes([*(brands or named), *filter(None, [self.fitted_outside_label])])
        found = {brand for own in self.attributes.values() for brand in own.columns}
        found |= self._unchosen_brands(labels) | {own for own in named if own == self.asked.unpriced}
        if self.asked.outside_good is not False:
            self.take_outside(self._outside(labels, found, named))
        found -= {self.outside_label}
        for extra in sorted(found - set(brands)) if brands else ():
            raise self.table.invalid(unknown("brand", extra, brands or ()))
        if not found:
            raise self.table.invalid(
                f"no column is named after a brand in {column or 'the run'!r} "
                f"({listing(brands or named)}), as in 'price.BRAND', and there is no 'brand' column. If the choices "
                "are codes, pass --choice-codes 1=NAME,2=NAME. For a long table, pass --column brand=NAME."
            )
        self.brands = list(brands or sorted(found, key=natural_key))
        limits.ALTERNATIVES.check(len(self.brands), self.table.name, "Merge the rare ones.")
        self.attributes = self._attributes([*self.brands, *filter(None, [self.outside_label])])

    def _outside(self, labels: np.ndarray, found: set[str], named: list[str]) -> Outside | None:
        """Among the alternatives that have columns, or else the choices that have none."""
        if self.asked.brands is not None:
            strange = sorted({*found, *named} - set(self.asked.brands))
            others = [own for own in strange if means_nothing(own) or own == self.fitted_outside_label]
            return Outside(others[0], {}) if others else None
        nothings = [own for own in named if means_nothing(own)]
        alternatives = sorted(found - {self.asked.unpriced}) + nothings[:1] * found.isdisjoint(nothings)
        attributes = self._attributes(alternatives)
        amounts = [name for name in attributes if name not in AVAILABILITY]
        asked = [name for name in amounts if name in map(plain_name, self.asked.x)]

        def extremes(column: str | None) -> tuple[float, float]:
            values = filled_values(self.table, column) if column else np.zeros(1)
            return values.min(), values.max()

        ranges = {
            name: np.array([extremes(attributes[name].columns.get(label)) for label in alternatives])
            for name in asked or amounts
        }
        return find_outside(alternatives, ranges, bool(self.asked.outside_good), set(labels) <= found)

    def _leading(self) -> dict[str, Attribute]:
        """The attributes of several brands; if some are written `price_acme`, then only those."""
        several = {name: own for name, own in self.attributes.items() if len(own.columns) > 1}
        after = {name: own for name, own in several.items() if own.style is Style.AFTER}
        flags = {*AVAILABILITY, plain_name(self.table.roles.get("available", ""))}
        return after if after.keys() - flags else several

    def _unchosen_brands(self, labels: np.ndarray) -> set[str]:
        """Those that each of the widest attributes has a column for, but that no row chooses."""
        attributes = self._leading() or self.attributes
        taken = {column for own in attributes.values() for column in own.columns.values()}
        free = [own for own in self.free if own not in taken and not self._is_chosen_value(own, labels)]
        found = {
            name: {label for label in brands_beside(name, own.style, free) if not may_be_total(label)}
            for name, own in attributes.items()
        }
        widest = max((len(own.columns) for own in attributes.values()), default=0)
        whole = [found[name] for name, own in attributes.items() if len(own.columns) == widest]
        unchosen = set.intersection(*whole) if whole else set()
        if some := sorted(set().union(*found.values()) - unchosen):
            self.table.note(
                f"WARNING: {listing(some)} has columns for only some attributes, and no row chooses it, so it is "
                f"left out. If it is an alternative, say so with --choice-codes {some[0]}={some[0]}."
            )
        return unchosen

    def _is_chosen_value(self, column: str, labels: np.ndarray) -> bool:
        """As `price_paid` is: it repeats the column of whichever brand was chosen."""
        for name, own in self._leading().items():
            if brands_beside(name, own.style, [column]) and len(set(labels) & own.columns.keys()) > 1:
                values, numbers = self.table.peek_numbers(column), self.table.peek_numbers
                same = ((values == numbers(header))[labels == brand] for brand, header in own.columns.items())
                if np.concatenate(list(same)).mean() > _MOSTLY and np.ptp(values) != 0:
                    return True
        return False

    def _check_codes(self, codes: Mapping[str, str]) -> None:
        for code, name in codes.items():
            is_known, is_nothing = name in (*self.brands, SKIP, self.outside_label), means_nothing(name)
            if not (is_known or (is_nothing and self.outside_good)):
                hint = unknown("alternative", name, self.brands)
                remedy = "Pass --outside-good." if is_nothing else f"No column is named after it. {hint}"
                raise InputError(f"{self.table.name}, --choice-codes {code}={name}: {remedy}")

    def _availability(self, x: Sequence[str], to_predict: bool) -> dict[str, str]:
        """Its columns by brand, which then are no covariate."""
        table = self.table
        flags = self._flags(0.5)
        if (stem := self.table.roles.get("available")) == "":
            return {}
        if stem and plain_name(stem) in self.attributes:
            return self.attributes.pop(plain_name(stem)).columns
        if stem and not to_predict:
            usual = [name for name in flags if name in AVAILABILITY]
            hint = f"Did you mean {usual[0]!r}?" if usual else unknown("stem", stem, flags or self.attributes)
            raise InputError(
                f"{table.name}, --column available={stem}: there is no column such as '{stem}_{self.brands[0]}'. {hint}"
            )
        for name in AVAILABILITY:
            if name == "available" and name in self.attributes:
                return self.attributes.pop(name).columns
            if name in flags and name not in map(plain_name, x):
                table.note(
                    f"Took the columns {listing(self.attributes[name].columns.values(), 3)} as availability."
                )
                return self.attributes.pop(name).columns
        if stem:
            table.note(f"There are no {stem!r} columns: every brand is taken to be available.")
        return {}

    def _on_shelf(self, x: Sequence[str], to_predict: bool) -> np.ndarray:
        described = {self.asked.unpriced}.union(*(own.columns for own in self.attributes.values()))
        on_shelf = np.ones((len(self.table), len(self.brands)), bool)
        flags = self._availability(x, to_predict)
        for k, brand in enumerate(self.brands):
            on_shelf[:, k] = self.table.flags(flags[brand]) if brand in flags else brand in described
        if absent := [brand for brand in self.brands if brand not in described]:
            self.table.note(f"There are no columns for {listing(absent)}: taken as unavailable.")
        if flags and (always := [brand for brand in self.brands if brand not in (*flags, *absent)]):
            for brand in always:
                self._refuse_slip(next(iter(flags.items())), brand)
            self.table.note(f"No column gives the availability of {listing(always)}: taken as always there.")
        return on_shelf

    def _positions(self, labels: np.ndarray, to_predict: bool) -> np.ndarray:
        """NaN for a label that means nothing here. Where buying nothing has a name, a blank is no answer."""
        position = {brand: k for k, brand in enumerate(self.brands)}
        for label in set(pd.unique(labels)) - set(self.brands):
            is_blank = label.casefold() in NOT_KNOWN
            if re.fullmatch(MARKED, label) or (is_blank and (to_predict or self.outside_label)):
                position[label] = UNKNOWN
            elif self.outside_good and (means_nothing(label) or label in ("", self.outside_label)):
                position[label] = NOTHING
        return pd.Series(labels, dtype=object).map(position).to_numpy(float)

    def _flags(self, share: float) -> list[str]:
        """The attributes in each of whose columns at least this share of the cells is 1/0."""
        holds_flags = partial(self.table.holds_flags, share=share)
        return [name for name, own in self.attributes.items() if all(map(holds_flags, own.columns.values()))]

    def flag_names(self) -> list[str]:
        return [name for name in self._flags(1.0) if self._filled(name, None)]

    def peek(self, name: str) -> np.ndarray:
        values = np.full(self.on_shelf.shape, np.nan)
        for k, column in self._filled(name, None).items():
            values[:, k] = self.table.peek_numbers(column)
        return values[self.first_row]

    def _refuse_slip(self, example: tuple[str, str], brand: str) -> None:
        """A column that a brand lacks must not be there under a misspelt header."""
        expected = plain_name(example[1]).replace(plain_name(example[0]), plain_name(brand))
        shared = {c for own in self.attributes.values() if len(own.columns) > 1 for c in own.columns.values()}
        spare = {plain_name(c): c for c in self.table.unused() if c in self.free and c not in shared}
        spare.pop(plain_name(example[1]), None)
        for near in get_close_matches(expected, spare, 1, _MISSPELT):
            raise self.table.invalid(
                f"there is no column {expected!r}, but there is {spare[near]!r}. Correct that "
                "header, or add the missing column."
            )

    def covariate_names(self) -> list[str]:
        holds_numbers, leading = self.table.holds_numbers, self._leading()
        return [name for name, own in leading.items() if any(map(holds_numbers, own.columns.values()))]

    def _columns(self, name: str) -> dict[str, str]:
        """By brand. A single brand's column is that brand's alone, and any other column is the same for all."""
        if own := self.attributes.get(plain_name(name)):
            return own.columns
        if (column := self.table.find(name)) is None:
            raise self.table.invalid(unknown("covariate", name, self.attributes))
        owners = [
            b for own in self.attributes.values() for b, header in own.columns.items() if header == column
        ]
        return dict.fromkeys(owners or self.brands, column)

    def _filled(self, name: str, unpriced: str | None) -> dict[int, str]:
        """By position, the columns of the brands that are ever available and have the covariate."""
        columns = self._columns(name)
        own = {k: columns[b] for k, b in enumerate(self.brands) if b in columns and b != unpriced}
        own = {k: column for k, column in own.items() if self.on_shelf[:, k].any()}
        return {k: column for k, column in own.items() if not self.table.empties(column).all()} or own

    def cells_of(self, name: str) -> Cells:
        return [(own, self.on_shelf[:, k]) for k, own in self._filled(name, self.asked.unpriced).items()]

    def error_at(self, name: str, cells: np.ndarray, problem: str) -> InputError:
        columns = self._filled(name, None)
        k = max(columns, key=lambda k: cells[:, k].sum())
        return self.table.error(columns[k], self.first_row[cells[:, k]], problem)

    def covariate(self, name: str, level: str | None = None) -> np.ndarray:
        columns, unpriced = self._columns(name), self.asked.unpriced
        filled = self._filled(name, unpriced)
        values = np.zeros(self.on_shelf.shape)
        self.table.use(*columns.values())
        for k, column in filled.items():
            values[:, k] = self._values(name, column, self.on_shelf[:, k], level)
        if level is None and self.outside_label in columns:
            self._refuse_outside_values(name, columns[str(self.outside_label)], True)
        unfilled = [self.brands[k] for k in np.flatnonzero(self.on_shelf.any(axis=0)) if k not in filled]
        lacking = [brand for brand in unfilled if brand != unpriced]
        for brand in lacking if len(columns) > 1 else ():
            if brand not in columns:
                self._refuse_slip(next(iter(columns.items())), brand)
        note_lacking(self.table, name, lacking, self.asked.like)
        return values[self.first_row]
