"""The one stage, for every family, at which data that would give a wrong answer are refused."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.data_loaders.audit.flaws import enforce, flaw
from panelzoo.data_loaders.panels import with_notes
from panelzoo.inference.graphs import unit_dim
from panelzoo.inference.guard import data_of

_FEWEST_HOUSEHOLDS = 20
_REPEATING = 0.02  # the share of households that must be seen twice
_UNEVEN = 0.05  # the sd of households' weights over their mean
_EARLIER_ROWS = {"bought_last", "member_bought_last", "row_before", "rows_before"}  # the tensors of `data`


def data_read_by(model: pm.Model) -> set[str]:
    """The tensors of `data` that reach the likelihood."""
    return {name for observed in model.observed_RVs for name in data_of(observed)}


def _seen_once(sample: xr.Dataset, reading: Any) -> list[str]:
    if "household" not in sample.coords:
        return []
    weights = sample["weight"].values if getattr(reading, "weights_are", None) == "counts" else 1
    counts = pd.Series(weights, sample["household"].values).groupby(level=0).sum()
    if len(counts) < _FEWEST_HOUSEHOLDS or (counts > 1).mean() >= _REPEATING:
        return []
    problem = (
        f"{sample.attrs['source']}, column 'household', all rows: {(counts <= 1).sum():,} of {len(counts):,} "
        "households have one fitted occasion, so differences between them cannot be told from noise, and the "
        "estimates would be far too large. Fit a model without household effects, such as `logit`, or use longer "
        "histories."
    )
    return [flaw("support", problem)]


def weighs_households_unequally(sample: xr.Dataset, reading: Any) -> bool:
    if "weight" not in sample or getattr(reading, "weights_are", None) == "counts":
        return False
    weights = pd.Series(sample["weight"].values).groupby(sample["household"].values).mean()
    return bool(weights.std() > _UNEVEN * weights.mean())


def _unequal_weights(sample: xr.Dataset, reading: Any) -> list[str]:
    problem = (
        f"{sample.attrs['source']}, the weights, all rows: they differ between households. Under household effects "
        "they make a household's choices count for more, but not the household, which leaves the means unweighted and "
        "invents differences in taste. Fit `logit`, or leave out --weights and put the survey's strata in --w."
    )
    return [flaw("support", problem)] * weighs_households_unequally(sample, reading)


def audited(
    panel: xr.Dataset,
    sample: xr.Dataset,
    reading: Any,
    in_sequence: bool,
    graph: Callable[[], tuple[Any, pm.Model]],
) -> xr.Dataset:
    """`in_sequence` says that the model's options need the occasions' order. The graph is built only in doubt."""
    graph = cache(graph)

    def needs_order() -> bool:
        if in_sequence or str(reading.holdout).startswith("last") or getattr(reading, "inventory", None):
            return True
        data, model = graph()
        return bool(data_read_by(model) & _EARLIER_ROWS) or getattr(data, "has_lagged_terms", False)

    of_household_effects = [*_seen_once(sample, reading), *_unequal_weights(sample, reading)]
    if of_household_effects and any(unit_dim(graph()[1], variable) for variable in graph()[1].free_RVs):
        panel = with_notes(panel, *of_household_effects)
    return enforce(panel, reading.accept, needs_order)
