"""Chances of a purchase from a fitted timing model's own graph, for its households or a typical one.

The likelihood of a spell in which nothing is bought is its survival probability, so predictions are
likelihoods of made-up spells. What a household's effects or segment owe to purchases that the fit has
not seen comes in through importance weights on the draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.panels import noted, notes_of, some_households, stacked
from panelzoo.data_loaders.purchases.calendar import dates_at, extended
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import held_out_spells, unbroken
from panelzoo.errors import InputError, Refused, listing
from panelzoo.families.common.graph import HouseholdGraph, in_chunks
from panelzoo.inference.graphs import Point, dims_of
from panelzoo.inference.segments import LABELS
from panelzoo.reports.tables import interval_of
from panelzoo.runs.run import Run

_HORIZONS = np.array([1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0])
_CALIBRATION_DRAWS, _CALIBRATION_HOUSEHOLDS = 400, 300
_FEWEST_EFFECTIVE = 0.05  # of the draws
type Change = Callable[[np.ndarray], np.ndarray]


class SpellGraph(HouseholdGraph):
    outcomes = ("spell", "purchase")

    def by_row(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to each spell's log likelihood."""
        evaluate, spells = super().by_row(), self.panel.sizes["obs"]
        return lambda point: np.bincount(self.data.spell_of_row, evaluate(point), spells)

    def _fitted_obs(self) -> np.ndarray:
        """A variable by row would have to learn from the time already waited, so it is for fitted spells only."""
        spells = super()._fitted_obs()
        if (spells < 0).any():
            require_made_up_spells(self.run)
        fitted = self.run.graph(self.run.fitted_panel)[0].spell_of_row
        own = self.data.spell_of_row
        return np.searchsorted(fitted, spells[own]) + np.arange(len(own)) - np.searchsorted(own, own)


def require_made_up_spells(run: Run) -> None:
    SpellGraph.reach(run).require_single_rows()
    if by_row := [v.name for v in run.model.free_RVs if "obs" in dims_of(run.model, v)]:
        raise Refused(
            f"{listing(by_row)} has a value for each fitted row, and none for other spells. Integrate it out."
        )


def _together(run: Run, parts: list[xr.Dataset], draws: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The (draw, spell) log likelihoods of each part, under the same draws of the households."""
    require_made_up_spells(run)
    values = SpellGraph(run, stacked(parts)).log_likelihoods(draws, rng, repeat=True)
    return np.split(values, np.cumsum([part.sizes["obs"] for part in parts])[:-1], axis=1)


def next_purchase(
    run: Run, panel: xr.Dataset, weeks: float, draws: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Per household. The spells after `held_from` are the evidence that the fit has not seen."""
    if not weeks > 0:
        raise InputError(f"Cannot predict {weeks} weeks.")
    now = panel.attrs["observed_until"]
    notes = notes_of(panel) * (panel is not run.panel)
    parts = []
    rough = 0
    staying = panel["limit"].values >= now
    if not staying.any():
        raise InputError(
            f"{panel.attrs['source']}: every household left before {dates_at(panel, now)!s:.10}. To end the "
            "observation earlier, pass --censor-date."
        )
    if gone := len(set(panel["household"].values[~staying])):
        notes.append(f"{gone:,} household(s) have left, and get no forecast.")
    if (beyond := now + weeks - float(panel["end"][-1])) > 0:
        notes.append(f"The last {beyond:g} week(s) lie beyond the calendar, and take its average marketing.")
    for chunk in in_chunks(extended(panel.isel(obs=staying), now + weeks)):
        waiting, news = chunk.isel(obs=chunk["choice"].values == CENSORED), held_out_spells(chunk)
        log_survival, evidence = _together(run, [unbroken(waiting, now, now + weeks), news], draws, rng)
        log_weights = np.zeros(log_survival.shape)
        owner = pd.Index(waiting["household"].values).get_indexer(news["household"].values)
        np.add.at(log_weights.T, owner, evidence.T)
        weights, chance = softmax(log_weights, axis=0), -np.expm1(log_survival)
        rough += int((1 / (weights**2).sum(axis=0) < _FEWEST_EFFECTIVE * draws).sum())
        bought = dates_at(panel, waiting["start"].values - 1e-3 * panel.attrs["discrete"])
        columns = {
            "household": waiting["household"].values,
            "last_purchase": bought.astype("M8[D]"),
            "weeks_passed": now - waiting["start"].values,
            "probability": (weights * chance).sum(axis=0),
        }
        parts.append(pd.DataFrame(columns | interval_of(chance, weights=weights, method="inverted_cdf")))
    if rough:
        notes.append(f"{rough:,} household(s) rest on under 5% of the draws. Raise --draws, or fit them too.")
    table = pd.concat(parts, ignore_index=True)
    return noted(
        table, *notes, f"The chance of a purchase within {weeks:g} week(s) from {dates_at(panel, now)!s:.10}."
    )


def calibration(run: Run, rng: np.random.Generator) -> xr.Dataset:
    """Whether each spell outlasts some horizons, and the chance of that given the household's earlier spells.

    Of the held-out spells; without any, of fitted households whose own effects are learnt again in time order.
    A horizon past the end of observation is missing, whatever happened.
    """
    panel = held_out_spells(run.panel)
    if not (held_out := bool(panel.sizes["obs"])):
        panel = run.fitted_panel
        panel = panel.assign_coords(household=("obs", "\0" + panel["household"].values.astype(object)))
    panel, parts = some_households(panel, _CALIBRATION_HOUSEHOLDS), []
    households = pd.Index(pd.unique(panel["household"].values))
    for chunk in in_chunks(panel):
        enter, limit = chunk["enter"].values, chunk["limit"].values
        edges = enter + np.r_[0, _HORIZONS][:, None]
        seen = edges[1:] <= limit + 1e-9
        stretches = [
            unbroken(chunk, a, b).isel(obs=ok) for a, b, ok in zip(edges, edges[1:], seen, strict=False)
        ]
        own, *pieces = _together(run, [chunk, *stretches], _CALIBRATION_DRAWS, rng)
        household = chunk["household"].values
        weights = softmax((pd.DataFrame(own.T).groupby(household).cumsum().to_numpy() - own.T).T, axis=0)
        predicted, log_survival = np.full(seen.shape, np.nan), np.zeros(own.shape)
        for row, ok, piece in zip(predicted, seen, pieces, strict=True):
            log_survival[:, ok] += piece
            row[ok] = (weights * np.exp(log_survival)).sum(axis=0)[ok]
        outlasts = (chunk["stop"].values > edges[1:] + 1e-9) | (chunk["choice"].values == CENSORED)
        dims = ("weeks", "spell")
        values = {"predicted": (dims, predicted), "observed": (dims, np.where(seen, outlasts, np.nan))}
        parts.append(
            xr.Dataset(values, {"weeks": _HORIZONS, "cluster": ("spell", households.get_indexer(household))})
        )
    return xr.concat(parts, "spell").assign_attrs(held_out=int(held_out))


def waits(panel: xr.Dataset) -> np.ndarray:
    """The lengths of the spells that ended in a purchase."""
    return (panel["stop"] - panel["start"]).values[panel["choice"].values != CENSORED]


def _times(panel: xr.Dataset, weeks: float) -> np.ndarray:
    step = panel.attrs["period_weeks"] if panel.attrs["discrete"] else weeks / 60
    return step * np.arange(1, weeks / step + 0.5)


def _typical_spells(
    run: Run, times: np.ndarray, choices: np.ndarray, draws: int, change: Change | None
) -> np.ndarray:
    """(draw, segment, spell): the log likelihoods of typical spells that end at `times`, in `choices`."""
    require_made_up_spells(run)
    panel, segments = run.fitted_panel, run.posterior.sizes.get("segment", 1)
    # They lie in the average periods that follow the calendar.
    start = float(panel["end"][-1]) + panel.attrs["period_weeks"]
    typical = extended(panel, start + times.max()).isel(obs=np.zeros(segments * len(times), int))
    if change:
        calendar, during = typical["marketing"].copy(), typical["end"].values > start + 1e-9
        calendar.values[during] = change(calendar.values[during])
        typical = typical.assign(marketing=calendar)
    centre = run.specification.design.mean[panel.sizes["x"] :]
    means: dict[str, Any] = {"traits": np.array(centre), "lagged_traits": panel["lagged_traits"].mean("obs")}
    buyers = panel[["brand_weight", "store_weight"]].isel(buyer=np.unique(panel["buyer_of"]))
    means |= {str(name): weights.mean("buyer") for name, weights in buyers.items()}
    if "times_bought" in panel:
        means["times_bought"] = np.expm1(xr.ufuncs.log1p(panel["times_bought"]).mean("obs"))
        means["first_brand"] = np.bincount(panel["first_brand"].values).argmax()
    means |= {
        "start": start,
        "lag": np.median(waits(panel)),
        "previous": np.bincount(panel["previous"].values).argmax(),
    }
    typical = typical.assign({name: xr.zeros_like(typical[name]) + value for name, value in means.items()})
    typical = typical.assign_coords(
        household=("obs", np.repeat([f"\0{k}" for k in range(segments)], len(times)))
    )
    spells, choices = unbroken(typical, start, start + np.tile(times, segments)), np.tile(choices, segments)
    graph = SpellGraph(
        run, spells.assign(choice=("obs", choices), limit=spells["stop"] + (choices != CENSORED))
    )
    evaluate, points = graph.by_row(), graph.draws(draws, typical=True)
    return np.array(
        [evaluate(point | {LABELS: np.arange(segments)}).reshape(segments, -1) for point in points]
    )


def curves(
    run: Run, weeks: float | None = None, draws: int = 200, change: Change | None = None
) -> xr.Dataset:
    """Draws of the survival and the hazard per week of a typical spell under average marketing, by segment.

    `change` acts on the calendar (period, store, brand, x) from just after the purchase that starts the spell.
    """
    panel = run.fitted_panel
    times = _times(panel, weeks or max(float(np.ceil(np.quantile(waits(panel), 0.9))), 4.0))
    log_survival = _typical_spells(run, times, np.full(len(times), CENSORED), draws, change)
    drop = -np.diff(log_survival, prepend=0, axis=2)
    hazard = (-np.expm1(-drop) if panel.attrs["discrete"] else drop) / times[0]
    dims = ("draw", "segment", "weeks")
    return xr.Dataset(
        {"survival": (dims, np.exp(log_survival)), "hazard": (dims, hazard)},
        coords={"segment": np.arange(1, log_survival.shape[1] + 1), "weeks": times},
    )


def next_brands(run: Run, weeks: float, draws: int, change: Change | None = None) -> np.ndarray:
    """(draw, segment, brand): the chance that a typical spell ends within `weeks` in a purchase of each brand."""
    panel = run.fitted_panel
    times, brands = _times(panel, weeks), panel.sizes["brand"]
    times, width = (times, 1.0) if panel.attrs["discrete"] else (times - times[0] / 2, times[0])
    densities = _typical_spells(
        run, np.tile(times, brands), np.arange(brands).repeat(len(times)), draws, change
    )
    return width * np.exp(densities).reshape(*densities.shape[:2], brands, -1).sum(axis=3)
