"""A population as ordinary PyMC variables, marked with its unit, mean and root for whoever reads the graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.mixtures import NormalMixture


@dataclass(frozen=True)
class Declared:
    """Unit i's `values` are normal around `mean[i] + shifts[i, c]`, with root `roots[c]`, in component c."""

    unit: str
    raw: Tensor  # the free variable: `values - mean`, and unless `centred` in units of the root
    values: Tensor  # (unit, term)
    mean: Tensor  # (unit, term), or what broadcasts to that
    roots: Tensor  # (component, term, term), lower triangular
    centred: bool
    household_of_row: np.ndarray
    household_of_unit: np.ndarray
    shares: Tensor | None = None  # (unit, component); None for a single normal
    shifts: Tensor | None = None  # (unit, component, term)


def populations_of(model: pm.Model) -> list[Declared]:
    """A copy of a model keeps the marks, but they point into the original, and so do not count."""
    marks = [(variable, getattr(variable.tag, "population", None)) for variable in model.free_RVs]
    return [mark for variable, mark in marks if mark and mark.raw is variable]


def in_units_of(root: Tensor, effects: Tensor) -> Tensor:
    """`effects @ root.T`, for a free variable (row, term) that moves a mean by so many of the population's spreads."""
    effects.tag.root = root
    return effects @ root.T


def _marked(data: Any, unit: str, raw: Tensor, values: Tensor, **parts: Any) -> Tensor:
    households = np.arange(len(data.coords["household"]))
    owner = data.household_of_member().get_value() if unit == "member" else households
    raw.tag.population = Declared(
        unit, raw, values, household_of_row=data.unit_of_row, household_of_unit=owner, **parts
    )
    return values


def normal_population(
    data: Any, name: str, mean: Any, root: Any, dims: tuple[str, str] | str, centred: bool = False
) -> Tensor:
    """Values ~ N(mean, root root') for each household or member, through the free variable `<name>_raw`.

    `root` is lower triangular. With `dims="household"` each has one value, and `root` is its standard deviation.
    `centred` matters to NUTS alone, which it suits where each unit is well informed by its own data.
    """
    mean, root = pt.as_tensor(mean, dtype="float64"), pt.as_tensor(root, dtype="float64")
    if isinstance(dims, str):
        raw = pm.Normal(f"{name}_raw", dims=dims)
        values = (mean + root * raw)[:, None]
        parts = {"mean": mean[..., None], "roots": root.reshape((1, 1, 1))}
        return _marked(data, dims, raw, values, centred=False, **parts)[:, 0]
    if centred:
        size = len(pm.modelcontext(None).coords[dims[1]])
        deviation = raw = pm.MvNormal(f"{name}_raw", pt.zeros(size), chol=root, dims=dims)
    else:
        deviation = (raw := pm.Normal(f"{name}_raw", dims=dims)) @ root.T
    return _marked(data, dims[0], raw, mean + deviation, mean=mean, roots=root[None], centred=centred)


def mixed_population(
    data: Any, name: str, mean: Any, shares: Tensor, shifts: Tensor, roots: Tensor, dims: tuple[str, str]
) -> Tensor:
    """`mean` plus `<name>_raw`, a mixture of normals. The other shapes are as in `NormalMixture`."""
    mean = pt.as_tensor(mean, dtype="float64")
    raw = NormalMixture(f"{name}_raw", shares, shifts, roots, dims=dims)
    parts = {"mean": mean, "roots": roots, "shares": shares, "shifts": shifts}
    return _marked(data, dims[0], raw, mean + raw, centred=True, **parts)
