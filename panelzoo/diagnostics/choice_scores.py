"""Hold-out scores, leave-one-out scores and predictive checks for choice models."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices import no_purchase_position
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.splits import at_most
from panelzoo.diagnostics.criteria import waic
from panelzoo.diagnostics.scores import psis_loo, replicated_statistics, scored_points
from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.effects.household_graph import in_chunks
from panelzoo.effects.unseen_households import given_the_others, integrate_households
from panelzoo.inference.segments import LABELS

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

_DRAWS = 2000
_MOST_CHECKED = 50_000


def loo_scores(run: "Run", panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    parts = []
    for chunk in in_chunks(panel):
        graph = ChoiceGraph(run, chunk)
        log_likelihood, at_mean = graph.log_likelihoods(graph.draws(_DRAWS, rng))
        criteria = {"waic": waic(log_likelihood), "dic": 2 * at_mean - 4 * log_likelihood.mean(axis=0)}
        if LABELS in graph.model.named_vars:
            evaluate = given_the_others(graph, graph.by_row(), graph.data.unit_of_row)
            log_likelihood = np.array(list(map(evaluate, graph.draws(_DRAWS, rng))))
        parts.append(scored_points(chunk, psis_loo(log_likelihood) | criteria))
    return xr.concat(parts, "point")


def accuracy(probability: np.ndarray, choice: np.ndarray, available: np.ndarray) -> dict[str, np.ndarray]:
    """Per occasion; errors are averaged over the available brands."""
    error = probability - np.eye(probability.shape[1])[choice]
    return {
        "log_score": np.log(np.maximum(probability[np.arange(len(choice)), choice], np.finfo(float).tiny)),
        "hit_rate": (probability.argmax(axis=1) == choice).astype(float),
        "mspe": 100 * (error**2).sum(axis=1) / available.sum(axis=1),
        "mad": np.abs(error).sum(axis=1) / available.sum(axis=1),
    }


def holdout_scores(run: "Run", panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """An unseen household's joint log score is shared equally among its occasions."""
    parts = []
    for chunk in in_chunks(panel):
        graph = ChoiceGraph(run, chunk)
        total = sum(graph.probabilities(point) for point in graph.draws(_DRAWS, rng))
        values = accuracy(
            total / np.sum(total, axis=1, keepdims=True), chunk["choice"].values, chunk["available"].values
        )
        values |= {
            "log_score_mcse": np.zeros(chunk.sizes["obs"]),
            "importance_ess": np.full(chunk.sizes["obs"], np.nan),
        }
        unseen = graph.fitted_position("household")[graph.data.unit_of_row] < 0
        if unseen.any():
            strangers = ChoiceGraph(run, chunk.isel(obs=unseen))
            integrated, household = integrate_households(strangers, rng), strangers.data.unit_of_row
            occasions = np.bincount(household)
            values["log_score"][unseen] = (integrated.log_likelihood / occasions)[household]
            values["log_score_mcse"][unseen] = (integrated.standard_error / np.sqrt(occasions))[household]
            values["importance_ess"][unseen] = integrated.effective_samples[household]
        parts.append(scored_points(chunk, values))
    return xr.concat(parts, "point")


def predictive_checks(run: "Run", panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Statistics of the choices, and of choices redrawn given each occasion's real last brand.

    Only sums over occasions are fair to such redraws: a statistic of whole histories would reject a true model.
    """
    panel = at_most(panel, _MOST_CHECKED)
    graph = ChoiceGraph(run, panel)
    brands, marketing, previous = names(panel, "brand"), panel["marketing"].values, panel["previous"].values
    rows = np.arange(panel.sizes["obs"])

    def statistics(choice: np.ndarray) -> dict[str, float]:
        shares = np.bincount(choice, minlength=len(brands)) / len(choice)
        bought = choice != no_purchase_position(panel)
        purchases = max(bought.sum(), 1)
        chosen = marketing[rows, choice].sum(axis=0) / purchases
        return {
            **{f"share of {brand}": share for brand, share in zip(brands, shares, strict=True)},
            "repeat purchases": (bought & (choice == previous)).sum() / purchases,
            **{
                f"mean {name} of the choice": mean
                for name, mean in zip(names(panel, "x"), chosen, strict=True)
            },
        }

    return replicated_statistics(graph, statistics, rng)
