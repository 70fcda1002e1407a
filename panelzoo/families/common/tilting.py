"""Potentials on households' effects, which make the population another than the effects' own distributions."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import vectorize_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from scipy.special import logsumexp, softmax

from panelzoo.errors import Refused, listing
from panelzoo.families.common.alignment import Alignment, distribution_of
from panelzoo.inference.graphs import (
    Point,
    dims_of,
    free_behind,
    interpreted,
    parents_of,
    unit_axis,
    unit_dim,
)
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import a_draw, agree, once_per_run
from panelzoo.runs.run import Run

NORMALISER = (
    "log normaliser"  # in a point: by household, the log of the potentials' mean under the effects' priors
)
_PROPOSALS, _FEWEST_EFFECTIVE = 30_000, 6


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
        self._names, self.effects = (
            listing(p.name for p in _on_effects(model)),
            _effects(model, *_on_effects(model)),
        )
        count = int(np.clip(_PROPOSALS // len(model.coords["household"]), 64, 512))
        many = [
            change_dist_size(distribution_of(alignment.population[v]), count, expand=True)
            for v in self.effects
        ]
        log_weights = vectorize_graph(by_household(model), dict(zip(self.effects, many, strict=True)))
        self._propose: Callable[[Point], list[np.ndarray]] = interpreted(
            alignment.inputs, [pt.as_tensor(log_weights), *many], rng
        )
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
        point[NORMALISER] = (
            logsumexp(log_weights, axis=0) - np.log(len(weights)) + np.log1p(squares - 1 / len(weights))
        )
        chosen = (log_weights + self._rng.gumbel(size=weights.shape)).argmax(axis=0)
        for variable, own in zip(self.effects, proposals, strict=True):
            values = own[chosen, np.arange(len(chosen))]
            if typical:
                each = np.broadcast_to(weights.reshape(*weights.shape, *[1] * (own.ndim - 2)), own.shape)
                values = np.quantile(own, 0.5, axis=0, weights=each, method="inverted_cdf")
            np.copyto(point[variable.name], values, "unsafe", self._unseen[variable])
