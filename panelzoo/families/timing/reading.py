"""From purchases and a calendar to the spells that are fitted."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.blocks.timing_data import TimingData, TimingDesign
from panelzoo.data_loaders.panels import with_notes
from panelzoo.data_loaders.purchases.checks import check_spells, without_constant_volume
from panelzoo.data_loaders.purchases.spells import fitted_spells, held_out_spells, split_spells, with_weights
from panelzoo.data_loaders.purchases.weights import (
    with_brand_history,
    with_past_weights,
    with_population_weights,
    without_population_weights,
)
from panelzoo.datasets import DATASETS, is_built_in
from panelzoo.errors import InputError
from panelzoo.families.common.reading import (
    CalendarReading,
    as_purchases,
    column_hashes,
    panel_from,
    read_purchases,
)
from panelzoo.inference.guard import data_of
from panelzoo.runs.storage import digest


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
        raise InputError(
            f"{panel.attrs['source']}: no covariate of its calendar changes over time. Check --x."
        )
    return with_notes(panel, *notes), design


def check_graph(data: TimingData, model: Any) -> None:
    """A brand that is off sale has no marketing, and a model of brands must not offer it."""
    used = {name for observed in model.observed_RVs for name in data_of(observed)}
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
