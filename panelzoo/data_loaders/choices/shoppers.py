"""A choice panel seen as who made each trip."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.panels import coords_of, names, with_notes
from panelzoo.errors import InputError


def primary_shoppers(panel: xr.Dataset) -> pd.Series:
    """By household: the member with most purchases outside the hold-out sample, then with most trips.

    Between equals it is the one who shopped first.
    """
    fitted = ~panel["held_out"].values
    trips = pd.DataFrame(
        {"household": panel["household"].values, "member": member_labels(panel), "trips": fitted}
    )
    trips["bought"] = fitted & (panel["choice"].values != no_purchase_position(panel))
    counts = trips.groupby(["household", "member"], as_index=False, sort=False).sum()
    ranked = counts.sort_values(["bought", "trips"], ascending=False, kind="stable")
    return ranked.groupby("household")["member"].first()


def _primary_on_each_trip(panel: xr.Dataset) -> np.ndarray:
    """A household that is held out whole has only its earlier trips to tell who that is."""
    household, member = panel["household"].values, member_labels(panel)
    primary = primary_shoppers(panel).loc[household].to_numpy(copy=True)
    bought = panel["choice"].values != no_purchase_position(panel)
    unseen = pd.Series(panel["held_out"].values).groupby(household).transform("all").to_numpy()
    counts: dict[str, dict[str, tuple[int, int]]] = {}
    for row in np.flatnonzero(unseen):
        own = counts.setdefault(household[row], {})
        purchases, trips = own.setdefault(member[row], (0, 0))
        primary[row] = max(own, key=own.__getitem__)
        own[member[row]] = purchases + int(bought[row]), trips + 1
    return primary


def shopper_panel(panel: xr.Dataset) -> xr.Dataset:
    """A choice between `primary` and `other`, for every trip but the first of households with several members.

    The covariates are whether the primary shopper made the last trip, with dates also the weekend and
    the log days since the last trip, and the panel's traits.
    """
    household = panel["household"].values
    member, leader = member_labels(panel), _primary_on_each_trip(panel)
    primary, primary_last = member == leader, np.roll(member, 1) == leader
    covariates = {"primary_shopped_last": primary_last}
    first = np.r_[True, household[1:] != household[:-1]]
    several = panel["several_members"].values
    # In the hold-out sample, the trip that shows a second member is in the panel only because of who made it.
    kept = several & np.roll(several, 1) & ~first
    notes = [
        f"Left out {(~several).sum():,} trip(s) of one-member households, and "
        f"{(several & ~kept).sum():,} first trip(s), which only start the lag."
    ]
    if not kept.any():
        raise InputError(f"{panel.attrs['source']}, column 'member': no household has several members.")
    if "date" in panel.coords:
        date = pd.DatetimeIndex(panel["date"].values)
        gap = date.diff().total_seconds().to_numpy() / 86400
        if short := int((gap[kept] < 1).sum()):
            notes.append(f"{short:,} gap(s) shorter than a day count as one day.")
        covariates["weekend"] = date.day_of_week >= 5
        covariates["log_days_since_last_trip"] = np.log(np.fmax(gap, 1.0))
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
        previous=("obs", (~primary_last).astype(int)),
    )
    result = result.assign_coords(coords_of(brand=["primary", "other"], x=covariates, w=[]))
    return with_notes(result.isel(obs=kept).assign_attrs(panel.attrs, outside_good=1), *notes)
