"""What the fitted data say of the shoppers in new data: last brands, first purchases and who else shops."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.first_purchases import (
    PREFIXES,
    levels_of,
    starts_after,
    units_of,
    with_later_members,
    with_starts,
)
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import no_purchase_position, several_so_far
from panelzoo.families.choice.reading import modelled_rows
from panelzoo.families.common.household_graph import WITH_HISTORY
from panelzoo.runs.run import Run


def _before(history: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The history up to each household's first new occasion, or all of it where the two cannot be ordered."""
    if not history.attrs["order_kind"] == panel.attrs["order_kind"] != "label":
        return history
    starts = pd.Series(panel["order"].values).groupby(panel["household"].values).first()
    return history.isel(obs=history["order"].values < starts.reindex(history["household"].values).to_numpy())


def _last_brands(past: xr.Dataset, panel: xr.Dataset, level: str) -> np.ndarray:
    bought = pd.Series(past["choice"].values, units_of(past, level))
    last = bought[bought != no_purchase_position(past)].groupby(level=0).last()
    return last.reindex(units_of(panel, level), fill_value=UNKNOWN).to_numpy()


def continuing(run: Run, panel: xr.Dataset) -> xr.Dataset:
    """The panel, going on from the run's data. No row learns anything from a later one."""
    history = run.panel
    past, levels = (
        _before(history, panel),
        [level for level in levels_of(panel) if level in levels_of(history)],
    )
    if run.specification.design.first_purchases:
        # A fitted unit's effects were sampled given its own first purchase, whichever occasion is predicted.
        earlier = {}
        for level in levels:
            fitted = starts_after(history.isel(obs=~history["held_out"].values), level)
            fitted = fitted[
                fitted.index.isin(units_of(run.fitted_panel, level)) & (fitted["first_brand"] >= 0)
            ]
            earlier[level] = fitted.combine_first(starts_after(past, level))
        panel = with_starts(panel, earlier)
    if "later_members" in history:
        panel = with_later_members(panel, history.isel(obs=~history["held_out"].values))
    if "member" in levels:
        known = [history.isel(obs=~history["held_out"].values), past]
        panel = panel.assign(several_members=("obs", several_so_far(panel, known)))
    lags = {f"{PREFIXES[level]}previous": _last_brands(past, panel, level) for level in levels}
    return panel.assign({lag: panel[lag].where(panel[lag] >= 0, last) for lag, last in lags.items()})


def after_history(past: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The panel with each household's rows of `past` before its own. Those are `given`."""
    households = pd.Index(pd.unique(panel["household"].values))
    past = past.isel(obs=households.get_indexer(past["household"].values) >= 0)
    shared = {name for name in panel.variables if name in past.variables and name != "position"}
    parts = [
        part.drop_vars(set(part.variables) - shared).assign(
            given=("obs", np.full(part.sizes["obs"], part is past))
        )
        for part in (past, panel)
    ]
    whole = xr.concat(parts, "obs", data_vars="minimal", coords="minimal", compat="override", join="override")
    order = np.argsort(households.get_indexer(whole["household"].values), kind="stable")
    return whole.isel(obs=order).assign_attrs(panel.attrs | {WITH_HISTORY: 1})


def modelled_before(run: Run, panel: xr.Dataset | None = None) -> xr.Dataset:
    """The run's rows before the panel's, or all of them, but for those that only start a lag."""
    past = run.panel if panel is None else _before(run.panel, panel)
    return past.isel(obs=modelled_rows(past, run.specification.options))
