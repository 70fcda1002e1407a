"""What can be asked of a fitted model of decision rules."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import (
    fault_in,
    last_of_household,
    names,
    noted,
    notes_of,
    position_in,
    with_values,
)
from panelzoo.errors import InputError, Refused, unknown
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.graph import in_chunks, mean_of
from panelzoo.families.common.reading import for_new_data, with_own_ids
from panelzoo.families.offers.reading import read_table
from panelzoo.inference.graphs import family_of
from panelzoo.likelihoods.rules import mixture_parts
from panelzoo.reports.tables import interval_of
from panelzoo.runs.family import question
from panelzoo.runs.run import FileSettings, Run

_MOST_ROWS = 2000


def require_offers(run: Run) -> None:
    ChoiceGraph.reach(run).require_single_rows()


def acceptance(run: Run, panel: xr.Dataset, draws: int, seed: int) -> pd.DataFrame:
    """One row per offer. An unseen household is drawn from the population."""
    require_offers(run)
    parts, rng = [], np.random.default_rng(seed)
    for chunk in in_chunks(panel):
        graph = ChoiceGraph(run, chunk)
        chance = np.array([graph.probabilities(point)[:, 1] for point in graph.draws(draws, rng)])
        columns = {name: chunk[name].values for name in ("household", "occasion")}
        known = graph.fitted_position("household")[graph.data.unit_of_row] >= 0
        columns |= {"probability": chance.mean(axis=0), **interval_of(chance), "known_household": known}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def require_a_mixture(run: Run) -> list[str]:
    rules = names(run.panel, "rule")
    if not family_of(run.model["response"]).endswith("RuleMixture"):
        raise Refused(
            f"The variable response of {run.name} is no RuleMixture, so it has no rules to tell apart."
        )
    if mixture_parts(run.model["response"])[0].type.shape[1] != len(rules) or len(rules) < 2:
        raise InputError("This run does not switch between rules. Fit --structure observation or household.")
    return rules


class OfferRun(Run):
    """A fitted model of decisions on offers. `draws` is the number of posterior draws that an answer uses."""

    @question
    def predict(
        self, data: Source, *, draws: int = 500, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """The chance that each new offer is accepted, by known and unseen households alike."""
        fixed = {name: names(self.panel, dim) for name, dim in (("x", "x"), ("w", "w"), ("rules", "rule"))}
        settings = for_new_data(self.specification.reading, reading, **fixed)
        panel = read_table(data, settings, like=self.panel)
        for rule in panel["rule"].values[panel["has_reference"].values < self.panel["has_reference"].values]:
            raise fault_in(panel, f"there is no column '{fixed['x'][0]}_{rule}'.")
        table = noted(acceptance(self, panel, draws, seed), *notes_of(panel))
        return with_own_ids(table, data, settings, panel)

    @question
    def rank(self, offer: Mapping[str, float], *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """The run's households by their chance of accepting `offer`, at their last reference points and covariates."""
        panel, x = self.panel, names(self.panel, "x")
        for name in offer.keys() - set(x):
            raise unknown("feature", name, x)
        try:
            values = np.array([float(offer[name]) for name in x])
        except (KeyError, ValueError, TypeError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"An offer needs a number for each of {', '.join(x)}, as in --offer {x[0]}=1.5.")
        last = panel.isel(obs=last_of_household(panel))
        table = acceptance(self, with_values(last, offer=values), draws, seed)
        table = table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
        return noted(table.rename(columns={"occasion": "as_of_occasion"}))

    @question
    def rule_probabilities(self, *, draws: int = 500) -> xr.Dataset:
        """Each fitted decision's probability of each rule, `before` and `after` its response is known.

        With one rule per household, both are the household's posterior.
        """
        rules, parts = require_a_mixture(self), []
        for chunk in ChoiceGraph.chunks(self, self.fitted_panel):
            graph = ChoiceGraph(self, chunk)
            evaluate = graph.function(list(mixture_parts(graph.observed)))
            pairs = map(evaluate, graph.draws(draws))
            before, after = mean_of(softmax([weights, weights + own], axis=2) for weights, own in pairs)
            coords = {name: chunk[name].variable for name in ("household", "occasion")} | {"rule": rules}
            dims = ("obs", "rule")
            parts.append(xr.Dataset({"before": (dims, before), "after": (dims, after)}, coords))
        return xr.concat(parts, "obs")

    @question
    def rule_response(self, w: str, *, draws: int = 200, points: int = 9) -> xr.DataArray:
        """Draws of each rule's mean probability, with the covariate `w` set to `points` values across its range."""
        rules, panel, rng = require_a_mixture(self), self.fitted_panel, np.random.default_rng(0)
        seen = panel["traits"].values[:, position_in(names(panel, "w"), w, "covariate")]
        require_offers(self)
        if len(grid := np.unique(seen)) > points:
            grid = np.linspace(np.quantile(seen, 0.02), np.quantile(seen, 0.98), points)
        rows = np.sort(rng.permutation(len(seen))[:_MOST_ROWS])
        panel = panel.isel(obs=np.tile(rows, len(grid)))
        panel["traits"] = panel["traits"].where(panel["w"] != w, xr.Variable("obs", grid.repeat(len(rows))))
        graph = ChoiceGraph(self, panel)
        weights = graph.values_of(mixture_parts(graph.observed)[0], draws, rng)
        values = [np.exp(own).reshape(len(grid), len(rows), -1).mean(axis=1) for own in weights]
        return xr.DataArray(values, {"value": grid, "rule": rules}, ("draw", "value", "rule"), name=w)
