"""Reasons to doubt a fitted timing model."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import warnings_in
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.families.timing.sections import agreement_by_horizon
from panelzoo.inference.segments import LABELS
from panelzoo.runs.run import Run

_WEAKENING = 0.2  # of beta per unit of history_effect, roughly, in simulated logits with normal tastes
_FEWEST_SPELLS = 30


def _clearly_positive(draws: xr.DataArray) -> bool:
    return bool((draws > 0).mean() > 0.975)


def taste_doubts(posterior: xr.Dataset) -> list[str]:
    if "history_effect" in posterior and "beta" in posterior:
        beta, history = posterior["beta"], posterior["history_effect"]
        lost = _WEAKENING * history.mean() * abs(beta.mean(("chain", "draw")))
        if _clearly_positive(history) and (lost > beta.std(("chain", "draw")) / 2).any():
            return [
                f"Households differ in their tastes (history_effect is {float(history.mean()):.2f}), so beta is "
                "an average over tastes, and weaker than one household's response. Fit --tastes normal for that."
            ]
    elif not {"taste_sd", "history_effect"} & set(posterior) and _clearly_positive(
        posterior.get("state_dependence", xr.DataArray(0))
    ):
        return [
            "state_dependence also holds any lasting tastes for brands that the model leaves out, and may be far "
            "too high. Compare with --tastes normal."
        ]
    return []


def _second_lag(run: Run) -> float:
    """The t statistic of the spell before last in a regression of log spells on two lags and w, within segments."""
    panel = run.fitted_panel
    household = pd.factorize(panel["household"].values)[0]
    length = pd.Series(np.log((panel["stop"] - panel["start"]).values)).where(
        panel["choice"].values != CENSORED
    )
    lags = [length.groupby(household).shift(lag) for lag in range(3)]
    table = pd.DataFrame(np.column_stack([*lags, panel["traits"].values])).dropna()
    if len(table) < _FEWEST_SPELLS:
        return 0.0
    segment = run.posterior[LABELS].values[0, -1][household] if LABELS in run.posterior else 0 * household
    centred = (table - table.groupby(segment[table.index]).transform("mean")).to_numpy()
    inverse = np.linalg.pinv(centred[:, 1:].T @ centred[:, 1:])
    slopes = inverse @ centred[:, 1:].T @ centred[:, 0]
    return float(
        slopes[1] / np.sqrt(inverse[1, 1] * np.var(centred[:, 0] - centred[:, 1:] @ slopes) + 1e-300)
    )


def carryover_doubts(run: Run) -> list[str]:
    posterior = run.posterior
    if "carryover_standardised" not in posterior or "household_sd" in posterior:
        return []
    carryover = posterior["carryover"]
    if "segment_share" in posterior:
        carryover = (carryover * posterior["segment_share"]).sum("segment")
    if not (_clearly_positive(carryover) and _second_lag(run) > 2):
        return []
    return [
        "Spells resemble their household's older ones too, so carryover is probably too high: it stands in for "
        "lasting differences between households. Compare with --heterogeneity normal, or more --segments."
    ]


def _survival(run: Run) -> list[str]:
    """Scores are costly, so this doubt comes only once a run has them."""
    if "scores" not in vars(run) and not (run.folder and (run.folder / "scores.nc").exists()):
        return []
    table = agreement_by_horizon(run.scores["calibration"].to_dataset())
    off = table.index[(table["observed"] - table["predicted"]).abs() > 3 * table["se"]]
    return [
        f"Survival is off by over three standard errors at {', '.join(f'{k:g}' for k in off)} week(s), so the "
        "hazard's shape does not fit. Try more --segments."
    ] * bool(len(off))


def doubts(run: Run) -> list[str]:
    return [*warnings_in(run.panel), *taste_doubts(run.posterior), *carryover_doubts(run), *_survival(run)]
