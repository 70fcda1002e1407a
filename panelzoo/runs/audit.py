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
from panelzoo.inference.steps.guard import data_of

_FEWEST_HOUSEHOLDS = 20
_REPEATING = 0.02  # the share of households that must be seen twice
_EARLIER_ROWS = {"bought_last", "member_bought_last", "row_before", "rows_before"}  # the tensors of `data`


def _seen_once(sample: xr.Dataset, reading: Any, graph: Callable[[], pm.Model]) -> list[str]:
    if "household" not in sample.coords:
        return []
    weights = sample["weight"].values if getattr(reading, "weights_are", None) == "counts" else 1
    counts = pd.Series(weights, sample["household"].values).groupby(level=0).sum()
    if len(counts) < _FEWEST_HOUSEHOLDS or (counts > 1).mean() >= _REPEATING:
        return []
    if not any(unit_dim(graph(), variable) for variable in graph().free_RVs):
        return []
    problem = (
        f"{sample.attrs['source']}, column 'household', all rows: {(counts <= 1).sum():,} of {len(counts):,} "
        "households have one fitted occasion, so differences between them cannot be told from noise, and the "
        "estimates would be far too large. Fit a model without household effects, such as `logit`, or use longer "
        "histories."
    )
    return [flaw("support", problem)]


def audited(
    panel: xr.Dataset, sample: xr.Dataset, reading: Any, in_sequence: bool, graph: Callable[[], pm.Model]
) -> xr.Dataset:
    """`in_sequence` says that the model's options need the occasions' order. The graph is built only in doubt."""
    graph = cache(graph)

    def needs_order() -> bool:
        if in_sequence or str(reading.holdout).startswith("last") or getattr(reading, "inventory", None):
            return True
        return any(_EARLIER_ROWS & set(data_of(observed)) for observed in graph().observed_RVs)

    return enforce(with_notes(panel, *_seen_once(sample, reading, graph)), reading.accept, needs_order)
