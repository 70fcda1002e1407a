"""Choice tables to a labelled panel.

A choice panel is an `xarray.Dataset` with one `obs` per household and occasion, sorted by both:

    marketing (obs, brand, x)   available (obs, brand)   traits (obs, w)
    choice (obs)     position in `brand`; -1 where it is to be predicted
    previous (obs)   the last brand bought before this occasion; -1 if none is known
    household, occasion, order, [date], [member] (obs)
    [member_previous], [several_members] (obs)   the shopper's own last brand; whether others shop too
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.layouts import (
    NO_PURCHASE,
    NOTHING,
    ROLES,
    UNKNOWN,
    Layout,
    LongLayout,
    WideLayout,
)
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.panels import with_notes
from panelzoo.errors import InputError, listing, unknown


def last_bought(choice: np.ndarray, group: np.ndarray, nothing: int | None) -> np.ndarray:
    """The last brand each row's group bought on an earlier row, or -1. It survives no-purchase trips."""
    bought = pd.Series(np.where(choice == nothing, np.nan, choice))
    return bought.groupby(group).shift().groupby(group).ffill().fillna(UNKNOWN).to_numpy(int)


def no_purchase_position(panel: xr.Dataset) -> int | None:
    return panel.sizes["brand"] - 1 if panel.attrs["outside_good"] else None


def member_labels(panel: xr.Dataset) -> np.ndarray:
    """'household/member' for each occasion: a member's id need only be unique within the household."""
    if "member" not in panel.coords:
        raise InputError(
            f"{panel.attrs['source']}: this model needs a 'member' column that says who made each trip. "
            "If it has another name, pass --column member=NAME."
        )
    member = panel["member"].values.astype(str)
    if member.size:  # NumPy cannot replace in an empty array
        member = np.strings.replace(member, "/", "\u2215")
    return panel["household"].values.astype(str) + "/" + member


def several_so_far(panel: xr.Dataset, known: Sequence[xr.Dataset]) -> np.ndarray:
    """Whether each row's household has shown several members by then, counting all rows of the `known` panels."""
    parts = [*known, panel]
    members = pd.Series(np.concatenate([member_labels(part) for part in parts]))
    household = np.concatenate([part["household"].values for part in parts])
    count = (~members.duplicated()).groupby(household).cumsum().to_numpy()
    return count[len(count) - panel.sizes["obs"] :] > 1


def load_choices(
    source: Source,
    *,
    x: Sequence[str] | None = None,
    w: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    outside_good: bool = False,
    spelling: Spelling | None = None,
    brands: Sequence[str] | None = None,
    name: str | None = None,
    instruments: Sequence[str] = (),
    quantity: str | None = None,
    unpriced: str | None = None,
) -> xr.Dataset:
    """Read a long or wide choice table from a file or DataFrame.

    `x` names the covariates that vary over brands (default: all that do), `w` those of the trip or
    household. `columns` maps a role, such as "household", to the column that plays it. Giving `brands`
    reads data to predict on: other brands are refused, and choices may be absent. `instruments` are read
    after `x`, like it; `quantity` names the amount bought. A brand called `unpriced` needs no covariates.
    """
    columns = dict(columns or {})
    for role in columns.keys() - set(ROLES):
        raise unknown("column role", role, ROLES)
    table = Table(source, spelling, name)
    w = [trait for trait in w if trait != "intercept"]
    trait_columns = [table.require(trait) for trait in w]
    has = {role for role in ROLES if role in columns or table.find(role)}
    layout: Layout
    if "brand" in has and "choice" not in columns:
        layout = LongLayout(table, columns, brands, outside_good)
    else:
        layout = WideLayout(table, columns, brands, outside_good, trait_columns, unpriced)

    labels: dict[str, Any] = {
        "household": ("obs", layout.household.astype(str)),
        "occasion": ("obs", layout.occasion.astype(str)),
        "order": ("obs", layout.order),
    }
    if date := layout.optional("date") or (layout.occasion_column if layout.order_kind == "date" else None):
        labels["date"] = ("obs", layout.per_occasion(date, table.dates(date)))
    if member := layout.optional("member"):
        labels["member"] = ("obs", layout.per_occasion(member, table.labels(member)).astype(str))
    amounts = {}
    if quantity:
        known = (layout.choice >= 0).any()
        amounts["quantity"] = "obs", layout.quantity(table.require(quantity)) if known else 0.0 * layout.order
    if x is None:
        x = [plain_name(column) for column in layout.covariate_names(trait_columns)]
        x = [column for column in x if column not in map(plain_name, instruments)]
        table.notes.append(f"Took every column that varies over brands as x: {listing(x, 30) or 'none'}.")
    x = [*x, *instruments]
    for argument, given in (("x", x), ("w", w)):
        if len({plain_name(column) for column in given}) < len(given):
            raise InputError(f"{argument} names a column twice: {listing(given, 30)}.")

    marketing = np.zeros((*layout.available.shape, len(x)))
    for k, covariate in enumerate(x):
        marketing[:, :, k] = layout.covariate(covariate, unpriced)
    traits = np.zeros((len(marketing), len(w)))
    for k, column in enumerate(trait_columns):
        traits[:, k] = layout.per_occasion(column, table.numbers(column))
    available, choice, brand_labels = layout.available, layout.choice, layout.brands
    if outside_good:
        if NO_PURCHASE in brand_labels:
            raise InputError(f"{table.name}: a brand is called {NO_PURCHASE!r}. Leave those rows out.")
        choice = np.where(choice == NOTHING, len(brand_labels), choice)
        marketing = np.pad(marketing, [(0, 0), (0, 1), (0, 0)])
        available = np.pad(available, [(0, 0), (0, 1)], constant_values=True)
        brand_labels = [*brand_labels, NO_PURCHASE]
    if (bare := ~available.any(axis=1)).any():
        raise table.error("available", layout.first_row[bare], "no brand is available on this occasion.")
    if ignored := table.unused():
        table.notes.append(f"Columns not used: {listing(ignored, 12)}.")

    previous = last_bought(choice, layout.household, len(brand_labels) - 1 if outside_good else None)
    panel = xr.Dataset(
        {
            "marketing": (("obs", "brand", "x"), marketing),
            "available": (("obs", "brand"), available),
            "traits": (("obs", "w"), traits),
            "choice": ("obs", choice),
            "previous": ("obs", previous),
            **amounts,
        },
        coords={**labels, "brand": np.array(brand_labels, str), "x": np.array(x, str), "w": np.array(w, str)},
        attrs={"source": table.name, "order_kind": layout.order_kind, "outside_good": int(outside_good)},
    )
    if member:
        shoppers = pd.Series(member_labels(panel))
        panel["member_previous"] = (
            "obs",
            last_bought(choice, shoppers.to_numpy(), no_purchase_position(panel)),
        )
        panel["several_members"] = (
            "obs",
            shoppers.groupby(layout.household).transform("nunique").to_numpy() > 1,
        )
    return with_notes(panel, *table.notes)
