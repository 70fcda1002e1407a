"""Forecasts under given or replayed marketing, and elasticities by covariate."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.shares.history import last_periods
from panelzoo.data_loaders.shares.presence import LONGEST_STOCK_OUT, still_on_market
from panelzoo.errors import InputError, listing
from panelzoo.families.shares import forecasts


def _bridged(panel: xr.Dataset, future: xr.Dataset) -> list[str]:
    """A note on the weeks that `future` skips. Refused if they are many in a row, as after a mistyped date."""
    market, period = future["market_of"].values, future["period"].values
    previous = pd.Series(period).groupby(market).shift().to_numpy()
    skipped = period - 1 - np.where(np.isnan(previous), last_periods(panel)[market], previous)
    if skipped.max() > LONGEST_STOCK_OUT:
        row = skipped.argmax()
        raise InputError(
            f"{future.attrs['source']}, column 'week': week {future['week'].values[row]} of market "
            f"{str(future['market'].values[market[row]])!r} does not follow the run's data without a gap of "
            f"more than {LONGEST_STOCK_OUT} weeks. Add the marketing of the weeks between."
        )
    count = int(skipped.clip(0).sum())
    return [f"{count:,} skipped market-week(s) were simulated under marketing replayed from the past."] * (
        count > 0
    )


def _absences(panel: xr.Dataset) -> list[str]:
    """Notes on what was assumed of the brands that did not sell in the last week."""
    absent = np.isnan(panel["share"].values[forecasts.last_rows(panel)]) & (panel["brand_of"].values >= 0)
    staying, labels = still_on_market(panel), panel["brand"].values[panel["brand_of"].values]
    fates = {"to be out of stock, and back": absent & staying, "to have left": absent & ~staying}
    return [
        f"Taken {fate}: {listing(labels[where])}. To say otherwise, use `predict`."
        for fate, where in fates.items()
        if where.any()
    ]
