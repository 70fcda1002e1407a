"""Each household's coefficients, and how they are distributed over the population."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from panelzoo.data_loaders.choices.terms import with_context
from panelzoo.data_loaders.ids import facts_of
from panelzoo.data_loaders.panels import at_most, household_codes, last_of_household, noted, with_values
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.mean_effects import ShelfEffects, require_derivatives
from panelzoo.families.choice.recorded import average_shelf, mixture_of, own_coefficients
from panelzoo.families.choice.scenarios import sold_brands
from panelzoo.families.common.graph import ANEW, differ, mean_of
from panelzoo.likelihoods.mixtures import log_components
from panelzoo.reports.tables import interval_of
from panelzoo.runs.edits import has_built_in_likelihood, require_built_in_likelihood
from panelzoo.runs.run import Run

_MOST_NUMBERS = 50_000_000  # of draws held at once
_GRAPH_DRAWS, _POINTS, _SAMPLES, _MOST_TIMES = 200, 121, 2000, 10


def require_households(run: Run) -> None:
    if not differ(run):
        raise InputError(f"In {run.name} all households have the same coefficients. Fit hierarchical-logit.")
    if not has_built_in_likelihood(run):
        ChoiceGraph.reach(run).require_new_marketing()
        ChoiceGraph.reach(run).require_new_rows()
        require_derivatives(run)


def _from_the_graph(run: Run, draws: int) -> xr.DataArray:
    """Derivatives on each household's last fitted occasion, on average shelves and averaged over the brands."""
    panel, shelf = run.fitted_panel, average_shelf(run)
    last = last_of_household(panel)
    marketing = with_context(panel, np.broadcast_to(shelf, panel["marketing"].shape))
    panel = with_values(panel, marketing=marketing, available=True)
    if not ChoiceGraph.reach(run).earlier:
        panel, last = panel.isel(obs=last), last[last]
    turns = [ShelfEffects(run, panel, np.flatnonzero(last), turn=k) for k in range(len(sold_brands(panel)))]
    points = list(turns[0].graph.draws(draws))
    terms = [name.partition("[")[2][:-1] or name for name in turns[0].at(points[0])]
    values = [np.mean([list(own.at(point).values()) for own in turns], axis=0).T for point in points]
    coords = {"household": panel["household"].values[last], "term": terms}
    return xr.DataArray(values, coords, ("sample", "household", "term"))


def coefficient_draws(run: Run, draws: int) -> xr.DataArray:
    """(sample, household or member, term)."""
    require_households(run)
    units = len(set(run.fitted_panel["household"].values))
    draws = min(draws, max(100, _MOST_NUMBERS // (units * (run.panel.sizes["x"] + run.panel.sizes["brand"]))))
    recorded = own_coefficients(run, draws) if has_built_in_likelihood(run) else None
    return _from_the_graph(run, min(draws, _GRAPH_DRAWS)) if recorded is None else recorded


def with_own_ids(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    if "member" in table and "household" not in table:
        table[["household", "member"]] = table["member"].str.rsplit("/", n=1, expand=True)
        table.insert(0, "household", table.pop("household"))
    return table.astype({"household": int}) if facts_of(run.panel).get("whole_ids") else table


def households(run: Run, draws: int = 4000) -> pd.DataFrame:
    own = coefficient_draws(run, draws).astype(float)
    columns = {"mean": own.values.mean(axis=0), "sd": own.values.std(axis=0)} | interval_of(own.values)
    index = pd.MultiIndex.from_product([own[dim].values.tolist() for dim in own.dims[1:]], names=own.dims[1:])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).dropna()
    table = with_own_ids(run, table.reset_index())
    absent = len(set(run.panel["household"].values) - set(run.fitted_panel["household"].values))
    notes = [f"{absent:,} household(s) have no fitted occasion, and are left out."] * bool(absent)
    if not has_built_in_likelihood(run):
        notes.append(
            "These are the graph's derivatives by each column, where all brands have the mean marketing."
        )
    elif "member_deviation" in run.posterior:
        notes.append("A member's coefficients are these plus its `member_deviation` in the posterior.")
    return noted(table, *notes)


def require_recorded(run: Run) -> str:
    """The name of the variable with the households' coefficients."""
    require_households(run)
    require_built_in_likelihood(run, "so the recorded coefficients are not its whole utility")
    ChoiceGraph.require_unseen(run)
    for name in ("household_coefficients", "member_coefficients", "household_beta"):
        if name in run.model.named_vars:
            return name
    raise InputError(f"{run.name} records no coefficients by household.")


def distribution(run: Run, draws: int = 200, seed: int = 0) -> pd.DataFrame:
    """For each posterior draw, new households like the fitted ones are drawn and smoothed."""
    name, rng = require_recorded(run), np.random.default_rng(seed)
    panel = run.fitted_panel.isel(obs=np.unique(household_codes(run.fitted_panel), return_index=True)[1])
    graph = ChoiceGraph.probing(run, at_most(panel, _SAMPLES).assign_attrs({ANEW: 1}))
    times = np.clip(_SAMPLES // graph.panel.sizes["obs"], 1, _MOST_TIMES)
    values = np.hstack([list(graph.values_of(graph.model[name].copy(), draws, rng)) for _ in range(times)])
    terms, parts = run.model.coords[run.posterior[name].dims[-1]], []
    for term, own in zip(terms, np.moveaxis(values, 2, 0), strict=True):
        if np.ptp(own, axis=1).max() > 1e-9 * np.abs(own).max():
            low, high = np.quantile(own, [0.002, 0.998])
            edges = np.linspace(low, high, _POINTS + 1)
            counts = np.array([np.histogram(row, edges)[0] for row in own]) / (own.shape[1] * np.diff(edges))
            density = gaussian_filter1d(counts, 1.5, axis=1)
            columns = {"density": density.mean(axis=0)} | interval_of(density)
            parts.append(pd.DataFrame({"term": term, "value": (edges[1:] + edges[:-1]) / 2} | columns))
    return pd.concat(parts, ignore_index=True)


def component_probabilities(run: Run, draws: int = 500) -> pd.DataFrame:
    """(household, segment): how likely each fitted household is to belong to each component of a mixture."""
    graph = ChoiceGraph(run, run.fitted_panel)
    if not (own := mixture_of(graph.model)):
        raise Refused(f"{run.name} declares no mixture of households.")
    densities = graph.values_of(log_components(own.raw, own.shares, own.shifts, own.roots), draws)
    return pd.DataFrame(
        mean_of(softmax(each, axis=1) for each in densities),
        pd.Index(graph.model.coords["household"], name="household"),
        [f"segment {segment}" for segment in graph.model.coords["segment"]],
    )
