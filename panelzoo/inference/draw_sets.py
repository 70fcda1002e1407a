"""Joining and thinning sets of draws.

Households' and members' variables may be kept for every k-th draw only. While sampling they then lie
along `kept_draw`, and in a run's tree they have the group `households`.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from panelzoo.inference.segments import relabel

KEPT, HOUSEHOLDS = "kept_draw", "households"


def _along(draws: xr.Dataset, dim: str) -> xr.Dataset:
    own = draws[[name for name, values in draws.items() if dim in values.dims]]
    return own.drop_vars(["chain", dim], errors="ignore")


def _numbered(draws: xr.Dataset) -> xr.Dataset:
    return draws.assign_coords({dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw")})


def _joined(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    parts = [
        xr.concat([_along(first, dim), _along(second, dim)], dim)
        for dim in ("draw", KEPT)
        if dim in first.dims
    ]
    return _numbered(xr.merge(parts))


def thinned_statistics(statistics: xr.Dataset, thin: int) -> xr.Dataset:
    """Every `thin`-th draw's statistics. A divergence among those left out still counts."""
    diverging = statistics["diverging"]
    kept = statistics.isel(draw=slice(thin - 1, None, thin))
    starts = np.arange(kept.sizes["draw"]) * thin
    return kept.assign(diverging=(diverging.dims, np.logical_or.reduceat(diverging.values, starts, axis=1)))


class DrawSet(NamedTuple):
    posterior: xr.Dataset
    statistics: xr.Dataset

    @classmethod
    def of(cls, tree: xr.DataTree) -> "DrawSet":
        posterior = tree["posterior"].to_dataset().drop_attrs()
        if HOUSEHOLDS in tree:
            posterior = posterior.merge(tree[HOUSEHOLDS].to_dataset().drop_vars("draw").rename(draw=KEPT))
        return cls(posterior, tree["sample_stats"].to_dataset())

    @property
    def length(self) -> int:
        return self.posterior.sizes["draw"]

    def after(self, earlier: "DrawSet | None") -> "DrawSet":
        if earlier is None:
            return DrawSet(*map(_numbered, self))
        return DrawSet(*map(_joined, earlier, self))

    def halved(self) -> "DrawSet":
        every_other = {dim: slice(1, None, 2) for dim in ("draw", KEPT) if dim in self.posterior.dims}
        return DrawSet(
            self.posterior.isel(every_other).copy(deep=True), thinned_statistics(self.statistics, 2)
        ).after(None)

    def tree(self, thin: int, household_thin: int) -> xr.DataTree:
        groups = {"posterior": self.posterior, "sample_stats": self.statistics}
        if KEPT in self.posterior.dims:
            households = _along(self.posterior, KEPT).rename({KEPT: "draw"})
            draws = household_thin * np.arange(1, households.sizes["draw"] + 1) - 1
            groups[HOUSEHOLDS] = households.assign_coords(chain=self.posterior["chain"], draw=draws)
            groups["posterior"] = self.posterior.drop_dims(KEPT)
        groups["posterior"] = relabel(groups["posterior"]).assign_attrs(
            thin=thin, household_thin=household_thin
        )
        return xr.DataTree.from_dict(groups)


def whole_draws(tree: xr.DataTree) -> xr.Dataset:
    """The draws for which every variable is kept."""
    posterior = tree["posterior"].to_dataset()
    if HOUSEHOLDS not in tree:
        return posterior
    households = tree[HOUSEHOLDS].to_dataset()
    return posterior.sel(draw=households["draw"]).merge(households)
