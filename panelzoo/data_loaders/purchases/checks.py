"""Whether a panel of spells can identify a timing model's coefficients."""

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.checks import never_chosen, refuse_redundant
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import Pieces, fitted_spells, seen_marketing, weighted_mix
from panelzoo.errors import InputError, listing


def without_constant_volume(panel: xr.Dataset) -> xr.Dataset:
    sample = fitted_spells(panel) if "held_from" in panel else panel
    if "volume" in names(panel, "w") and np.ptp(sample["traits"].sel(w="volume").values) == 0:
        return with_notes(
            panel.drop_sel(w="volume"), "Every fitted purchase has the same volume, so it is no covariate."
        )
    return panel


def check_spells(panel: xr.Dataset, with_brands: bool) -> list[str]:
    """Refuse covariates without information of their own; return warnings that still allow a fit."""
    source, brands, complete = (
        panel.attrs["source"],
        names(panel, "brand"),
        panel["choice"].values != CENSORED,
    )
    if not complete.any():
        raise InputError(f"{source}, column 'household': no fitted household buys twice, so no spell ends.")
    pieces = Pieces.of(panel)
    buyer = panel["buyer_of"].values[pieces.spell]
    columns = np.c_[weighted_mix(panel, buyer, pieces.period), panel["traits"].values[pieces.spell]]
    # Weighted averages of a constant are constant only up to rounding.
    columns = (columns - columns.mean(axis=0)) * (
        np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)
    )
    refuse_redundant(source, columns, names(panel, "x") + names(panel, "w"), 0, "--x and --w")

    if not with_brands:
        return []
    if len(brands) < 2:
        raise InputError(
            f"{source}, column 'brand': only {brands[0]!r} occurs, and a choice needs two. If the brands are in "
            "another column, pass --column brand=NAME. `duration` needs none."
        )
    warnings = never_chosen(panel)
    bought = pieces.choice != CENSORED
    marketing = seen_marketing(panel, buyer[bought], pieces.period[bought])
    if shared := [
        x for k, x in enumerate(names(panel, "x")) if np.allclose(marketing[:, :, k], marketing[:, :1, k])
    ]:
        warnings.append(
            f"{listing(shared)}: the same for all brands, so `beta` there only repeats its prior."
        )
    return warnings
