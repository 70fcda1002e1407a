"""Forecasts under given or replayed marketing, and elasticities by covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import names, position_in
from panelzoo.data_loaders.shares.history import last_periods
from panelzoo.data_loaders.shares.presence import LONGEST_STOCK_OUT, still_on_market
from panelzoo.errors import InputError, listing
from panelzoo.families.common.reading import for_new_data, require_price_level, with_own_ids
from panelzoo.families.shares import dynamics, forecasts
from panelzoo.families.shares.reading import read_table
from panelzoo.runs.run import Run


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


def predict(run: Run, source: Source, draws: int = 1000, seed: int = 0, **settings: Any) -> pd.DataFrame:
    """Forecasts under the marketing in `source`, from the last of the run's weeks before it."""
    panel = run.panel
    fixed = {
        "x": names(panel, "x"),
        "w": [],
        "log": [str(x) for x in panel["x"].values[panel["logged"].values]],
    }
    reading = for_new_data(run.specification.reading, settings, **fixed)
    future = read_table(source, reading, like=panel)
    starts = future["period"].to_series().groupby(future["market_of"].values).min()
    earlier = ~(panel["period"].values >= starts.reindex(panel["market_of"].values).to_numpy())
    if len(set(panel["market_of"].values[earlier])) < panel.sizes["market"]:
        raise InputError(
            f"{future.attrs['source']}, column 'week': a forecast must start after a market's first week."
        )
    notes, rng = _bridged(panel, future), np.random.default_rng(seed)
    paths = forecasts.simulate_paths(run, panel.isel(obs=earlier), future, draws, rng)
    table = forecasts.forecast_table(future, paths)
    table.attrs["notes"] = notes
    return with_own_ids(table, source, reading, future)


def forecast(run: Run, weeks: int, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Forecasts for the weeks after the run's data, under marketing replayed from random stretches of the past."""
    if weeks < 1:
        raise InputError(f"Cannot forecast {weeks} weeks.")
    future = forecasts.next_weeks(run.panel, weeks)
    paths = forecasts.simulate_paths(run, run.panel, future, draws, np.random.default_rng(seed), replay=True)
    table = forecasts.forecast_table(future, paths)
    table.attrs["notes"] = _absences(run.panel)
    return table


def elasticities(run: Run, x: str | Sequence[str] | int | None = None, draws: int = 400) -> xr.DataArray:
    """A number in the place of `x` is taken as `draws`."""
    if isinstance(x, int | np.integer):
        draws, x = int(x), None
    known = names(run.panel, "x")
    wanted = known if x is None else [x] if isinstance(x, str) else x
    require_price_level(run, wanted)
    return dynamics.elasticities(run, draws).isel(
        x=[position_in(known, name, "covariate") for name in wanted]
    )
