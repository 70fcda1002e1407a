"""Hold-out forecasts, leave-one-out scores and predictive checks for attraction models."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from panelzoo.data_loaders.panels import names, numbered
from panelzoo.diagnostics.criteria import psis_loo, waic
from panelzoo.errors import Refused
from panelzoo.families.common.scores import Groups, replicated_statistics
from panelzoo.families.shares.forecasts import simulate_paths, unbiased_and_naive, weeks_ahead
from panelzoo.families.shares.graph import ShareGraph
from panelzoo.families.shares.reading import modelled
from panelzoo.reports.tables import interval_of
from panelzoo.runs.run import Run

METHODS = ("unbiased", "naive transform", "last week")
_DRAWS, _PATHS = 2000, 500
_FEWEST_CLUSTERS = 10


def _points(panel: xr.Dataset, values: dict[str, np.ndarray]) -> xr.Dataset:
    """A week scored on another number of brands is another point. With few markets, weeks are the clusters."""
    point = panel["position"].values * (panel.sizes["slot"] + 1) + panel["used"].values
    cluster = panel["market_of"].values if panel.sizes["market"] >= _FEWEST_CLUSTERS else point
    coords = {"point": point, "cluster": ("point", cluster), "week": ("point", names(panel, "week"))}
    return xr.Dataset({name: ("point", column) for name, column in values.items()}, coords)


def loo_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    values = ShareGraph(run, panel).log_likelihoods(_DRAWS)
    return _points(panel, psis_loo(values) | {"waic": waic(values)})


def forecast_errors(run: Run, rng: np.random.Generator, horizon: int | None = None) -> xr.Dataset:
    """Errors of forecasts from the end of the fitted weeks, under the real marketing, by held-out week and method."""
    panel = numbered(run.panel)
    history, future = (panel.isel(obs=panel["held_out"].values == held_out) for held_out in (False, True))
    future = future.isel(obs=weeks_ahead(history, future) <= (horizon or np.inf))
    if not future.sizes["obs"]:
        return xr.Dataset()
    paths, actual = simulate_paths(run, history, future, _PATHS, rng), future["share"].values
    latest = pd.DataFrame(history["share"].values).groupby(history["market_of"].values).last().to_numpy()
    last = np.nan_to_num(latest[future["market_of"].values]) * np.isfinite(actual)
    repeated = last / np.maximum(last.sum(axis=1, keepdims=True), 1e-300)
    errors = np.array([*unbiased_and_naive(paths), repeated]) - actual
    low, high = interval_of(np.exp(paths)).values()
    covered = ((low <= actual) & (actual <= high)).sum(axis=1) / np.isfinite(actual).sum(axis=1)
    values = {
        "mspe": (("forecast", "row"), 100 * np.nanmean(errors**2, axis=2)),
        "mad": (("forecast", "row"), np.nanmean(np.abs(errors), axis=2)),
        "covered": ("row", covered),
    }
    ahead = "row", weeks_ahead(history, future)
    return xr.Dataset(values, {"forecast": list(METHODS), "row": future["position"].values, "ahead": ahead})


def error_table(errors: xr.Dataset) -> pd.DataFrame:
    """Root mean squared error in share points, by weeks ahead."""
    frame = errors["mspe"].to_pandas().T.rename_axis(columns=None).assign(covered=errors["covered"].values)
    table = pd.concat(
        [frame.groupby(errors["ahead"].values).mean().rename(index=str), frame.mean().to_frame("all").T]
    )
    table[list(METHODS)] = 10 * np.sqrt(table[list(METHODS)])
    return table.rename(columns={"covered": "in 95% interval"}).rename_axis("weeks ahead")


def holdout_scores(run: Run, panel: xr.Dataset, errors: xr.Dataset | None) -> xr.Dataset:
    """`log_score` is one step ahead, given the real past; the errors are those of the multi-step forecasts."""
    values = ShareGraph(run, panel).log_likelihoods(_DRAWS)
    scores = {"log_score": logsumexp(values, axis=0) - np.log(len(values))}
    if errors is not None:
        own = errors.sel(forecast="unbiased", row=panel["position"].values)
        scores |= {name: own[name].values for name in ("mspe", "mad")}
    return _points(panel, scores)


def predictive_checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Statistics of the shares, and of shares redrawn given each week's real past."""
    graph = ShareGraph(run, panel)
    counted = panel["counted"].values
    typical = graph.data.typical.get_value()

    def statistics(log_share: np.ndarray) -> dict[str, float]:
        if log_share.shape != counted.shape:
            raise Refused("No predictive checks: log_share does not hold log shares as (obs, slot).")
        log_share = np.where(counted, log_share, np.nan)
        moves = log_share - typical - np.nanmean(log_share - typical, axis=1, keepdims=True)
        largest = np.nanmax(np.exp(log_share), axis=1) / np.nansum(np.exp(log_share), axis=1)
        return {
            "mean of the largest share": largest.mean(),
            "sd of log-centred shares": np.nanstd(moves),
            "99th percentile of their swings": np.nanquantile(np.abs(moves), 0.99),
        }

    return replicated_statistics(graph, statistics, rng)


def score(run: Run) -> xr.DataTree:
    scores = Groups(run, loo=loo_scores, checks=predictive_checks)
    if run.panel["held_out"].any():
        scores.add("forecasts", lambda: forecast_errors(run, scores.rng))
        weeks, errors = modelled(run.panel, run.specification.options), scores.groups.get("forecasts")
        if (scored := weeks["held_out"].values).any():
            scores.add("holdout", lambda: holdout_scores(run, weeks.isel(obs=scored), errors))
    return scores.tree()
