"""The settings and steps of reading data that families share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.panels import with_notes
from panelzoo.data_loaders.purchases.loading import SameDay, calendar_beside, load_purchases
from panelzoo.datasets import DATASETS, is_built_in, resolve_source
from panelzoo.errors import InputError
from panelzoo.runs.storage import digest


@dataclass(frozen=True)
class CommonReading(Spelling):
    x: list[str] | None = None
    w: list[str] = field(default_factory=list)
    base: str | None = None
    holdout: str | None = None
    columns: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CalendarReading(CommonReading):
    calendar: str | pd.DataFrame | None = None
    censor_date: str | None = None  # the last day observed
    same_day: SameDay = "merge"


def as_purchases(source: Any) -> Any:
    """To a model of purchases, `yogurt` and `soda` mean their dated purchases."""
    return f"{source}-purchases" if is_built_in(source) and f"{source}-purchases" in DATASETS else source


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
    elif calendar is None:
        if isinstance(source, pd.DataFrame) or not (calendar := calendar_beside(Path(source))).is_file():
            raise InputError(
                "This model needs a marketing calendar (date, brand, covariates). Pass --calendar FILE."
            )
        notes.append(f"Took {calendar} as the calendar.")
    panel = load_purchases(
        source,
        calendar,
        x=x,
        w=reading.w,
        columns=reading.columns,
        censor_date=reading.censor_date,
        same_day=reading.same_day,
        discrete=discrete,
        spelling=reading,
        brands=brands,
        name=name,
        **settings,
    )
    return with_notes(panel, *notes)


def refuse_settings_for_a_panel(source: object, *settings: object) -> None:
    if isinstance(source, xr.Dataset) and any(settings):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )


def column_hashes(values: xr.DataArray, dim: str) -> dict[str, str]:
    """The parts of a fingerprint that stand for covariates."""
    return {f"column {name}": digest(values.sel({dim: name}).round(8)) for name in values[dim].values}


def any_graph(data: object, model: object) -> None:
    """The `check_graph` of a family that has nothing to check."""
