"""From a sampler's points to a labelled posterior."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import vectorize_graph

from panelzoo.inference.draw_sets import KEPT
from panelzoo.inference.graphs import Point, dims_of, interpreted, unit_dim
from panelzoo.inference.paths import PathMoments, is_path
from panelzoo.inference.segments import LABELS
from panelzoo.likelihoods.fused import Tensor

_BATCH_BYTES = 5_000_000


def _storable(labels: Sequence[object]) -> np.ndarray:
    """Numbers and times stay so. Any other label that PyMC takes, such as a period or a pair, becomes its text."""
    values = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    return values if values.dtype.kind in "biufmM" else np.array([str(label) for label in labels])


class Expansion:
    """Every free and deterministic variable at a point of the unconstrained, continuous variables."""

    def __init__(self, model: pm.Model, start: Point) -> None:
        self.model, self.variables = model, model.free_RVs + model.deterministics
        outputs = model.replace_rvs_by_values(self.variables)
        self._expand = interpreted(model.value_vars, outputs)
        self.segment_weights: Callable[[Point], np.ndarray] | None = None  # in logs, (household, segment)
        self._lock = threading.Lock()  # an interpreted graph keeps its intermediate values in one place
        # Households' draws are most of a run's size, and need no more than seven digits.
        self.examples = [
            value.astype(np.float32) if unit_dim(model, variable) and value.dtype == float else value
            for variable, value in zip(self.variables, self._expand(start), strict=True)
        ]
        sizes = {v: example.nbytes for v, example in zip(self.variables, self.examples, strict=True)}
        self.bytes_per_draw = sum(size for v, size in sizes.items() if not is_path(v))
        self.household_bytes = sum(size for v, size in sizes.items() if self.of_households(v))
        self.batch = int(np.clip(_BATCH_BYTES // sum(sizes.values()), 1, 100))
        self.paths, self.household_thin = PathMoments(), 1
        self._expand_batch = self._vectorised(outputs, start)

    def of_households(self, variable: Tensor) -> bool:
        """Whether `household_thin` applies. Segment labels are always kept, to be relabelled with their segments."""
        return (
            unit_dim(self.model, variable) is not None and variable.name != LABELS and not is_path(variable)
        )

    def bytes_kept(self, household_thin: int) -> int:
        return self.bytes_per_draw - self.household_bytes + self.household_bytes // household_thin

    def _vectorised(self, outputs: list[Tensor], start: Point) -> Callable[[Point], list[np.ndarray]] | None:
        """The same over a leading axis of draws, which spreads the interpreter's overhead; None if that fails."""
        batches = {
            v: pt.tensor(v.name, dtype=v.dtype, shape=(None, *v.type.shape)) for v in self.model.value_vars
        }
        try:
            expand = interpreted(list(batches.values()), vectorize_graph(outputs, batches))
            twice = expand({name: np.stack([value, value]) for name, value in start.items()})
            pairs = zip(twice, self._expand(start), strict=True)
            return expand if all(np.allclose(two, one, equal_nan=True) for two, one in pairs) else None
        except Exception:  # a researcher's graph may hold any Op
            return None

    def __call__(self, points: list[Point], rng: np.random.Generator) -> list[np.ndarray]:
        """Each variable along a first axis of points."""
        if self.segment_weights:
            weights = map(self.segment_weights, points)
            labels = [(own + rng.gumbel(size=own.shape)).argmax(axis=1) for own in weights]
            points = [point | {LABELS: own} for point, own in zip(points, labels, strict=True)]
        with self._lock:
            if not self._expand_batch:
                return [np.stack(values) for values in zip(*map(self._expand, points), strict=True)]
            batch = self._expand_batch(
                {name: np.stack([point[name] for point in points]) for name in points[0]}
            )
        pairs = zip(batch, self.examples, strict=True)  # a constant comes back without the first axis
        return [np.broadcast_to(values, (len(points), *example.shape)) for values, example in pairs]


class DrawStore:
    """`offset` counts the draws before these, which settles for which ones households' variables are kept."""

    def __init__(self, expansion: Expansion, chains: int, draws: int, offset: int = 0) -> None:
        self.expansion, self.draws, self.done = expansion, draws, [0] * chains
        self.latest: list[Point] = [{} for _ in range(chains)]
        self._waiting: list[list[Point]] = [[] for _ in range(chains)]
        self._thin = {
            v: expansion.household_thin if expansion.of_households(v) else 1 for v in expansion.variables
        }
        self._offset = offset
        self.arrays = {
            variable: np.empty((chains, self._kept(variable, draws), *example.shape), example.dtype)
            for variable, example in zip(expansion.variables, expansion.examples, strict=True)
            if not is_path(variable)
        }

    def _kept(self, variable: Tensor, draws: int) -> int:
        return (self._offset + draws) // self._thin[variable] - self._offset // self._thin[variable]

    def record(self, chain: int, draw: int, point: Point, rng: np.random.Generator) -> None:
        """Each chain's draws must come in order."""
        waiting, first = self._waiting[chain], self.done[chain]
        waiting.append(point)
        if len(waiting) == self.expansion.batch or draw == self.draws - 1:
            for variable, values in zip(self.expansion.variables, self.expansion(waiting, rng), strict=True):
                if is_path(variable):
                    self.expansion.paths.add(
                        variable.name, dims_of(self.expansion.model, variable), chain, values
                    )
                else:
                    kept = values[(-self._offset - first - 1) % self._thin[variable] :: self._thin[variable]]
                    self.arrays[variable][
                        chain, self._kept(variable, first) : self._kept(variable, draw + 1)
                    ] = kept
            self.latest[chain], self.done[chain] = point, draw + 1
            waiting.clear()

    def dataset(self, draws: int | None = None) -> xr.Dataset:
        """The first `draws` of every chain."""
        model, count = self.expansion.model, self.draws if draws is None else draws
        posterior = xr.Dataset(
            {
                v.name: (
                    ("chain", KEPT if self._thin[v] > 1 else "draw", *dims_of(model, v)),
                    array[:, : self._kept(v, count)],
                )
                for v, array in self.arrays.items()
            }
        )
        coords = {
            dim: model.coords.get(dim) or range(size) for dim, size in posterior.sizes.items() if dim != KEPT
        }
        return posterior.assign_coords({dim: _storable(labels) for dim, labels in coords.items()})
