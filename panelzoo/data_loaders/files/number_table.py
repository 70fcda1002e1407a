"""A table's columns as numbers, flags and levels: each column with one decimal mark and one unit."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from panelzoo.data_loaders.files import cells
from panelzoo.data_loaders.files.text_table import TextTable, plain_name
from panelzoo.errors import InputError, listing

_BAND = r"\d+ ?\+|[<>]=? ?\d+|\d+ or more"
_MOST_BANDS = 15
_SLIPS = 0.05  # the share of letters among digits up to which they are typing errors
_LARGEST_LOG = 50


class NumberTable(TextTable):
    def peek_numbers(self, column: str) -> np.ndarray:
        """Roughly its numbers, without settling the decimal mark or counting the column as used."""
        point, comma = self._readings(column)
        has_commas = self.spelling.decimal == "," if self.spelling.decimal else self._votes(point, comma) < 0
        likely, other = (comma, point) if has_commas else (point, comma)
        return np.where(np.isnan(likely), other, likely)

    def _readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column read with a decimal point and with a decimal comma."""
        values = self.frame[column]
        if column in self._codes and self._codes[column].dropna().isin((0, 1)).all():
            values = self._codes[column].loc[self.frame.index].astype(float)
        if is_numeric_dtype(values) or is_bool_dtype(values):
            numbers = values.to_numpy(float, na_value=np.nan)
            return numbers, numbers
        distinct = self._distinct(column)
        return distinct.numbers[0][distinct.codes], distinct.numbers[1][distinct.codes]

    @staticmethod
    def _votes(point: np.ndarray, comma: np.ndarray) -> int:
        """Positive when more cells can be read with a decimal point than with a decimal comma."""
        return int(np.isfinite(point).sum() - np.isfinite(comma).sum())

    @cached_property
    def _marks_shown(self) -> set[int]:
        """1 if some column can only have decimal points, and -1 likewise for commas."""
        text = (own for own in self.columns if not is_numeric_dtype(self.frame[own]))
        return {np.sign(self._votes(*self._readings(own))) for own in text if self.holds_numbers(own)} - {0}

    def holds_numbers(self, column: str) -> bool:
        """Whether most filled cells are numbers, so that one typo does not make a column text."""
        filled, unread = ~self.blanks(column), ~np.isfinite(self.peek_numbers(column))
        if not is_numeric_dtype(self.frame[column]):
            texts = self._distinct(column).texts
            if len(texts) <= _MOST_BANDS and texts.str.fullmatch(_BAND).any():
                return False  # levels such as 1, 2, 3+
            if texts.str.len().max() == 1 and (filled & unread).any():  # or F and M
                return bool(texts.str.isdigit().any() and unread[filled].mean() <= _SLIPS)
        return bool((~unread).sum() > filled.sum() / 2)

    def _has_points(self, column: str, point: np.ndarray, comma: np.ndarray) -> bool:
        """Whether its decimal mark is the point: as stated, or else as its own cells or the other columns show."""
        if self.spelling.decimal:
            return self.spelling.decimal == "."
        if votes := self._votes(point, comma):
            return votes > 0
        if not (differing := np.isfinite(point) & np.isfinite(comma) & (point != comma)).any():
            return True
        if len(self._marks_shown) == 1:
            return self._marks_shown == {1}
        # Commas between the cells go with decimal points, unless 1.954 stands beside 812.
        dotted = self._parsed(column, lambda texts: ~texts.str.contains(",").to_numpy())[differing].all()
        has_far_larger = (point[~differing] > 20 * np.median(point[differing])).any()
        if has_far_larger or not (self._delimiter == "," and dotted):
            problem = "{} may have decimals or thousands. Pass --decimal . or --decimal , to say."
            self.refuse(column, differing, problem)
        return True

    def numbers(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Finite numbers in the rows where they are `needed`; elsewhere a bad cell is NaN."""
        self._used.add(column)
        point, comma = self._readings(column)
        numbers = point if point is comma or self._has_points(column, point, comma) else comma
        if (bad := needed & ~np.isfinite(numbers)).any():
            problem = "{} is not a finite number. Correct it or remove the occasion."
            is_plain = self.peek(column)[bad.argmax()].isascii()
            self.refuse(column, bad, problem + " If it looks garbled, pass --encoding." * (not is_plain))
        self.require_one_unit([column], needed)
        return numbers

    def require_one_unit(self, columns: Sequence[str], needed: np.ndarray | bool = True) -> None:
        """Refuse cells that state different currencies, or cents or percentages beside plain amounts."""
        usual = example = ""
        for column in (own for own in columns if not is_numeric_dtype(self.frame[own])):
            distinct = self._distinct(column)
            if not (distinct.units != "").any():
                continue
            units, numbers = distinct.units[distinct.codes], self.peek_numbers(column)
            counted = needed & np.isfinite(numbers) & (numbers != 0)
            if not usual and (stated := counted & (units != "")).any():
                usual = pd.Series(units[stated]).mode()[0]
                example = self.peek(column)[(stated & (units == usual)).argmax()]
            unclear = numbers > 1 if usual == "%" else (numbers % 1 != 0) & (usual == "¢")
            bad = counted & np.where(units == "", unclear, units != usual)
            self.refuse(column, bad, f"{{}} is in another unit than {example!r}. Convert them to one.")

    def is_price(self, name: str) -> bool:
        return plain_name(name) == plain_name(self.spelling.price)

    def is_logged(self, name: str) -> bool:
        return plain_name(name) in map(plain_name, self.spelling.logged)

    def unlogged(
        self, name: str, column: str, values: np.ndarray, needed: np.ndarray | bool = True
    ) -> np.ndarray:
        """The `values` of the covariate `name` as the quantity itself, if it was declared to be in logs."""
        if not self.is_logged(name):
            return values
        too_large = needed & (np.abs(values) > _LARGEST_LOG)
        self.refuse(column, too_large, "{} is no log. Leave the column out of --logged.")
        self.note(f"{name!r} is in logs. Results and scenarios speak of the quantity itself, exp({name}).")
        return np.exp(np.where(needed, values, 0.0))

    def categories(self, column: str) -> list[str] | None:
        """The levels that occur, in their stated order, if the column's type says that it holds levels.

        Yes and no are numbers all the same, and so are fractions, such as prices.
        """
        values = self.frame[column]
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return None
        numbers = self.peek_numbers(column)[values.notna().to_numpy()]
        if np.isin(numbers, (0, 1)).all() or (np.isfinite(numbers).all() and (numbers % 1).any()):
            return None
        return list(dict.fromkeys(map(cells.as_text, values.cat.remove_unused_categories().cat.categories)))

    def amounts(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """The numbers of a covariate that is to get one slope."""
        if levels := self.categories(column):
            raise InputError(
                f"{self.name}, column {column!r}: it holds the levels {listing(levels)}, and this model takes "
                "amounts. Make a 1/0 column for each level, or give the column a numeric type."
            )
        return self.numbers(column, needed)

    def settled(self, column: str) -> pd.Series:
        """The column with its numbers read, so that it means the same in another table."""
        values = self.frame[column]
        if self.categories(column) or not self.holds_numbers(column):
            return values
        numbers = self.numbers(column, needed=False)
        return values.astype(object).mask(np.isfinite(numbers), numbers)

    def counts_rows(self, column: str) -> bool:
        """Whether the column only numbers the rows, as R and pandas do when they save a table."""
        if plain_name(column) in ("rownames", "unnamed:_0"):
            return True
        return len(self) > 20 and bool((np.diff(self._readings(column)[0]) == 1).all())

    def unused_amounts(self) -> list[str]:
        """The columns that may be marketing. An unreadable price must not just go missing."""
        numeric = (own for own in self.unused() if self.holds_numbers(own) or self.is_price(own))
        return [own for own in numeric if not self.counts_rows(own)]

    def holds_flags(self, column: str, share: float = 1.0) -> bool:
        """Whether at least this share of its filled cells is 1/0, yes/no or true/false."""
        numbers = self.peek_numbers(column)[~self.blanks(column)]
        return len(numbers) > 0 and bool(np.isin(numbers, (0, 1)).mean() >= share)

    def flags(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        numbers = self.numbers(column, needed=False)
        self.refuse(column, needed & ~np.isin(numbers, (0, 1)), "{} is not 1/0, yes/no or true/false.")
        return numbers == 1
