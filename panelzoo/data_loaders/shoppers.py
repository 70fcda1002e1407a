"""A choice panel seen as who made each trip."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices import member_labels, no_purchase_position
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.errors import InputError


def primary_shoppers(panel: xr.Dataset) -> pd.Series:
    """By household: the member with most purchases outside the hold-out sample, then with most trips."""
    fitted = ~panel["held_out"].values
    bought = fitted & (panel["choice"].values != no_purchase_position(panel))
    trips = pd.DataFrame(
        {
            "household": panel["household"].values,
            "member": member_labels(panel),
            "bought": bought,
            "trips": fitted,
        }
    )
    counts = trips.groupby(["household", "member"], as_index=False).sum()
    return (
        counts.sort_values(["bought", "trips"], ascending=False, kind="stable")
        .groupby("household")["member"]
        .first()
    )


def shopper_panel(panel: xr.Dataset) -> xr.Dataset:
    """A choice between `primary` and `other`, for every trip but the first of households with several members.

    The covariates are whether the primary shopper made the last trip, with dates also the weekend and
    the log days since the last trip, and the panel's traits.
    """
    household = panel["household"].values
    primary = member_labels(panel) == primary_shoppers(panel).loc[household].to_numpy()
    covariates = {"primary_shopped_last": np.roll(primary, 1)}
    first = np.r_[True, household[1:] != household[:-1]]
    kept = panel["several_members"].values & ~first
    notes = [
        f"Left out {(~panel['several_members'].values).sum():,} trip(s) of one-member households, and "
        f"{(first & panel['several_members'].values).sum():,} first trip(s), which only start the lag."
    ]
    if not kept.any():
        raise InputError(f"{panel.attrs['source']}, column 'member': no household has several members.")
    if "date" in panel.coords:
        date = pd.DatetimeIndex(panel["date"].values)
        gap = date.diff().total_seconds().to_numpy() / 86400
        if short := int((gap[kept] < 1).sum()):
            notes.append(f"{short:,} gap(s) shorter than a day count as one day.")
        covariates |= {
            "weekend": date.day_of_week >= 5,
            "log_days_since_last_trip": np.log(np.fmax(gap, 1.0)),
        }
    if constant := [name for name, values in covariates.items() if len(np.unique(values[kept])) == 1]:
        notes.append(f"Left out as constant: {', '.join(constant)}.")
    covariates = {name: values for name, values in covariates.items() if name not in constant}
    covariates |= {name: panel["traits"].sel(w=name).values for name in names(panel, "w")}
    values = np.array(list(covariates.values()), float).reshape(len(covariates), len(household)).T
    result = panel[["held_out"]].assign(
        marketing=(("obs", "brand", "x"), np.stack([values, np.zeros_like(values)], axis=1)),
        available=(("obs", "brand"), np.ones((len(household), 2), bool)),
        traits=(("obs", "w"), np.zeros((len(household), 0))),
        choice=("obs", (~primary).astype(int)),
        previous=("obs", (~np.roll(primary, 1)).astype(int)),
    )
    result = result.assign_coords(
        brand=["primary", "other"], x=np.array(list(covariates), str), w=np.array([], str)
    )
    return with_notes(result.isel(obs=kept).assign_attrs(panel.attrs, outside_good=1), *notes)
