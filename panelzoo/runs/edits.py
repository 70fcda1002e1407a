"""How an edited model differs from the built-in one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from panelzoo.errors import InputError, Refused, listing
from panelzoo.inference.graphs import Point, interpreted, observed_density, spread_draws
from panelzoo.inference.paths import is_path
from panelzoo.registry import find_model
from panelzoo.settings import names_of

if TYPE_CHECKING:
    from panelzoo.runs.run import Run


def remembered[T](run: Run, key: object, probe: Callable[[Run], T]) -> T:
    if key not in run._probed:
        run._probed[key] = probe(run)
    return run._probed[key]


def once_per_run[T](probe: Callable[[Run], T]) -> Callable[[Run], T]:
    return wraps(probe)(lambda run: remembered(run, probe, probe))


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-8, atol=1e-9, equal_nan=True)


def a_draw(run: Run) -> Point:
    stored = [variable.name for variable in run.model.free_RVs if not is_path(variable)]
    return next(spread_draws(run.posterior.isel(draw=[-1]), 1, stored))


@once_per_run
def as_built_in(run: Run) -> Run | None:
    """The same data and draws under the original's file, with the settings that the two share."""
    specification = run.specification
    if specification.model.original is None:
        return None
    if (original := find_model(specification.model.original)).module is specification.model.module:
        return run
    # A file from before an option existed means the source's value of it.
    module = original.module
    priors, options = module.Priors(), getattr(module, "PAPER_OPTIONS", module.Options())
    own = specification.model.module.Priors()
    changed = {  # a prior that the original leaves out gives the graph other variables
        name: value
        for name, value in vars(specification.priors).items()
        if name in names_of(priors) and (value != getattr(own, name) or getattr(priors, name) is None)
    }
    shared = {name: value for name, value in vars(specification.options).items() if name in names_of(options)}
    settings = {"priors": replace(priors, **changed), "options": replace(options, **shared)}
    twin = replace(run, specification=replace(specification, model=original, **settings), folder=None)
    try:
        vars(twin)["model"] = twin.specification.fitted_graph(run.fitted_panel)[1]  # not the sampled density
    except InputError:
        return None
    return twin


def built_in_graph(run: Run) -> pm.Model | None:
    """None for a model of its own."""
    return None if (twin := as_built_in(run)) is None else twin.model


def added_variables(run: Run) -> list[str]:
    original = built_in_graph(run)
    return [v.name for v in run.model.free_RVs if original is None or v.name not in original.named_vars]


@once_per_run
def has_built_in_likelihood(run: Run) -> bool:
    if (original := built_in_graph(run)) is None:
        return False
    if original is run.model:
        return True
    draw, model = dict(run.posterior.isel(chain=0, draw=-1).items()), run.model
    if paths := list(filter(is_path, model.free_RVs)):  # not stored, so at their start
        start = interpreted(model.value_vars, model.replace_rvs_by_values(paths))(model.initial_point(0))
        draw |= {path.name: value for path, value in zip(paths, start, strict=True)}
    try:
        ours, theirs = (interpreted(m.free_RVs, [observed_density(m)])(draw)[0] for m in (model, original))
    except (KeyError, ValueError, IndexError, AssertionError):
        return False
    return bool(np.isclose(ours, theirs, rtol=1e-10, atol=0))


def has_built_in_graph(run: Run) -> bool:
    """The same likelihood, and the same variables under the same names."""
    original = built_in_graph(run)
    return (
        original is not None
        and original.named_vars_to_dims == run.model.named_vars_to_dims
        and original.named_vars.keys() == run.model.named_vars.keys()
        and has_built_in_likelihood(run)
    )


def require_zero_at_zero(run: Run, variable: str, effect: str, each: bool = False) -> None:
    """A Bayes factor tests whether a free variable is zero, as a whole or in `each` number. So must its effect be."""
    if effect not in run.model.named_vars:
        return
    evaluate, point = interpreted(run.model.free_RVs, [run.model[effect].copy()]), a_draw(run)
    for k in range(point[variable].size) if each else [...]:
        zeroed = point[variable].copy()
        zeroed[k] = 0.0
        values = evaluate(point | {variable: zeroed})[0]
        if (each and values.shape != zeroed.shape) or not np.allclose(values[k], 0.0):
            raise Refused(
                f"No Bayes factors: they test whether {variable} is zero, and in {run.name} {effect} is then not zero."
            )


def require_built_in_likelihood(run: Run, consequence: str) -> None:
    """For results that follow from the built-in equation. `consequence` ends the sentence."""
    if not has_built_in_likelihood(run):
        original, added = run.specification.model.original, added_variables(run)
        observed = listing(variable.name for variable in run.model.observed_RVs)
        raise Refused(
            f"{run.name} changes the equation of `{original or observed}` "
            f"{f'with {listing(added)}' if added else f'in {observed}'}, {consequence}."
        )
