"""Which of a model's `Priors` set a variable's distribution, found by changing each and building the graph again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from panelzoo.inference.graphs import Point, interpreted, own_density, parents_of
from panelzoo.runs.specification import Specification


def _nudged(value: Any) -> Any:
    return (np.asarray(value, float) * 1.01 + 0.01).tolist()


def _densities(model: pm.Model, names: list[str], point: Point) -> np.ndarray:
    terms = [model[name] for name in names]
    variables = [term for term in terms if term in model.free_RVs]
    inputs = list({*variables, *(parent for term in terms for parent in parents_of(model, term))})
    densities = [(own_density(term) if term in variables else term).sum() for term in terms]
    return np.array(interpreted(inputs, densities)(point))


def settings_behind(
    specification: Specification, panel: xr.Dataset, settings: list[str], names: list[str], point: Point
) -> dict[str, list[str]]:
    """For each named variable or potential, those of the `settings` that change its density at `point`."""
    file, priors = specification.model, specification.priors
    data = file.family.graph_data(panel, specification.design)

    def densities(**changes: Any) -> np.ndarray:
        model = file.module.build(data, replace(priors, **changes), specification.options)
        return _densities(model, names, point)

    usual, found = densities(), {name: list[str]() for name in names}
    for setting in settings:
        try:
            moved = densities(**{setting: _nudged(getattr(priors, setting))}) != usual
        except Exception:  # a model file may accept no such value
            continue
        for name in np.array(names)[moved]:
            found[name].append(setting)
    return found
