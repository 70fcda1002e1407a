"""From purchases and a calendar to the spells that are fitted, if they can identify the coefficients."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.blocks.timing_data import TimingData, TimingDesign
from panelzoo.data_loaders.choices.checks import never_chosen, refuse_redundant
from panelzoo.data_loaders.panels import fault_in, names, with_notes
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import (
    Pieces,
    fitted_spells,
    held_out_spells,
    seen_marketing,
    split_spells,
    weighted_mix,
    with_brand_history,
    with_past_weights,
    with_population_weights,
    with_weights,
    without_population_weights,
)
from panelzoo.datasets import DATASETS, is_built_in
from panelzoo.errors import InputError, listing
from panelzoo.families.common.reading import (
    CalendarReading,
    as_purchases,
    column_hashes,
    panel_from,
    read_purchases,
)
from panelzoo.runs.audit import data_read_by
from panelzoo.runs.storage import digest


def without_constant_volume(panel: xr.Dataset) -> xr.Dataset:
    sample = fitted_spells(panel) if "held_from" in panel else panel
    if "volume" in names(panel, "w") and np.ptp(sample["traits"].sel(w="volume").values) == 0:
        return with_notes(
            panel.drop_sel(w="volume"), "Every fitted purchase has the same volume, so it is no covariate."
        )
    return panel


def check_spells(panel: xr.Dataset, with_brands: bool) -> list[str]:
    """Refuse covariates without information of their own; return warnings that still allow a fit."""
    source = panel.attrs["source"]
    brands = names(panel, "brand")
    complete = panel["choice"].values != CENSORED
    if not complete.any():
        raise fault_in(panel, "no fitted household buys twice, so no spell ends.", "household")
    pieces = Pieces.of(panel)
    buyer = panel["buyer_of"].values[pieces.spell]
    columns = np.c_[weighted_mix(panel, buyer, pieces.period), panel["traits"].values[pieces.spell]]
    # Weighted averages of a constant are constant only up to rounding.
    varies = np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)
    columns = (columns - columns.mean(axis=0)) * varies
    refuse_redundant(panel, columns, names(panel, "x") + names(panel, "w"), 0, "--x and --w")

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


@dataclass(frozen=True)
class Reading(CalendarReading):
    volume: bool = True  # whether the volume last bought is a covariate
    max_households: int | None = None
    lot_by_name: bool = False  # as in `load_purchases`


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return fitted_spells(panel)


def with_derived(panel: xr.Dataset, options: Any, counted: np.ndarray) -> xr.Dataset:
    """The weights and brand histories. Only the thesis's weights need to be told which purchases are `counted`."""
    panel = with_past_weights(panel) if "usual_brand" in panel else with_weights(panel, counted)
    if getattr(options, "tastes", "none") != "none":
        return with_brand_history(panel)
    return panel.drop_vars(["times_bought", "first_brand"], errors="ignore")


def load(source: Any, reading: Reading, options: Any) -> tuple[xr.Dataset, TimingDesign]:
    discrete, with_brands = getattr(options, "time", None) == "discrete", hasattr(options, "mix")
    read = partial(
        read_purchases, source, reading, discrete, volume=reading.volume, lot_by_name=reading.lot_by_name
    )
    panel = panel_from(source, reading, read, "censor_date", "calendar")
    if bool(panel.attrs["discrete"]) != discrete:
        raise InputError(f"This model needs a panel that was read with discrete={discrete}.")
    panel = without_constant_volume(split_spells(panel, reading.holdout))
    counted = panel["start"].values <= panel["held_from"].values
    from_past = getattr(options, "mix_weights", None) == "past"
    panel = with_population_weights(panel, counted) if from_past else without_population_weights(panel)
    panel = with_derived(panel, options, counted)
    panel = panel.assign_attrs(outcome="time and brand" if with_brands else "time")
    sample, held_out = fitted_spells(panel), held_out_spells(panel)
    notes = check_spells(sample, with_brands)
    if held_out.sizes["obs"]:
        unseen = len(set(held_out["household"].values) - set(sample["household"].values))
        average = (
            f" {unseen:,} household(s) that are not fitted take the others' average brand and store weights."
        )
        notes.append(
            f"Held out {held_out.sizes['obs']:,} spell(s) or their later part.{average * (not from_past)}"
        )
    base = reading.base or (DATASETS[as_purchases(source)].base if is_built_in(source) else None)
    design = TimingDesign.of(sample, base)
    if not with_brands and panel.sizes["x"] and all(design.steady[: panel.sizes["x"]]):
        raise fault_in(panel, "no covariate of its calendar changes over time. Check --x.")
    return with_notes(panel, *notes), design


def check_graph(data: TimingData, model: Any) -> None:
    """A brand that is off sale has no marketing, and a model of brands must not offer it."""
    used = data_read_by(model)
    if "on_sale" in data.panel and "marketing" in used and "on_sale" not in used:
        raise InputError(
            f"{data.panel.attrs['source']}: some brands are off sale, and the model file does not read "
            "`periods.on_sale`. Take its use from the built-in purchase-timing."
        )


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    return {
        "outcome": digest([panel.attrs["outcome"]], [panel.attrs["discrete"]]),
        "spells": digest(
            panel["household"], panel["start"].round(8), panel["stop"].round(8), panel["choice"]
        ),
        "hold-out sample": digest(panel["held_from"]),
        **({"brands on sale": digest(panel["on_sale"].astype(bool))} if "on_sale" in panel else {}),
        **column_hashes(panel["marketing"], "x"),
        **column_hashes(panel["traits"], "w"),
    }
