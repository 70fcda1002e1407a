"""The settings and steps of reading data that families share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.ids import id_columns, in_own_ids
from panelzoo.data_loaders.panels import names, some_households, with_notes
from panelzoo.data_loaders.purchases.leavers import Leavers
from panelzoo.data_loaders.purchases.loading import SameDay, calendar_beside, load_purchases
from panelzoo.datasets import DATASETS, is_built_in, resolve_source
from panelzoo.errors import InputError, Refused
from panelzoo.runs.run import Run
from panelzoo.runs.storage import digest
from panelzoo.settings import make
from panelzoo.writing import as_path

_OF_THE_TABLE = ("x", "w", "columns", "traits", "sheet")


@dataclass(frozen=True)
class CommonReading(Spelling):
    x: list[str] | None = None
    w: list[str] = field(default_factory=list)
    base: str | None = None
    holdout: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    traits: str | Any = field(default=None, kw_only=True)  # a file or a table


@dataclass(frozen=True, kw_only=True)
class CalendarReading(CommonReading):
    calendar: str | Any = None  # a file or a table
    censor_date: str | None = None  # the last day observed
    same_day: SameDay = "merge"
    leavers: Leavers = "dated"  # how households that left the panel are known


def as_purchases(source: Any) -> Any:
    """To a model of purchases, `yogurt` and `soda` mean their dated purchases."""
    return f"{source}-purchases" if is_built_in(source) and f"{source}-purchases" in DATASETS else source


def calendar_of(source: object) -> Path | None:
    """The calendar that lies beside a file of purchases."""
    if isinstance(source, str | PathLike) and (beside := calendar_beside(as_path(source))).is_file():
        return beside
    return None


def for_new_data[R: CommonReading](reading: R, settings: Mapping[str, Any], **fixed: Any) -> R:
    """A run's settings, without the sheet of its own file and the checks overruled for it."""
    return make(type(reading), vars(reading) | {"sheet": None, "accept": []} | dict(settings) | fixed)


def with_own_ids(
    result: pd.DataFrame,
    source: Any,
    reading: Spelling,
    panel: xr.Dataset,
    renamed: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Predictions that merge with `source`, from which `panel` was read."""
    source = source[0] if isinstance(source, tuple) else source
    if is_built_in(source) or not id_columns(panel):
        return result
    return in_own_ids(result, Table(source, reading), panel, renamed)


def read_purchases(
    source: Any,
    reading: CalendarReading,
    discrete: bool,
    brands: Sequence[str] | None = None,
    **settings: Any,
) -> xr.Dataset:
    """From a built-in data set, a pair of tables, or a table and `reading.calendar`."""
    name, x, notes, calendar = None, reading.x, list[str](), reading.calendar
    source = as_purchases(source)
    if not isinstance(source, tuple):
        source, name, x, notes = resolve_source(source, x, reading.w, "purchases")
    if isinstance(source, tuple):
        source, calendar = source[0], source[1] if calendar is None else calendar
    elif calendar is None and (calendar := calendar_of(source)):
        notes.append(f"Took {calendar} as the calendar.")
    settings |= passed_on(reading, "censor_date", "same_day", "leavers")
    panel = load_purchases(source, calendar, x=x, discrete=discrete, brands=brands, name=name, **settings)
    return with_notes(panel, *notes)


def panel_from(source: Any, reading: Any, read: Callable[[], xr.Dataset], *of_the_table: str) -> xr.Dataset:
    """The panel that is given, or else the one that `read` makes. `of_the_table` names more settings that need it."""
    if not isinstance(source, xr.Dataset):
        source = read()
    elif any(_is_given(getattr(reading, name, None)) for name in (*_OF_THE_TABLE, *of_the_table)):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )
    most = getattr(reading, "max_households", None)
    return source if most is None else some_households(source, most)


def _is_given(value: object) -> bool:
    return bool(value) if isinstance(value, bool | str | list | dict | None) else True


def is_price(run: Run, name: str) -> bool:
    return plain_name(name) == plain_name(run.specification.reading.price)


def require_price_level(run: Run, columns: Iterable[str]) -> None:
    """Refuses a change by a percentage in these columns if one is a price with negative values: in logs, or centred."""
    for name in (own for own in names(run.panel, "x") if own in columns and is_price(run, own)):
        in_logs = "logged" in run.panel and run.panel["logged"].sel(x=name)
        if not in_logs and (run.panel["marketing"].sel(x=name) < 0).any():
            raise Refused(
                f"{name} has negative values, so a change of it by a percentage means nothing, and may have the wrong "
                f"sign. If it is in logs, fit again with --logged {name}. Otherwise fit the price itself, or use `add`."
            )


def column_hashes(values: xr.DataArray, dim: str) -> dict[str, str]:
    """The parts of a fingerprint that stand for covariates."""
    return {f"column {name}": digest(values.sel({dim: name}).round(8)) for name in values[dim].values}


def any_graph(data: object, model: object) -> None:
    """The `check_graph` of a family that has nothing to check."""


def passed_on(reading: CommonReading, *names: str) -> dict[str, Any]:
    """The settings that every loader takes, and those of `names`."""
    common = {"spelling": reading, "w": reading.w, "columns": reading.columns, "traits": reading.traits}
    return common | {name: getattr(reading, name) for name in names}
