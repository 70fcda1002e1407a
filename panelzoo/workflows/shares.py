"""What is done with share data besides one fit: a search for the specification, and a rolling back-test."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.families.shares.scores import error_table, forecast_errors
from panelzoo.families.shares.specification_search import Search, search_market
from panelzoo.registry import find_model
from panelzoo.runs.family import Data
from panelzoo.workflows.fitting import Model, fit, prepare


def search(data: Data, max_lags: int = 3, level: float = 0.05, **settings: Any) -> Search:
    """Choose the lag order by LM tests and the restrictions by LR tests. `settings` say how to read `data`."""
    if not (max_lags >= 1 and 0 < level < 1):
        raise InputError("--max-lags must be at least 1, and --level between 0 and 1.")
    specification, panel, _ = prepare("attraction", data, **settings)
    return search_market(specification, panel, max_lags, level)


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
