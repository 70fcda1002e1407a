"""Chains of a mixture that sit in different modes, which must not be averaged."""

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

_FEWEST_DRAWS = 200
_APART = 3.0  # between two chains' means, in standard deviations within a chain


def find_modes(draws: np.ndarray, statistics: xr.Dataset) -> list[list[int]]:
    """Groups of chains from relabelled (chain, draw, parameter), the highest mean log density first."""
    chains = np.arange(len(draws))
    if draws.shape[1] < _FEWEST_DRAWS:  # too short to tell a mode from slow mixing
        return [chains.tolist()]
    mean, variance = draws.mean(axis=1), draws.var(axis=1)
    near = (mean[:, None] - mean) ** 2 <= _APART**2 * (variance[:, None] + variance) / 2 + 1e-20
    count, mode = connected_components(near.all(axis=2))
    height = statistics["lp"].mean("draw").values if "lp" in statistics else np.zeros(len(chains))
    return sorted((chains[mode == k].tolist() for k in range(count)), key=lambda own: -height[own].mean())
