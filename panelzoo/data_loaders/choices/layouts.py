"""What long and wide choice tables share: occasions, sorted by household and time."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.audit.amounts import Cells
from panelzoo.data_loaders.audit.flaws import fail, flaw
from panelzoo.data_loaders.choices.codes import Outside
from panelzoo.data_loaders.files.cells import EXACT_FLOATS, natural_key
from panelzoo.data_loaders.files.clock.order import (
    join_year,
    label_places,
    starts_again,
    stated_places,
    unit_of,
)
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.ids import facts_of, id_columns
from panelzoo.data_loaders.panels import positions
from panelzoo.errors import InputError

NO_PURCHASE = "no purchase"
UNKNOWN = -1  # the choice on an occasion that is to be predicted, or was not answered
NOTHING = -2  # nothing was bought; the panel gives it the last position among the brands
ROLES = ("household", "occasion", "brand", "chosen", "choice", "available", "date", "member")
AVAILABILITY = ("available", "availability", "avail", "av")
_PERSON = r"(?:hh|household|hhold|individual|indiv|person|respondent|resp|panell?ist|panel|customer|cust|subject|user)"
NAMES_A_HOUSEHOLD = re.compile(rf"(?:.+\.)?(?:[ph]?id|{_PERSON}[._]?(?:id|no|nr|num|number|key|code)?)")


def ordered(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each label's position among the distinct labels, in natural order."""
    distinct = sorted(pd.unique(labels), key=natural_key)
    return positions(labels, distinct), distinct


class Asked(NamedTuple):
    """What the caller says of a table."""

    like: xr.Dataset | None = None  # the fitted panel, where the table is to be predicted
    brands: Sequence[str] | None = None  # likewise
    outside_good: bool | None = None
    x: Sequence[str] = ()  # all the covariates that were named
    codes: Mapping[str, str] = {}
    unpriced: str | None = None  # the brand that needs no covariates
    others: Sequence[str] = ()  # columns that say nothing about a brand


class Layout:
    """`occasion_of` maps table rows to occasions, and `first_row` occasions to table rows."""

    brands: list[str]
    available: np.ndarray  # (occasion, brand)
    choice: np.ndarray  # (occasion,): a position in `brands`, UNKNOWN or NOTHING
    brand_of: np.ndarray | int = 0  # by row, if each has one
    brand_column: str | None = None
    outcome_column: str | None = None
    outside_good: bool = False
    outside_label: str | None = None  # of the alternative that stands for buying nothing

    def __init__(self, table: Table, asked: Asked, needs_occasion: bool) -> None:
        self.table, self.asked = table, asked
        self.occasion_column = self.optional("occasion") or self.optional("date") or self._week()
        if needs_occasion:
            self.occasion_column = self.occasion_column or self.required("occasion")
        self.household_column = self._household_column()
        household = np.full(len(table), "", object)
        if self.household_column:
            household = table.labels(self.household_column)
        if self.occasion_column:
            join_year(table, self.occasion_column, asked.like)
            self._doubt_new_year(self.occasion_column, household)
        if self.occasion_column:
            occasion = table.labels(self.occasion_column)
            order, self.order_kind = self._order(self.occasion_column)
            rank = self._ranks(self.occasion_column, order, household)
        else:
            order = rank = self._count_occasions(household)
            occasion, self.order_kind = order.astype(str), "label"
        if not self.household_column:
            table.note("No household column: each occasion is taken to be another household's.")
            household = self._own_households(occasion)
        key = ordered(household)[0] * (rank.max() + 1) + rank
        _, self.first_row, self.occasion_of = np.unique(key, return_index=True, return_inverse=True)
        self.household, self.occasion = household[self.first_row], occasion[self.first_row]
        self.order = order[self.first_row].astype(float)
        self._doubt_years()

    def require_one_row_each(self) -> None:
        if self.occasion_column:
            repeated = pd.Series(self.occasion_of).duplicated().to_numpy()
            self.table.refuse(self.occasion_column, repeated, "{} is listed twice for this household.")

    def optional(self, role: str) -> str | None:
        """Mapping a role to nothing says that no column plays it."""
        if role in self.table.roles:
            return self.required(role) if self.table.roles[role] else None
        column, taken = self.table.find(role), map(self.table.find, self.table.roles.values())
        return None if column in taken and role != "date" else column

    def required(self, role: str) -> str:
        return self.table.require(self.table.roles.get(role, role), role)

    def outcome(self, role: str) -> str | None:
        """The column of choices, which data to predict on may lack."""
        return self.table.find(self.table.roles.get(role, role)) if self.asked.brands else self.required(role)

    def _week(self) -> str | None:
        unused = self.asked.like is not None and id_columns(self.asked.like).get("occasion") is None
        return None if unused or "occasion" in self.table.roles else self.table.find("week")

    def _household_column(self) -> str | None:
        if (column := self.optional("household")) or "household" in self.table.roles:
            return column
        if self.asked.like is not None:
            had_none = id_columns(self.asked.like).get("household", "") is None
            return None if had_none else self.required("household")
        taken = {self.table.find(name) for name in self.table.roles.values()}
        for column in self.table.columns:
            if column not in taken and NAMES_A_HOUSEHOLD.fullmatch(plain_name(column)):
                raise self.table.invalid(
                    f"there is no column 'household'. If {column!r} or another one says who chose, "
                    "pass --column household=NAME. If nobody chose twice, pass --column household= with no name."
                )
        return None

    def _doubt_new_year(self, column: str, household: np.ndarray) -> None:
        """Weeks that start again cannot order the rows, and do so only if they were named as the occasions."""
        if self.household_column and starts_again(self.table, column, household):
            named = "occasion" in self.table.roles
            self.occasion_column = column if named else None
            problem = f"{column!r} seems to start again at a new year"
            remedy = "Add a column `year`, or give dates."
            failure = flaw("order", f"{self.table.name}: {problem}, which puts the occasions out of order.")
            warning = f"WARNING: {problem}, so occasions follow the order of the rows."
            self.table.note(f"{failure if named else warning} {remedy}")

    def _doubt_years(self) -> None:
        """A column `year` that was not joined to the occasions should at least agree with their order."""
        year = self.table.find("year")
        if year in self.table.unused() and self.occasion_column:
            years = pd.Series(self.table.peek_numbers(str(year))[self.first_row])
            if (back := (years.groupby(self.household).diff() < 0).to_numpy()).any():
                problem = (
                    f"in the order of {self.occasion_column!r}, the year goes back here. If the occasions start again "
                    "each year, number them throughout."
                )
                fail("order", self.table, str(year), self.first_row[back], problem)

    @property
    def fitted_outside_label(self) -> str | None:
        return None if self.asked.like is None else self.asked.like.attrs.get("outside_label")

    def take_outside(self, found: Outside | None) -> None:
        """In new data, it is the fitted one."""
        stated, constants = self.asked.outside_good, found.constants if found else {}
        self.outside_good, self.outside_label = bool(stated or found), found.label if found else None
        self.table.facts["outside_constants"] = facts_of(self.asked.like).get("outside_constants", constants)
        if found:
            undo = "" if stated else " If it is a brand, pass --no-outside-good."
            self.table.note(f"The alternative {found.label!r} is the outside good.{undo}")

    @property
    def outside_constants(self) -> dict[str, float]:
        """The covariates that only mark the outside good, with their values there."""
        return dict(self.table.facts.get("outside_constants", {}))

    def _count_occasions(self, household: np.ndarray) -> np.ndarray:
        """Each row's occasion, from 1, in a table that does not name them."""
        if self.household_column:
            self.table.note("No occasion column: each household's rows are taken to be in time order.")
        return pd.Series(household).groupby(household).cumcount().to_numpy() + 1

    def _own_households(self, occasion: np.ndarray) -> np.ndarray:
        """Labels that no new row can share with a fitted one by accident."""
        numbers = self.table.frame.index.astype(str).to_numpy(object)
        return ("row " if self.asked.like is None else "new row ") + numbers

    def _order(self, column: str) -> tuple[np.ndarray, str]:
        table = self.table
        if (places := stated_places(table, column)) is not None:
            return places, "label"
        if self._is_dated(column):
            return table.dates(column, unit_of(column)).astype("int64"), "date"
        if table.holds_numbers(column) and np.abs(numbers := table.numbers(column)).max() < EXACT_FLOATS:
            return numbers, "number"
        return label_places(table, column), "label"

    def _is_dated(self, column: str) -> bool:
        """Numbers are dates only under a header that says so: elsewhere 202301 may be a receipt's number."""
        table, numeric = self.table, self.table.holds_numbers(column)
        if numeric and self.asked.like is not None and self.asked.like.attrs.get("order_kind") == "number":
            return False
        if table.holds_dates(column) or column == self.optional("date"):
            return True
        periods = table.periods(column) if unit_of(column) or not numeric else None
        return periods is not None and not np.isnat(periods[0]).any()

    def _ranks(self, column: str, order: np.ndarray, household: np.ndarray) -> np.ndarray:
        """Rows of one household and one rank are one occasion."""
        if self.order_kind == "date":
            order = order - self.table.offsets(column).astype("timedelta64[us]").astype("int64")
        rank = np.unique(order, return_inverse=True)[1]
        if column == self.optional("occasion") or not self.household_column:
            return rank
        # A date or a week may hold several occasions, which then keep the order of their rows.
        earlier = self._earlier_on_the_day(household, rank)
        if earlier.any():
            if column == self.optional("date"):
                twins = self.table.frame.astype(str).duplicated().to_numpy()
                self.table.refuse(column, twins, "{} is listed twice for this household, in identical rows.")
            self.table.note(f"{(earlier > 0).sum():,} row(s) share their {column!r}, and keep their order.")
        return np.unique(rank * (earlier.max() + 1) + earlier, return_inverse=True)[1]

    def _earlier_on_the_day(self, household: np.ndarray, rank: np.ndarray) -> np.ndarray:
        return pd.Series(rank).groupby([household, rank]).cumcount().to_numpy()

    def per_occasion(self, column: str, values: np.ndarray) -> np.ndarray:
        """One value per occasion, from a column that must not vary within occasions."""
        first = values[self.first_row]
        differs = (values != first[self.occasion_of]) & ~(pd.isna(values) & pd.isna(first)[self.occasion_of])
        self.table.refuse(column, differs, "{} differs from the other rows of the same occasion.")
        return first

    @cached_property
    def dates(self) -> np.ndarray | None:
        """Of the occasions, if the table has them."""
        column = self.optional("date") or (self.occasion_column if self.order_kind == "date" else None)
        return self.per_occasion(column, self.table.dates(column, unit_of(column))) if column else None

    @cached_property
    def is_first_row(self) -> np.ndarray:
        """By row: whether it is the first of its occasion."""
        return np.asarray(self.first_row[self.occasion_of] == np.arange(len(self.table)))

    @cached_property
    def orders(self) -> list[np.ndarray]:
        """Each row's place in the file, and in time."""
        return [np.arange(len(self.table)), self.order[self.occasion_of]]

    def labels(self) -> dict[str, np.ndarray]:
        """The panel's coordinates along its occasions."""
        ids = {"household": self.household.astype(str), "occasion": self.occasion.astype(str)}
        return ids | {"order": self.order} | ({} if self.dates is None else {"date": self.dates})

    def covariate_names(self) -> list[str]:
        """The numeric columns that vary over brands."""
        raise NotImplementedError

    def cells_of(self, name: str) -> Cells:
        """The columns that hold a covariate, each with the rows in which it is needed."""
        raise NotImplementedError

    def covariate(self, name: str, level: str | None = None) -> np.ndarray:
        """(occasion, brand); zero where a brand is unavailable, and for the unpriced brand.

        With a `level`, it is one where the cell holds that.
        """
        raise NotImplementedError

    def flag_names(self) -> list[str]:
        """The brands' 1/0 attributes, used or not."""
        raise NotImplementedError

    def peek(self, name: str) -> np.ndarray:
        """(occasion, brand): roughly an attribute's numbers, without counting it as used."""
        raise NotImplementedError

    def error_at(self, name: str, cells: np.ndarray, problem: str) -> InputError:
        """For some `cells` (occasion, brand) of a covariate."""
        raise NotImplementedError

    def _values(self, name: str, column: str, needed: np.ndarray, level: str | None) -> np.ndarray:
        if level is not None:
            return needed & (self.table.ids(column) == level)
        values = self.table.unlogged(name, column, self.table.numbers(column, needed), needed)
        return np.where(needed, values, 0.0)

    def _refuse_outside_values(self, name: str, column: str, rows: np.ndarray | bool) -> None:
        if plain_name(name) in self.outside_constants:
            return
        numbers = self.table.numbers(column, needed=False)
        self.table.refuse(
            column,
            rows & np.isfinite(numbers) & (numbers != 0),
            f"{{}} is given for {self.outside_label!r}, but the outside good has no covariates. Empty those cells, "
            "or pass --no-outside-good to fit it as a brand.",
        )

    def id_columns(self) -> dict[str, str | None]:
        year = self.table.find("year") if self.occasion_column and unit_of(self.occasion_column) else None
        columns = {"household": self.household_column, "occasion": self.occasion_column}
        return columns | {"year": year} if year else columns

    def source_rows(self, width: int) -> np.ndarray:
        """(occasion, `width` alternatives): the number of each one's row in the table, or 0."""
        return np.repeat(self.table.frame.index.to_numpy()[self.first_row, None], width, axis=1)

    def quantity(self, column: str) -> np.ndarray:
        """The amount bought on each occasion, read from the row of the purchase."""
        purchase = self.purchase_rows()
        amounts = self.table.numbers(column, needed=purchase)
        self.table.refuse(column, purchase & (amounts < 0), "{} is a negative quantity.")
        return np.bincount(self.occasion_of[purchase], amounts[purchase], len(self.choice))

    def purchase_rows(self) -> np.ndarray:
        return self.choice[self.occasion_of] >= 0
