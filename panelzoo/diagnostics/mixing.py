"""Bulk ESS and R-hat of many parameters at once, from draws (chain, draw, label).

ArviZ ranks each parameter three times, which for a thousand of them takes as long as sampling. Here the ranks are
shared and ArviZ does the rest, so the numbers are its own, as the tests check.
"""

import arviz as az
import numpy as np
import xarray as xr
from scipy.special import ndtri

NUMBERS_AT_ONCE = 1_000_000


def _normal_scores(values: np.ndarray) -> xr.DataArray:
    """Of (label, chain, draw), by Blom's formula, with ties at their mean rank."""
    flat = values.reshape(len(values), -1)
    order, count = np.argsort(flat), flat.shape[1]
    ordered, place = np.take_along_axis(flat, order, 1), np.arange(count)
    rises = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    first = np.maximum.accumulate(rises[:, :-1] * place, axis=1)
    last = count - 1 - np.maximum.accumulate(rises[:, :0:-1] * place, axis=1)[:, ::-1]
    by_half_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_half_rank[first + last], 1)
    return xr.DataArray(scores.reshape(values.shape), dims=("label", "chain", "draw"), name="value")


def ess_and_rhat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NaN for a constant, or where a draw is not finite. One chain has no R-hat."""
    (chains, length, labels), spread = draws.shape, np.ptp(draws, axis=(0, 1))
    ess, rhat = np.full((2, labels), np.nan)
    usable = np.flatnonzero(np.isfinite(spread) & (spread > 0) & (length >= 4))
    step = max(1, NUMBERS_AT_ONCE // (chains * length))
    for columns in (usable[k : k + step] for k in range(0, len(usable), step)):
        values = draws[:, :, columns].transpose(2, 0, 1)
        values = np.delete(values, length // 2, 2) if length % 2 else values.copy()  # to split in halves
        scores = _normal_scores(values)
        ess[columns] = az.ess(scores, method="mean")
        if chains > 1:
            folded = _normal_scores(abs(values - np.median(values, axis=(1, 2), keepdims=True)))
            rhat[columns] = np.fmax(az.rhat(scores, method="split"), az.rhat(folded, method="split"))
    return ess, rhat
