"""From a sampler's points to a labelled posterior."""

import threading

import numpy as np
import pymc as pm
import xarray as xr

from panelzoo.inference.graphs import Point, dims_of, interpreted, unit_dim
from panelzoo.inference.segments import LABELS
from panelzoo.models.likelihoods.fused import Tensor


class Expansion:
    """Every free and deterministic variable at a point of the unconstrained, continuous `values`."""

    def __init__(
        self, model: pm.Model, values: list[Tensor], segment_weights: Tensor | None, start: Point
    ) -> None:
        self.model, self.variables = model, model.free_RVs + model.deterministics
        self._expand = interpreted(model.value_vars, model.replace_rvs_by_values(self.variables))
        self._weights = None if segment_weights is None else interpreted(values, [segment_weights])
        self._lock = threading.Lock()  # an interpreted graph keeps its intermediate values in one place
        # Households' draws are most of a run's size, and need no more than seven digits.
        self.examples = [
            value.astype(np.float32) if unit_dim(model, variable) and value.dtype == float else value
            for variable, value in zip(self.variables, self._expand(start), strict=True)
        ]
        self.bytes_per_draw = sum(example.nbytes for example in self.examples)

    def __call__(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        with self._lock:
            if self._weights:
                (weights,) = self._weights(point)
                point = point | {LABELS: (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)}
            return self._expand(point)


class DrawStore:
    def __init__(self, expansion: Expansion, chains: int, draws: int) -> None:
        self.expansion = expansion
        self.arrays = [
            np.empty((chains, draws, *example.shape), example.dtype) for example in expansion.examples
        ]

    def record(self, chain: int, draw: int, point: Point, rng: np.random.Generator) -> None:
        for array, value in zip(self.arrays, self.expansion(point, rng), strict=True):
            array[chain, draw] = value

    def dataset(self) -> xr.Dataset:
        model, pairs = self.expansion.model, zip(self.expansion.variables, self.arrays, strict=True)
        posterior = xr.Dataset({v.name: (("chain", "draw", *dims_of(model, v)), array) for v, array in pairs})
        coords = {dim: model.coords.get(dim) or range(size) for dim, size in posterior.sizes.items()}
        return posterior.assign_coords({dim: np.array(labels) for dim, labels in coords.items()})
