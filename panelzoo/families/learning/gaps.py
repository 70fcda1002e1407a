"""Periods for which a household has no row. Time passes in them, but they hold no choice to fit, score or count."""

from typing import Any

import numpy as np
import xarray as xr

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.panels import with_notes
from panelzoo.data_loaders.purchases.spells import ragged

_LEEWAY, _MOST_UNEVEN = 0.25, 0.1  # of a period, which covers months and clock changes; of the steps
_MOST_FILLED, _LONGEST_VOID = 10, 20  # periods per row; periods in which nobody has a row


def _steps(panel: xr.Dataset) -> np.ndarray:
    """From each row's `order` to the next of its household, or NaN."""
    household = panel["household"].values
    return np.r_[np.where(household[1:] == household[:-1], np.diff(panel["order"].values), np.nan), np.nan]


def period_length(panel: xr.Dataset) -> float:
    """The shortest of the common steps, in units of `order`. The median is longer if households skip most periods."""
    steps = _steps(panel)
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    return float(lengths[counts >= counts.max() / 4][0]) if len(lengths) else 1.0


def recorded(panel: xr.Dataset) -> np.ndarray:
    """(obs): whether the row is one of the user's."""
    return ~panel["skipped"].values.astype(bool) if "skipped" in panel else np.ones(panel.sizes["obs"], bool)


def as_recorded(panel: xr.Dataset) -> xr.Dataset:
    return panel.isel(obs=recorded(panel)).drop_vars("skipped", errors="ignore")


def _unlike_periods(panel: xr.Dataset, step: float) -> str | None:
    steps, order = _steps(panel) / step, panel["order"].values
    whole = np.nan_to_num(steps.round())
    uneven = (np.abs(steps - whole) > _LEEWAY) | (steps < _LEEWAY)
    times = np.unique(order)
    void = np.r_[np.diff(times), 0.0][np.searchsorted(times, order)] / step * (steps > 0)
    if uneven.sum() > _MOST_UNEVEN * np.isfinite(steps).sum():
        row, problem = uneven.argmax(), "the occasions are not a whole number of periods apart"
    elif void.max() > _LONGEST_VOID:
        row, problem = void.argmax(), f"no household has a row for {void.max() - 1:,.0f} periods"
    elif whole.sum() > _MOST_FILLED * len(whole):
        row, problem = whole.argmax(), "nearly all periods have no row"
    else:
        return None
    before, after = panel["occasion"].values[row : row + 2].tolist()
    return (
        f"{panel.attrs['source']}, household {str(panel['household'].values[row])!r}: {problem}, as from {before} to "
        f"{after}. The learning model counts time in periods of one length. Number them 1, 2, 3, or give "
        "purchases with --calendar. To take each row as the next period, pass --gaps ignored."
    )


def with_skipped_periods(panel: xr.Dataset, step: float, options: Any) -> xr.Dataset:
    """Add a row, marked `skipped`, for each missing period within a history. No brand can be bought in it."""
    if getattr(options, "gaps", "ignored") == "ignored" or panel.attrs["order_kind"] == "label":
        return panel
    if problem := _unlike_periods(panel, step):
        return with_notes(panel, flaw("support", problem))
    missing = np.fmax((_steps(panel) / step).round() - 1, 0).astype(int)
    if not missing.any():
        return panel
    source, later = ragged(0 * missing, missing)
    skipped, nothing = later > 0, panel.sizes["brand"] - 1
    # A skipped period takes its labels from the row after it, and so is held out if that is.
    filled = panel.isel(obs=source + skipped)
    choice = np.where(skipped, nothing, filled["choice"].values)
    available = np.where(skipped[:, None], np.arange(nothing + 1) == nothing, filled["available"].values)
    filled = filled.assign(
        skipped=("obs", skipped), choice=("obs", choice), available=(("obs", "brand"), available)
    ).assign_coords(
        order=("obs", panel["order"].values[source] + later * step),
        occasion=("obs", np.where(skipped, "", filled["occasion"].values)),
    )
    return with_notes(
        filled, f"{skipped.sum():,} period(s) between a household's rows pass without a chance to buy."
    )
