"""Time in a share panel: lags, hold-out weeks, and the week of an entry or exit."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.clock.counts import time_of
from panelzoo.data_loaders.shares.presence import entries_and_exits
from panelzoo.errors import InputError, listing

# The attribute of a panel whose likelihood integrates absent brands out. Runs saved without it were
# fitted to each week's leading slots only, and keep that meaning.
ANY_BRANDS = "models_any_brands"


def earlier_rows(market: np.ndarray, period: np.ndarray, lags: int) -> np.ndarray:
    """(obs, 1 + lags): the row of this week and of each week before it; -1 where that week is missing."""
    weeks = pd.MultiIndex.from_arrays([market, period])
    return np.column_stack(
        [weeks.get_indexer(pd.MultiIndex.from_arrays([market, period - lag])) for lag in range(lags + 1)]
    )


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, with NaN for row -1."""
    return np.concatenate([values, np.full_like(values[:1], np.nan)])[rows]


def with_lags(panel: xr.Dataset, lags: int) -> xr.Dataset:
    """Add `recent_share` and `recent_marketing` by `lag` (0 is this week), and which brands are modelled.

    A brand is `counted` in a week if it is there in all the lags too. `used` is the number of those.
    """
    rows = earlier_rows(panel["market_of"].values, panel["period"].values, lags)
    share = take_rows(panel["share"].values, rows)
    counted = np.isfinite(share).all(axis=1)
    if not panel.attrs.get(ANY_BRANDS):
        counted = np.logical_and.accumulate(counted, axis=1)
    return panel.assign(
        recent_share=(("obs", "lag", "slot"), share),
        recent_marketing=(("obs", "lag", "slot", "x"), take_rows(panel["marketing"].values, rows)),
        counted=(("obs", "slot"), counted),
        used=("obs", counted.sum(axis=1)),
    ).assign_coords(position=("obs", np.arange(panel.sizes["obs"])))


def last_periods(panel: xr.Dataset) -> np.ndarray:
    """(market,): the last week in the table, even if it was left out."""
    last = np.full(panel.sizes["market"], np.iinfo(int).min)
    np.maximum.at(last, panel["market_of"].values, panel["period"].values)
    return last + panel["dropped_at_end"].values if "dropped_at_end" in panel else last


def period_of(panel: xr.Dataset, week: str) -> float:
    """A week number or a date, on the panel's count of periods."""
    origin, length, unit = panel.attrs["clock"]
    return float((time_of(week, unit) - origin) / length)


def split_weeks(panel: xr.Dataset, holdout: str | None) -> xr.Dataset:
    """Mark each market's last weeks, or a week and all later ones."""
    period = panel["period"].values
    if holdout is None:
        return panel if "held_out" in panel else panel.assign(held_out=("obs", np.zeros(len(period), bool)))
    kind, _, value = holdout.partition(":")
    if kind == "last" and (value or "1").isdecimal():
        mask = period > last_periods(panel)[panel["market_of"].values] - int(value or 1)
    elif kind in ("week", "date"):
        mask = period >= period_of(panel, value)
    else:
        raise InputError(
            f"Cannot read holdout {holdout!r}. Use last, last:WEEKS, week:NUMBER or date:YYYY-MM-DD."
        )
    if mask.all() or not mask.any():
        raise InputError(
            f"{panel.attrs['source']}: holdout {holdout!r} holds out {'every' if mask.all() else 'no'} week."
        )
    return panel.assign(held_out=("obs", mask))


def break_period(panel: xr.Dataset, week: str | None) -> float:
    """The first period after the change: the given week, or the only one in which a brand enters or leaves."""
    period = panel["period"].values
    if week is None:
        present = np.isfinite(panel["share"].values)
        if not len(changes := entries_and_exits(present, period)):  # one near an end looks like a stock-out
            changes = np.flatnonzero(np.diff(present, axis=0).any(axis=1)) + 1
        if len(changes) != 1:
            seen = (
                f"the brands change in weeks {listing(panel['week'].values[changes])}"
                if len(changes)
                else "no brand enters or leaves"
            )
            raise InputError(
                f"{panel.attrs['source']}, column 'week': {seen}. Name one week with --break-week."
            )
        return float(period[changes[0]])
    return period_of(panel, week)
