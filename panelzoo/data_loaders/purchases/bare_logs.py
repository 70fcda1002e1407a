"""Transaction logs that name no brands, or come without a calendar."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.purchases.calendar import ALL_STORES, DAY, WEEK, dates_at, on_sale, required_column

ANY_BRAND = "(any)"
_FEW_DAYS = 20


def blank_calendar(
    table: Table, columns: Mapping[str, str], brands: list[str], like: xr.Dataset | None
) -> xr.Dataset:
    """Weeks without marketing, from the day of the first purchase to that of the last, or to the fitted panel's end."""
    days = table.dates(required_column(table, columns, "date")).astype("datetime64[D]")
    last, distinct = days.max(), np.unique(days)
    if like is not None:
        last = max(last, dates_at(like, like.attrs["observed_until"] - 1e-3).astype("datetime64[D]"))
    elif len(distinct) > _FEW_DAYS and last - distinct[-2] > (last - distinct[0]) / 4:
        table.notes.append(
            f"WARNING: nobody buys between {distinct[-2]} and {last}. Is the last date mistyped?"
        )
    span = (last + DAY - days.min()) / WEEK
    ends = np.r_[np.arange(1.0, span), span]
    table.notes.append(
        f"There is no calendar, so no marketing. All households are observed until {last}; --censor-date "
        "changes that."
    )
    return xr.Dataset(
        {
            "marketing": (("period", "store", "brand", "x"), np.zeros((len(ends), 1, len(brands), 0))),
            "end": ("period", ends),
            "last_listed": ("brand", np.full(len(brands), len(ends) - 1)),
            "precedence": ("brand", np.arange(len(brands))),
        },
        coords={"store": np.array([ALL_STORES]), "brand": np.array(brands, str), "x": np.array([], str)},
        attrs={"origin": str(days.min().astype("datetime64[s]")), "period_weeks": 1.0},
    )


def give_brands(calendar: Table, column: str, brands: list[str]) -> None:
    """A calendar without brands holds for each of them."""
    count = len(calendar)
    calendar.repeat(len(brands), without=[])
    calendar.put(column, pd.Series(brands * count, dtype=object))


def as_one_brand(calendar: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """The marketing of the category, as the mean over the brands on sale."""
    if calendar.sizes["brand"] == 1:
        return calendar
    notes.append(
        f"The purchases name no brand, so marketing is the mean over the {calendar.sizes['brand']} brands."
    )
    selling = on_sale(calendar).sum(axis=2, keepdims=True)
    mean = calendar["marketing"].values.sum(axis=2, keepdims=True) / np.maximum(selling, 1)[..., None]
    variables: dict[str, Any] = {
        "marketing": (calendar["marketing"].dims, mean),
        "last_listed": ("brand", calendar["last_listed"].values.max(keepdims=True)),
        "precedence": ("brand", [0]),
    }
    if not selling.all():
        variables["on_sale"] = ("period", "store", "brand"), selling > 0
    return calendar.drop_dims("brand").assign(variables).assign_coords(brand=np.array([ANY_BRAND]))
