"""Purchases and a calendar as a choice table with one occasion per household and observed period."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at, on_sale, period_at
from panelzoo.data_loaders.purchases.spells import running_total, seen_marketing, volumes


def _with_store_weights(purchases: xr.Dataset) -> xr.Dataset:
    """A row for each purchase, of the household's shares of volume up to it, and a last row of equal weights."""
    total = running_total(volumes(purchases, "store"), purchases["household"].values)
    total = np.pad(total, [(0, 1), (0, 0)])
    total[~total.any(axis=1)] = 1.0
    return purchases.drop_dims("buyer", errors="ignore").assign(
        store_weight=(("buyer", "store"), total / total.sum(axis=1, keepdims=True))
    )


def period_choices(purchases: xr.Dataset) -> pd.DataFrame:
    """A long table, from a panel that was read in discrete time.

    Marketing is weighted by the stores of the household's earlier purchases; before any, all count alike.
    A trait keeps its value at the last purchase before the period, or else at the first.
    """
    panel = _with_store_weights(purchases)
    household, labels = pd.factorize(panel["household"].values)
    brands, ends = np.array(names(panel, "brand")), panel["end"].values
    shape = len(labels), int((ends <= panel.attrs["observed_until"]).sum())
    where = household, period_at(panel, panel["start"].values)
    chosen, latest = np.full(shape, -1), np.full(shape, -1)
    chosen[where], latest[where] = panel["previous"].values, np.arange(panel.sizes["obs"])
    first = np.unique(where[0], return_index=True)[1]
    earlier = np.maximum.accumulate(np.c_[first, latest[:, :-1]], axis=1).ravel()
    known = np.maximum.accumulate(np.c_[np.full(len(first), -1), latest[:, :-1]], axis=1).ravel()
    period = np.indices(shape)[1].ravel()
    observed = ends[period] <= panel["limit"].values[earlier]
    earlier, known, period, chosen = (own.ravel()[observed] for own in (earlier, known, period, chosen))
    occasions = pd.DataFrame(panel["traits"].values[earlier], columns=names(panel, "w"))
    occasions["household"] = panel["household"].values[earlier]
    occasions["date"] = dates_at(panel, np.r_[0, ends][period])
    table = occasions.loc[occasions.index.repeat(len(brands))].reset_index(drop=True)
    table["brand"] = np.tile(brands, len(occasions))
    table["chosen"] = (chosen.reshape(-1, 1) == np.arange(len(brands))).ravel().astype(int)
    table[names(panel, "x")] = seen_marketing(panel, known, period).reshape(len(table), -1)
    if "on_sale" in panel:
        table["available"] = on_sale(panel).any(axis=1)[period].ravel().astype(int)
    return table
