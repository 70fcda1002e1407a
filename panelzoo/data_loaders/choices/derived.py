"""Covariates computed from other columns: a household's inventory, and a control function for price.

What each needs from the fitted sample is kept in the panel, so that new data are treated alike.
"""

import json

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.inventory import Larder
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.errors import InputError, unknown

UNKNOWN_COVARIATE = "unknown_covariate"  # the attribute that names one to be drawn from the fitted values
WEAK_INSTRUMENTS = " That is below 10: the instruments are weak, so the price effect is unreliable."


def _with_covariate(panel: xr.Dataset, name: str, values: np.ndarray, replacing: list[str]) -> xr.Dataset:
    if name in names(panel, "x") and name not in replacing:
        raise InputError(
            f"{panel.attrs['source']}, column {name!r}: a derived covariate needs this name. Rename it."
        )
    kept = [x for x in names(panel, "x") if x not in replacing]
    sold = panel["available"].values & (np.arange(panel.sizes["brand"]) != no_purchase_position(panel))
    marketing = np.dstack([panel["marketing"].sel(x=kept).values, values * sold])
    return (
        panel.drop_dims("x")
        .assign(marketing=(("obs", "brand", "x"), marketing))
        .assign_coords(x=[*kept, name])
    )


def with_inventory(panel: xr.Dataset, fitted: xr.Dataset | None = None) -> xr.Dataset:
    """Add `inventory`, the stock on arriving at the shop, from `quantity` (obs).

    With `fitted`, known households go on from their stock in that panel.
    """
    if not panel.attrs["outside_good"]:
        raise InputError("Inventory bears on whether to buy at all, so --inventory needs --outside-good.")
    stock, rate = Larder(panel, fitted).stocks(panel["quantity"].values)
    return _with_covariate(panel.assign(consumption=("obs", rate)), "inventory", stock[:, None], [])


def with_planned_prices(panel: xr.Dataset, price: str) -> xr.Dataset:
    """Add `<price>_residual` as unknown: a price that is planned says nothing about demand."""
    note = (
        "Prices are taken as planned, as in a what-if, so demand shocks are drawn from the fitted ones. "
        "If the market set them, pass --prices observed, with the instruments."
    )
    panel = with_notes(panel.assign_attrs({UNKNOWN_COVARIATE: f"{price}_residual"}), note)
    return _with_covariate(panel, f"{price}_residual", np.zeros(panel["available"].shape), [])


def with_control_function(
    panel: xr.Dataset, price: str, instruments: list[str], fitted: xr.Dataset | None = None
) -> xr.Dataset:
    """Replace the instruments by `<price>_residual`, from regressing each brand's price on them and the other x."""
    if price not in names(panel, "x") or price in instruments:
        raise unknown("price covariate (--price)", price, set(names(panel, "x")) - set(instruments))
    others = [x for x in names(panel, "x") if x not in (price, *instruments)]
    target, regressors = (
        panel["marketing"].sel(x=price).values,
        panel["marketing"].sel(x=others + instruments).values,
    )
    regressors = np.pad(regressors, [(0, 0), (0, 0), (1, 0)], constant_values=1.0)
    if fitted is not None:
        slopes = np.array(json.loads(fitted.attrs["first_stage"]))
    else:
        slopes, strengths = np.zeros(regressors.shape[1:]), {}
        for j, brand in enumerate(names(panel, "brand")[: no_purchase_position(panel)]):
            rows = panel["available"].values[:, j] & ~panel["held_out"].values
            # Households that saw the same shelf are one observation of how prices are set.
            shelves, counts = np.unique(
                np.c_[target[rows, j], regressors[rows, j]], axis=0, return_counts=True
            )
            y, full = shelves[:, 0], shelves[:, 1:]
            weight = np.sqrt(counts)
            slopes[j] = np.linalg.lstsq(full * weight[:, None], y * weight)[0]
            errors = [
                ((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum() for x in (full[:, : -len(instruments)], full)
            ]
            spare = max(len(y) - full.shape[1], 0)
            strengths[brand] = (errors[0] - errors[1]) / len(instruments) * spare / max(errors[1], 1e-300)
        weakest = min(strengths, key=lambda brand: strengths[brand])
        weak = WEAK_INSTRUMENTS if strengths[weakest] < 10 else ""
        note = (
            f"The control function's lowest first-stage F is {strengths[weakest]:,.1f}, for {weakest}.{weak}"
        )
        panel = with_notes(panel.assign_attrs(first_stage=json.dumps(slopes.tolist())), note)
    return _with_covariate(
        panel, f"{price}_residual", target - (regressors * slopes).sum(axis=2), instruments
    )
