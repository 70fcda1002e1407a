"""A graph's prior, with its potentials and bounds: what drawing each variable given its parents would miss."""

from collections.abc import Callable, Iterable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph import ancestors
from scipy.special import logsumexp, softmax

from panelzoo.errors import Refused, listing
from panelzoo.inference.graphs import Point, family_of, interpreted, own_density, parents_of, unit_dim
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor

_BATCH, _MOST_DRAWS, _ENOUGH = 2000, 100_000, 1000
_BOUND_DRAWS, _MOST_OUTSIDE = 200, 0.001
STATE_THE_BOUND = "Write the bound into its distribution, as `pm.HalfNormal` and `pm.Truncated` do."


def _lineage(model: pm.Model, tensors: list[Tensor]) -> list[Tensor]:
    behind = set(ancestors(tensors))
    return [variable for variable in model.free_RVs if variable in behind]


def potentials_on(model: pm.Model, tensors: list[Tensor]) -> list[Tensor]:
    """Those that bear on the tensors' prior, also by way of each other."""
    found: list[Tensor] = []
    while True:
        reached = set(_lineage(model, tensors + found))
        if not (
            more := [p for p in model.potentials if p not in found and reached & set(_lineage(model, [p]))]
        ):
            return found
        found += more


def _is_bounded(model: pm.Model, variable: Tensor, point: Point | None) -> bool:
    if (transform := model.rvs_to_transforms[variable]) is None or is_path(variable):
        return False
    is_usual = type(transform) is type(_default_transform(variable.owner.op, variable))
    if is_usual and not isinstance(transform, IntervalTransform):  # whose ends may be others
        return False
    inputs = variable.owner.inputs
    there = transform.forward(variable, *inputs)
    opaque = pytensor.wrap_py([there.type], [there.type])(np.copy)  # or the two ways would be simplified away
    there_and_back = transform.backward(opaque(there), *inputs)
    given = parents_of(model, variable) if point else []
    draw = interpreted(given, [variable, there_and_back], np.random.default_rng(0))
    try:
        drawn, returned = np.swapaxes([draw(point or {}) for _ in range(_BOUND_DRAWS)], 0, 1)
    except NotImplementedError:  # whatever needs a draw will say so
        return False
    return bool(np.mean(~np.isclose(drawn, returned)) > _MOST_OUTSIDE)


def bounded_by_transform(
    model: pm.Model, variables: Iterable[Tensor], point: Point | None = None
) -> list[str]:
    """Those whose transform cuts off part of their distribution, with the parents at `point` or from their prior."""
    return [variable.name for variable in variables if _is_bounded(model, variable, point)]


def _require_proper(model: pm.Model, tensors: list[Tensor], answer: str) -> None:
    if flat := [v.name for v in _lineage(model, tensors) if family_of(v) in ("Flat", "HalfFlat")]:
        raise Refused(
            f"{answer}: {listing(flat)} has a flat prior, which is no distribution. Give it a wide normal one."
        )
    if bounded := bounded_by_transform(model, _lineage(model, tensors)):
        raise Refused(
            f"{answer}: the transform of {listing(bounded)} cuts off part of the prior, which then cannot be "
            f"simulated or normalised. {STATE_THE_BOUND}"
        )


def require_plain_prior(model: pm.Model, tensors: list[Tensor], answer: str) -> None:
    """Refuses `answer` unless the tensors' prior is the product of normalised distributions."""
    _require_proper(model, tensors, answer)
    if potentials := potentials_on(model, tensors):
        raise Refused(
            f"{answer}: the potential {listing(p.name for p in potentials)} changes the prior, which then cannot be "
            "simulated or normalised. Write it as a variable's distribution."
        )


def prior_sampler(
    model: pm.Model, tensors: list[Tensor], rng: np.random.Generator, answer: str
) -> Callable[[], list[np.ndarray]]:
    require_plain_prior(model, tensors, answer)
    draw = interpreted([], tensors, rng)

    def one_draw() -> list[np.ndarray]:
        try:
            return draw({})
        except NotImplementedError as error:
            raise Refused(f"{answer}: {error}") from None

    return one_draw


def require_density_at_zero(model: pm.Model, variable: Tensor, answer: str) -> list[Tensor]:
    """Returns the potentials that count."""
    potentials = potentials_on(model, [variable])
    _require_proper(model, [variable, *potentials], answer)
    for potential in potentials:
        if units := [v.name for v in _lineage(model, [potential]) if unit_dim(model, v)]:
            raise Refused(
                f"{answer}: the potential {potential.name} ties the prior of {variable.name} to {listing(units)}."
            )
    if children := [v.name for v in _lineage(model, potentials) if variable in parents_of(model, v)]:
        raise Refused(f"{answer}: a potential acts on {variable.name} through {listing(children)}.")
    return potentials


def log_prior_at_zero(model: pm.Model, variable: Tensor, parts: np.ndarray, answer: str) -> np.ndarray:
    """The log marginal prior density that each of `parts` (part, number) of a vector with independent numbers is zero.

    With hyperpriors or potentials it is an average over draws, weighted by the potentials.
    """
    potentials = require_density_at_zero(model, variable, answer)
    variables = _lineage(model, [variable, *potentials])
    weight = sum((potential.sum() for potential in potentials), pt.zeros(()))
    evaluate = interpreted(variables, [weight, own_density(variable)])
    if len(variables) == 1 and not potentials:
        return np.where(parts, evaluate({variable.name: np.zeros(parts.shape[1])})[1], 0.0).sum(axis=1)
    draw, names = interpreted([], variables, np.random.default_rng(0)), [v.name for v in variables]
    rows: list[list[float]] = []
    while len(rows) < _MOST_DRAWS:
        for _ in range(_BATCH):
            point = dict(zip(names, draw({}), strict=True))
            rows.append([float(evaluate(point)[0])])
            for part in parts:
                log_weight, density = evaluate(
                    point | {variable.name: np.where(part, 0.0, point[variable.name])}
                )
                rows[-1].append(log_weight + density[part].sum())
        terms = np.array(rows)
        with np.errstate(invalid="ignore"):
            effective = np.nanmin(1 / (softmax(terms, axis=0) ** 2).sum(axis=0))
        if effective >= _ENOUGH:
            break
    if not effective >= _ENOUGH / 10:
        behind = [term.name for term in (*potentials, *variables) if term is not variable]
        raise Refused(
            f"{answer}: under {listing(behind)}, the prior density of {variable.name} at zero is too hard to estimate."
        )
    totals = logsumexp(terms, axis=0)
    return totals[1:] - totals[0]
