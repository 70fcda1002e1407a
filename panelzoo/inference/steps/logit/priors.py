"""Priors of other families on a hierarchical logit's means and standard deviations.

The steps go on proposing from their normal and half-Cauchy. The graph's own density, which they call through a
pointer so that no edit recompiles them, decides each acceptance and steers the Hamiltonian moves.
"""

import ctypes
import math
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from llvmlite import ir
from numba.extending import intrinsic
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import ancestors, clone_replace, graph_replace

from panelzoo.diagnostics.spikes import PROBES, has_spike
from panelzoo.errors import listing
from panelzoo.inference.density import pytensor_function, threadsafe_function
from panelzoo.inference.graphs import Point, family_of, own_density, parents_of
from panelzoo.inference.steps.guard import GraphMismatch
from panelzoo.inference.steps.logit.levels import MEAN, SD, GraphPrior, Levels
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.kernels.jit import kernel

_SECANT, _FLATTEST = 0.02, 0.01
_DOUBLES = ctypes.POINTER(ctypes.c_double)


@intrinsic
def _call(typing: Any, address: Any, inputs: Any, outputs: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, inputs, outputs), build


@kernel
def prior_correction(levels: Levels) -> float:
    """The graph's log prior less the levels' own. Its gradient is left in the `outputs`."""
    address, entries, inputs, outputs = levels[0].graph_prior
    if not len(entries):
        return 0.0
    for p in range(len(entries)):
        index, kind, k, j = entries[p]
        inputs[p] = levels[index].mean[k, j] if kind == MEAN else levels[index].sd[k]
    outputs[0] = math.nan  # stays if the call fails
    _call(address, inputs, outputs)
    logp = outputs[0]
    for p in range(len(entries)):
        index, kind, k, j = entries[p]
        level = levels[index]
        if kind == MEAN:
            pull = level.mean_precision[k, j] * (inputs[p] - level.mean_centre[k, j])
            logp += 0.5 * pull * (inputs[p] - level.mean_centre[k, j])
        else:
            pull = 2 * inputs[p] / (level.sd_scale[k] ** 2 + inputs[p] ** 2)
            logp += math.log1p((inputs[p] / level.sd_scale[k]) ** 2)
        outputs[1 + p] += pull
    return logp


def with_other_priors(
    model: pm.Model, families: dict[Tensor, str], own: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Which of `families` do not have just that fixed prior, and the terms of the density that they are in."""
    others = [
        term for term in (*model.basic_RVs, *model.potentials) if term not in own and term.name != "choice"
    ]
    others = [term for term in others if set(parents_of(model, term)) & set(own)]
    involved = {variable for term in (*others, *families) for variable in parents_of(model, term)}
    if beyond := [variable.name for variable in own if variable in involved and variable not in families]:
        raise GraphMismatch(f"the edit changes the prior of {listing(beyond)}")

    def is_plain(variable: Tensor) -> bool:
        transform = getattr(model.rvs_to_transforms[variable], "name", None)
        usual = (families[variable], None if families[variable] == "Normal" else "log")
        return (
            (family_of(variable), transform) == usual
            and variable not in involved
            and not parents_of(model, variable)
        )

    edited = [variable for variable in families if not is_plain(variable)]
    return edited, edited + others


class EditedPriors:
    """`entries` places each number of each edited variable in the levels. `terms` are their prior."""

    def __init__(self, model: pm.Model, entries: dict[Tensor, np.ndarray], terms: list[Tensor]) -> None:
        self.model, self.edited = model, list(entries)
        self.entries = np.vstack([own.reshape(-1, 4) for own in entries.values()])
        self._is_sd = {variable: bool((own[..., 1] == SD).all()) for variable, own in entries.items()}
        given = {parent for term in terms for parent in (term, *parents_of(model, term))} - set(self.edited)
        self.variables = self.edited + [variable for variable in model.free_RVs if variable in given]
        self.tie_parameters = any(
            term not in self.edited or parents_of(model, term) or term.owner.op.ndim_supp for term in terms
        )
        jacobian = model.logp(self.edited) - model.logp(self.edited, jacobian=False)
        outputs = model.replace_rvs_by_values([variable.copy() for variable in self.variables])
        self._constrain = threadsafe_function(model.value_vars, [jacobian, *outputs], with_numba=False)
        values = self._constrained(model.initial_point(0))[1]
        self.size = sum(value.size for value in values)

        def density(term: Tensor) -> Tensor:
            if term in model.observed_RVs:
                return pm.logp(term, model.rvs_to_values[term], warn_rvs=False)
            return own_density(term) if term in model.free_RVs else term

        def forward(variable: Tensor) -> Tensor:
            transform = model.rvs_to_transforms[variable]
            return transform.forward(variable, *variable.owner.inputs) if transform else variable.copy()

        inputs = [variable.type(variable.name) for variable in self.variables]
        logp, *free = clone_replace(
            [sum(density(term).sum() for term in terms), *map(forward, self.edited)],
            dict(zip(self.variables, inputs, strict=True)),
        )
        logp = graph_replace(logp, _as_constants(logp), strict=False)
        slopes = pt.grad(logp, inputs[: len(self.edited)], disconnected_inputs="ignore")
        result = pt.concatenate([logp[None], *(slope.ravel() for slope in slopes)])
        start = {variable.name: value for variable, value in zip(self.variables, values, strict=True)}
        (self._result, *free), self._vector = join_nonshared_inputs(start, [result, *free], inputs)
        self._unconstrain = threadsafe_function([self._vector], free, with_numba=False)
        self.evaluate = threadsafe_function([self._vector], [self._result], with_numba=False)
        names = [variable.name for variable, own in entries.items() for _ in own.reshape(-1, 4)]
        self._refuse_spiked_spreads(np.concatenate([value.ravel() for value in values]), names)

        def interpreted(inputs: Any, outputs: Any) -> None:
            (result,) = self.evaluate(np.ctypeslib.as_array(inputs, (self.size,)).copy())
            np.ctypeslib.as_array(outputs, result.shape)[:] = result

        self._interpreted = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES)(interpreted)
        self.address = int(ctypes.cast(self._interpreted, ctypes.c_void_p).value or 0)

    def _refuse_spiked_spreads(self, start: np.ndarray, names: list[str]) -> None:
        """The steps move a spread on its own scale, so they would miss a spike that NUTS reaches in logs."""
        for p in np.flatnonzero(self.entries[:, 1] == SD):
            probed = [self.evaluate(np.where(np.arange(self.size) == p, at, start))[0][0] for at in PROBES]
            if has_spike(np.array(probed)):
                raise GraphMismatch(f"the prior of {names[p]} has a spike at zero")

    def compile(self) -> None:
        function, size, count = (
            pytensor_function([self._vector], [self._result], True).vm.jit_fn,
            self.size,
            len(self.entries),
        )

        def compiled(inputs: Any, outputs: Any) -> None:
            result = function(numba.carray(inputs, size).copy())[0]
            for k in range(1 + count):
                outputs[k] = result[k]

        self._compiled = numba.cfunc("void(CPointer(float64), CPointer(float64))")(compiled)
        self.address = self._compiled.address

    def _constrained(self, point: Point) -> tuple[float, list[np.ndarray]]:
        jacobian, *values = self._constrain(
            *(np.asarray(point[v.name], v.dtype) for v in self.model.value_vars)
        )
        return float(jacobian), values

    def new_state(self) -> GraphPrior:
        return GraphPrior(self.address, self.entries, np.zeros(self.size), np.zeros(1 + len(self.entries)))

    def as_built_in(self, point: Point, state: GraphPrior) -> tuple[Point, float]:
        """The point with these variables on their built-in scales, and the log Jacobian that this takes away."""
        jacobian, values = self._constrained(point)
        state.inputs[:] = np.concatenate([value.ravel() for value in values])
        built_in = dict(point)
        for variable, value in zip(self.edited, values, strict=False):
            if self._is_sd[variable]:
                built_in[f"{variable.name}_log__"], jacobian = np.log(value), jacobian - np.log(value).sum()
            else:
                built_in[variable.name] = value
        return built_in, jacobian

    def as_in_graph(self, point: Point, state: GraphPrior) -> Point:
        """The inverse of `as_built_in`."""
        point = dict(point)
        values = [
            np.exp(point.pop(f"{v.name}_log__")) if self._is_sd[v] else point.pop(v.name) for v in self.edited
        ]
        free = self._unconstrain(np.concatenate([*map(np.ravel, values), state.inputs[len(self.entries) :]]))
        return point | {
            self.model.rvs_to_values[v].name: own for v, own in zip(self.edited, free, strict=True)
        }

    def follow(self, levels: Levels, weight: float) -> np.ndarray:
        """Move the means' proposals towards the prior's shape here. Returns its curvature by entry."""
        prior_correction(levels)
        inputs, count = levels[0].graph_prior.inputs, len(self.entries)
        slope = np.nan_to_num(self.evaluate(inputs.copy())[0][1:], posinf=0.0, neginf=0.0)
        curvature = np.full(count, _FLATTEST)
        for p, (index, kind, k, j) in enumerate(self.entries):
            (moved,) = self.evaluate(inputs + _SECANT * (np.arange(self.size) == p))
            if np.isfinite(moved).all():
                curvature[p] = max((slope[p] - moved[1 + p]) / _SECANT, _FLATTEST)
            if kind == MEAN:
                centre, precision = levels[index].mean_centre, levels[index].mean_precision
                pull = (1 - weight) * precision[k, j] * centre[k, j] + weight * (
                    slope[p] + curvature[p] * inputs[p]
                )
                precision[k, j] += weight * (curvature[p] - precision[k, j])
                centre[k, j] = pull / precision[k, j]
        return curvature


def _as_constants(tensor: Tensor) -> dict[Tensor, Tensor]:
    """A C function of the parameters alone has to hold its data."""
    return {
        v: pt.as_tensor(v.get_value())
        for v in ancestors([tensor])
        if hasattr(v, "get_value") and hasattr(v, "ndim")
    }
