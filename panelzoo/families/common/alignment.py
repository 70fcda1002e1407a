"""A posterior draw, laid out for the graph on another panel.

A variable keeps its draws for the households, rows and other labels that were fitted. For the rest it is drawn from
its own distribution in the graph.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point

from panelzoo.errors import Refused
from panelzoo.inference.graphs import (
    Point,
    dims_of,
    family_of,
    interpreted,
    parameters_of,
    parents_of,
    unit_dim,
)
from panelzoo.inference.paths import is_path
from panelzoo.inference.priors import STATE_THE_BOUND, bounded_by_transform
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import a_draw, once_per_run
from panelzoo.runs.run import Run

_IDENTITY = ("household", "market_of", "period", "enter", "stop")


class Unlabelled(Refused):
    def __init__(self, name: str) -> None:
        self.term = f"{name}, which needs `dims` with its labels as coords,"
        super().__init__(
            f"The length of {name} depends on the data. Give it `dims`, with the labels as coords."
        )


def fitted_rows(run: Run, panel: xr.Dataset) -> np.ndarray:
    """Where each row is in the fitted panel, or -1."""
    fitted = run.fitted_panel
    if "position" not in panel.coords:
        return np.full(panel.sizes["obs"], -1)
    rows = pd.Index(fitted["position"].values).get_indexer(panel["position"].values)
    for name in _IDENTITY:
        if name in fitted.variables:
            rows = np.where(fitted[name].values[rows] == panel[name].values, rows, -1)
    return rows


def distribution_of(variable: Tensor) -> Tensor:
    """An unnamed copy, with the same parents."""
    return variable.owner.clone().outputs[variable.index]


def for_newcomers(variable: Tensor, axis: int) -> Tensor:
    """The variable as a distribution that is independent along `axis`."""
    tied = getattr(variable.owner.op, "ndim_supp", 0) or 0
    if axis < variable.ndim - tied and "RandomWalk" not in family_of(variable):
        return variable
    if family_of(variable) == "ZeroSumNormal" and tied == 1:  # summing to zero only fixes the sample's level
        return pm.Normal.dist(0.0, parameters_of(variable)[0], shape=variable.shape)
    raise Refused(
        f"The values of {variable.name} depend on each other ({family_of(variable)}), so it has none for a household, "
        "row or label that was not fitted. Make them independent given the population."
    )


@once_per_run
def _bounded(run: Run) -> list[str]:
    return bounded_by_transform(run.model, run.model.free_RVs, a_draw(run))


def population_of(run: Run, variable: Tensor, axis: int) -> Tensor:
    """What a household, row or label that was not fitted is drawn from."""
    if variable.name in _bounded(run):
        raise Refused(
            f"The transform of {variable.name} cuts off part of its distribution, so it cannot be drawn for a "
            f"household, row or label that was not fitted. {STATE_THE_BOUND}"
        )
    return for_newcomers(variable, axis)


def centre_of(variable: Tensor) -> Tensor:
    """The median, which is the same on any scale, or else PyMC's typical value."""
    try:
        return pm.icdf(distribution_of(variable), pt.full(variable.shape, 0.5), warn_rvs=False)
    except NotImplementedError:
        return support_point(distribution_of(variable))


class Alignment:
    """`rows` are from `fitted_rows`. With `anew`, no household or member counts as fitted."""

    def __init__(self, run: Run, model: pm.Model, rows: Callable[[], np.ndarray], anew: bool = False) -> None:
        self.model, self.inputs = model, [variable for variable in model.free_RVs if not is_path(variable)]
        self._index: dict[Tensor, dict[int, np.ndarray]] = {}  # by axis
        self.unseen: dict[Tensor, np.ndarray] = {}  # which of a variable's numbers have no draws
        self.population: dict[Tensor, Tensor] = {}  # the distribution of those
        for variable in self.inputs:
            if variable.name not in run.posterior:
                raise Refused(
                    f"On these data {run.name} has the variable {variable.name}, which was not fitted."
                )
            positions: list[np.ndarray] = []
            for dim, length in zip(
                dims_of(model, variable), run.posterior[variable.name].shape[2:], strict=True
            ):
                ours, theirs = model.coords.get(dim), run.model.coords.get(dim)
                if dim == "obs":
                    own = rows()
                elif anew and dim == unit_dim(model, variable):
                    own = np.full(len(ours), -1)
                elif ours is None and variable.type.shape[len(positions)] not in (None, length):
                    raise Unlabelled(variable.name)
                elif ours is None or theirs is None or ours == theirs:
                    own = np.arange(length)
                else:
                    own = pd.Index(theirs, dtype=object).get_indexer(pd.Index(ours, dtype=object))
                if not np.array_equal(own, np.arange(length)):
                    self._index.setdefault(variable, {})[len(positions)] = own
                positions.append(own)
            for axis, own in enumerate(positions):
                if (own < 0).any():
                    self.population[variable] = population_of(run, variable, axis)
                    self.unseen[variable] = (
                        np.asarray(sum(np.ix_(*(1 * (each < 0) for each in positions)))) > 0
                    )

    def _filling(
        self, sources: dict[Tensor, Tensor], rng: np.random.Generator | None
    ) -> Callable[[Point], Point]:
        functions = {
            v: interpreted(parents_of(self.model, v), [source], rng) for v, source in sources.items()
        }

        def fill(point: Point) -> Point:
            for variable, index in self._index.items():
                for axis, positions in index.items():
                    point[variable.name] = values = point[variable.name].take(positions, axis)
                if variable in functions:
                    np.copyto(values, functions[variable](point)[0], "unsafe", self.unseen[variable])
            return point

        return fill

    def drawing(self, rng: np.random.Generator) -> Callable[[Point], Point]:
        """A function that lays a draw out, in place."""
        return self._filling(self.population, rng)

    def centring(self) -> Callable[[Point], Point]:
        """The same, with a typical value for all that was not fitted."""
        real = {v: centre_of(own) for v, own in self.population.items() if v.dtype == "float64"}
        return self._filling(real, None)
