"""Bounds from a variable's transform alone. A sampler keeps to them, and a draw from the distribution does not."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform

from panelzoo.inference.graphs import Point, interpreted, parents_of
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor

REMEDY = "Write the bound into its distribution, as `pm.HalfNormal` and `pm.Truncated` do."
_DRAWS, _MOST_OUTSIDE = 200, 0.001


def _is_bounded(model: pm.Model, variable: Tensor, point: Point | None) -> bool:
    if (transform := model.rvs_to_transforms[variable]) is None or is_path(variable):
        return False
    is_usual = type(transform) is type(_default_transform(variable.owner.op, variable))
    if is_usual and not isinstance(transform, IntervalTransform):  # whose ends may be others
        return False
    inputs = variable.owner.inputs
    there_and_back = transform.backward(transform.forward(variable, *inputs), *inputs)
    given = parents_of(model, variable) if point else []
    draw = interpreted(given, [variable, there_and_back], np.random.default_rng(0))
    try:
        drawn, returned = np.swapaxes([draw(point or {}) for _ in range(_DRAWS)], 0, 1)
    except NotImplementedError:  # whatever needs a draw will say so
        return False
    return bool(np.mean(~np.isclose(drawn, returned)) > _MOST_OUTSIDE)


def bounded_by_transform(
    model: pm.Model, variables: Iterable[Tensor], point: Point | None = None
) -> list[str]:
    """Those whose transform cuts off part of their distribution, with the parents at `point` or from their prior."""
    return [variable.name for variable in variables if _is_bounded(model, variable, point)]
