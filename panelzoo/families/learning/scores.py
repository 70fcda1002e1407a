"""Scores of the learning model. Each probability conditions on the household's earlier choices only."""

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.loading import last_bought
from panelzoo.data_loaders.panels import household_codes, names, numbered
from panelzoo.diagnostics.criteria import psis_loo, waic
from panelzoo.diagnostics.scores import scored_points
from panelzoo.families.choice.scores import accuracy
from panelzoo.families.common.scores import Groups, replicated_statistics
from panelzoo.families.learning.prediction import LearningDraws, predictive
from panelzoo.families.learning.reading import as_recorded, recorded
from panelzoo.runs.run import Run

_DRAWS = 200


def _points(run: Run, panel: xr.Dataset, values: dict[str, np.ndarray]) -> xr.Dataset:
    """Numbered as the user's rows are, so that they pair up with another model's."""
    position = (np.cumsum(recorded(run.panel)) - 1)[panel["position"].values]
    return scored_points(panel.assign_coords(position=("obs", position)), values)


def fitted_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The groups `loo` and `totals`, which holds the paper's sum of squared errors."""
    parts, squares = [], 0.0
    for chunk in LearningDraws.chunks(run, panel):
        rows, total = [], np.zeros(())
        for likelihood, frequency in LearningDraws(run, chunk).filtered(_DRAWS, rng):
            rows.append(likelihood[recorded(chunk)])
            total = total + frequency
        squares += ((total / len(rows) - np.eye(panel.sizes["brand"])[chunk["choice"].values]) ** 2).sum()
        parts.append(_points(run, as_recorded(chunk), psis_loo(np.log(rows)) | {"waic": waic(np.log(rows))}))
    return {"loo": xr.concat(parts, "point"), "totals": xr.Dataset({"sse": squares})}


def holdout_scores(run: Run, scored: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
    panel = numbered(run.panel)
    needed = np.isin(panel["household"].values, panel["household"].values[scored])
    result = predictive(run, panel.isel(obs=needed), _DRAWS, rng).isel(obs=scored[needed])
    panel = panel.isel(obs=scored)
    values = accuracy(result["probability"].values, panel["choice"].values, panel["available"].values)
    effective = np.where(result["fitted"], np.nan, result["effective_draws"])
    household = household_codes(panel)
    values["log_score"] = np.log(result["likelihood"].values)
    values["log_score_mcse"] = np.nan_to_num(1 / np.sqrt(effective * np.bincount(household)[household]))
    values["importance_ess"] = effective
    return _points(run, panel, values)


def predictive_checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Statistics of the choices, and of whole histories simulated from the initial valuations."""
    brands, counted = names(panel, "brand"), recorded(panel)
    household = household_codes(panel)[counted]
    nothing = len(brands) - 1

    def statistics(choice: np.ndarray) -> dict[str, float]:
        choice = choice[counted]
        bought = choice != nothing
        purchases, shares = max(bought.sum(), 1), np.bincount(choice, minlength=len(brands)) / len(choice)
        return {
            **{f"share of {brand}": share for brand, share in zip(brands, shares, strict=True)},
            "repeat purchases": (choice == last_bought(choice, household, nothing)).sum() / purchases,
            "followed by a purchase at once": (bought[1:] & bought[:-1] & (np.diff(household) == 0)).sum()
            / purchases,
        }

    return replicated_statistics(LearningDraws(run, panel), statistics, rng)


def score(run: Run) -> xr.DataTree:
    scores = Groups(run)
    scores.groups |= fitted_scores(run, run.fitted_panel, scores.rng)
    scores.add("checks", lambda: predictive_checks(run, run.fitted_panel, scores.rng))
    # The same periods as the other choice models score.
    scored = run.panel["held_out"].values & (run.panel["previous"].values >= 0) & recorded(run.panel)
    if scored.any():
        scores.add("holdout", lambda: holdout_scores(run, scored, scores.rng))
    return scores.tree()
