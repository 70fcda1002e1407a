"""Evaluating parts of a model's graph at posterior draws, with nothing to compile."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.errors import InputError
from panelzoo.inference.interpreter import interpreted_function
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor

Point = dict[str, np.ndarray]  # one value of each free variable, by name
UNIT_DIMS = ("household", "member")


def dims_of(model: pm.Model, variable: Tensor) -> tuple[str, ...]:
    """The variable's dimensions, with ArviZ's names for those that the model leaves unnamed."""
    named = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return tuple(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named))


def unit_dim(model: pm.Model, variable: Tensor) -> str | None:
    """'household' or 'member' if the variable has a value for each."""
    return next((dim for dim in dims_of(model, variable) if dim in UNIT_DIMS), None)


def unit_axis(model: pm.Model, variable: Tensor) -> int:
    return dims_of(model, variable).index(str(unit_dim(model, variable)))


def free_behind(model: pm.Model, *tensors: Tensor) -> list[Tensor]:
    """The free variables that the tensors are computed from, without those variables' own parents."""
    behind = set(ancestors(tensors, blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in behind]


def parents_of(model: pm.Model, term: Tensor) -> list[Tensor]:
    """The free variables that a random variable's distribution, or a potential, is computed from."""
    return free_behind(model, *(term.owner.inputs if term in model.basic_RVs else [term]))


def parameters_of(variable: Tensor) -> list[Tensor]:
    return list(variable.owner.op.dist_params(variable.owner))


def family_of(variable: Tensor) -> str:
    """The name of a random variable's distribution, such as 'Normal'."""
    return type(variable.owner.op).__name__.removesuffix("RV")


def interpreted(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    rng: np.random.Generator | None = None,
    stabilised: bool = True,
) -> Callable[[Mapping[Any, Any]], list[np.ndarray]]:
    """A function of named inputs that runs in NumPy. Random variables that are no input are drawn."""
    seed = None if rng is None else int(rng.integers(2**63))
    function = interpreted_function(inputs, outputs, seed, stabilised)
    types = [(variable.name, variable.dtype) for variable in inputs]

    def evaluate(point: Mapping[Any, Any]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):  # a switch computes the branch it discards, too
            return function(*(np.asarray(point[name], dtype) for name, dtype in types))

    return evaluate


def own_density(variable: Tensor) -> Tensor:
    """A free variable's log density given its parents, as a function of the variables themselves."""
    return pm.logp(variable.owner.clone().outputs[variable.index], variable, warn_rvs=False)


def observed_density(model: pm.Model) -> Tensor:
    """The total log likelihood, as a function of the free variables."""
    terms = [pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False).sum() for rv in model.observed_RVs]
    return sum(terms, pt.zeros(()))


def log_density(model: pm.Model, draw: xr.Dataset, stabilised: bool = True) -> float:
    """Priors plus likelihood at one posterior draw; NaN if the draw does not fit the model."""
    terms = [own_density(variable) for variable in model.free_RVs] + model.potentials
    terms.append(observed_density(model))
    paths = [variable for variable in model.free_RVs if is_path(variable)]  # not stored, so at their start
    try:
        point = dict(draw.items())
        if paths:
            start = interpreted(model.value_vars, model.replace_rvs_by_values(paths))(model.initial_point(0))
            point |= {variable.name: value for variable, value in zip(paths, start, strict=True)}
        total = sum(term.sum() for term in terms)
        return float(interpreted(model.free_RVs, [total], stabilised=stabilised)(point)[0])
    except (KeyError, ValueError, AssertionError):
        return np.nan


def spread_draws(
    posterior: xr.Dataset, count: int, variables: Sequence[str], repeat: bool = False
) -> Iterator[Point]:
    """`count` draws evenly spaced over all chains. If there are fewer: all of them, or with `repeat` some twice."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    count = count if repeat else min(count, total)
    arrays = {name: posterior[name].values for name in variables}
    for position in np.arange(count) * total // count:
        chain, draw = divmod(position, posterior.sizes["draw"])
        yield {name: values[chain, draw] for name, values in arrays.items()}


def require_double_precision() -> None:
    if pytensor.config.floatX != "float64":
        raise InputError(
            f"panelzoo computes in double precision, and PyTensor's floatX is {pytensor.config.floatX}. "
            'Set pytensor.config.floatX = "float64" before importing PyMC, or change PYTENSOR_FLAGS or .pytensorrc.'
        )
