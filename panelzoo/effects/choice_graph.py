"""A fitted choice model's own graph, evaluated on any panel.

Every prediction and score comes through here, so an edit to a model file reaches all of them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors
from scipy.special import softmax

from panelzoo.errors import InputError
from panelzoo.inference.graphs import Point, interpreted, spread_draws, unit_dim
from panelzoo.models.likelihoods.fused import Tensor

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Evaluate = Callable[[Point], list[np.ndarray]]


class ChoiceGraph:
    def __init__(self, run: "Run", panel: xr.Dataset) -> None:
        self.run, self.panel = run, panel
        self.data, self.model = run.graph(panel)
        if "choice" not in self.model.named_vars:
            raise InputError(f"{run.name}: scores and predictions need an observed variable called 'choice'.")
        self.choice = self.model["choice"]
        self.unit_variables = [variable for variable in self.model.free_RVs if unit_dim(self.model, variable)]

    def function(self, outputs: list[Tensor], rng: np.random.Generator | None = None) -> Evaluate:
        return interpreted(self.model.free_RVs, outputs, rng)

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
        names = [variable.name for variable in self.model.free_RVs]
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
        for point in spread_draws(self.run.posterior, count, names, repeat):
            for name, position, from_population in lookups:
                point[name] = point[name][position]
                if from_population:
                    point[name][position < 0] = from_population(point)[0][position < 0]
            yield point

    @cached_property
    def observed_logp(self) -> Tensor:
        return pm.logp(self.choice, self.data.choice, warn_rvs=False)

    def log_likelihoods(self, points: Iterable[Point]) -> tuple[np.ndarray, np.ndarray]:
        """(draw, obs), and (obs) at the mean utilities, which unlike mean parameters suit any parametrisation."""
        free = set(self.model.free_RVs)
        utilities = [tensor for tensor in self.choice.owner.inputs if free & set(ancestors([tensor]))]
        evaluate, rows, totals = (
            self.function([self.observed_logp, *utilities]),
            [],
            [np.zeros(())] * len(utilities),
        )
        for point in points:
            row, *values = evaluate(point)
            rows.append(row)
            totals = [total + value for total, value in zip(totals, values, strict=True)]
        means = [pt.as_tensor(total / len(rows)) for total in totals]
        at_mean = self.choice.owner.clone_with_new_inputs(
            [
                means[utilities.index(tensor)] if tensor in utilities else tensor
                for tensor in self.choice.owner.inputs
            ]
        )
        return np.array(rows), interpreted(
            [], [pm.logp(at_mean.outputs[self.choice.index], self.data.choice)]
        )({})[0]

    @cached_property
    def probabilities(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to the probabilities (obs, brand)."""
        rows = self.panel.sizes["obs"]
        brands = [pt.as_tensor(np.full(rows, brand)) for brand in range(self.panel.sizes["brand"])]
        log_probabilities = self.function([pm.logp(self.choice, brand, warn_rvs=False) for brand in brands])
        # Rescaling the rows to sum to one removes most of the quadrature's error.
        return lambda point: softmax(log_probabilities(point), axis=0).T
