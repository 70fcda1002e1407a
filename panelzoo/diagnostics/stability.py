"""Whether market shares settle after a change, and long-run effects summarised over the draws in which they do."""

import numpy as np
import pandas as pd
import xarray as xr


def never_settles(feedback: np.ndarray) -> np.ndarray:
    """(...) from the matrices (..., lag, n, n) of an autoregression: whether any root, real or not, reaches one."""
    *batch, lags, size, _ = feedback.shape
    if not lags:
        return np.zeros(batch, bool)
    companion = np.tile(np.eye(lags * size, k=-size), (*batch, 1, 1))
    companion[..., :size, :] = np.concatenate(np.moveaxis(feedback, -3, 0), axis=-1)
    return np.abs(np.linalg.eigvals(companion)).max(axis=-1) >= 1


def unstable_draws(posterior: xr.Dataset) -> np.ndarray:
    """(chain, draw, brand): where the brand's market never settles. Under `NR` and `RD`, at equal shares."""
    shape = tuple(posterior.sizes[dim] for dim in ("chain", "draw", "brand"))
    if "log_centred_dynamics" in posterior:
        return np.broadcast_to(never_settles(posterior["log_centred_dynamics"].values)[:, :, None], shape)
    if "carryover" not in posterior or "market" not in posterior["carryover"].dims:
        return np.zeros(shape, bool)
    # A brand's label starts with its market's, if there are several.
    market = pd.factorize(np.array([str(label).partition("/")[0] for label in posterior["brand"].values]))[0]
    return np.abs(posterior["carryover"].values[:, :, market * (posterior.sizes["market"] > 1)]) >= 1


def with_long_run_medians(table: pd.DataFrame, posterior: xr.Dataset, variables: list[str]) -> pd.DataFrame:
    """Add `median` and `unstable` to a table with a row for each number in `variables`, if any is a long-run effect.

    Such an effect divides by 1 - carryover, and is no limit of anything in an unstable draw. So its median and
    interval are of the stable draws. Where some are unstable it has no mean or sd, and those are left empty.
    """
    effects = [name for name in variables if name in ("long_run", "long_run_after")]
    if not (effects := [name for name in effects if posterior[name].dims[2:] == ("brand", "x")]):
        return table
    table, unstable, first = table.assign(median=np.nan, unstable=np.nan), unstable_draws(posterior), 0
    for name in variables:
        values = posterior[name].values
        draws = pd.DataFrame(values.reshape(values.shape[0] * values.shape[1], -1), dtype=float)
        rows, first = table.index[first : first + draws.shape[1]], first + draws.shape[1]
        if name in effects:
            draws = draws.mask(np.broadcast_to(unstable[..., None], values.shape).reshape(draws.shape))
            table.loc[rows, "unstable"] = share = draws.isna().mean().to_numpy()
            table.loc[rows, ["lower_95", "upper_95"]] = draws.quantile([0.025, 0.975]).to_numpy().T
            table.loc[rows[share > 0], table.columns.intersection(["mean", "sd", "mcse_mean"])] = np.nan
            if "stars" in table:
                table.loc[rows[share > 0], "stars"] = ""
        table.loc[rows, "median"] = draws.median().to_numpy()
    return table
