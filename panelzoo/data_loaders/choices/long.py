"""A choice table with one row per occasion and brand."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import Cells
from panelzoo.data_loaders.audit.leaks import leave_out
from panelzoo.data_loaders.choices.codes import (
    SKIP,
    UNCLEAR_BLANK,
    Outside,
    decoded,
    filled_values,
    find_outside,
    means_nothing,
)
from panelzoo.data_loaders.choices.layouts import AVAILABILITY, NOTHING, UNKNOWN, Asked, Layout, ordered
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.totals import drop_totals
from panelzoo.data_loaders.ids import among, check_alternatives, note_lacking
from panelzoo.errors import InputError, listing, unknown


class LongLayout(Layout):
    """Without a column of brands, an occasion's rows are the alternatives 1, 2, 3 and so on."""

    brand_of: np.ndarray

    def __init__(self, table: Table, asked: Asked) -> None:
        self.table, self.asked, brands = table, asked, asked.brands
        self.brand_column, outcome = self.optional("brand"), self._outcome_column()
        if self.brand_column:
            check_alternatives(table, self.brand_column, "brand")
            is_sum = bool(outcome) and self._never_stated_alone(str(outcome))
            drop_totals(table, self.brand_column, is_sum, brands or ())
        super().__init__(table, asked, needs_occasion=not self.brand_column)
        listed = self._listed()
        labels = self._named(listed, asked.codes, strict=brands is None)
        self.outcome_column, picked = outcome, self._picks(outcome, listed, labels)
        if asked.outside_good is not False:
            self.take_outside(self._outside(labels, picked))
        self.outside = labels == self.outside_label
        stated = self._answered(outcome, picked, to_predict=brands is not None)
        self.brands = list(brands or ordered(labels[~self.outside])[1])
        self.brand_of = np.where(self.outside, len(self.brands), among(labels, self.brands))

        column = self.brand_column or str(self.occasion_column)
        table.refuse(column, self.brand_of < 0, f"{{}} is not a fitted brand ({listing(self.brands, 15)}).")
        repeated = pd.Index(self.occasion_of * (len(self.brands) + 1) + self.brand_of).duplicated()
        hint = "" if self.household_column else " If a column says who chose, pass --column household=NAME."
        table.refuse(column, repeated, "{} is listed twice for this household and occasion." + hint)
        remedy = "Use fewer households, or merge the rare brands."
        place = f"{table.name}, as occasions by brands"
        limits.CELLS.check(len(self.first_row) * len(self.brands), place, remedy)
        self.on_shelf = self._on_shelf(asked.x, lenient=brands is not None) & ~self.outside
        self.on_shelf &= stated[self.occasion_of] | (brands is not None)
        self.available = self._grid(self.on_shelf)
        if absent := self.available.size - int((~self.outside).sum()):
            table.note(f"{absent:,} brand row(s) are absent from their occasion: taken as unavailable.")
        self.choice = np.full(len(self.first_row), UNKNOWN)
        if outcome:
            self._read_choices(outcome, picked, stated)

    def _outcome_column(self) -> str | None:
        table = self.table
        by_choice = "choice" in table.roles or (not table.find("chosen") and table.find("choice"))
        return self.outcome("choice" if by_choice and "chosen" not in table.roles else "chosen")

    def _never_stated_alone(self, outcome: str) -> np.ndarray:
        """The rows of labels that are always marked, as a sum of the marks would be, or never filled in."""
        brand = self.table.groups(str(self.brand_column))
        marks = pd.Series(self.table.numbers(outcome, needed=False)).groupby(brand)
        return ~(marks.transform("min") == 0).to_numpy() & self.table.holds_flags(outcome)

    def _count_occasions(self, household: np.ndarray) -> np.ndarray:
        """An occasion ends where the household's brands start again."""
        column = str(self.brand_column)
        count = pd.Series(household).groupby([household, self.table.names(column)]).cumcount() + 1
        times = count.groupby([household, self.table.peek(column)]).transform("max")
        unclear = (count.groupby(household).diff() < 0) | (times != times.groupby(household).transform("max"))
        problem = "the rows do not show which occasion {} belongs to. Pass --column occasion=NAME."
        self.table.refuse(column, unclear.to_numpy(), problem)
        self.table.note("No occasion column: a new occasion starts where a household's brands repeat.")
        return count.to_numpy()

    def _earlier_on_the_day(self, household: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """Nothing says which rows of a day would belong together."""
        return np.zeros(len(rank), int)

    def _own_households(self, occasion: np.ndarray) -> np.ndarray:
        return occasion if self.asked.like is None else "new " + occasion.astype(object)

    def _listed(self) -> np.ndarray:
        """Each row's alternative, as the table has it."""
        if column := self.brand_column:
            return self.table.names(column)
        place = pd.Series(self.occasion_of).groupby(self.occasion_of).cumcount() + 1
        where = f"{self.table.name}, column {self.occasion_column!r}"
        limits.ALTERNATIVES.check(place.max(), where, "Name the right columns with --column occasion=NAME.")
        self.table.note("No brand column: an occasion's rows are the alternatives 1, 2, 3 and so on.")
        return place.astype(str).to_numpy(object)

    def _named(self, listed: np.ndarray, codes: Mapping[str, str], strict: bool) -> np.ndarray:
        present = pd.unique(listed)
        if SKIP in codes.values():
            raise self.table.invalid(f"--choice-codes CODE={SKIP} is for wide tables. Remove those rows.")
        for code in codes.keys() - set(present) if strict else ():
            raise InputError(f"{self.table.name}, --choice-codes: {unknown('alternative', code, present)}")
        return decoded(listed, codes) if codes else listed

    def _picks(self, column: str | None, listed: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The rows that are chosen."""
        table = self.table
        if column is None:
            return np.zeros(len(table), bool)
        texts = table.ids(column)
        named = (texts == listed) | (texts == labels)
        repeats = self._is_repeated(texts) and len(table) > len(self.first_row)
        self.by_name = repeats and named.any() and column != table.find(table.roles.get("chosen", "chosen"))
        if not self.by_name:
            return table.numbers(column, needed=False) == 1
        nothing = table.blanks(column) | self._says_nothing(column)
        strange = ~nothing & (np.bincount(self.occasion_of, named) == 0)[self.occasion_of]
        table.refuse(column, strange, "{} is not one of this occasion's alternatives.")
        return named

    def _says_nothing(self, column: str) -> np.ndarray:
        texts = pd.Series(self.table.peek(column), dtype=object)
        return texts.isin(list(filter(means_nothing, texts.unique()))).to_numpy()

    def _answered(self, column: str | None, picked: np.ndarray, to_predict: bool) -> np.ndarray:
        """The occasions whose choice is given. Where buying nothing has a mark of its own, no mark is no answer."""
        table, count = self.table, len(self.first_row)
        if column is None:
            return np.zeros(count, bool)
        is_picked, is_filled, is_marked = (
            np.bincount(self.occasion_of, rows) > 0
            for rows in (picked, ~table.empties(column), table.marked(column))
        )
        says_nothing = np.bincount(self.occasion_of, self._says_nothing(column)) > 0
        if to_predict or (is_filled & ~is_picked).any():
            answered = is_filled
        else:
            answered = ~is_marked
            if self.outside_good and not self.outside_label:
                is_written = (table.peek(column) != "") | (not self.by_name)
                remedy = f"Write {repr('none') if self.by_name else 0} there, or remove the occasion."
                unclear = (answered & ~is_filled)[self.occasion_of] & is_written
                table.refuse(column, unclear, f"{UNCLEAR_BLANK} {remedy}")
        has_row = np.bincount(self.occasion_of, self.outside) > 0
        return is_picked | says_nothing | (answered & ~is_marked & ~has_row)

    def _outside(self, labels: np.ndarray, picked: np.ndarray) -> Outside | None:
        table, asked, (codes, distinct) = self.table, self.asked, pd.factorize(labels)
        if asked.brands is not None:
            strange = (own for own in distinct if own not in asked.brands)
            found = [own for own in strange if means_nothing(own) or own == self.fitted_outside_label]
            return Outside(found[0], {}) if len(found) == 1 else None
        flags = (*AVAILABILITY, plain_name(table.roles.get("available", "")))
        columns = [own for own in map(table.find, asked.x) if own and not self._is_of_occasion(own)]
        everywhere = np.ones(len(table), bool)
        columns = columns or [own for own in self._varying(everywhere) if plain_name(own) not in flags]
        priced, always_chosen = distinct != asked.unpriced, bool(np.bincount(self.occasion_of, picked).all())
        values = {own: pd.Series(filled_values(table, own)).groupby(codes) for own in columns}
        ranges = {own: each.agg(["min", "max"]).to_numpy(float)[priced] for own, each in values.items()}
        return find_outside(distinct[priced].tolist(), ranges, bool(asked.outside_good), always_chosen)

    def _on_shelf(self, x: Sequence[str], lenient: bool) -> np.ndarray:
        table = self.table
        if "available" in table.roles and (not lenient or table.find(table.roles["available"])):
            column = self.optional("available")
        else:
            usual = (own for own in map(table.find, AVAILABILITY[1:]) if own not in map(table.find, x))
            flagging = (own for own in usual if own and table.holds_flags(own, 0.5))
            column = table.find("available") or next(flagging, None)
            if column and column != table.find("available"):
                table.note(f"Took {column!r} as availability.")
        if column is None:
            return np.ones(len(table), bool)
        flags = table.flags(column, needed=~self.outside)
        is_off = ~flags & ~table.blanks(column)
        table.refuse(column, self.outside & is_off, "the outside good is always available.")
        return flags

    def id_columns(self) -> dict[str, str | None]:
        return super().id_columns() | {"brand": self.brand_column}

    def source_rows(self, width: int) -> np.ndarray:
        rows = np.zeros((len(self.first_row), len(self.brands) + 1), int)
        rows[self.occasion_of, self.brand_of] = self.table.frame.index
        return rows[:, :width]

    def purchase_rows(self) -> np.ndarray:
        return self.choice[self.occasion_of] == self.brand_of

    def _grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros((len(self.first_row), len(self.brands) + 1), values.dtype)
        grid[self.occasion_of, self.brand_of] = values
        return grid[:, :-1]

    def _read_choices(self, column: str, chosen: np.ndarray, stated: np.ndarray) -> None:
        table = self.table
        if not self.by_name:
            table.flags(column, needed=stated[self.occasion_of] & self.on_shelf)
        count = np.bincount(self.occasion_of, chosen)
        several = chosen & (count > 1)[self.occasion_of]
        table.refuse(column, several, "more than one brand is chosen. Split the occasion or keep one.")
        bought = chosen & ~self.outside
        table.refuse(column, bought & ~self.on_shelf, "the chosen brand is marked unavailable.")
        if not self.outside_good:
            problem = (
                "no brand is chosen on this occasion. If it is a no-purchase, pass --outside-good. If it was not "
                "answered, remove its rows."
            )
            table.refuse(column, (stated & (count == 0))[self.occasion_of], problem)
        self.choice[stated] = NOTHING
        self.choice[self.occasion_of[bought]] = self.brand_of[bought]

    def _varying(self, rows: np.ndarray) -> list[str]:
        table, occasion = self.table, self.occasion_of[rows]
        _, first, group = np.unique(occasion, return_index=True, return_inverse=True)
        numeric = (own for own in table.unused() if table.holds_numbers(own) and not table.counts_rows(own))
        texts = ((own, table.groups(own)[rows]) for own in numeric)
        return [column for column, own in texts if (own != own[first][group]).any()]

    def covariate_names(self) -> list[str]:
        # With a single brand, what varies is what differs from the outside good.
        varying = self._varying(~self.outside | (len(self.brands) == 1))
        names = [own for own in varying if own not in self.asked.others]
        passed_over = ~self.purchase_rows()
        if self.outcome_column and (self.on_shelf & passed_over).any():
            for column in [own for own in names if self.table.blanks(own)[self.on_shelf & passed_over].all()]:
                error = self.table.error(column, ~passed_over, "it is filled in only for what is chosen.")
                if leave_out(self.table, column, error, by_default=True):
                    names.remove(column)
        return names

    def flag_names(self) -> list[str]:
        columns = (own for own in self.table.columns if own not in (self.outcome_column, self.brand_column))
        return [own for own in columns if self.table.holds_flags(own) and not self._is_of_occasion(own)]

    def peek(self, name: str) -> np.ndarray:
        return self._grid(self.table.peek_numbers(self.table.require(name)))

    def error_at(self, name: str, cells: np.ndarray, problem: str) -> InputError:
        rows = np.pad(cells, [(0, 0), (0, 1)])[self.occasion_of, self.brand_of]
        return self.table.error(self.table.require(name), rows, problem)

    @cached_property
    def _priced(self) -> np.ndarray:
        return self.on_shelf & (np.array([*self.brands, ""]) != self.asked.unpriced)[self.brand_of]

    def _lacking(self, column: str) -> np.ndarray:
        """(brand,): those whose cells are all empty, while others' are not."""
        given = self._grid(self._priced & ~self.table.empties(column)).any(axis=0)
        wanted = self._grid(self._priced).any(axis=0)
        return wanted & ~given & (given.any() and not self.table.is_price(column))

    def cells_of(self, name: str) -> Cells:
        column = self.table.require(name)
        return [(column, self._priced & ~np.r_[self._lacking(column), False][self.brand_of])]

    def _is_repeated(self, values: np.ndarray) -> bool:
        return bool((values == values[self.first_row][self.occasion_of]).all())

    def _is_of_occasion(self, column: str) -> bool:
        """Whether every row of an occasion repeats it, as for a trait of the household."""
        return not self.table.is_price(column) and self._is_repeated(self.table.groups(column))

    def covariate(self, name: str, level: str | None = None) -> np.ndarray:
        ((column, needed),) = self.cells_of(name)
        note_lacking(self.table, name, np.array(self.brands)[self._lacking(column)].tolist(), self.asked.like)
        if level is None and self.outside_label and not self._is_of_occasion(column):
            self._refuse_outside_values(name, column, self.outside)
        for brand in filter(means_nothing, self.brands):
            problem = f"{brand!r} has an empty cell. If it means buying nothing, pass --outside-good."
            own = self.brand_of == self.brands.index(brand)
            self.table.refuse(column, needed & own & self.table.empties(column), problem)
        return self._grid(self._values(name, column, needed, level))
