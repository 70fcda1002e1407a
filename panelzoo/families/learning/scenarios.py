"""New periods and changed marketing under the learning model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.clock.spellings import read_day
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError
from panelzoo.families.choice.scenarios import (
    Scenario,
    over_time,
    require_periods,
)
from panelzoo.families.learning import prediction
from panelzoo.families.learning.gaps import recorded
from panelzoo.runs.run import Run


def rows_from(run: Run, panel: xr.Dataset, period: float | str | None) -> np.ndarray:
    """The rows from a period on: one of the data's numbers, or a date if the occasions are dates."""
    try:
        return run.specification.design.period_label(panel) >= float(-np.inf if period is None else period)
    except (TypeError, ValueError):
        if "date" not in panel.coords:
            raise InputError(
                f"--from-period takes a number, not {period!r}: the data have no dates."
            ) from None
    return panel["date"].values >= read_day(f"{period!s:.10}", "--from-period")


def during(panel: xr.Dataset, changed: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    marked = xr.DataArray(rows, dims="obs")
    return changed.assign(
        {name: changed[name].where(marked, panel[name]) for name in ("marketing", "available")}
    )


def paths_after(
    run: Run, plans: Sequence[tuple[xr.Dataset, int]], periods: int, draws: int, seed: int
) -> np.ndarray:
    """(plan, draw, period, brand) over each household's last fitted `periods`. A plan is a scenario and its length."""
    panel = run.fitted_panel
    rows = pd.Series(counted := recorded(panel)).groupby(panel["household"].values)
    length = rows.transform("sum").to_numpy()
    periods = min(periods, int(length.max()))
    period = np.where(length >= periods, periods - length + rows.cumsum().to_numpy(), 0).clip(0)
    panels = [during(panel, changed, (period > 0) & (period <= length)) for changed, length in plans]
    period = np.unique(period[counted], return_inverse=True)[1]
    return prediction.simulated_shares(run, panels, period, draws, np.random.default_rng(seed))[
        :, :, -periods:
    ]


def long_run(run: Run, change: Scenario, periods: int, lasting: int, draws: int, seed: int) -> pd.DataFrame:
    require_periods(periods, lasting)
    changed = change(run.fitted_panel)
    shares = paths_after(run, [(changed, length) for length in (0, lasting, periods)], periods, draws, seed)
    table = over_time(shares, names(run.panel, "brand"))
    table.attrs["notes"] = [
        f"The periods are the last {shares.shape[2]} fitted ones of each household that has as many. The choices are "
        "simulated, so the intervals include some simulation noise."
    ]
    return table
