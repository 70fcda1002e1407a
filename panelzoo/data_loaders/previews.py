"""The beginning of a panel as a table, to hold against the file that it was read from."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at

_OCCASIONS, _SINGLE_ROWS, _MOST_ROWS = 2, 5, 24


def _traits(panel: xr.Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names(panel, "w"), panel["traits"].values[rows].T, strict=True))


def _ids(panel: xr.Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: panel[name].values[rows]
        for name in ("household", "member", "occasion", "date")
        if name in panel.coords
    }


def _choices(panel: xr.Dataset) -> pd.DataFrame:
    rows, brand = np.nonzero(np.ones_like(panel["available"].values[:_OCCASIONS]))
    table = _ids(panel, rows) | {
        "brand": panel["brand"].values[brand],
        "chosen": 1 * (panel["choice"].values[rows] == brand),
        "available": 1 * panel["available"].values[rows, brand],
    }
    x = dict(zip(names(panel, "x"), panel["marketing"].values[rows, brand].T, strict=True))
    return pd.DataFrame(table | x | _traits(panel, rows))


def _offers(panel: xr.Dataset) -> pd.DataFrame:
    rows = np.arange(min(_SINGLE_ROWS, panel.sizes["obs"]))
    table = _ids(panel, rows) | {"response": panel["choice"].values[rows]}
    for k, x in enumerate(names(panel, "x")):
        table[x] = panel["offer"].values[rows, k]
        table |= {
            f"{x}_{rule}": panel["reference"].values[rows, r, k]
            for r, rule in enumerate(names(panel, "rule"))
        }
    return pd.DataFrame(table | _traits(panel, rows))


def _shares(panel: xr.Dataset) -> pd.DataFrame:
    rows, slot = np.nonzero(np.isfinite(panel["share"].values[:_OCCASIONS]))
    table = {
        "week": panel["week"].values[rows],
        "period": panel["period"].values[rows] + 1,
        "brand": panel["brand"].values[panel["brand_of"].values[panel["market_of"].values[rows], slot]],
        "share": panel["share"].values[rows, slot],
    }
    x = [
        f"log({name})" if logged else name
        for name, logged in zip(names(panel, "x"), panel["logged"].values, strict=True)
    ]
    return pd.DataFrame(table | dict(zip(x, panel["marketing"].values[rows, slot].T, strict=True)))


def _spells(panel: xr.Dataset) -> pd.DataFrame:
    rows = np.arange(min(_SINGLE_ROWS, panel.sizes["obs"]))
    first, brands = panel.isel(obs=rows), np.array([*names(panel, "brand"), "(censored)"])
    table = {
        "household": first["household"].values,
        "bought": dates_at(panel, first["start"].values),
        "brand": brands[first["previous"].values],
        "weeks": (first["stop"] - first["start"]).values,
        "next": brands[first["choice"].values],
    }
    return pd.DataFrame(table | _traits(panel, rows))


def first_rows(panel: xr.Dataset) -> pd.DataFrame:
    kinds = {"share": _shares, "offer": _offers, "start": _spells, "choice": _choices}
    return next(show for mark, show in kinds.items() if mark in panel)(panel).head(_MOST_ROWS)
