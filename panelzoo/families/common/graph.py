"""A fitted model's own graph, evaluated on any panel.

Every prediction and score comes through here, so an edit to a model file reaches all of them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import count as counting
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator

from panelzoo.data_loaders.panels import household_codes, positions
from panelzoo.errors import Refused
from panelzoo.families.common.alignment import (
    Alignment,
    Tilt,
    Unlabelled,
    by_household,
    fitted_rows,
    population_of,
    require_a_population,
)
from panelzoo.families.common.reach import Reach, reach_of_households
from panelzoo.inference.graphs import Point, interpreted, spread_draws, unit_axis, unit_dim
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import remembered
from panelzoo.runs.run import Run

Evaluate = Callable[[Point], list[np.ndarray]]
# A panel's attributes: each household's earlier rows are in it; its effects are to be drawn anew; it is a probe.
WITH_HISTORY, ANEW, PROBE = "with_history", "effects_anew", "probe"
_ROWS_AT_ONCE = 10_000
_HOUSEHOLDS_AT_ONCE = 1000


def differ(run: Run) -> bool:
    """Whether households or members have effects of their own, declared or not."""
    return any(unit_dim(run.model, variable) for variable in run.model.free_RVs)


def mean_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Holding one at a time."""
    total, count = np.zeros(()), 0
    for array in arrays:
        total, count = total + array, count + 1
    return total / count


def in_chunks(panel: xr.Dataset) -> Iterator[xr.Dataset]:
    """Whole households, few enough that their draws fit in memory."""
    household = household_codes(panel)
    first_row = np.unique(household, return_index=True)[1][household]
    chunk = first_row // _ROWS_AT_ONCE + household // _HOUSEHOLDS_AT_ONCE
    for label in np.unique(chunk):
        yield panel.isel(obs=np.flatnonzero(chunk == label))


class Graph:
    """The model on a panel. Refused where it has no meaning there."""

    outcomes: tuple[str, ...]  # the names that the likelihood may have
    tilt: Tensor | None = None  # by household, the potentials on the effects, if some are to be drawn

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        self.run, self.panel = run, panel
        if not panel.attrs.get(PROBE):
            self._require_meaning()
        self.data, self.model = run.graph(panel)
        if not (found := [name for name in self.outcomes if name in self.model.named_vars]):
            wanted = " or ".join(map(repr, self.outcomes))
            raise Refused(f"{run.name}: scores and predictions need an observed variable called {wanted}.")
        self.observed = self.model[found[0]]
        self.inputs = [variable for variable in self.model.free_RVs if not is_path(variable)]

    def _require_meaning(self) -> None:
        raise NotImplementedError

    @classmethod
    def probing(cls, run: Run, panel: xr.Dataset, **settings: Any) -> Self:
        """This one is never refused."""
        return cls(run, panel.assign_attrs({PROBE: 1}), **settings)

    @cached_property
    def alignment(self) -> Alignment:
        return Alignment(self.run, self.model, self._fitted_obs, anew=bool(self.panel.attrs.get(ANEW)))

    def _fitted_obs(self) -> np.ndarray:
        return fitted_rows(self.run, self.panel)

    def function(self, outputs: list[Tensor], rng: Generator | None = None) -> Evaluate:
        return interpreted(self.inputs, outputs, rng)

    def unknowns(self, rng: Generator) -> Iterator[Point]:
        """For each draw, values of the data that the panel lacks. They are put in place as they are drawn."""
        return ({} for _ in counting())

    def as_saved(self, count: int, repeat: bool = False) -> Iterator[Point]:
        return spread_draws(self.run.posterior, count, [variable.name for variable in self.inputs], repeat)

    def draws(
        self, count: int, rng: Generator | None = None, repeat: bool = False, typical: bool = False
    ) -> Iterator[Point]:
        """Posterior draws for this panel. In each, an unseen household is one draw from the population, or typical."""
        rng = rng or np.random.default_rng(0)
        fill = self.alignment.centring() if typical else self.alignment.drawing(rng)
        tilt = None if self.tilt is None else Tilt(self.alignment, rng)
        for point, unknown in zip(self.as_saved(count, repeat), self.unknowns(rng), strict=False):
            point = fill(point | unknown)
            if tilt:
                tilt.redraw(point, typical)
            yield point

    def values_of(self, tensor: Tensor, count: int, rng: Generator | None = None) -> Iterator[np.ndarray]:
        """In each of that many `draws`."""
        evaluate = self.function([tensor])
        return (evaluate(point)[0] for point in self.draws(count, rng))

    @cached_property
    def observed_logp(self) -> Tensor:
        return pm.logp(self.observed, self.model.rvs_to_values[self.observed], warn_rvs=False)

    def by_row(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to the log likelihood of each of the panel's rows."""
        evaluate = self.function([self.observed_logp])
        return lambda point: evaluate(point)[0]

    def row_values(self) -> Callable[[Point], np.ndarray]:
        """All that the answers take from the graph, by row of the panel."""
        return self.by_row()

    def laying_out(self) -> Callable[[Point], Point]:
        """For probes: a function from a draw as it is saved to one for this panel, always with the same unknowns."""
        fill = self.alignment.drawing(rng := np.random.default_rng(0))
        unknown = next(self.unknowns(rng))
        return lambda point: fill(point | unknown)

    def log_likelihoods(self, draws: int, rng: Generator | None = None, repeat: bool = False) -> np.ndarray:
        """(draw, row)."""
        return np.array(list(map(self.by_row(), self.draws(draws, rng, repeat))))

    @classmethod
    def log_likelihood(cls, run: Run) -> xr.DataArray:
        """Of the fitted rows at every draw, as ArviZ wants it."""
        panel, chains, draws = run.fitted_panel, run.posterior.sizes["chain"], run.posterior.sizes["draw"]
        values = cls(run, panel).log_likelihoods(chains * draws).reshape(chains, draws, -1)
        coords = {name: panel[name] for name in ("household", "occasion") if name in panel.coords}
        return xr.DataArray(values, coords, ("chain", "draw", "obs"), name=cls.outcomes[0])


class HouseholdGraph(Graph):
    has_histories = False  # whether the family's panels always start at each household's first row

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        super().__init__(run, panel)
        self.unit_variables = [variable for variable in self.model.free_RVs if unit_dim(self.model, variable)]

    @classmethod
    def reach(cls, run: Run) -> Reach:
        def probe(run: Run) -> Reach:
            try:
                return reach_of_households(run, cls.probing(run, run.fitted_panel), not cls.has_histories)
            except Unlabelled as error:
                return Reach(others=error.term, earlier=error.term)

        return remembered(run, Reach, probe)

    @classmethod
    def chunks(cls, run: Run, panel: xr.Dataset) -> Iterator[xr.Dataset]:
        return iter([panel]) if cls.reach(run).others else in_chunks(panel)

    @classmethod
    def require_unseen(cls, run: Run) -> None:
        """Refuses a graph that has no population to draw a household from."""
        require_a_population(run)
        for variable in run.model.free_RVs:
            if unit_dim(run.model, variable):
                population_of(run, variable, unit_axis(run.model, variable))

    def _require_meaning(self) -> None:
        if (reach := self.reach(self.run)) == Reach():
            return
        fitted, rows = self.run.fitted_panel, fitted_rows(self.run, self.panel)
        present = np.isin(fitted["household"].values, self.panel["household"].values) | bool(reach.others)
        if np.array_equal(rows, np.flatnonzero(present)):
            if reach.others_marketing and not np.array_equal(fitted["marketing"], self.panel["marketing"]):
                reach.require_new_marketing()
        elif self.panel.attrs.get(WITH_HISTORY) or not present.any():
            reach.require_new_rows()
        else:
            reach.require_single_rows()

    def fitted_position(self, dim: str) -> np.ndarray:
        """Where each household or member is in the posterior; -1 if it was not fitted."""
        posterior = self.run.posterior
        fitted = posterior[dim].values if dim in posterior.coords else self.run.fitted_panel[dim].values
        return positions(self.model.coords[dim], pd.unique(fitted))

    @cached_property
    def tilt(self) -> Tensor | None:  # type: ignore[override]
        if not self.model.potentials or not set(self.alignment.unseen) & set(self.unit_variables):
            return None
        require_a_population(self.run)
        return by_household(self.model)

    def by_household(self, by_row: Tensor) -> Tensor:
        return pt.zeros(len(self.model.coords["household"]))[self.data.household].inc(by_row)
