"""A fitted choice model's graph: its likelihoods and probabilities."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors
from scipy.special import softmax

from panelzoo.effects.household_graph import HouseholdGraph
from panelzoo.inference.graphs import Point, interpreted

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


class ChoiceGraph(HouseholdGraph):
    def __init__(self, run: "Run", panel: xr.Dataset) -> None:
        super().__init__(run, panel, "choice", "response")
        self.choice = self.observed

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
            [], [pm.logp(at_mean.outputs[self.choice.index], self.model.rvs_to_values[self.choice])]
        )({})[0]

    def _log_probabilities(self, brands: Iterable[int]) -> Callable[[Point], list[np.ndarray]]:
        choices = [pt.as_tensor(np.full(self.panel.sizes["obs"], brand)) for brand in brands]
        return self.function([pm.logp(self.choice, choice, warn_rvs=False) for choice in choices])

    def probability_of(self, brand: int) -> Callable[[Point], np.ndarray]:
        """A function from a draw to one brand's probabilities (obs), for a fraction of the work."""
        log_probabilities = self._log_probabilities([brand])
        return lambda point: np.exp(log_probabilities(point)[0])

    @cached_property
    def probabilities(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to the probabilities (obs, brand)."""
        log_probabilities = self._log_probabilities(range(self.panel.sizes["brand"]))
        # Rescaling the rows to sum to one removes most of the quadrature's error.
        return lambda point: softmax(log_probabilities(point), axis=0).T
