"""Predictive checks, and scores of which some may be refused."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.diagnostics.scores import REFUSED
from panelzoo.errors import Refused
from panelzoo.families.common.household_graph import Graph
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.priors import prior_sampler, require_plain_prior
from panelzoo.runs.run import Run

REPLICATES = 200
type Statistics = Callable[[np.ndarray], Mapping[str, Any]]
_NO_PRIOR = "No prior predictive checks"


def require_prior_draws(run: Run) -> None:
    require_plain_prior(run.model, run.model.observed_RVs, _NO_PRIOR)


def replicated_statistics(graph: Graph, statistics: Statistics, rng: np.random.Generator) -> xr.Dataset:
    """The `checks` group: named statistics of the observed variable, and of its prior and posterior redraws."""
    model, observed, from_prior, attrs = graph.model, graph.observed, None, {}
    try:
        from_prior = prior_sampler(model, [observed], rng, _NO_PRIOR)
    except Refused as refusal:
        attrs[REFUSED] = str(refusal)
    try:
        redraw = graph.function([observed], rng)
        posterior = [statistics(redraw(point)[0]) for point in graph.draws(REPLICATES, rng)]
    except NotImplementedError:
        raise Refused(
            f"No predictive checks: {observed.name} cannot be drawn from. Give it a `random`."
        ) from None
    prior: list[Mapping[str, Any]] = [dict.fromkeys(row, np.nan) for row in posterior]
    try:
        prior = [statistics(from_prior()[0]) for _ in posterior] if from_prior else prior
    except Refused as refusal:
        attrs[REFUSED] = str(refusal)
    real = statistics(interpreted([], [model.rvs_to_values[observed].copy()])({})[0])
    replicates = {
        name: (("replicate", "statistic"), pd.DataFrame(rows).to_numpy(float))
        for name, rows in (("prior", prior), ("posterior", posterior))
    }
    return xr.Dataset(
        {"observed": ("statistic", np.array(list(real.values()), float)), **replicates},
        {"statistic": list(real)},
        attrs,
    )


class Groups:
    """The groups of a run's scores. One that is refused is left out, and its reason kept."""

    def __init__(self) -> None:
        self.groups: dict[str, xr.Dataset] = {}
        self._reasons: list[str] = []

    def add(self, name: str, compute: Callable[[], xr.Dataset]) -> None:
        try:
            self.groups[name] = compute()
        except Refused as refusal:
            self._reasons.append(f"The scores lack the group {name!r}. {refusal}")

    def tree(self) -> xr.DataTree:
        root = xr.Dataset(attrs={REFUSED: "\n".join(self._reasons)} if self._reasons else {})
        return xr.DataTree.from_dict({"/": root, **self.groups})
