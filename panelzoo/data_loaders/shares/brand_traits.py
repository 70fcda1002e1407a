"""The brand and category traits of Fok (2003), section 4.3.1."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.shares.history import average_week


def brand_index(panel: xr.Dataset) -> np.ndarray:
    """(obs, slot): positions in `brand`, or -1."""
    return panel["brand_of"].values[panel["market_of"].values]


def by_brand(panel: xr.Dataset, values: np.ndarray) -> pd.api.typing.DataFrameGroupBy:
    """`values` (obs, slot, ...) where a brand is on the market, grouped by brand."""
    present = np.isfinite(panel["share"].values)
    brand = pd.Categorical(brand_index(panel)[present], range(panel.sizes["brand"]))
    return pd.DataFrame(values[present]).groupby(brand, observed=False)


def in_levels(panel: xr.Dataset) -> np.ndarray:
    values = panel["marketing"].values.copy()
    values[:, :, panel["logged"].values] = np.exp(values[:, :, panel["logged"].values])
    return values


def thesis_traits(panel: xr.Dataset, price: str) -> pd.DataFrame:
    """Each promotion's intensity, relative price, concentration (the sum of M log M) and market leader.

    The shares are those since the last entry or exit, so that they sum to one.
    """
    market, slot = np.nonzero(panel["brand_of"].values >= 0)
    share = pd.Series(average_week(panel)[0][market, slot])
    means = pd.DataFrame(by_brand(panel, in_levels(panel)).mean().to_numpy(), columns=names(panel, "x"))
    traits = means.drop(columns=price, errors="ignore").add_suffix("_intensity")
    if price in means:
        traits["relative_price"] = means[price] / means[price].groupby(market).transform("max")
    traits["concentration"] = (share * np.log(share)).groupby(market).transform("sum")
    traits["market_leader"] = (share >= share.groupby(market).transform("max") - 1e-12).astype(float)
    return traits


def own_traits(panel: xr.Dataset) -> np.ndarray:
    """(brand, w): the user's traits, averaged over this panel's weeks where they change."""
    if "weekly_traits" not in panel:
        return panel["traits"].values
    return by_brand(panel, panel["weekly_traits"].values).mean().to_numpy()


def share_variance(panel: xr.Dataset) -> np.ndarray:
    """(market,): the variance over time of a contrast between log shares, on average."""
    log_share = np.log(panel["share"].values)
    moves = log_share - by_brand(panel, log_share).mean()[0].to_numpy()[brand_index(panel)]
    squares = np.nansum((moves - np.nanmean(moves, axis=1, keepdims=True)) ** 2, axis=1)
    market, contrasts = panel["market_of"].values, np.isfinite(moves).sum(axis=1) - 1
    return np.bincount(market, squares) / np.bincount(market, contrasts)


def independent_columns(traits: pd.DataFrame) -> list[str]:
    """Those that an intercept and the earlier ones do not reproduce."""
    kept: list[str] = []
    for name in traits:
        candidate = traits[[*kept, name]]
        scaled = (candidate - candidate.mean()) / candidate.abs().max().clip(lower=1e-300)
        if np.isfinite(scaled).all().all() and np.linalg.matrix_rank(scaled.to_numpy(), tol=1e-8) > len(kept):
            kept.append(name)
    return kept
