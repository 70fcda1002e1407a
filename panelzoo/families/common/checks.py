"""Predictive checks from a graph of households."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.families.common.household_graph import HouseholdGraph
from panelzoo.inference.graphs import interpreted

_REPLICATES = 200


def replicated_statistics(
    graph: HouseholdGraph, statistics: Callable[[np.ndarray], Mapping[str, Any]], rng: np.random.Generator
) -> xr.Dataset:
    """The `checks` group: named statistics of the observed variable, and of its prior and posterior redraws."""
    from_prior, from_posterior = interpreted([], [graph.observed], rng), graph.function([graph.observed], rng)
    posterior = [statistics(from_posterior(point)[0]) for point in graph.draws(_REPLICATES, rng)]
    replicates = {"prior": [statistics(from_prior({})[0]) for _ in posterior], "posterior": posterior}
    observed = statistics(interpreted([], [graph.model.rvs_to_values[graph.observed].copy()])({})[0])
    checks = xr.Dataset(
        {"observed": ("statistic", np.array(list(observed.values()), float))}, {"statistic": list(observed)}
    )
    return checks.assign(
        {
            name: (("replicate", "statistic"), pd.DataFrame(rows).to_numpy(float))
            for name, rows in replicates.items()
        }
    )
