"""From choices or purchases to the period-by-period panel that is fitted.

Time passes in a period for which a household has no row, but it holds no choice to fit, score or count.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.blocks.learning_data import ELAPSED, TREND, LearningDesign
from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.choices.checks import never_chosen, refuse_redundant
from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import fault_in, names, position_in, price_in, spelt_in, with_notes
from panelzoo.data_loaders.purchases.spells import ragged
from panelzoo.errors import InputError
from panelzoo.families.choice import reading as choice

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


@dataclass(frozen=True)
class Reading(choice.TableReading):
    outside_good: bool = True
    log: list[str] | None = None  # None is the price, if there is one
    other: str | None = None  # None is a brand called "other", if there is one

    @property
    def unpriced(self) -> str:
        return self.other or "other"


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return choice.fitted(panel, None)


def _check(periods: xr.Dataset, design: LearningDesign, intercepts: bool) -> list[str]:
    sample = as_recorded(periods)
    source, brands = sample.attrs["source"], names(sample, "brand")
    counts = np.bincount(sample["choice"].values, minlength=len(brands))
    if not counts[-1] or not counts[:-1].any():
        raise InputError(
            f"{source}, column 'chosen': the learning model needs periods with and without a purchase. Give a "
            "row for every period, or purchases with --calendar. The built-in data are yogurt-weekly."
        )
    if taken := {TREND, ELAPSED} & set(names(sample, "x")):
        raise fault_in(sample, "the model derives a covariate of that name. Rename it.", taken.pop())
    values, applies = design.covariates(sample)
    row, brand = np.nonzero(sample["available"].values[:, :-1])
    dummies = np.eye(len(brands) - 1)[brand][:, : (len(brands) - 1) * intercepts]
    labels = ["the brand intercepts"] * dummies.shape[1] + names(sample, "x")
    columns = np.c_[dummies, (values * applies)[row, brand, : sample.sizes["x"]]]
    refuse_redundant(sample, columns, labels, dummies.shape[1], "--x")

    notes = ["Elapsed time counts from each household's first period, as if it had just bought."]
    same = periods["household"].values[1:] == periods["household"].values[:-1]
    if gaps := int((same & (np.diff(periods["order"].values) > 1.5 * design.step)).sum()):
        notes.append(f"{gaps:,} gap(s) between a household's periods are taken as one period each.")
    return notes + never_chosen(sample)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, LearningDesign]:
    if reading.base or reading.inventory or reading.instruments or not reading.outside_good:
        raise InputError(
            "The learning model always has an outside good, and no --base, --inventory or --instruments."
        )
    source = as_recorded(source) if isinstance(source, xr.Dataset) else source
    panel = choice.read_sample(source, replace(reading, outside_good=not isinstance(source, xr.Dataset)))
    if not panel.attrs["outside_good"]:
        raise InputError("The learning model needs a panel that was read with outside_good=True.")
    x, other = names(panel, "x"), reading.other or ("other" if "other" in names(panel, "brand") else None)
    if other is not None:
        position_in(names(panel, "brand")[:-1], other, "brand")
    price = price_in(panel, reading)
    logged = [spelt_in(panel, name, "--log") for name in reading.log or ()]
    logged += [price] * (reading.log is None and price in x)
    logged = list(dict.fromkeys([*logged, *(spelt_in(panel, n, "--logged") for n in reading.logged)]))
    held_out, previous = panel["held_out"], panel["previous"]
    panel = with_skipped_periods(panel, period_length(fitted(panel, options)), options)
    sample = fitted(panel, options)
    design = LearningDesign.of(sample, logged, other)
    design.covariates(panel)  # the held-out prices too must have logs
    notes = _check(sample, design, getattr(options, "intercepts", False))
    if other is not None:
        notes.append(f"{other!r} has a trend in log time in place of covariates.")
    if count := int(held_out.sum()):
        unscored = int((held_out & (previous < 0)).sum())
        notes.append(
            f"Held out {count:,} period(s), of which {unscored:,} follow no purchase and are not scored."
        )
    return with_notes(panel, *notes), design


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    """A composite brand's covariates are not read, so its columns cannot be held against another model's."""
    panel = as_recorded(panel)
    hashes, unpriced = choice.fingerprint(panel), not panel["marketing"].values[:, :-1].any(axis=(0, 2)).all()
    return {
        part + " of priced brands" * (unpriced and part.startswith("column")): own
        for part, own in hashes.items()
    }
