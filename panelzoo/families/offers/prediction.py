"""Acceptance and rule probabilities from a fitted model of decision rules."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.household_graph import in_chunks
from panelzoo.inference.graphs import family_of
from panelzoo.likelihoods.rules import mixture_parts
from panelzoo.reports.tables import interval_of
from panelzoo.runs.run import Run


def require_offers(run: Run) -> None:
    ChoiceGraph.reach(run).require_single_rows()


def acceptance(run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """One row per offer. An unseen household is drawn from the population."""
    require_offers(run)
    parts = []
    for chunk in in_chunks(panel):
        graph = ChoiceGraph(run, chunk)
        chance = np.array([graph.probabilities(point)[:, 1] for point in graph.draws(draws, rng)])
        columns = {name: chunk[name].values for name in ("household", "occasion")}
        known = graph.fitted_position("household")[graph.data.unit_of_row] >= 0
        columns |= {"probability": chance.mean(axis=0), **interval_of(chance), "known_household": known}
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["notes"] = notes_of(panel)
    return table


def require_a_mixture(run: Run) -> list[str]:
    rules = names(run.panel, "rule")
    if not family_of(run.model["response"]).endswith("RuleMixture"):
        raise Refused(
            f"The variable response of {run.name} is no RuleMixture, so it has no rules to tell apart."
        )
    if mixture_parts(run.model["response"])[0].type.shape[1] != len(rules) or len(rules) < 2:
        raise InputError("This run does not switch between rules. Fit --structure observation or household.")
    return rules
