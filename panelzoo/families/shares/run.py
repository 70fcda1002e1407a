"""What can be asked of a fitted model of market shares."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import fault_in, names, noted, position_in
from panelzoo.data_loaders.shares.history import LONGEST_STOCK_OUT, last_periods, still_on_market
from panelzoo.errors import InputError, listing
from panelzoo.families.common.pricing.run import PricingRun
from panelzoo.families.common.reading import for_new_data, require_price_level, with_own_ids
from panelzoo.families.shares import dynamics, forecasts
from panelzoo.families.shares.average_weeks import ShareDemand
from panelzoo.families.shares.reading import read_table
from panelzoo.runs.family import question
from panelzoo.runs.run import FileSettings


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
    note = f"{count:,} skipped market-week(s) were simulated under marketing replayed from the past."
    return [note] * (count > 0)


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


class ShareRun(PricingRun):
    """A fitted attraction model. `draws` is the number of posterior draws that an answer uses."""

    _CONDITIONS = ("market", "horizon")

    def _demand_under(self, named: Sequence[object], **conditions: Any) -> ShareDemand:
        return ShareDemand(self, named, **conditions)

    @question
    def predict(
        self, data: Source, *, draws: int = 1000, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """Shares under the marketing in `data`, simulated on from the last of the run's weeks before it."""
        panel = self.panel
        logged = panel["x"].values[panel["logged"].values].tolist()
        settings = for_new_data(self.specification.reading, reading, x=names(panel, "x"), w=[], log=logged)
        future = read_table(data, settings, like=panel)
        starts = future["period"].to_series().groupby(future["market_of"].values).min()
        earlier = ~(panel["period"].values >= starts.reindex(panel["market_of"].values).to_numpy())
        if len(set(panel["market_of"].values[earlier])) < panel.sizes["market"]:
            raise fault_in(future, "a forecast must start after a market's first week.", "week")
        notes, rng = _bridged(panel, future), np.random.default_rng(seed)
        paths = forecasts.simulate_paths(self, panel.isel(obs=earlier), future, draws, rng)
        table = noted(forecasts.forecast_table(future, paths), *notes)
        return with_own_ids(table, data, settings, future)

    @question
    def forecast(self, weeks: int = 4, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Shares in the `weeks` after the run's data, under marketing replayed from random stretches of the past."""
        if weeks < 1:
            raise InputError(f"Cannot forecast {weeks} weeks.")
        future, rng = forecasts.next_weeks(self.panel, weeks), np.random.default_rng(seed)
        paths = forecasts.simulate_paths(self, self.panel, future, draws, rng, replay=True)
        return noted(forecasts.forecast_table(future, paths), *_absences(self.panel))

    @question
    def elasticities(self, x: str | Sequence[str] | int | None = None, draws: int = 400) -> xr.DataArray:
        """(draw, horizon, x, pair): own and cross elasticities to `x`, by default to every instrument.

        Long-run values are NaN in the draws in which shares never settle. A number in place of `x` is `draws`.
        """
        if isinstance(x, int | np.integer):
            draws, x = int(x), None
        known = names(self.panel, "x")
        wanted = known if x is None else [x] if isinstance(x, str) else x
        require_price_level(self, wanted)
        columns = [position_in(known, name, "covariate") for name in wanted]
        return dynamics.elasticities(self, draws).isel(x=columns)

    @question
    def responses(self, *, weeks: int = 12, draws: int = 400) -> xr.Dataset:
        """(draw, change, week, brand, x): a brand's path after it raises its own `x` for a week, or for good.

        `log_ratio` is its log share against its rivals', and `share` the first-order change in its share.
        """
        slopes, panel = dynamics.Slopes.of(self, draws), self.panel
        paths = np.array([slopes.pulse(weeks), slopes.pulse(weeks, for_good=True)])
        market, slot = np.nonzero(slopes.shares > 0)
        own = np.einsum("cwdmxss->dcwmsx", paths)[:, :, :, market, slot]
        share, dims = slopes.shares[market, slot, None], ("draw", "change", "week", "brand", "x")
        coords = {"change": ["temporary", "permanent"], "week": np.arange(weeks), "x": names(panel, "x")}
        coords["brand"] = panel["brand"].values[panel["brand_of"].values[market, slot]]
        return xr.Dataset({"log_ratio": (dims, own / (1 - share)), "share": (dims, own * share)}, coords)
