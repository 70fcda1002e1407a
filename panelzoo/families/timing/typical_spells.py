"""What a fitted timing model's graph says of a typical household's next spell, under average marketing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.data_loaders.purchases.calendar import extended
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import unbroken
from panelzoo.families.timing.prediction import SpellGraph, require_made_up_spells
from panelzoo.inference.segments import LABELS
from panelzoo.runs.run import Run

type Change = Callable[[np.ndarray], np.ndarray]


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
