"""A posterior draw, laid out for the graph on another panel.

A variable keeps its draws for the households, rows and other labels that were fitted. For the rest it is drawn from
its own distribution in the graph.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import vectorize_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from scipy.special import logsumexp, softmax

from panelzoo.errors import Refused, listing
from panelzoo.inference.graphs import (
    Point,
    dims_of,
    family_of,
    free_behind,
    interpreted,
    parameters_of,
    parents_of,
    unit_axis,
    unit_dim,
)
from panelzoo.inference.paths import is_path
from panelzoo.inference.priors import STATE_THE_BOUND, bounded_by_transform
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import a_draw, agree, once_per_run
from panelzoo.runs.run import Run

_IDENTITY = ("household", "market_of", "period", "enter", "stop")
# In a point: by household, the log of the potentials' mean under the effects' priors.
NORMALISER = "log normaliser"
_PROPOSALS, _FEWEST_EFFECTIVE = 30_000, 6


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
            lengths = run.posterior[variable.name].shape[2:]
            for dim, length in zip(dims_of(model, variable), lengths, strict=True):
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
                    self.unseen[variable] = reduce(np.logical_or.outer, (each < 0 for each in positions))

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


def _effects(model: pm.Model, *tensors: Tensor) -> list[Tensor]:
    return [variable for variable in free_behind(model, *tensors) if unit_dim(model, variable)]


def _split(model: pm.Model, tensor: Tensor) -> Tensor:
    """A sum over households, left unsummed."""
    if not _effects(model, tensor):
        return tensor
    if not all(tensor.broadcastable):
        return tensor.sum(axis=tuple(range(1, tensor.ndim)))
    op, inputs = tensor.owner.op, tensor.owner.inputs
    if isinstance(op, Sum | DimShuffle):
        return _split(model, inputs[0])
    return op(*(_split(model, own) for own in inputs)) if isinstance(op, Elemwise) else tensor


def _on_effects(model: pm.Model) -> list[Tensor]:
    return [potential for potential in model.potentials if _effects(model, potential)]


def _separates(run: Run, potential: Tensor) -> bool:
    """Whether its change, when some households take others' effects, is that of their own terms alone."""
    model, point, effects = run.model, a_draw(run), _effects(run.model, potential)
    if any(unit_dim(model, v) != "household" or dims_of(model, v)[0] != "household" for v in effects):
        return False
    if any(_effects(model, *parents_of(model, v)) for v in model.free_RVs):
        return False
    swapped = np.arange(len(model.coords["household"])) % 2 == 0
    source = np.where(swapped, np.roll(np.arange(len(swapped)), 1), np.arange(len(swapped)))
    other = point | {v.name: point[v.name].take(source, unit_axis(model, v)) for v in effects}
    evaluate = interpreted(free_behind(model, potential), [potential.sum(), _split(model, potential)])
    total, terms = (after - before for after, before in zip(evaluate(other), evaluate(point), strict=True))
    return terms.shape == swapped.shape and agree(terms * swapped, terms) and agree(terms.sum(), total)


@once_per_run
def _inseparable(run: Run) -> list[str]:
    return [potential.name for potential in _on_effects(run.model) if not _separates(run, potential)]


def require_a_population(run: Run) -> None:
    if names := _inseparable(run):
        raise Refused(
            f"The potential {listing(names)} is no sum of one term per household, so {run.name} says nothing of a "
            "household that was not fitted. Write it as the distribution of the households' effects."
        )


def by_household(model: pm.Model) -> Tensor | None:
    """The potentials on households' effects, if there are any."""
    terms = [_split(model, potential) for potential in _on_effects(model)]
    return sum(terms[1:], terms[0]) if terms else None


class Tilt:
    """Redraws unseen households' effects: one of many draws from their distributions, weighted by the potentials."""

    def __init__(self, alignment: Alignment, rng: np.random.Generator) -> None:
        model, self._unseen, self._rng = alignment.model, alignment.unseen, rng
        self._names = listing(p.name for p in _on_effects(model))
        self.effects = _effects(model, *_on_effects(model))
        count = int(np.clip(_PROPOSALS // len(model.coords["household"]), 64, 512))
        populations = (distribution_of(alignment.population[effect]) for effect in self.effects)
        many = [change_dist_size(own, count, expand=True) for own in populations]
        log_weights = vectorize_graph(by_household(model), dict(zip(self.effects, many, strict=True)))
        self._propose = interpreted(alignment.inputs, [pt.as_tensor(log_weights), *many], rng)
        self._effective: list[float] = []

    def redraw(self, point: Point, typical: bool = False) -> None:
        """`typical` takes each effect's median instead."""
        log_weights, *proposals = self._propose(point)
        with np.errstate(invalid="ignore"):
            weights = softmax(log_weights, axis=0)
        squares = np.nan_to_num((weights**2).sum(axis=0), nan=np.inf)
        self._effective.append(float(np.median(1 / squares)))
        if np.isinf(squares).any() or np.mean(self._effective) < _FEWEST_EFFECTIVE:
            raise Refused(
                f"The potential {self._names} is too far from the distribution of "
                f"{listing(v.name for v in self.effects)} "
                "to draw a new household. Write it as that distribution."
            )
        # The second term takes out the bias of dividing by an estimate.
        log_mean = logsumexp(log_weights, axis=0) - np.log(len(weights))
        point[NORMALISER] = log_mean + np.log1p(squares - 1 / len(weights))
        chosen = (log_weights + self._rng.gumbel(size=weights.shape)).argmax(axis=0)
        for variable, own in zip(self.effects, proposals, strict=True):
            values = own[chosen, np.arange(len(chosen))]
            if typical:
                each = np.broadcast_to(weights.reshape(*weights.shape, *[1] * (own.ndim - 2)), own.shape)
                values = np.quantile(own, 0.5, axis=0, weights=each, method="inverted_cdf")
            np.copyto(point[variable.name], values, "unsafe", self._unseen[variable])
