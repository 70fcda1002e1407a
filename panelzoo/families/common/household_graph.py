"""A fitted model's own graph, evaluated on any panel of households.

Every prediction and score comes through here, so an edit to a model file reaches all of them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count as counting

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.errors import InputError
from panelzoo.inference.graphs import Point, interpreted, spread_draws, unit_dim
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.run import Run

Evaluate = Callable[[Point], list[np.ndarray]]
_ROWS_AT_ONCE = 10_000
_HOUSEHOLDS_AT_ONCE = 1000


def in_chunks(panel: xr.Dataset) -> Iterator[xr.Dataset]:
    """Whole households, few enough that their draws fit in memory."""
    household = pd.factorize(panel["household"].values)[0]
    first_row = np.unique(household, return_index=True)[1][household]
    chunk = first_row // _ROWS_AT_ONCE + household // _HOUSEHOLDS_AT_ONCE
    for label in np.unique(chunk):
        yield panel.isel(obs=np.flatnonzero(chunk == label))


class HouseholdGraph:
    """`observed` lists the names that the likelihood may have."""

    def __init__(self, run: Run, panel: xr.Dataset, *observed: str) -> None:
        self.run, self.panel = run, panel
        self.data, self.model = run.graph(panel)
        if not (found := [name for name in observed if name in self.model.named_vars]):
            wanted = " or ".join(map(repr, observed))
            raise InputError(f"{run.name}: scores and predictions need an observed variable called {wanted}.")
        self.observed = self.model[found[0]]
        self.inputs = [variable for variable in self.model.free_RVs if not is_path(variable)]
        self.unit_variables = [variable for variable in self.model.free_RVs if unit_dim(self.model, variable)]

    def function(self, outputs: list[Tensor], rng: np.random.Generator | None = None) -> Evaluate:
        return interpreted(self.inputs, outputs, rng)

    def unknowns(self, rng: np.random.Generator) -> Iterator[Point]:
        """For each draw, values of the data that the panel lacks. They are put in place as they are drawn."""
        return ({} for _ in counting())

    def fitted_position(self, dim: str) -> np.ndarray:
        """Where each household or member is in the posterior; -1 if it was not fitted."""
        posterior = self.run.posterior
        fitted = posterior[dim].values if dim in posterior.coords else self.run.fitted_panel[dim].values
        return (
            pd.Index(fitted, dtype=object)
            .unique()
            .get_indexer(pd.Index(self.model.coords[dim], dtype=object))
        )

    def draws(self, count: int, rng: np.random.Generator, repeat: bool = False) -> Iterator[Point]:
        """Posterior draws for this panel. In each, an unseen household is one draw from the population."""
        names = [variable.name for variable in self.inputs]
        lookups = []
        for variable in self.unit_variables:
            position = self.fitted_position(str(unit_dim(self.model, variable)))
            parents = [
                other for other in self.model.free_RVs if other in set(ancestors(variable.owner.inputs))
            ]
            lookups.append(
                (
                    variable.name,
                    position,
                    interpreted(parents, [variable], rng) if min(position) < 0 else None,
                )
            )
        points = spread_draws(self.run.posterior, count, names, repeat)
        for point, unknown in zip(points, self.unknowns(rng), strict=False):
            point.update(unknown)
            for name, position, from_population in lookups:
                point[name] = point[name][position]
                if from_population:
                    point[name][position < 0] = from_population(point)[0][position < 0]
            yield point

    @cached_property
    def observed_logp(self) -> Tensor:
        return pm.logp(self.observed, self.model.rvs_to_values[self.observed], warn_rvs=False)

    def by_row(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to each row's log likelihood."""
        evaluate = self.function([self.observed_logp])
        return lambda point: evaluate(point)[0]

    def by_household(self, by_row: Tensor) -> Tensor:
        return pt.zeros(len(self.model.coords["household"]))[self.data.household].inc(by_row)
