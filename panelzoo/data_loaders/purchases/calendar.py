"""A marketing calendar: each row holds from its date until the next row of its brand and store.

marketing (period, store, brand, x)    zero where a brand is off sale
on_sale (period, store, brand)         only if some row says that a brand is not `available`
end (period)     in weeks since attrs["origin"], where the first period begins
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import check_amounts
from panelzoo.data_loaders.audit.flaws import fail
from panelzoo.data_loaders.audit.leaks import leave_out, names_an_outcome
from panelzoo.data_loaders.choices.layouts import ordered
from panelzoo.data_loaders.files.clock.order import join_year, unit_of
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.totals import drop_totals
from panelzoo.data_loaders.ids import among, check_alternatives, require_distinct
from panelzoo.data_loaders.panels import coords_of
from panelzoo.errors import InputError, listing

WEEK, DAY = np.timedelta64(7, "D"), np.timedelta64(1, "D")
ALL_STORES = "(all)"
_FEWEST_CELLS = 30  # brand-periods
_FOLLOWS = 0.95  # a correlation with their purchases that no promotion has


def _periods_column(table: Table) -> str:
    """A calendar may name its weeks or months instead of their first days."""
    for column in filter(None, [table.playing("date"), *map(table.find, ("week", "month", "quarter"))]):
        join_year(table, column)
        if column == table.playing("date") or table.holds_dates(column) or table.periods(column):
            return column
    return table.require_role("date")


def weeks_since_origin(calendar: xr.Dataset, dates: np.ndarray | np.datetime64) -> np.ndarray:
    return np.asarray((dates - np.datetime64(calendar.attrs["origin"])) / WEEK)


def dates_at(calendar: xr.Dataset, weeks: np.ndarray | float) -> np.ndarray:
    seconds = np.round(np.asarray(weeks) * 7 * 86_400).astype("timedelta64[s]")
    return np.datetime64(calendar.attrs["origin"]) + seconds


def period_at(calendar: xr.Dataset, weeks: np.ndarray, after: bool = False) -> np.ndarray:
    """The period that runs up to each time, or with `after` the one that goes on from it."""
    ends = calendar["end"].values
    return np.minimum(np.searchsorted(ends, weeks, "right" if after else "left"), len(ends) - 1)


def on_sale(calendar: xr.Dataset) -> np.ndarray:
    """(period, store, brand)"""
    if "on_sale" in calendar:
        return calendar["on_sale"].values.astype(bool)
    return np.ones(calendar["marketing"].shape[:3], bool)


def _precedence(table: Table, cell: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The brands in the order of their numbers in the calendar, earliest first: neither names nor --x matter."""
    keys = [np.zeros((shape[0], shape[2]))]
    for column in sorted(filter(table.holds_numbers, table.unused()), key=plain_name):
        numbers = pd.to_numeric(pd.Series(table.peek(column)).str.replace(",", "."), errors="coerce")
        grid = np.full(shape, -np.inf)
        grid[cell] = numbers.fillna(-np.inf)
        keys.append(grid.max(axis=1))
    return np.lexsort(np.stack(keys, axis=1).reshape(-1, shape[2])[::-1])


def _is_sound(
    table: Table, name: str, by_default: bool, priced: np.ndarray, cell: np.ndarray, counts: np.ndarray
) -> bool:
    """Checks a covariate, and says whether to keep it. `counts` has the purchases by each row's `cell`."""
    column, brand = table.require(name), cell[1]
    cells = pd.DataFrame({"value": table.peek_numbers(column), "bought": counts[*cell]})[priced]
    cells = cells.groupby([own[priced] for own in cell]).mean()
    moves = cells - cells.groupby(level=1).transform("mean")
    follows = (
        len(moves) >= _FEWEST_CELLS and (moves.std() > 1e-9).all() and moves.corr().iloc[0, 1] > _FOLLOWS
    )
    if follows or names_an_outcome(name):
        reason = "it follows the purchases too closely to be marketing"
        reason = reason if follows else "by its name it measures sales"
        return not leave_out(table, name, table.error(column, priced, f"{reason}."), by_default)
    if table.categories(column):
        return True
    values = table.numbers(column, priced)
    check_amounts(table, name, [(column, priced)], brand, orders=[cell[0]])
    free = priced & (values == 0) & np.isin(brand, brand[priced & (values > 0)])
    if table.is_price(name) and not table.is_logged(name) and free.any() and (values[priced] >= 0).all():
        problem = (
            "0 seems to mean that no price is known. Fill it in, remove the row, or mark it in `available`."
        )
        fail("blanks", table, column, free, problem)
    return True


def read_calendar(
    table: Table,
    x: Sequence[str] | None,
    brands: Sequence[str] | None = None,
    unpriced: str | None = None,
    bought: pd.DataFrame | None = None,
) -> xr.Dataset:
    """`x` defaults to every other numeric column. Giving `brands` refuses others, and those without rows are off sale.

    The covariates of a brand called `unpriced` are zero, and its cells may be empty. Two variables are for the
    reader of the purchases alone: each brand's `last_listed` period, and the brands' `precedence` in a tie.
    With the `date` and `brand` of what was `bought`, the calendar is checked for a fit.
    """
    date_column, brand_column = _periods_column(table), table.require_role("brand")
    check_alternatives(table, brand_column, "brand")
    for column in filter(None, (brand_column, table.playing("store"))):
        drop_totals(table, column, kept=brands or ())
    dates, period = np.unique(table.dates(date_column, unit_of(date_column)), return_inverse=True)
    if len(dates) < 2:
        raise table.error(date_column, np.arange(len(table)), "a calendar needs at least two dates.")
    labels = table.names(brand_column)
    brands = list(brands or ordered(labels)[1])
    brand = among(labels, brands)
    table.refuse(brand_column, brand < 0, f"{{}} is not a fitted brand ({listing(brands, 15)}).")
    if len(absent := np.setdiff1d(np.arange(len(brands)), brand)):
        table.note(f"The calendar has no row for {listing(brands[k] for k in absent)}: taken as off sale.")
    store_column = table.playing("store")
    store, stores = ordered(table.names(store_column) if store_column else np.full(len(table), ALL_STORES))
    repeated = pd.DataFrame({"period": period, "store": store, "brand": brand}).duplicated().to_numpy()
    problem = f"{{}} is listed twice for this date{' and store' * bool(store_column)}."
    table.refuse(brand_column, repeated, problem)

    shape, selling = (len(dates), len(stores), len(brands)), np.ones(len(table), bool)
    place = f"{table.name}, as dates by stores by brands by columns"
    remedy = f"It has {len(dates):,} dates and {len(stores):,} stores: are those the right columns?"
    limits.CELLS.check(np.prod(shape, dtype=float) * len(x or table.unused()), place, remedy)
    flag = (table.require_role if "available" in table.roles else table.playing)("available")
    if flag and plain_name(flag) not in map(plain_name, x or ()):
        selling = table.flags(flag)
    precedence = _precedence(table, (period, store, brand), shape)

    by_default, priced = x is None, (labels != unpriced) & selling
    if x is None:
        x = [name for name in map(plain_name, table.unused_amounts()) if name != "week"]
    if bought is not None:
        counts = np.zeros((len(dates) + 1, len(brands) + 1))  # with a place for what falls outside
        when = np.searchsorted(dates, bought["date"].to_numpy(), "right") - 1
        np.add.at(counts, (when, among(bought["brand"].to_numpy(object), brands)), 1)
        cell = np.array([period, brand])
        x = [name for name in x if _is_sound(table, name, by_default, priced, cell, counts)]
    if by_default:
        table.note(f"Took the numeric columns of the calendar as x: {listing(x, 30) or 'none'}.")
    require_distinct(x=x)
    if not x:
        raise table.invalid("the calendar has no covariate. Name one with --x.")
    marketing = np.full((*shape, len(x) + 1), np.nan)  # the last column says whether it is on sale
    values = np.column_stack(
        [table.unlogged(name, own := table.require(name), table.amounts(own, priced), priced) for name in x]
    )
    marketing[period, store, brand] = np.c_[np.where(priced[:, None], values, 0.0), selling]
    marketing[:, :, absent] = 0.0
    listed = ~np.isnan(marketing[..., 0])
    for later in range(1, len(dates)):
        marketing[later] = np.where(np.isnan(marketing[later]), marketing[later - 1], marketing[later])

    first = int((~np.isnan(marketing[..., 0])).any(axis=1).all(axis=1).argmax())
    if first:
        table.note(
            f"The calendar starts on {dates[first]!s:.10}, when every brand has a row; {first:,} earlier "
            "period(s) are left out."
        )
    marketing = marketing[first:]
    if carried := int((~listed[first:] & (marketing[..., -1] == 1)).sum()):
        table.note(f"{carried:,} store-brand-period(s) have no row, and keep their last one's values.")
    if unlisted := int(np.isnan(marketing[..., 0]).sum()):
        table.note(
            f"{unlisted:,} store-brand-period(s) come before any row of theirs, and took the other stores' mean."
        )
        totals = np.nansum(marketing, axis=1, keepdims=True)
        marketing = np.where(np.isnan(marketing), totals / np.maximum(totals[..., -1:], 1), marketing)
    marketing, sold = np.ascontiguousarray(marketing[..., :-1]), marketing[..., -1] == 1
    if (bare := ~sold.any(axis=(1, 2))).any():
        raise InputError(
            f"{table.name}, column {flag!r}: no brand is on sale on {dates[first + bare.argmax()]!s:.10}. "
            "End the observation before then, with --censor-date and a shorter calendar."
        )
    if not sold.all():
        table.note(f"{(~sold).sum():,} store-brand-period(s) are off sale.")
    table.note_unused("Calendar columns")
    usual = np.sort(np.diff(dates))[(len(dates) - 1) // 2]
    end, months = dates[-1] + usual, dates.astype("datetime64[M]")
    if (months == dates).all() and len(dates) > 2:
        end = months[-1] + np.diff(months).min()
    return xr.Dataset(
        {
            "marketing": (("period", "store", "brand", "x"), marketing),
            "end": ("period", (np.r_[dates[first + 1 :], end] - dates[first]) / WEEK),
            "last_listed": ("brand", len(dates) - 1 - listed.any(axis=1)[::-1].argmax(axis=0) - first),
            "precedence": ("brand", precedence),
            **({} if sold.all() else {"on_sale": (("period", "store", "brand"), sold)}),
        },
        coords=coords_of(store=stores, brand=brands, x=x),
        attrs={"origin": str(dates[first].astype("datetime64[s]")), "period_weeks": float(usual / WEEK)},
    )


def extended(panel: xr.Dataset, until: float) -> xr.Dataset:
    """With periods of each store's and brand's average marketing added, up to week `until`.

    What is off sale at the calendar's end stays so.
    """
    ends, step, sold = panel["end"].values, panel.attrs["period_weeks"], on_sale(panel)
    added = ends[-1] + step * np.arange(1, np.ceil((until - ends[-1]) / step - 1e-9) + 1)
    weeks = sold * np.diff(ends, prepend=0)[:, None, None]  # for which each is on sale
    total = np.einsum("psb,psbx->sbx", weeks, panel["marketing"].values)
    average = total / np.maximum(weeks.sum(axis=0), 1e-300)[..., None] * sold[-1, ..., None]
    longer = np.concatenate([panel["marketing"], np.broadcast_to(average, (len(added), *average.shape))])
    variables = {"marketing": (panel["marketing"].dims, longer), "end": (("period",), np.r_[ends, added])}
    if "on_sale" in panel:
        variables["on_sale"] = panel["on_sale"].dims, np.pad(sold, [(0, len(added)), (0, 0), (0, 0)], "edge")
    return panel.drop_dims("period").assign(variables)
