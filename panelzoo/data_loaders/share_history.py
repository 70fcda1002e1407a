"""Time in a share panel: lags, hold-out weeks, and the week of an entry or exit."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.errors import InputError, listing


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
    """Add `recent_share` and `recent_marketing` by `lag` (0 is this week), and `used`, the number of slots modelled.

    A brand counts in a week if it is there in all the lags too, and so are the brands in earlier slots.
    """
    rows = earlier_rows(panel["market_of"].values, panel["period"].values, lags)
    share = take_rows(panel["share"].values, rows)
    return panel.assign(
        recent_share=(("obs", "lag", "slot"), share),
        recent_marketing=(("obs", "lag", "slot", "x"), take_rows(panel["marketing"].values, rows)),
        used=("obs", np.isfinite(share).all(axis=1).cumprod(axis=1).sum(axis=1)),
    ).assign_coords(position=("obs", np.arange(panel.sizes["obs"])))


def period_of(panel: xr.Dataset, week: str) -> float:
    """A week number or a date, on the panel's count of periods."""
    origin, length, dated = panel.attrs["clock"]
    try:
        return float(((np.datetime64(week, "D").astype(float) if dated else float(week)) - origin) / length)
    except ValueError:
        raise InputError(
            f"Cannot read the week {week!r}: give {'a date as YYYY-MM-DD' if dated else 'a number'}."
        ) from None


def split_weeks(panel: xr.Dataset, holdout: str | None) -> xr.Dataset:
    """Mark each market's last weeks, or a week and all later ones."""
    period = panel["period"].values
    if holdout is None:
        return panel if "held_out" in panel else panel.assign(held_out=("obs", np.zeros(len(period), bool)))
    kind, _, value = holdout.partition(":")
    if kind == "last" and (value or "1").isdecimal():
        mask = period > pd.Series(period).groupby(panel["market_of"].values).transform(
            "max"
        ).to_numpy() - int(value or 1)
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
    """The first period after the change: the given week, or the only one in which the set of brands changes."""
    period = panel["period"].values
    if week is None:
        changes = np.flatnonzero(np.diff(np.isfinite(panel["share"].values), axis=0).any(axis=1)) + 1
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
