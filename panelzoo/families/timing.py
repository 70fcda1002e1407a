"""Purchases and a calendar: loading, scores and predictions for models of `spell` or `purchase`."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.calendar import dates_at, weeks_since_origin
from panelzoo.data_loaders.datasets import DATASETS, is_built_in
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.purchases import calendar_beside
from panelzoo.data_loaders.spell_checks import check_spells, without_constant_volume
from panelzoo.data_loaders.spells import fitted_spells, held_out_spells, split_spells, with_weights
from panelzoo.data_loaders.splits import some_households
from panelzoo.data_loaders.weights import (
    with_brand_history,
    with_past_weights,
    with_population_weights,
    with_population_weights_of,
    without_population_weights,
)
from panelzoo.diagnostics import timing_scores
from panelzoo.effects import duration_dynamics, spell_prediction, timing_doubts, timing_sections
from panelzoo.errors import InputError
from panelzoo.families.reading import CalendarReading, as_purchases, read_purchases
from panelzoo.inference.steps.guard import data_of
from panelzoo.inference.storage import digest
from panelzoo.models.timing_data import TimingData, TimingDesign
from panelzoo.settings import make

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Design, graph_data = TimingDesign, TimingData
responses, promotion = duration_dynamics.responses, duration_dynamics.promotion
curves, log_likelihood = spell_prediction.curves, timing_scores.log_likelihood
doubts = timing_doubts.doubts
SECTIONS = (timing_sections.data_section,)


@dataclass(frozen=True)
class Reading(CalendarReading):
    volume: bool = True  # whether the volume last bought is a covariate
    max_households: int | None = None


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return fitted_spells(panel)


def _of_first_release(options: Any) -> bool:
    """Its model files and saved runs have no such option, and keep the data that they were written for."""
    return not hasattr(options, "mix_weights")


def _with_derived(panel: xr.Dataset, options: Any, counted: np.ndarray) -> xr.Dataset:
    """The weights and brand histories. Only the thesis's weights need to be told which purchases are `counted`."""
    panel = with_past_weights(panel) if "usual_brand" in panel else with_weights(panel, counted)
    if getattr(options, "tastes", "none") != "none":
        return with_brand_history(panel)
    return panel.drop_vars(["times_bought", "first_brand"], errors="ignore")


def load(source: Any, reading: Reading, options: Any) -> tuple[xr.Dataset, TimingDesign]:
    discrete, with_brands = getattr(options, "time", None) == "discrete", hasattr(options, "mix")
    if not isinstance(source, xr.Dataset):
        by_name = _of_first_release(options)
        panel = read_purchases(source, reading, discrete, volume=reading.volume, lot_by_name=by_name)
    elif reading.x or reading.w or reading.columns or reading.censor_date or reading.calendar is not None:
        raise InputError(
            "A panel is already read. Give the tables themselves, or leave out the settings on them."
        )
    elif bool((panel := source).attrs["discrete"]) != discrete:
        raise InputError(f"This model needs a panel that was read with discrete={discrete}.")
    if reading.max_households is not None:
        panel = some_households(panel, reading.max_households)
    panel = without_constant_volume(split_spells(panel, reading.holdout))
    counted = panel["start"].values <= panel["held_from"].values
    from_past = getattr(options, "mix_weights", None) == "past"
    panel = with_population_weights(panel, counted) if from_past else without_population_weights(panel)
    panel = _with_derived(panel, options, counted)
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
    if not with_brands and all(design.steady[: panel.sizes["x"]]):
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
        **{f"column {x}": digest(panel["marketing"].sel(x=x).round(8)) for x in names(panel, "x")},
        **{f"column {w}": digest(panel["traits"].sel(w=w).round(8)) for w in names(panel, "w")},
    }


def score(run: "Run") -> xr.DataTree:
    rng, sample, held_out = (
        np.random.default_rng(run.sampling.seed),
        run.fitted_panel,
        held_out_spells(run.panel),
    )
    groups = {
        "loo": timing_scores.loo_scores(run, sample, rng),
        "checks": timing_scores.predictive_checks(run, sample, rng),
        "totals": timing_scores.information_criteria(run, sample),
        "calibration": spell_prediction.calibration(run, rng),
    }
    if held_out.sizes["obs"]:
        groups["holdout"] = timing_scores.holdout_scores(run, held_out, rng)
    return xr.DataTree.from_dict(groups)


def forecast(run: "Run", weeks: float = 4, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Each of the run's households' chance of buying within `weeks` of the end of observation."""
    panel = _with_derived(run.panel, run.specification.options, np.ones(run.panel.sizes["obs"], bool))
    return spell_prediction.next_purchase(run, panel, weeks, draws, np.random.default_rng(seed))


def predict(
    run: "Run", source: Any, weeks: float = 4, draws: int = 1000, seed: int = 0, **settings: Any
) -> pd.DataFrame:
    """The same for the households of other purchases, given all their purchases there."""
    old, options = run.panel, run.specification.options
    fixed = {"x": names(old, "x"), "w": names(old, "w")}
    own = isinstance(source, tuple) or is_built_in(source)
    own |= isinstance(source, str | PathLike) and calendar_beside(Path(source)).is_file()
    defaults = vars(run.specification.reading) | {"censor_date": None} | ({"calendar": None} if own else {})
    reading = make(Reading, defaults | settings | fixed)
    discrete, by_name = bool(old.attrs["discrete"]), _of_first_release(options)
    panel = read_purchases(source, reading, discrete, names(old, "brand"), volume=False, lot_by_name=by_name)
    if names(panel, "w") != names(old, "w"):
        raise InputError(
            f"{panel.attrs['source']}: the run was fitted with a 'volume' column, which is missing."
        )
    # What the fit has seen of a household is in its posterior already, and must not count twice.
    sample = run.fitted_panel
    seen = sample["stop"].to_series().groupby(sample["household"].values).max()
    until = pd.Series(weeks_since_origin(panel, dates_at(old, seen.to_numpy())), seen.index)
    panel["held_from"] = "obs", until.reindex(panel["household"].values).fillna(-np.inf).to_numpy() + 1e-5
    panel = with_population_weights_of(panel, old) if "usual_brand" in old else panel
    panel = _with_derived(panel, options, np.ones(panel.sizes["obs"], bool))
    if "on_sale" in panel:
        check_graph(*run.graph(panel))
    return spell_prediction.next_purchase(run, panel, weeks, draws, np.random.default_rng(seed))
