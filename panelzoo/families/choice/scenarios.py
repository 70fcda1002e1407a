"""Shares under other marketing: what-if scenarios and elasticities.

Both are short-run: each occasion keeps the last brand that was really bought.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import amounts_of, attributes, context_of, having, levels_in
from panelzoo.data_loaders.ids import plain_id
from panelzoo.data_loaders.panels import names, numbered, position_in, with_values
from panelzoo.errors import InputError, listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.graph import WITH_HISTORY
from panelzoo.inference.graphs import Point
from panelzoo.reports.tables import with_interval
from panelzoo.runs.edits import agree, has_built_in_likelihood
from panelzoo.runs.run import Run

# By column: a number or level, or one per brand.
Changes = Mapping[str, float | str | Mapping[str, float | str]]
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
    labels = run.panel["household"].values[early]
    strangers = [f"{label} before occasion {k}" for k, label in enumerate(labels)]
    rows = np.r_[fitted["position"].values, early]
    panel = numbered(run.panel).isel(obs=rows).assign_attrs({WITH_HISTORY: 1})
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
        named = [position_in(brands, own, "brand") for own in amounts] if isinstance(amounts, Mapping) else []
        values = panel["marketing"].sel(x=column).where(panel["available"])[:, named or slice(len(brands))]
        is_switch = (values.isin([0, 1]) | values.isnull()).all()
        if (values.max("obs") > values.min("obs")).any() and not is_switch:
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
            if not isinstance(amounts, Mapping):
                amounts = dict.fromkeys(having(panel, column), amounts)
            for brand, amount in amounts.items():
                j = position_in(brands, brand, "brand")
                new = _new_values(panel, column, amount, not operation)
                marketing[:, j, k] = operation(marketing[:, j, k], new) if operation else new
    for brand in [without] if isinstance(without, str) else without:
        available[:, position_in(brands, brand, "brand")] = False
    if bare := int((~available.any(axis=1)).sum()):
        raise InputError(f"The scenario leaves {bare:,} occasion(s) with no brand to choose.")
    return with_values(panel, marketing=marketing, available=available)


def occasion_weights(panel: xr.Dataset) -> np.ndarray:
    """They sum to one."""
    weights = panel["weight"].values if "weight" in panel else np.ones(panel.sizes["obs"])
    return weights / weights.sum()


def during(panel: xr.Dataset, changed: xr.Dataset, cells: np.ndarray) -> xr.Dataset:
    """The scenario `changed` in these `cells` only, which are marked by (obs) or by (obs, brand)."""
    marked = xr.DataArray(cells, dims=("obs", "brand")[: cells.ndim])
    return changed.assign({own: changed[own].where(marked, panel[own]) for own in ("marketing", "available")})


def share_draws(run: Run, panels: Sequence[xr.Dataset], draws: int, rng: np.random.Generator) -> np.ndarray:
    """Expected shares as (panel, draw, brand), with the same draws for every panel."""
    graphs, weights = [ChoiceGraph(run, panel) for panel in panels], occasion_weights(panels[0])
    functions = [graph.quick_probabilities for graph in graphs]  # built here: building is not thread-safe
    with ThreadPoolExecutor(run.sampling.workers) as pool:

        def shares_at(point: Point) -> list[np.ndarray]:
            return list(pool.map(lambda chances: weights @ chances(point), functions))

        return np.swapaxes(list(map(shares_at, graphs[0].draws(draws, rng))), 0, 1)


def _moves_own_utility_only(usual: ChoiceGraph, changed: ChoiceGraph) -> bool:
    """Whether changing a random half of the cells gives those their changed utilities, and the rest their usual."""
    cells = np.random.default_rng(0).random(usual.panel["available"].shape) < 0.5
    partly = ChoiceGraph.probing(usual.run, during(usual.panel, changed.panel, cells))
    if not (usual.utilities and changed.utilities and partly.utilities):
        return False
    point = next(usual.draws(1))
    before, after, mixed = usual.utilities(point), changed.utilities(point), partly.utilities(point)
    expected = np.where(cells, after.values, before.values)
    return agree(mixed.chances, before.chances) and agree(mixed.values, expected)


def one_brand_at_a_time(
    run: Run, panel: xr.Dataset, changes: Sequence[xr.Dataset], draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Shares (change, 1 + changed brand, draw, brand): as they are, then with each brand alone taking the change.

    One graph for each change serves all brands, unless a brand's marketing also moves other utilities than its own.
    """
    usual, *graphs = (ChoiceGraph(run, own) for own in (panel, *changes))
    count, brand = len(sold_brands(panel)), np.indices(panel["available"].shape)[1]
    if not all(_moves_own_utility_only(usual, graph) for graph in graphs):
        panels = [during(panel, changed, brand == j) for changed in changes for j in range(-1, count)]
        return np.array(np.split(share_draws(run, panels, draws, rng), len(changes)))
    functions, shares = [graph.utilities for graph in (usual, *graphs) if graph.utilities], []
    with ThreadPoolExecutor(run.sampling.workers) as pool:
        for point in usual.draws(draws, rng):
            before, *after = (utilities(point) for utilities in functions)
            shares.append([before.swapping(own, count, occasion_weights(panel), pool) for own in after])
    return np.moveaxis(np.reshape(shares, (len(shares), len(changes), 1 + count, brand.shape[1])), 0, 2)


def share_changes(baseline: np.ndarray, changed: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """From paired draws (draw, row)."""
    means = {"baseline": baseline.mean(axis=0), "scenario": changed.mean(axis=0)}
    return pd.DataFrame(means | with_interval("change", changed - baseline), index)


def require_periods(periods: int, lasting: int) -> None:
    if not 1 <= lasting <= periods:
        raise InputError(f"`lasting` must lie between 1 and `periods`, and they are {lasting} and {periods}.")


def over_time(shares: np.ndarray, brands: Sequence[str]) -> pd.DataFrame:
    """From (plan, draw, period, brand), where the plans are no change, a temporary and a permanent one."""
    labels: list[Sequence[object]] = [["temporary", "permanent"], range(1, shares.shape[2] + 1), brands]
    baseline, changed = (
        np.concatenate(own, axis=1).reshape(shares.shape[1], -1) for own in (shares[[0, 0]], shares[1:])
    )
    # The codes are in order, or pandas warns at each look-up.
    codes = np.indices([len(own) for own in labels]).reshape(3, -1)
    return share_changes(baseline, changed, pd.MultiIndex(labels, codes, names=["kind", "period", "brand"]))


def _arcs(
    run: Run, panel: xr.Dataset, x: Sequence[str], step: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(x, changed brand, draw, brand), for a rise by this fraction."""
    moved = [scenario(panel, scale={name: dict.fromkeys(sold_brands(panel), 1 + step)}) for name in x]
    shares = one_brand_at_a_time(run, panel, moved, draws, rng)
    with np.errstate(invalid="ignore", divide="ignore"):  # a brand that is never on the shelf has none
        return np.log(shares[:, 1:] / shares[:, :1]) / np.log1p(step)


def _is_smooth(run: Run, panel: xr.Dataset, x: Sequence[str]) -> bool:
    """Whether the slope is what two finite rises lead to. A threshold or a rank of prices makes the shares jump."""
    if has_built_in_likelihood(run):
        return True
    steps = _RELATIVE_STEP, _PERCENT / 2, _PERCENT
    tiny, half, whole = (_arcs(run, panel, x, step, 1, np.random.default_rng(0)) for step in steps)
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
        slopes.transpose(2, 0, 3, 1),
        dims=("draw", "x", "brand", "changed_brand"),
        coords={"x": list(x), "brand": names(panel, "brand"), "changed_brand": brands},
        name="elasticity",
        attrs={} if smooth else {"notes": [note]},
    )
