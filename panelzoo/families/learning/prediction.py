"""Forecasts, scenarios and valuations from a fitted learning model."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.data_loaders.audit.flaws import enforce
from panelzoo.data_loaders.files.clock.spellings import read_day
from panelzoo.data_loaders.panels import names, noted, notes_of
from panelzoo.errors import InputError, Refused, listing
from panelzoo.families.choice.prediction import by_occasion_and_brand
from panelzoo.families.choice.scenarios import Scenario, during, over_time, require_periods
from panelzoo.families.common.graph import HouseholdGraph, in_chunks
from panelzoo.families.learning.particle_filter import one_step_ahead
from panelzoo.families.learning.reading import as_recorded, period_length, recorded, with_skipped_periods
from panelzoo.inference.graphs import Point, family_of, free_behind, parameters_of
from panelzoo.likelihoods.learning import Dynamics, choices_from, dynamics_of, simulate_utilities
from panelzoo.runs.run import Run

PARTICLES = 64
_SIMULATED_HOUSEHOLDS = 2000


def check_graph(data: Any, model: pm.Model) -> None:
    """The path's density and its sampler take a purchase to be where its own utilities are highest and positive."""
    path, choice = (model.named_vars.get(name) for name in ("utility_path", "choice"))
    if path is None or choice is None or not family_of(path).endswith("LearnedUtility"):
        return
    if not family_of(choice).endswith("BestOrNothing") or parameters_of(choice)[0] is not path:
        added = [
            variable.name for variable in free_behind(model, *choice.owner.inputs) if variable is not path
        ]
        raise Refused(
            f"The choice is made by other utilities than utility_path{f' (with {listing(added)})' * bool(added)}, "
            "so households would learn from purchases that they did not make. Leave `BestOrNothing` as it was, and "
            "give a term of the utilities alone to `passing`."
        )
    if potentials := [
        potential.name for potential in model.potentials if path in free_behind(model, potential)
    ]:
        raise Refused(
            f"The potential {listing(potentials)} acts on utility_path, which the filters cannot follow."
        )


class LearningDraws(HouseholdGraph):
    has_histories, outcomes = True, ("choice",)

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        super().__init__(run, panel)
        check_graph(self.data, self.model)
        if not family_of(self.model.named_vars.get("utility_path", self.observed)).endswith("LearnedUtility"):
            raise Refused(f"{run.name}: scores and predictions need a LearnedUtility called 'utility_path'.")
        self.evaluate = self.function([tensor.copy() for tensor in dynamics_of(self.model["utility_path"])])

    def row_values(self) -> Callable[[Point], np.ndarray]:
        def by_row(point: Point) -> np.ndarray:
            own, household = Dynamics(*self.evaluate(point)), self.data.unit_of_row
            return np.c_[own.drift, own.carry[household], own.initial[household], own.waiting[household, 0]]

        return by_row

    def dynamics(self, draws: int, rng: np.random.Generator, repeat: bool = False) -> Iterator[Dynamics]:
        return (Dynamics(*self.evaluate(point)) for point in self.draws(draws, rng, repeat))

    def filtered(
        self, draws: int, rng: np.random.Generator, particles: int = PARTICLES, repeat: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`one_step_ahead` for each draw."""
        choice = self.panel["choice"].values
        with ThreadPoolExecutor(self.run.sampling.workers) as pool:
            for batch in batched(self.dynamics(draws, rng, repeat), 16):
                yield from pool.map(
                    lambda one, own: one_step_ahead(one, choice, particles, own), batch, rng.spawn(len(batch))
                )


def predictive(run: Run, panel: xr.Dataset, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """For each row of whole histories, the probabilities given the household's earlier choices.

    A fitted household keeps its posterior. An unseen one is drawn from the population, ten times as often,
    and its earlier choices weight those draws.
    """
    fitted, parts = np.isin(panel["household"].values, run.fitted_panel["household"].values), []
    panel = panel.assign_coords(row=("obs", np.arange(len(fitted))))
    for known, chunk in ((k, c) for k in (True, False) for c in in_chunks(panel.isel(obs=fitted == k))):
        graph, household = LearningDraws(run, chunk), chunk["household"].values
        results = (
            graph.filtered(draws, rng) if known else graph.filtered(10 * draws, rng, PARTICLES // 4, True)
        )
        peak, sums = np.full(len(household), -np.inf), np.zeros((len(household), panel.sizes["brand"] + 3))
        for likelihood, frequency in results:
            logs = np.log(likelihood)
            log_weight = 0 * logs if known else pd.Series(logs).groupby(household).cumsum().to_numpy() - logs
            higher = np.maximum(peak, log_weight)
            weight, shrink = np.exp(log_weight - higher), np.exp(peak - higher)
            sums[:, 0] *= shrink  # the squared weights shrink twice
            terms = np.c_[weight, np.ones(len(logs)), likelihood, frequency]
            sums = sums * shrink[:, None] + weight[:, None] * terms
            peak = higher
        values = {
            "likelihood": ("obs", sums[:, 2] / sums[:, 1]),
            "probability": (("obs", "brand"), sums[:, 3:] / sums[:, 1:2]),
            "effective_draws": ("obs", sums[:, 1] ** 2 / sums[:, 0]),
            "fitted": ("obs", np.full(len(household), known)),
        }
        parts.append(xr.Dataset(values, {"row": chunk["row"].variable}))
    return xr.concat(parts, "obs").sortby("row")


def predict_choices(run: Run, new: xr.Dataset, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """One row per occasion and brand. A household's history starts with its earlier periods in the run's data."""
    old, keep = as_recorded(run.panel), ["marketing", "available", "choice"]
    starts = new["order"].to_series().groupby(new["household"].values).min()
    earlier = old["order"].values < starts.reindex(old["household"].values).to_numpy()
    same_clock = old.attrs["order_kind"] == new.attrs["order_kind"]
    if not same_clock or new.attrs["order_kind"] == "label":
        earlier[:] = False
    parts = [part[keep].drop_vars("date", errors="ignore") for part in (old.isel(obs=earlier), new)]
    whole = xr.concat(parts, "obs").assign_attrs(new.attrs)
    order = np.argsort(pd.Index(starts.index).get_indexer(whole["household"].values), kind="stable")
    whole, specification = whole.isel(obs=order), run.specification
    step = specification.design.step if same_clock else period_length(new)
    whole = with_skipped_periods(whole, step, specification.options)
    whole = enforce(whole, specification.reading.accept, needs_order=lambda: False)
    asked = np.flatnonzero(recorded(whole))[np.argsort(order)[earlier.sum() :]]
    result = predictive(run, whole, draws, rng).isel(obs=asked)
    known, chances = result["fitted"].values, result["probability"].values
    table = by_occasion_and_brand(new, ["household", "occasion"], known, probability=chances)
    return noted(
        table, *notes_of(whole), f"{earlier.sum():,} earlier period(s) of the run's data start the histories."
    )


def simulated_shares(
    run: Run, panels: Sequence[xr.Dataset], period: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(panel, draw, period, brand): the share of households making each choice, simulated from the initial valuations.

    `period` numbers each recorded row's from 0. All panels get the same draws and random numbers.
    """
    graphs, brands = [LearningDraws(run, panel) for panel in panels], names(panels[0], "brand")
    periods = np.unique(period)
    copies, shares = max(1, _SIMULATED_HOUSEHOLDS // len(graphs[0].model.coords["household"])), []
    for point in graphs[0].draws(draws, rng):
        seed = int(rng.integers(2**63))
        for graph in graphs:
            dynamics = Dynamics(*graph.evaluate(point))
            utilities = simulate_utilities(dynamics, np.random.default_rng(seed), copies)
            choice = choices_from(utilities, dynamics.available)[:, recorded(graph.panel)]
            cells = (period * len(brands) + choice).ravel()
            counts = np.bincount(cells, minlength=len(periods) * len(brands))
            shares.append(counts / np.repeat(copies * np.bincount(period), len(brands)))
    return np.reshape(shares, (-1, len(panels), len(periods), len(brands))).swapaxes(0, 1)


def rows_from(run: Run, panel: xr.Dataset, period: float | str | None) -> np.ndarray:
    """The rows from a period on: one of the data's numbers, or a date if the occasions are dates."""
    try:
        return run.specification.design.period_label(panel) >= float(-np.inf if period is None else period)
    except (TypeError, ValueError):
        if "date" not in panel.coords:
            raise InputError(
                f"--from-period takes a number, not {period!r}: the data have no dates."
            ) from None
    return panel["date"].values >= read_day(f"{period!s:.10}", "--from-period")


def paths_after(
    run: Run, plans: Sequence[tuple[xr.Dataset, int]], periods: int, draws: int, seed: int
) -> np.ndarray:
    """(plan, draw, period, brand) over each household's last fitted `periods`. A plan is a scenario and its length."""
    panel = run.fitted_panel
    rows = pd.Series(counted := recorded(panel)).groupby(panel["household"].values)
    length = rows.transform("sum").to_numpy()
    periods = min(periods, int(length.max()))
    period = np.where(length >= periods, periods - length + rows.cumsum().to_numpy(), 0).clip(0)
    panels = [during(panel, changed, (period > 0) & (period <= length)) for changed, length in plans]
    period = np.unique(period[counted], return_inverse=True)[1]
    return simulated_shares(run, panels, period, draws, np.random.default_rng(seed))[:, :, -periods:]


def long_run(run: Run, change: Scenario, periods: int, lasting: int, draws: int, seed: int) -> pd.DataFrame:
    require_periods(periods, lasting)
    changed = change(run.fitted_panel)
    shares = paths_after(run, [(changed, length) for length in (0, lasting, periods)], periods, draws, seed)
    table = over_time(shares, names(run.panel, "brand"))
    return noted(
        table,
        f"The periods are the last {shares.shape[2]} fitted ones of each household that has as many. The choices are "
        "simulated, so the intervals include some simulation noise.",
    )
