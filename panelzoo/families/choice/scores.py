"""Hold-out and leave-one-out scores, predictive checks and the marginal likelihood of choice models."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax
from scipy.stats import chi2

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import context_of
from panelzoo.data_loaders.panels import at_most, household_codes, names, numbered, sum_before
from panelzoo.diagnostics.criteria import waic
from panelzoo.diagnostics.scores import scored_points
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.reading import modelled_rows, scored_rows
from panelzoo.families.common.graph import WITH_HISTORY, in_chunks
from panelzoo.families.common.scores import Groups, leave_one_out, replicated_statistics
from panelzoo.families.common.unseen_households import given_the_others, integrate_households
from panelzoo.inference.density import Density
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.priors import require_plain_prior
from panelzoo.inference.segments import LABELS
from panelzoo.runs.run import Run

_MARGINAL_DRAWS, _MOST_NUMBERS, _MASS = 1000, 50_000_000, 0.99
_DRAWS, _MOST_CHECKED = 2000, 50_000


def _fitted_normal(fitting: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared distances and log densities of `points` under independent normals per block; both (draw, block, k)."""
    mean = fitting.mean(axis=0)
    deviations = (fitting - mean).transpose(1, 2, 0)
    root = np.linalg.cholesky(deviations @ deviations.mT / (len(fitting) - 1))
    distance = (np.linalg.solve(root, (points - mean).transpose(1, 2, 0)) ** 2).sum(axis=(0, 1))
    log_scale = np.log(np.diagonal(root, 0, 1, 2)).sum()
    return distance, -0.5 * (distance + mean.size * np.log(2 * np.pi)) - log_scale


def gelfand_dey(run: Run, model: pm.Model, unit_of_row: np.ndarray) -> dict[str, float]:
    """The log marginal likelihood from 1 / p(y) = E[g / (prior * likelihood)], and how far to trust it.

    g is a truncated normal with one block for the population and one per household or member, fitted to
    half of the draws and averaged over the other half. Empty where it cannot be computed.
    """
    require_plain_prior(model, model.basic_RVs, "No marginal likelihood")
    density = Density(model, unit_of_row)
    if len(density.variables) < len(model.free_RVs) or density.size * _MARGINAL_DRAWS > _MOST_NUMBERS:
        return {}
    logp, sizes = interpreted(density.values, [density.logp]), run.posterior.sizes
    spread = np.unique(
        np.linspace(0, sizes["draw"] - 1, max(1, _MARGINAL_DRAWS // sizes["chain"])).astype(int)
    )
    positions = density.unconstrained(run.posterior.isel(draw=spread)).reshape(-1, density.size)
    fitting, points = np.array_split(positions, 2)
    population, households = density.blocks()
    rest = np.setdiff1d(np.arange(density.size), np.r_[population, households.ravel()])
    blocks = [block for block in (population[None], households, rest[:, None]) if block.size]
    if len(fitting) < 2 * max(block.shape[1] for block in blocks) + 30:
        return {}
    try:
        distance, log_g = np.sum(
            [_fitted_normal(fitting[:, block], points[:, block]) for block in blocks], axis=0
        )
    except np.linalg.LinAlgError:  # a chain that never moved
        return {}
    inside = distance < chi2.ppf(_MASS, density.size)
    log_ratio = (log_g - np.log(_MASS) - [logp(density.unflatten(point))[0] for point in points])[inside]
    if len(log_ratio) < 30:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        pareto_k = float(array_stats.psislw(-log_ratio)[1])
    return {
        "log_marginal_likelihood": float(np.log(len(points)) - logsumexp(log_ratio)),
        "effective_draws": float(1 / (softmax(log_ratio) ** 2).sum()),
        "pareto_k": pareto_k,
    }


def loo_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    parts = []
    for chunk in ChoiceGraph.chunks(run, panel):
        graph = ChoiceGraph(run, chunk)
        log_likelihood, at_mean = graph.log_likelihoods_and_at_mean(graph.draws(_DRAWS, rng))
        criteria = {"waic": waic(log_likelihood), "dic": 2 * at_mean - 4 * log_likelihood.mean(axis=0)}
        weights = chunk["weight"].values if "weight" in chunk else None
        if weights is not None:  # a point flatters the fit in proportion to its weight
            criteria["waic"] += 2 * (weights - 1) * log_likelihood.var(axis=0)
            criteria["dic"] += 4 * (weights - 1) * (at_mean - log_likelihood.mean(axis=0))
        if LABELS in graph.model.named_vars:
            evaluate = given_the_others(graph, graph.by_row(), graph.data.unit_of_row)
            log_likelihood = np.array(list(map(evaluate, graph.draws(_DRAWS, rng))))
        loo = leave_one_out(graph, log_likelihood, graph.by_row, graph.data.unit_of_row, rng, weights)
        parts.append(scored_points(chunk, loo | criteria))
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


@dataclass(frozen=True)
class _Predicted:
    probability: np.ndarray  # (obs, brand), given the household's earlier rows that are not scored
    log_seen: np.ndarray  # (household): the log probability of those rows, each given all before it
    variance: np.ndarray  # (household): the Monte Carlo variance of that


def _given_the_unscored(graph: ChoiceGraph, scored: np.ndarray, rng: np.random.Generator) -> _Predicted:
    """Weighs each draw by how well it explains the rows that a model with a lag would have seen."""
    household, choice = graph.data.unit_of_row, graph.panel["choice"].values
    rows = np.arange(len(choice))

    total, count = np.zeros(graph.panel["available"].shape), 0
    unfitted = graph.panel["held_out"].values | scored  # the posterior knows the other rows already
    before, after, square = np.full((3, len(choice)), -np.inf)
    for point in graph.draws(_DRAWS, rng):
        probability, count = graph.probabilities(point), count + 1
        if scored[unfitted].all():
            total += probability
            continue
        own = np.log(np.maximum(probability[rows, choice], np.finfo(float).tiny)) * unfitted
        total += probability * np.exp(np.maximum(sum_before(own * ~scored, household), -700))[:, None]
        history = sum_before(own, household)
        before, after = np.logaddexp(before, history), np.logaddexp(after, history + own)
        square = np.logaddexp(square, 2 * (history + own))
    log_seen, variance = np.zeros((2, household.max() + 1))
    seen = unfitted & ~scored
    np.add.at(log_seen, household[seen], after[seen] - before[seen])
    np.maximum.at(variance, household[seen], np.exp(square[seen] - 2 * after[seen]) - 1 / count)
    return _Predicted(total / total.sum(axis=1, keepdims=True), log_seen, variance)


def holdout_scores(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Of the rows marked `scored`, given the others.

    A household that is held out whole has a joint log score, shared equally among its occasions.
    """
    ChoiceGraph.reads(run).require_no_peeking()
    parts, known = [], run.panel["household"].values[~run.panel["held_out"].values]
    for chunk in in_chunks(panel):
        scored = chunk["scored"].values if "scored" in chunk else np.ones(chunk.sizes["obs"], bool)
        graph = ChoiceGraph(run, chunk)
        predicted, household = _given_the_unscored(graph, scored, rng), graph.data.unit_of_row
        values = accuracy(predicted.probability, chunk["choice"].values, chunk["available"].values)
        values |= {"log_score_mcse": np.zeros(len(scored)), "importance_ess": np.full(len(scored), np.nan)}
        occasions = np.bincount(household, scored)[household]
        if (unseen := ~pd.Index(chunk["household"].values).isin(known) & (occasions > 0)).any():
            strangers = ChoiceGraph(run, chunk.isel(obs=unseen))
            integrated, own = integrate_households(strangers, rng), strangers.data.unit_of_row
            joint = integrated.log_likelihood[own] - predicted.log_seen[household[unseen]]
            variance = integrated.standard_error[own] ** 2 + predicted.variance[household[unseen]]
            values["log_score"][unseen] = joint / occasions[unseen]
            values["log_score_mcse"][unseen] = np.sqrt(variance / occasions[unseen])
            values["importance_ess"][unseen] = integrated.effective_samples[own]
        parts.append(scored_points(chunk, values).isel(point=scored))
    return xr.concat(parts, "point")


def held_out_rows(run: Run, scored: np.ndarray, modelled: np.ndarray) -> xr.Dataset:
    """The rows to score, the other held-out ones to learn from, and any fitted ones that the graph reads."""
    panel, household = run.panel.assign(scored=("obs", scored)), run.panel["household"].values
    rows = scored | (modelled & panel["held_out"].values)
    if ChoiceGraph.reach(run).earlier:
        rows |= modelled & np.isin(household, household[scored])
    return numbered(panel).isel(obs=rows).assign_attrs({WITH_HISTORY: 1})


def predictive_checks(run: Run, panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Statistics of the choices, and of choices redrawn given each occasion's real last brand.

    Only sums over occasions are fair to such redraws: a statistic of whole histories would reject a true model.
    """
    panel = at_most(panel, _MOST_CHECKED)
    graph = ChoiceGraph(run, panel)
    brands, marketing, previous = names(panel, "brand"), panel["marketing"].values, panel["previous"].values
    rows = np.arange(panel.sizes["obs"])
    weights = panel.get("weight", xr.ones_like(panel["choice"], float)).values
    shown = ~np.isin(names(panel, "x"), context_of(panel))
    means = [f"mean {name} of the choice" for name in panel["x"].values[shown]]

    def statistics(choice: np.ndarray) -> dict[str, float]:
        shares = np.bincount(choice, weights, len(brands)) / weights.sum()
        bought = choice != no_purchase_position(panel)
        purchases = weights @ bought or 1
        chosen = weights @ marketing[rows, choice][:, shown] / purchases
        return {
            **{f"share of {brand}": share for brand, share in zip(brands, shares, strict=True)},
            "repeat purchases": weights @ (bought & (choice == previous)) / purchases,
            **dict(zip(means, chosen, strict=True)),
        }

    return replicated_statistics(graph, statistics, rng)


def score(run: Run) -> xr.DataTree:
    sample, scores = run.fitted_panel, Groups(run, loo=loo_scores, checks=predictive_checks)
    # The estimate has no meaning under weights, and would miss a mixture's other labellings or the factors' rotations.
    if run.specification.model.entry.marginal_likelihood and not (
        "weight" in sample or {"segment", "factor"} & set(run.posterior.dims)
    ):
        scores.add("marginal", lambda: xr.Dataset(gelfand_dey(run, run.model, household_codes(sample))))
    if (scored := scored_rows(run.panel)).any():
        modelled = modelled_rows(run.panel, run.specification.options)
        scores.add("holdout", lambda: holdout_scores(run, held_out_rows(run, scored, modelled), scores.rng))
    return scores.tree()
