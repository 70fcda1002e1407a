"""Evaluating parts of a model's graph at posterior draws, with nothing to compile."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from panelzoo.models.likelihoods.fused import Tensor

Point = dict[str, np.ndarray]  # one value of each free variable, by name
UNIT_DIMS = ("household", "member")


def dims_of(model: pm.Model, variable: Tensor) -> tuple[str, ...]:
    """The variable's dimensions, with ArviZ's names for those that the model leaves unnamed."""
    named = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return tuple(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named))


def unit_dim(model: pm.Model, variable: Tensor) -> str | None:
    """'household' or 'member' if the variable has one row for each."""
    dims = dims_of(model, variable)
    return dims[0] if dims and dims[0] in UNIT_DIMS else None


def interpreted(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], rng: np.random.Generator | None = None
) -> Callable[[Mapping[str, Any]], list[np.ndarray]]:
    """A function of named inputs that runs in NumPy. Random variables that are no input are drawn."""
    seed = None if rng is None else int(rng.integers(2**63))
    function = pm.compile(
        list(inputs),
        list(outputs),
        mode="FAST_COMPILE",
        random_seed=seed,
        on_unused_input="ignore",
        trust_input=True,
    )
    types = [(variable.name, variable.dtype) for variable in inputs]

    def evaluate(point: Mapping[str, Any]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):  # a switch computes the branch it discards, too
            return function(*(np.asarray(point[name], dtype) for name, dtype in types))

    return evaluate


def spread_draws(posterior: xr.Dataset, most: int, variables: Sequence[str]) -> dict[str, np.ndarray]:
    """At most `most` draws, evenly spaced over all chains, along a first axis."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chain, draw = np.divmod(
        np.linspace(0, total - 1, min(most, total)).round().astype(int), posterior.sizes["draw"]
    )
    return {name: posterior[name].values[chain, draw] for name in variables}
