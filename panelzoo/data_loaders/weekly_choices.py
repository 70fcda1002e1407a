"""Purchases and a calendar as a choice table with one occasion per household and period."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.calendar import dates_at, period_at
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.spells import seen_marketing, with_weights


def period_choices(purchases: xr.Dataset) -> pd.DataFrame:
    """A long table, from a panel that was read in discrete time. Marketing is weighted by each household's stores.

    A trait keeps its value at the last purchase before the period, or else at the first.
    """
    panel = with_weights(purchases, np.ones(purchases.sizes["obs"], bool))
    brands, ends = np.array(names(panel, "brand")), panel["end"].values
    shape = panel.sizes["buyer"], int((ends <= panel.attrs["observed_until"]).sum())
    where = panel["buyer_of"].values, period_at(panel, panel["start"].values)
    chosen, latest = np.full(shape, -1), np.full(shape, -1)
    chosen[where], latest[where] = panel["previous"].values, np.arange(panel.sizes["obs"])
    first = np.unique(where[0], return_index=True)[1]
    earlier = np.maximum.accumulate(np.c_[first, latest[:, :-1]], axis=1).ravel()
    buyer, period = np.indices(shape).reshape(2, -1)
    occasions = pd.DataFrame(panel["traits"].values[earlier], columns=names(panel, "w"))
    occasions["household"], occasions["date"] = (
        panel["household"].values[earlier],
        dates_at(panel, np.r_[0, ends][period]),
    )
    table = occasions.loc[occasions.index.repeat(len(brands))].reset_index(drop=True)
    table["brand"] = np.tile(brands, len(occasions))
    table["chosen"] = (chosen.reshape(-1, 1) == np.arange(len(brands))).ravel().astype(int)
    table[names(panel, "x")] = seen_marketing(panel, buyer, period).reshape(len(table), -1)
    return table
