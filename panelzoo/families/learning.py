"""Period-by-period choices with a no-purchase option: loading, scores and predictions for `learning`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choice_checks import never_chosen, refuse_redundant
from panelzoo.data_loaders.note_warnings import warnings_in
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.purchases import read_day
from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics import learning_scores
from panelzoo.effects import learning_prediction, learning_sections
from panelzoo.effects.choice_scenarios import Changes, position_in, scenario
from panelzoo.errors import InputError
from panelzoo.families import choice
from panelzoo.models.learning_data import ELAPSED, TREND, LearningData, LearningDesign

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Design, graph_data = LearningDesign, LearningData
valuations, discounting = learning_prediction.valuations, learning_prediction.discounting
log_likelihood = learning_scores.log_likelihood
SECTIONS = (learning_sections.data_section, learning_sections.estimate_section)


@dataclass(frozen=True)
class Reading(choice.Reading):
    outside_good: bool = True
    log: list[str] | None = None  # None is the price, if there is one
    other: str | None = None  # None is a brand called "other", if there is one

    @property
    def unpriced(self) -> str:
        return self.other or "other"


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return choice.fitted(panel, None)


def _check(sample: xr.Dataset, design: LearningDesign, intercepts: bool) -> list[str]:
    source, brands = sample.attrs["source"], names(sample, "brand")
    counts = np.bincount(sample["choice"].values, minlength=len(brands))
    if not counts[-1] or not counts[:-1].any():
        raise InputError(
            f"{source}, column 'chosen': the learning model needs periods with and without a purchase. Give a "
            "row for every period, or purchases with --calendar. The built-in data are yogurt-weekly."
        )
    if taken := {TREND, ELAPSED} & set(names(sample, "x")):
        raise InputError(
            f"{source}, column {taken.pop()!r}: the model derives a covariate of that name. Rename it."
        )
    values, applies = design.covariates(sample)
    row, brand = np.nonzero(sample["available"].values[:, :-1])
    dummies = np.eye(len(brands) - 1)[brand][:, : (len(brands) - 1) * intercepts]
    labels = ["the brand intercepts"] * dummies.shape[1] + names(sample, "x")
    columns = np.c_[dummies, (values * applies)[row, brand, : sample.sizes["x"]]]
    refuse_redundant(source, columns, labels, dummies.shape[1], "--x")

    notes = ["Elapsed time counts from each household's first period, as if it had just bought."]
    same = sample["household"].values[1:] == sample["household"].values[:-1]
    if gaps := int((same & (np.diff(sample["order"].values) > 1.5 * design.step)).sum()):
        notes.append(f"{gaps:,} gap(s) between a household's periods are taken as one period each.")
    return notes + never_chosen(sample)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, LearningDesign]:
    if reading.base or reading.inventory or reading.instruments or not reading.outside_good:
        raise InputError(
            "The learning model always has an outside good, and no --base, --inventory or --instruments."
        )
    panel = choice.read_sample(source, replace(reading, outside_good=not isinstance(source, xr.Dataset)))
    if not panel.attrs["outside_good"]:
        raise InputError("The learning model needs a panel that was read with outside_good=True.")
    x, other = names(panel, "x"), reading.other or ("other" if "other" in names(panel, "brand") else None)
    if other is not None:
        position_in(names(panel, "brand")[:-1], other, "brand")
    logged = [reading.price] * (reading.price in x) if reading.log is None else reading.log
    for name in logged:
        position_in(x, name, "covariate")
    sample = fitted(panel, options)
    design = LearningDesign.of(sample, logged, other)
    design.covariates(panel)  # the held-out prices too must have logs
    notes = _check(sample, design, getattr(options, "intercepts", False))
    if other is not None:
        notes.append(f"{other!r} has a trend in log time in place of covariates.")
    if held_out := int(panel["held_out"].sum()):
        unscored = int((panel["held_out"] & (panel["previous"] < 0)).sum())
        notes.append(
            f"Held out {held_out:,} period(s), of which {unscored:,} follow no purchase and are not scored."
        )
    return with_notes(panel, *notes), design


def doubts(run: "Run") -> list[str]:
    warnings = warnings_in(run.panel)
    if "intercept" not in run.posterior and (logged := run.specification.design.logged):
        warnings.append(
            f"There are no brand intercepts, so the level of the covariates does their job: beta[{logged[0]}] is "
            "no pure response, and depends on the covariate's unit. Compare with --intercepts."
        )
    return warnings


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    """A composite brand's covariates are not read, so its columns cannot be held against another model's."""
    hashes, unpriced = choice.fingerprint(panel), not panel["marketing"].values[:, :-1].any(axis=(0, 2)).all()
    return {
        part + " of priced brands" * (unpriced and part.startswith("column")): own
        for part, own in hashes.items()
    }


def score(run: "Run") -> xr.DataTree:
    rng, sample = np.random.default_rng(run.sampling.seed), run.fitted_panel
    groups = learning_scores.fitted_scores(run, sample, rng)
    groups["checks"] = learning_scores.predictive_checks(run, sample, rng)
    # The same periods as the other choice models score.
    if (scored := run.panel["held_out"].values & (run.panel["previous"].values >= 0)).any():
        groups["holdout"] = learning_scores.holdout_scores(run, scored, rng)
    return xr.DataTree.from_dict(groups)


def predict(run: "Run", source: Source, draws: int = 200, seed: int = 0, **settings: Any) -> pd.DataFrame:
    new = choice.read_new(run, source, **settings)
    return learning_prediction.predict_choices(run, new, draws, np.random.default_rng(seed))


def _from(run: "Run", panel: xr.Dataset, period: float | str | None) -> np.ndarray:
    """The rows from a period on: one of the data's numbers, or a date if the occasions are dates."""
    try:
        return run.specification.design.period_label(panel) >= float(-np.inf if period is None else period)
    except (TypeError, ValueError):
        if "date" not in panel.coords:
            raise InputError(
                f"--from-period takes a number, not {period!r}: the data have no dates."
            ) from None
    return panel["date"].values >= read_day(f"{period!s:.10}", "--from-period")


def what_if(
    run: "Run",
    *,
    set: Changes | None = None,
    scale: Changes | None = None,
    add: Changes | None = None,
    without: str | Sequence[str] = (),
    from_period: float | str | None = None,
    draws: int = 100,
    seed: int = 0,
) -> pd.DataFrame:
    panel = run.fitted_panel
    changed, later = scenario(panel, set, scale, add, without), _from(run, panel, from_period)
    if not later.any():
        raise InputError(f"No fitted period is as late as {from_period}.")
    changed = changed.assign(
        {
            name: changed[name].where(xr.DataArray(later, dims="obs"), panel[name])
            for name in ("marketing", "available")
        }
    )
    return learning_prediction.shares_over_time(run, panel, changed, draws, np.random.default_rng(seed))
