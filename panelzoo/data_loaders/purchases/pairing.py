"""The calendar that goes with a log of purchases, also where one names no brands or there is no calendar."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.audit.amounts import require_fitted_units
from panelzoo.data_loaders.audit.flaws import flaw, settle
from panelzoo.data_loaders.audit.histories import check_ids
from panelzoo.data_loaders.choices.layouts import ordered
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.totals import drop_totals
from panelzoo.data_loaders.ids import among, check_alternatives
from panelzoo.data_loaders.panels import coords_of, names
from panelzoo.data_loaders.purchases.calendar import ALL_STORES, DAY, WEEK, dates_at, on_sale, read_calendar
from panelzoo.errors import listing

ANY_BRAND = "(any)"
_FEW_DAYS, _MISSED_PURCHASES = 20, 30


def _blank_calendar(table: Table, brands: list[str], like: xr.Dataset | None) -> xr.Dataset:
    """Weeks without marketing, from the day of the first purchase to that of the last, or to the fitted panel's end."""
    days = table.dates(table.require_role("date")).astype("datetime64[D]")
    last = days.max()
    if like is not None:
        last = max(last, dates_at(like, like.attrs["observed_until"] - 1e-3).astype("datetime64[D]"))
    span = (last + DAY - days.min()) / WEEK
    ends = np.r_[np.arange(1.0, span), span]
    table.note(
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
        coords=coords_of(store=[ALL_STORES], brand=brands, x=[]),
        attrs={"origin": str(days.min().astype("datetime64[s]")), "period_weeks": 1.0},
    )


def _as_one_brand(calendar: xr.Dataset, notes: list[str]) -> xr.Dataset:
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


def _check_zones(table: Table, calendar: Table) -> None:
    ours, theirs = (own.zones(date) if (date := own.playing("date")) else set() for own in (table, calendar))
    if ours and theirs and not ours & theirs:
        problem = (
            f"{table.name} and {calendar.name} state different time zones, and each is read by its own clock. "
            "Convert both to the shops' zone."
        )
        table.note(flaw("units", problem))


def _check_holes(table: Table, column: str, calendar: xr.Dataset) -> None:
    """A long stretch in which nobody buys, while many do before and after it."""
    days = table.dates(column).astype("datetime64[D]")
    first, end = dates_at(calendar, np.array([0, calendar["end"].values[-1]]))
    distinct, counts = np.unique(days[(days >= first) & (days < end)], return_counts=True)
    if len(distinct) <= _FEW_DAYS:
        return
    gaps = np.diff(distinct) / DAY
    k, usual = int(gaps.argmax()), np.quantile(gaps, 0.95)
    missed = gaps[k] * counts.sum() / (gaps.sum() - gaps[k])
    if gaps[k] >= max(14, 4 * usual) and missed >= _MISSED_PURCHASES:
        problem = (
            f"nobody buys between {distinct[k]} and {distinct[k + 1]}, which stretches every wait across it. Correct "
            "a mistyped or placeholder date, add the missing purchases, or keep those on one side."
        )
        beside = distinct[k + (counts[: k + 1].sum() > counts[k + 1 :].sum())]
        # Refused at once, or everyone would seem to have left the panel.
        failure = flaw("blanks", table.error(column, days == beside, problem))
        table.notes += settle([failure], table.spelling.accept)


def paired_calendar(
    table: Table,
    calendar: Table | None,
    x: Sequence[str] | None,
    brands: list[str] | None,
    unpriced: str | None,
    like: xr.Dataset | None,
) -> xr.Dataset:
    """The calendar, in the brands of the purchases. Either table may have none."""
    column = table.playing("brand")
    if like is None:
        check_ids(table, table.require_role("household"))
    listed_there = calendar is not None and calendar.playing("brand")
    if ("brand" in table.roles and not listed_there) or len(brands or ()) > 1:
        table.require_role("brand")
    if column:
        check_alternatives(table, column, "brand")
        drop_totals(table, column, kept=brands or ())
    bought = brands or (ordered(table.names(column))[1] if column else [ANY_BRAND])
    if calendar is None and x:
        raise table.invalid(f"{listing(x)} must come from a marketing calendar. Pass --calendar FILE.")
    if calendar is None:
        periods = _blank_calendar(table, bought, like)
    else:
        if not listed_there:  # so it holds for each of them
            calendar.repeat(len(bought), without=[])
            calendar.put("brand", pd.Series(np.resize(np.array(bought, object), len(calendar))))
        else:
            drop_totals(calendar, str(listed_there), confirmed=bool(column), kept=bought)
        _check_zones(table, calendar)
        fitting = None
        if like is None and brands is None:
            dates = table.dates(table.require_role("date"))
            fitting = pd.DataFrame({"date": dates, "brand": table.names(column) if column else ANY_BRAND})
        periods = read_calendar(calendar, x, brands if column else None, unpriced, fitting)
        if like is not None:
            require_fitted_units(calendar, periods["marketing"], like["marketing"])
    if like is None:
        _check_holes(table, table.require_role("date"), periods)
    if not column:
        for other in table.columns if listed_there else ():
            has_a_role = plain_name(other) in ("household", "store", "volume")
            if not has_a_role and (among(table.peek(other), names(periods, "brand")) >= 0).all():
                raise table.invalid(f"there is no column 'brand'. Pass --column brand={other}, or remove it.")
        periods = _as_one_brand(periods, table.notes)
        table.put("brand", pd.Series(names(periods, "brand") * len(table), dtype=object))
    return periods
