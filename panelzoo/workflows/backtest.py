"""A rolling back-test of share forecasts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.families.shares.scores import error_table, forecast_errors
from panelzoo.registry import find_model
from panelzoo.runs.family import Data
from panelzoo.workflows.fitting import Model, fit


def backtest(model: Model, data: Data, origins: int = 4, horizon: int = 4, **settings: Any) -> pd.DataFrame:
    """Fit anew at each of `origins` weeks, `horizon` apart, and forecast that far under the real marketing.

    Returns the root mean squared error in share points by weeks ahead. `settings` go to `fit`.
    """
    if find_model(model).entry.family != "shares":
        raise InputError("A back-test needs a market-share model.")
    if min(origins, horizon) < 1 or settings.get("holdout"):
        raise InputError("--origins and --horizon must be at least 1, and they take the place of --holdout.")
    errors, notes = [], []
    for origin in range(origins, 0, -1):
        settings["holdout"] = f"last:{origin * horizon}"
        run = fit(model, data, **settings)
        errors.append(forecast_errors(run, np.random.default_rng([run.sampling.seed, origin]), horizon))
        if not run.verdict.converged:
            notes.append(f"{origin * horizon} weeks before the end: {run.verdict}")
    if not (errors := [part for part in errors if part]):
        raise InputError("No origin is followed by a week with data.")
    table = error_table(xr.concat(errors, "row"))
    table.attrs["notes"] = notes
    return table
