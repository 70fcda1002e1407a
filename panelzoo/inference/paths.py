"""Variables with a value per observation, which are summarised as sampling goes instead of stored."""

from typing import Any

import numpy as np
import xarray as xr

GROUP = "paths"


def is_path(variable: Any) -> bool:
    return str(variable.name).endswith("_path")


class PathMoments:
    """Running sums, kept by chain so that the order in which threads report does not matter."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str, int], tuple[int, np.ndarray, np.ndarray]] = {}
        self._dims: dict[str, tuple[str, ...]] = {}

    def add(self, name: str, dims: tuple[str, ...], chain: int, draws: np.ndarray) -> None:
        count, total, squares = self._sums.get((name, chain), (0, np.zeros(()), np.zeros(())))
        self._dims[name] = dims
        self._sums[name, chain] = (
            count + len(draws),
            total + draws.sum(axis=0),
            squares + (draws**2).sum(axis=0),
        )

    def restore(self, saved: xr.Dataset) -> None:
        """Add an earlier `dataset`."""
        for name, values in saved.items():
            count, (mean, sd) = int(saved.attrs["draws"]), values.values
            self._dims[str(name)] = tuple(map(str, values.dims[1:]))
            self._sums[str(name), -1 - len(self._sums)] = count, count * mean, count * (mean**2 + sd**2)

    def dataset(self) -> xr.Dataset:
        """Each variable's mean and sd over all draws so far."""
        result = xr.Dataset(coords={"moment": ["mean", "sd"]})
        for name, dims in self._dims.items():
            parts = [
                sums
                for key, sums in sorted(dict(self._sums).items(), key=lambda item: item[0])
                if key[0] == name
            ]
            count, total, squares = map(sum, zip(*parts, strict=True))
            sd = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
            result[name], result.attrs["draws"] = (("moment", *dims), [total / count, sd]), count
        return result
