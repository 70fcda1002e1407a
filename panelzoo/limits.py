"""The sizes past which input is taken to be a mistake, and is refused before it fills the memory."""

from dataclasses import dataclass

from panelzoo.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str

    def problem(self, count: float) -> str | None:
        return f"{count:,.0f} {self.unit}, and the limit is {self.most:,}" if count > self.most else None

    def check(self, count: float, place: str, remedy: str, so_far: bool = False) -> None:
        """`so_far` says that the counting stopped at `count`."""
        if problem := self.problem(count):
            raise InputError(f"{place}: there are {'at least ' * so_far}{problem}. {remedy}")


BYTES = Limit(2_000_000_000, "bytes when unpacked")
ROWS = Limit(30_000_000, "rows")
COLUMNS = Limit(10_000, "columns")
CELLS = Limit(300_000_000, "cells")  # of a table, or of the arrays that it becomes
ALTERNATIVES = Limit(1_000, "alternatives")
LEVELS = Limit(100, "levels")
YEARS = Limit(80, "years between the first date and the last")
PERIODS = Limit(50_000, "periods between the first and the last")
STUDY_CELLS = Limit(10_000, "cells in the study")
