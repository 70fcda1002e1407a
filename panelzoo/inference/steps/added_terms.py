"""What an edit adds to a likelihood's location, as a function of the variables that the steps hold fixed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from panelzoo.inference.density import compiled_if_need_be, threadsafe_function
from panelzoo.inference.graphs import Point, dims_of, free_behind
from panelzoo.likelihoods.fused import Tensor


class AddedTerms:
    """`tensors` with the steps' `own` variables at zero. That they merely add to the rest is for the guard to prove."""

    def __init__(self, model: pm.Model, own: list[Tensor], tensors: list[Tensor]) -> None:
        self._start = model.initial_point(0)
        shapes = {variable: self._start[model.rvs_to_values[variable].name].shape for variable in own}
        zeros = {variable: pt.as_tensor(np.zeros(shape)) for variable, shape in shapes.items()}
        # The values go in first: replacing a random variable's parents would make it another variable.
        outputs = model.replace_rvs_by_values([tensor.copy() for tensor in (*tensors, *own)])
        stand_ins = {
            copy.owner.inputs[0]: zeros[v] for v, copy in zip(own, outputs[len(tensors) :], strict=True)
        }
        self._outputs = graph_replace(outputs[: len(tensors)], stand_ins, strict=False)
        self.vary = bool(set(free_behind(model, *tensors)) - set(own))
        self._inputs = [model.rvs_to_values[variable] for variable in model.free_RVs if variable not in own]
        self._evaluate = threadsafe_function(self._inputs, self._outputs, with_numba=False)
        self._constant = self._evaluate(*(self._start[value.name] for value in self._inputs))

    def compile(self) -> None:
        if self.vary:
            self._evaluate = compiled_if_need_be(self._evaluate, self._inputs, self._outputs)

    def at(self, point: Point) -> list[np.ndarray]:
        if not self.vary:
            return self._constant
        return self._evaluate(*(np.asarray(point[value.name], float) for value in self._inputs))


def owners_along(model: pm.Model, variable: Tensor, by_dim: dict[str, np.ndarray]) -> np.ndarray | None:
    """The entry of `by_dim` for the first of the variable's dims that has one, shaped to broadcast against it."""
    dims = dims_of(model, variable)
    for dim in (dim for dim in dims if dim in by_dim):
        return by_dim[dim].reshape([-1 if own == dim else 1 for own in dims])
    return None
