"""Shares under other marketing: what-if scenarios and elasticities.

Both are short-run: each occasion keeps the last brand that was really bought.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import amounts_of, attributes, context_of, having, levels_in
from panelzoo.data_loaders.ids import plain_id
from panelzoo.data_loaders.panels import names, position_in
from panelzoo.errors import InputError, listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.graph import WITH_HISTORY
from panelzoo.families.common.reading import require_price_level
from panelzoo.inference.graphs import Point
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run

Changes = Mapping[
    str, float | str | Mapping[str, float | str]
]  # by column: a number or level, or one per brand
type Scenario = Callable[[xr.Dataset], xr.Dataset]
_RELATIVE_STEP, _PERCENT = 1e-4, 0.01


def sold_brands(panel: xr.Dataset) -> list[str]:
    return names(panel, "brand")[: no_purchase_position(panel)]


def market_of(run: Run) -> xr.Dataset:
    """The occasions that shares are taken over: the fitted ones and, with an outside good, those before them.

    Without the trips up to a first purchase, the market would lack its lightest buyers. No fitted effect speaks
    of such a trip, so each is that of a new household which has waited as long.
    """
    fitted = run.fitted_panel
    if no_purchase_position(fitted) is None or not run.specification.design.first_purchases:
        return fitted
    reach, reads = ChoiceGraph.reach(run), ChoiceGraph.reads(run)
    if reach.others or reach.later or reads.lag_from_panel or reads.choices_from_panel:
        return fitted
    early = np.setdiff1d(np.flatnonzero(~run.panel["held_out"].values), fitted["position"].values)
    strangers = [
        f"{label} before occasion {k}" for k, label in enumerate(run.panel["household"].values[early])
    ]
    rows = np.r_[fitted["position"].values, early]
    panel = run.panel.isel(obs=rows).assign_coords(position=("obs", rows)).assign_attrs({WITH_HISTORY: 1})
    return panel.assign_coords(household=("obs", np.array([*fitted["household"].values, *strangers], str)))


def early_trips_note(run: Run, market: xr.Dataset) -> list[str]:
    left_out = int((~run.panel["held_out"]).sum()) - market.sizes["obs"]
    return [
        f"The shares leave out {left_out:,} occasion(s) up to a first purchase, so they overstate buying. "
        + "Fit with --first-purchase conditioned to include them."
        * (getattr(run.specification.options, "first_purchase", None) == "given")
    ] * bool(left_out and no_purchase_position(market) is not None)


def steadied_notes(panel: xr.Dataset, set: Changes | None) -> list[str]:
    """For amounts that go up and down in the data, where one level for all occasions is two changes in one."""
    notes, brands = [], sold_brands(panel)
    for column in (own for own in set or () if own in amounts_of(panel)):
        amounts = (set or {})[column]
        named = (
            [position_in(brands, own, "brand") for own in amounts] if isinstance(amounts, Mapping) else None
        )
        values = (
            panel["marketing"].sel(x=column).where(panel["available"]).isel(brand=named or slice(len(brands)))
        )
        if (values.max("obs") > values.min("obs")).any() and not (
            values.isin([0, 1]) | values.isnull()
        ).all():
            notes.append(
                f"`set` gives {column} one value on all occasions, while the baseline keeps its ups and downs, so "
                "part of the change comes from ending those. `scale` and `add` move the level alone."
            )
    return notes


def _new_values(panel: xr.Dataset, column: str, amount: float | str, setting: bool) -> np.ndarray:
    """One for each of the column's labels in the panel."""
    if levels := levels_in(panel).get(column):
        if not setting:
            raise InputError(
                f"{column!r} holds levels, so a scenario can only set it: to one of {listing(levels, 15)}."
            )
        return np.eye(len(levels))[position_in(levels, plain_id(amount), f"level of {column}"), 1:]
    if isinstance(amount, str) or not np.isfinite(amount):
        raise InputError(f"The change to {column!r} must be a finite number, not {amount!r}.")
    return np.array([amount], float)


def scenario(
    panel: xr.Dataset,
    set: Changes | None = None,
    scale: Changes | None = None,
    add: Changes | None = None,
    without: str | Sequence[str] = (),
) -> xr.Dataset:
    """The panel with columns set, then scaled, then added to, and with some brands off the shelf."""
    marketing = panel["marketing"].values.copy()
    available = panel["available"].values.copy()
    brands = sold_brands(panel)
    columns = attributes(panel)
    for changes, operation in ((set, None), (scale, np.multiply), (add, np.add)):
        for column, amounts in (changes or {}).items():
            position_in(list(columns), column, "covariate")
            k = np.isin(names(panel, "x"), columns[column])
            if isinstance(amounts, Mapping) and columns[column][0] in context_of(panel):
                raise InputError(
                    f"{column!r} is the same for all brands, so a scenario cannot change it for one."
                )
            for brand, amount in (
                amounts if isinstance(amounts, Mapping) else dict.fromkeys(having(panel, column), amounts)
            ).items():
                j = position_in(brands, brand, "brand")
                new = _new_values(panel, column, amount, not operation)
                marketing[:, j, k] = operation(marketing[:, j, k], new) if operation else new
    for brand in [without] if isinstance(without, str) else without:
        available[:, position_in(brands, brand, "brand")] = False
    if bare := int((~available.any(axis=1)).sum()):
        raise InputError(f"The scenario leaves {bare:,} occasion(s) with no brand to choose.")
    return panel.assign(
        marketing=panel["marketing"].copy(data=marketing), available=(("obs", "brand"), available)
    )


def occasion_weights(panel: xr.Dataset) -> np.ndarray | None:
    return panel["weight"].values if "weight" in panel else None


def _shares(
    probabilities: Callable[[Point], np.ndarray], point: Point, weights: np.ndarray | None
) -> np.ndarray:
    return np.average(probabilities(point), axis=0, weights=weights)


def share_draws(
    run: Run, panels: Sequence[xr.Dataset], draws: int, rng: np.random.Generator, brands: Sequence[int] = ()
) -> np.ndarray:
    """Expected shares as (panel, draw, brand), with the same draws for every panel.

    Given one of `brands` for each panel, only its shares, as (panel, draw).
    """
    graphs = [ChoiceGraph(run, panel) for panel in panels]
    # Built here: building is not thread-safe.
    functions = [
        graph.probability_of(brands[k]) if brands else graph.quick_probabilities
        for k, graph in enumerate(graphs)
    ]
    with ThreadPoolExecutor(run.sampling.workers) as pool:
        weights, points = repeat(occasion_weights(panels[0])), graphs[0].draws(draws, rng)
        shares = [list(pool.map(_shares, functions, repeat(point), weights)) for point in points]
    return np.swapaxes(shares, 0, 1)


def compare_shares(
    run: Run, before: xr.Dataset, after: xr.Dataset, draws: int, rng: np.random.Generator
) -> pd.DataFrame:
    baseline, changed = share_draws(run, [before, after], draws, rng)
    return share_changes(baseline, changed, pd.Index(names(before, "brand"), name="brand"))


def share_changes(baseline: np.ndarray, changed: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """From paired draws (draw, row)."""
    low, high = np.quantile(changed - baseline, [0.025, 0.975], axis=0)
    columns = {
        "baseline": baseline.mean(axis=0),
        "scenario": changed.mean(axis=0),
        "change": (changed - baseline).mean(axis=0),
        "change_lower_95": low,
        "change_upper_95": high,
    }
    return pd.DataFrame(columns, index)


def require_periods(periods: int, lasting: int) -> None:
    if not 1 <= lasting <= periods:
        raise InputError(f"`lasting` must lie between 1 and `periods`, and they are {lasting} and {periods}.")


def over_time(shares: np.ndarray, brands: Sequence[str]) -> pd.DataFrame:
    """From (plan, draw, period, brand), where the plans are no change, a temporary and a permanent one."""
    labels: list[Sequence[object]] = [["temporary", "permanent"], range(1, shares.shape[2] + 1), brands]
    baseline, changed = (
        np.concatenate(own, axis=1).reshape(shares.shape[1], -1) for own in (shares[[0, 0]], shares[1:])
    )
    codes = np.indices([len(own) for own in labels]).reshape(
        3, -1
    )  # in order, or pandas warns at each look-up
    return share_changes(baseline, changed, pd.MultiIndex(labels, codes, names=["kind", "period", "brand"]))


def _arcs(
    run: Run, panel: xr.Dataset, x: Sequence[str], step: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(x and changed brand, draw, brand), for a rise by this fraction."""
    moved = [scenario(panel, scale={name: {brand: 1 + step}}) for name in x for brand in sold_brands(panel)]
    shares = share_draws(run, [panel, *moved], draws, rng)
    with np.errstate(
        invalid="ignore", divide="ignore"
    ):  # a brand that is never on the shelf has no elasticity
        return np.log(shares[1:] / shares[0]) / np.log1p(step)


def _is_smooth(run: Run, panel: xr.Dataset, x: Sequence[str]) -> bool:
    """Whether the slope is what two finite rises lead to. A threshold or a rank of prices makes the shares jump."""
    if has_built_in_likelihood(run):
        return True
    tiny, half, whole = (
        _arcs(run, panel, x, step, 1, np.random.default_rng(0))
        for step in (_RELATIVE_STEP, _PERCENT / 2, _PERCENT)
    )
    return np.allclose(tiny, 2 * half - whole, rtol=0.01, atol=0.002, equal_nan=True)


def share_elasticities(
    run: Run, panel: xr.Dataset, x: Sequence[str], draws: int, rng: np.random.Generator
) -> xr.DataArray:
    """(draw, x, brand, changed_brand): d log share of `brand` / d log x of `changed_brand`, or else over a 1% rise."""
    brands, smooth = sold_brands(panel), _is_smooth(run, panel, x)
    slopes = _arcs(run, panel, x, _RELATIVE_STEP if smooth else _PERCENT, draws, rng)
    note = (
        "The shares do not move smoothly, so these hold for a rise of just 1%. For other sizes, use what_if."
    )
    return xr.DataArray(
        slopes.reshape(len(x), len(brands), *slopes.shape[1:]).transpose(2, 0, 3, 1),
        dims=("draw", "x", "brand", "changed_brand"),
        coords={"x": list(x), "brand": names(panel, "brand"), "changed_brand": brands},
        name="elasticity",
        attrs={} if smooth else {"notes": [note]},
    )


def what_if(
    run: Run,
    *,
    set: Changes | None = None,
    scale: Changes | None = None,
    add: Changes | None = None,
    without: str | Sequence[str] = (),
    draws: int = 500,
    seed: int = 0,
) -> pd.DataFrame:
    require_price_level(run, scale or ())
    panel, rng = market_of(run), np.random.default_rng(seed)
    table = compare_shares(run, panel, scenario(panel, set, scale, add, without), draws, rng)
    table.attrs["notes"] = [*early_trips_note(run, panel), *steadied_notes(panel, set)]
    return table


def elasticities(
    run: Run, x: str | Sequence[str] | None = None, draws: int = 200, seed: int = 0
) -> xr.DataArray:
    covariates = amounts_of(run.panel) if x is None else [x] if isinstance(x, str) else x
    require_price_level(run, covariates)
    return share_elasticities(run, market_of(run), covariates, draws, np.random.default_rng(seed))
