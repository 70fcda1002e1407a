"""Long and wide choice tables, each seen as a grid of occasions by brands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.cells import natural_key
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.panels import positions
from panelzoo.errors import InputError, listing, unknown

NO_PURCHASE = "no purchase"
UNKNOWN = -1  # the choice on an occasion that is to be predicted
NOTHING = -2  # nothing was bought; the panel gives it the last position among the brands
ROLES = ("household", "occasion", "brand", "chosen", "choice", "available", "date", "member")
_NOTHING_WORDS = ("", "none", "no_purchase", "outside")


def ordered(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each label's position among the distinct labels, in natural order."""
    distinct = sorted(pd.unique(labels), key=natural_key)
    return positions(labels, distinct), distinct


class Layout:
    """What both layouts share: occasions sorted by household and time.

    `occasion_of` maps table rows to occasions, and `first_row` occasions to table rows.
    """

    brands: list[str]
    available: np.ndarray  # (occasion, brand)
    choice: np.ndarray  # (occasion,): a position in `brands`, UNKNOWN or NOTHING

    def __init__(self, table: Table, columns: Mapping[str, str], needs_occasion: bool) -> None:
        self.table, self.columns = table, columns
        household = table.labels(self.required("household"))
        self.occasion_column = self.optional("occasion") or self.optional("date")
        if self.occasion_column or needs_occasion:
            self.occasion_column = self.occasion_column or self.required("occasion")
            occasion = table.labels(self.occasion_column)
            order, self.order_kind = self._order(self.occasion_column)
        else:
            table.notes.append("No occasion column: each household's rows are taken to be in time order.")
            order = pd.Series(household).groupby(household).cumcount().to_numpy() + 1
            occasion, self.order_kind = order.astype(str), "label"
        rank = np.unique(order, return_inverse=True)[1]
        key = ordered(household)[0] * (rank.max() + 1) + rank
        _, self.first_row, self.occasion_of = np.unique(key, return_index=True, return_inverse=True)
        self.household, self.occasion = household[self.first_row], occasion[self.first_row]
        self.order = order[self.first_row].astype(float)

    def optional(self, role: str) -> str | None:
        return self.required(role) if role in self.columns else self.table.find(role)

    def required(self, role: str) -> str:
        return self.table.require(self.columns.get(role, role), role)

    def outcome(self, role: str, fitted_brands: Sequence[str] | None) -> str | None:
        """The column of choices, which data to predict on may lack."""
        return self.table.find(self.columns.get(role, role)) if fitted_brands else self.required(role)

    def _order(self, column: str) -> tuple[np.ndarray, str]:
        table = self.table
        if table.holds_dates(column):
            return table.dates(column).astype("int64"), "date"
        if table.holds_numbers(column):
            return table.numbers(column), "number"
        order, labels = ordered(table.labels(column))
        table.notes.append(
            f"Column {column!r} is text; occasions are taken in the order {listing(labels, 4)}."
        )
        return order, "label"

    def per_occasion(self, column: str, values: np.ndarray) -> np.ndarray:
        """One value per occasion, from a column that must not vary within occasions."""
        first = values[self.first_row]
        differs = (values != first[self.occasion_of]) & ~(pd.isna(values) & pd.isna(first)[self.occasion_of])
        self.table.refuse(column, differs, "{} differs from the other rows of the same occasion.")
        return first

    def covariate_names(self, others: Sequence[str]) -> list[str]:
        """The numeric columns, apart from `others`, that vary over brands."""
        raise NotImplementedError

    def covariate(self, name: str, unpriced: str | None = None) -> np.ndarray:
        """(occasion, brand); zero where a brand is unavailable, and for the `unpriced` brand."""
        raise NotImplementedError

    def quantity(self, column: str) -> np.ndarray:
        """The amount bought on each occasion, read from the row of the purchase."""
        purchase = self.purchase_rows()
        amounts = self.table.numbers(column, needed=purchase)
        self.table.refuse(column, purchase & (amounts < 0), "{} is a negative quantity.")
        return np.bincount(self.occasion_of[purchase], amounts[purchase], len(self.choice))

    def purchase_rows(self) -> np.ndarray:
        return self.choice[self.occasion_of] >= 0


class LongLayout(Layout):
    """One row per occasion and brand."""

    def __init__(
        self, table: Table, columns: Mapping[str, str], brands: Sequence[str] | None, outside_good: bool
    ) -> None:
        super().__init__(table, columns, needs_occasion=True)
        column = self.required("brand")
        labels = table.names(column)
        self.brands = list(brands or ordered(labels)[1])
        self.brand_of = positions(labels, self.brands)
        table.refuse(column, self.brand_of < 0, f"{{}} is not a fitted brand ({listing(self.brands, 15)}).")
        repeated = pd.Series(self.occasion_of * len(self.brands) + self.brand_of).duplicated().to_numpy()
        table.refuse(column, repeated, "{} is listed twice for this household and occasion.")

        flag = self.optional("available")
        self.on_shelf = table.flags(flag) if flag else np.ones(len(table), bool)
        self.available = self._grid(self.on_shelf)
        if absent := self.available.size - len(table):
            table.notes.append(
                f"{absent:,} brand row(s) are absent from their occasion: taken as unavailable."
            )
        chosen = self.outcome("chosen", brands)
        self.choice = np.full(len(self.first_row), UNKNOWN)
        if chosen:
            self._read_choices(chosen, outside_good, may_be_blank=brands is not None)

    def purchase_rows(self) -> np.ndarray:
        return self.choice[self.occasion_of] == self.brand_of

    def _grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros((len(self.first_row), len(self.brands)), values.dtype)
        grid[self.occasion_of, self.brand_of] = values
        return grid

    def _read_choices(self, column: str, outside_good: bool, may_be_blank: bool) -> None:
        table = self.table
        stated = self._grid(~table.blanks(column)).any(axis=1) | (not may_be_blank)
        chosen = table.flags(column, needed=stated[self.occasion_of] & self.on_shelf)
        count = self._grid(chosen).sum(axis=1)
        several = chosen & (count > 1)[self.occasion_of]
        table.refuse(column, several, "more than one brand is chosen. Split the occasion or keep one.")
        table.refuse(column, chosen & ~self.on_shelf, "the chosen brand is marked unavailable.")
        nothing = stated & (count == 0)
        if not outside_good:
            problem = "no brand is chosen on this occasion. If it is a no-purchase, pass --outside-good."
            table.refuse(column, nothing[self.occasion_of], problem)
        self.choice[nothing] = NOTHING
        self.choice[self.occasion_of[chosen]] = self.brand_of[chosen]

    def covariate_names(self, others: Sequence[str]) -> list[str]:
        table, names = self.table, []
        for column in table.unused():
            if column not in others and table.holds_numbers(column):
                texts = table.peek(column)
                if (texts != texts[self.first_row][self.occasion_of]).any():
                    names.append(column)
        return names

    def covariate(self, name: str, unpriced: str | None = None) -> np.ndarray:
        needed = self.on_shelf & (np.array(self.brands) != unpriced)[self.brand_of]
        return self._grid(np.where(needed, self.table.numbers(self.table.require(name), needed=needed), 0.0))


def _split_header(header: str, brands: Sequence[str]) -> tuple[str, str] | None:
    """'Price.Store Brand' as ('price', 'store brand'), for the longest brand that ends it."""
    plain = plain_name(header)
    matches = [b for b in brands if plain.endswith(("." + plain_name(b), "_" + plain_name(b)))]
    if not matches:
        return None
    brand = max(matches, key=lambda b: (len(b), header.endswith(b)))
    return plain[: -len(plain_name(brand)) - 1].rstrip("._"), brand


class WideLayout(Layout):
    """One row per occasion, with columns such as `price.nabisco` or `price_nabisco`."""

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, str],
        brands: Sequence[str] | None,
        outside_good: bool,
        others: Sequence[str],
        unpriced: str | None = None,
    ) -> None:
        super().__init__(table, columns, needs_occasion=False)
        if self.occasion_column:
            repeated = pd.Series(self.occasion_of).duplicated().to_numpy()
            table.refuse(self.occasion_column, repeated, "{} is listed twice for this household.")
        column = self.outcome("choice", brands)
        labels = table.texts(column) if column else np.full(len(table), "", object)
        distinct = [label for label in pd.unique(labels) if label]
        self.stems = self._stems(brands or distinct, others)
        with_columns = {brand for stem in self.stems.values() for brand in stem} | {
            label for label in distinct if label == unpriced
        }
        extra = self._unchosen_brands(others)
        if brands and extra:
            raise InputError(f"{table.name}: {unknown('brand', extra[0], brands)}")
        self.brands = list(brands or sorted([*with_columns, *extra], key=natural_key))
        if not self.brands:
            raise InputError(
                f"{table.name}: no column is named after a brand in {column!r}, as in 'price.BRAND', and there "
                "is no 'brand' column. For a long table, pass --column brand=NAME."
            )
        self.stems = self._stems(self.brands, others)

        position = {brand: k for k, brand in enumerate(self.brands)}
        for label in {*distinct, ""} - set(self.brands):
            if brands and not label:
                position[label] = UNKNOWN
            elif outside_good and plain_name(label) in _NOTHING_WORDS:
                position[label] = NOTHING
        choice = pd.Series(labels, dtype=object).map(position).to_numpy(float)
        self.on_shelf = np.ones((len(table), len(self.brands)), bool)
        for brand, flag in self.stems.pop(plain_name(columns.get("available", "available")), {}).items():
            self.on_shelf[:, position[brand]] = table.flags(flag)
        if column:
            problem = f"{{}} is not one of the brands that have columns ({listing(self.brands, 15)})."
            table.refuse(column, np.isnan(choice), problem + " For no-purchases, pass --outside-good.")
            offered = self.on_shelf[np.arange(len(table)), np.maximum(choice, 0).astype(int)]
            table.refuse(column, (choice >= 0) & ~offered, "the chosen brand, {}, is marked unavailable.")
        self.choice, self.available = choice.astype(int)[self.first_row], self.on_shelf[self.first_row]

    def _stems(self, brands: Sequence[str], others: Sequence[str]) -> dict[str, dict[str, str]]:
        """{covariate: {brand: column}}."""
        stems: dict[str, dict[str, str]] = defaultdict(dict)
        for column in self.table.unused():
            if column not in others and (parts := _split_header(column, brands)):
                stem, brand = parts
                if (twin := stems[stem].setdefault(brand, column)) != column:
                    raise InputError(f"{self.table.name}: {twin!r} and {column!r} mean the same. Remove one.")
        return dict(stems)

    def _unchosen_brands(self, others: Sequence[str]) -> list[str]:
        """Endings that every covariate has a column for, but that no row chooses."""
        taken = {column for stem in self.stems.values() for column in stem.values()} | set(others)
        free = [column for column in self.table.unused() if column not in taken]
        widest = max(map(len, self.stems.values()), default=0)
        endings = [
            {c[len(stem) + 1 :].strip() for c in free if plain_name(c).startswith((stem + ".", stem + "_"))}
            for stem, columns in self.stems.items()
            if len(columns) == widest
        ]
        return sorted(set.intersection(*endings)) if endings else []

    def covariate_names(self, others: Sequence[str]) -> list[str]:
        return [stem for stem, columns in self.stems.items() if len(columns) > 1]

    def covariate(self, name: str, unpriced: str | None = None) -> np.ndarray:
        if (columns := self.stems.get(plain_name(name))) is None:
            if (shared := self.table.find(name)) is None:
                raise InputError(f"{self.table.name}: {unknown('covariate', name, self.stems)}")
            columns = dict.fromkeys(self.brands, shared)
        values = np.zeros(self.on_shelf.shape)
        for k, brand in enumerate(self.brands):
            if self.on_shelf[:, k].any() and brand != unpriced:
                column = columns.get(brand) or self.table.require(f"{name}.{brand}")
                values[:, k] = self.table.numbers(column, needed=self.on_shelf[:, k])
        return np.where(self.on_shelf, values, 0.0)[self.first_row]
