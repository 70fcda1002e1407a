"""Hold-out scores, leave-one-out scores and predictive checks for timing models. A point is a spell."""

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.spells import held_out_spells
from panelzoo.diagnostics.criteria import waic
from panelzoo.diagnostics.scores import scored_points
from panelzoo.families.common import unseen_households as unseen
from panelzoo.families.common.graph import in_chunks
from panelzoo.families.common.scores import Groups, leave_one_out, replicated_statistics
from panelzoo.families.timing import prediction
from panelzoo.families.timing.prediction import SpellGraph
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.segments import LABELS
from panelzoo.runs.run import Run

_DRAWS = 1000


def loo_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    parts = []
    for chunk in SpellGraph.chunks(run, panel):
        graph = SpellGraph(run, chunk)
        evaluate = unseen.given_the_others(graph, graph.by_row(), graph.data.unit_of_spell)
        values = np.array(list(map(evaluate, graph.draws(_DRAWS, rng))))
        loo = leave_one_out(graph, values, graph.by_row, graph.data.unit_of_spell, rng)
        parts.append(scored_points(chunk, loo | {"waic": waic(values)}))
    return xr.concat(parts, "point")


def information_criteria(run: Run, panel: xr.Dataset) -> xr.Dataset:
    """The log likelihood at the posterior mean, AIC, and BIC by households. Empty with normal household effects."""
    graph = SpellGraph(run, panel)
    by_row = [variable for variable in graph.inputs if "obs" in dims_of(graph.model, variable)]
    if any(variable.name != LABELS for variable in graph.unit_variables + by_row):
        return xr.Dataset()
    mean = {v.name: run.posterior[v.name].mean(("chain", "draw")).values for v in graph.model.free_RVs}
    total = float(unseen.over_segments(graph, graph.by_household(graph.observed_logp))(mean).sum())
    size = sum(value.size for name, value in mean.items() if name != LABELS) - (LABELS in mean)
    per_parameter = {"aic": 2.0, "bic": np.log(len(graph.data.coords["household"]))}
    criteria = {name: size * penalty - 2 * total for name, penalty in per_parameter.items()}
    return xr.Dataset({"log_likelihood": total} | criteria)


def holdout_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Each household's joint log score, shared equally among its spells."""
    parts, fitted = [], np.isin(panel["household"].values, run.fitted_panel["household"].values)
    for known, chunk in ((k, c) for k in (True, False) for c in in_chunks(panel.isel(obs=fitted == k))):
        graph = SpellGraph(run, chunk)
        household = graph.data.unit_of_spell
        if known:
            rows = graph.log_likelihoods(2 * _DRAWS, rng)
            joint = unseen.Integrated(np.array([np.bincount(household, row) for row in rows]))
        else:
            joint = unseen.integrate_households(graph, rng, _DRAWS)
        spells = np.bincount(household)
        values = {
            "log_score": joint.log_likelihood / spells,
            "log_score_mcse": joint.standard_error / np.sqrt(spells),
            "importance_ess": joint.effective_samples,
        }
        parts.append(scored_points(chunk, {name: column[household] for name, column in values.items()}))
    return xr.concat(parts, "point").sortby("point")


def predictive_checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Statistics of the data, and of each spell or period redrawn given the real past."""
    graph = SpellGraph(run, panel)
    limit = (panel["limit"] - panel["start"]).values
    previous = panel["previous"].values[graph.data.spell_of_row]

    def of_spells(length: np.ndarray) -> dict[str, float]:
        ended = length < limit
        within = {f"ended within {weeks} week(s)": np.mean(ended & (length <= weeks)) for weeks in (1, 4, 12)}
        return within | {"censored": np.mean(~ended), "mean log weeks": np.log(length.clip(1e-9)).mean()}

    def of_periods(outcome: np.ndarray) -> dict[str, float]:
        weeks, brand = outcome.T
        count = max(np.sum(brand >= 0), 1)
        return {
            "purchases": count,
            "share within 2 weeks of the last": np.sum((brand >= 0) & (weeks <= 2)) / count,
            "repeat purchases": np.sum(brand == previous) / count,
        } | {f"share of {name}": np.sum(brand == k) / count for k, name in enumerate(names(panel, "brand"))}

    return replicated_statistics(graph, of_spells if graph.observed.ndim == 1 else of_periods, rng)


def score(run: Run) -> xr.DataTree:
    scores = Groups(run, loo=loo_scores, checks=predictive_checks)
    scores.add("totals", lambda: information_criteria(run, run.fitted_panel))
    scores.add("calibration", lambda: prediction.calibration(run, scores.rng))
    if (held_out := held_out_spells(run.panel)).sizes["obs"]:
        scores.add("holdout", lambda: holdout_scores(run, held_out, scores.rng))
    return scores.tree()
