"""Naming the axes that a model file gave by length, such as `shape=len(data.coords["household"])`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.inference.graphs import UNIT_DIMS, interpreted

_OF_THE_PANEL = (*UNIT_DIMS, "obs")


def _unnamed_lengths(model: pm.Model) -> dict[tuple[str, int], int]:
    """By variable and axis."""
    axes = [
        (variable, axis)
        for variable in model.free_RVs + model.deterministics
        for axis, dim in enumerate(model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim)
        if dim is None
    ]
    static = {(v.name, axis): v.type.shape[axis] for v, axis in axes if v.type.shape[axis] is not None}
    if open_axes := [(v, axis) for v, axis in axes if v.type.shape[axis] is None]:
        shapes = model.replace_rvs_by_values([v.shape[axis] for v, axis in open_axes])
        lengths = interpreted(model.value_vars, shapes)(model.initial_point(0))
        static |= {(v.name, axis): int(n) for (v, axis), n in zip(open_axes, lengths, strict=True)}
    return static


def _smaller(panel: xr.Dataset) -> xr.Dataset:
    """Every other household and, if it has several, all its rows but the last; or every other week."""
    if "household" not in panel.coords:
        return panel.isel(obs=slice(None, None, 2))
    household = pd.factorize(panel["household"].values)[0]
    first, last = np.diff(household, prepend=-1) != 0, np.diff(household, append=-1) != 0
    return panel.isel(obs=(household % 2 == 0) & (first | ~last))


def name_axes(model: pm.Model, panel: xr.Dataset, build: Callable[[xr.Dataset], pm.Model]) -> None:
    """An axis is the households', members' or rows' if it has their number both here and on a smaller panel."""
    try:
        lengths = _unnamed_lengths(model)
        sizes = {dim: len(model.coords[dim]) for dim in _OF_THE_PANEL if dim in model.coords}
        if not set(lengths.values()) & set(sizes.values()):
            return
        other = build(_smaller(panel))
        other_lengths = _unnamed_lengths(other)
    except (InputError, ValueError, IndexError, AssertionError):  # sampling or the answers say what is wrong
        return
    for (name, axis), length in lengths.items():
        for dim, size in sizes.items():
            if size == length != other_lengths.get((name, axis)) == len(other.coords[dim]):
                dims = list(model.named_vars_to_dims.get(name) or [None] * model[name].ndim)
                dims[axis] = dims[axis] or dim
                model.named_vars_to_dims[name] = tuple(dims)
