"""The population's mean effects on utility, as derivatives of the graph at a shelf where all brands are average.

Households are drawn anew, in pairs that mirror each other, so the means are exact where utility is linear in them.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import acted_on, context_of, sold
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.splits import at_most
from panelzoo.errors import Refused
from panelzoo.families.choice.coefficients.recorded import average_shelf
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.alignment import centre_of
from panelzoo.families.common.household_graph import ANEW
from panelzoo.families.common.reach import blame
from panelzoo.inference.graphs import Point, family_of, parameters_of
from panelzoo.inference.segments import LABELS
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import as_built_in, has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

_HOUSEHOLDS, _MOST_ROWS, STEP = 600, 6000, 1e-4
_SYMMETRIC = (
    "Normal",
    "StudentT",
    "Laplace",
    "Logistic",
    "Cauchy",
    "Uniform",
    "MvNormal",
    "MvStudentT",
    "ZeroSumNormal",
)
_LAGS = {"state_dependence": "previous", "member_state_dependence": "member_previous"}


def _shelves(run: Run, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
    """Fitted rows with the mean marketing and traits, and the one of each household that is read."""
    panel, design, reach = run.fitted_panel, run.specification.design, ChoiceGraph.reach(run)
    reach.require_new_marketing()
    histories = list(
        pd.Series(0, range(panel.sizes["obs"]))
        .groupby(panel["household"].values, sort=False)
        .indices.values()
    )
    histories.sort(key=lambda rows: rows[0])
    if not reach.others:
        count = (
            _HOUSEHOLDS
            if not (reach.earlier or reach.later)
            else _MOST_ROWS * len(histories) // panel.sizes["obs"]
        )
        brands = no_purchase_position(panel) or panel.sizes["brand"]  # each is changed on as many rows
        count = brands * max(1, min(count, _HOUSEHOLDS) // brands)
        histories = [histories[k] for k in np.resize(rng.permutation(len(histories)), count)]
        histories = histories if reach.earlier or reach.later else [rng.choice(rows, 1) for rows in histories]
    lengths = np.array([len(rows) for rows in histories])
    read = np.cumsum(lengths) - 1 - rng.integers(np.maximum(lengths - 1, 1))
    panel = panel.isel(obs=np.concatenate(histories))
    if not reach.others:
        panel = panel.assign_coords(
            household=("obs", np.repeat(np.arange(len(lengths)), lengths).astype(str))
        )
    values: dict[str, Any] = {
        "marketing": average_shelf(run),
        "traits": np.array(design.w_mean),
        "available": True,
    }
    typical = {
        name: panel[name].copy(data=np.broadcast_to(own, panel[name].shape).copy())
        for name, own in values.items()
    }
    return panel.assign(typical).assign_attrs({ANEW: 1}), read


def _utility(graph: ChoiceGraph) -> Callable[[Point], np.ndarray]:
    """Of a responsive trip, where there are two states. Any other distribution's log probabilities stand for it."""
    kind = family_of(graph.choice)
    if not kind.endswith("Choice"):
        return lambda point: np.log(graph.probabilities(point))
    evaluate = graph.function([parameters_of(graph.choice)[-2].copy()])
    return lambda point: np.broadcast_to(evaluate(point)[0], graph.panel["available"].shape)


def _populations(
    graph: ChoiceGraph, draws: int, rng: np.random.Generator
) -> Iterator[list[tuple[float, Point]]]:
    """For each posterior draw, versions of the households with their weights."""
    model = graph.model
    mirrored: list[Tensor] = [
        v for v in graph.unit_variables if family_of(v) in _SYMMETRIC and graph.tilt is None
    ]
    centres = {v: graph.function([centre_of(graph.alignment.population[v])]) for v in mirrored}
    summed = {LABELS, "segment_share"} <= model.named_vars.keys()
    segments = graph.function([model["segment_share"].copy()]) if summed else None
    for point in graph.draws(draws, rng):
        twin = point | {name: -values for name, values in point.items() if name.endswith(EFFECT_ENDING)}
        for variable, centre in centres.items():
            twin[variable.name] = centre(twin)[0] + centre(point)[0] - point[variable.name]
        versions = [(0.5, point), (0.5, twin)]
        if segments:
            shares = segments(point)[0]
            labels = [np.full_like(point[LABELS], k) for k in range(len(shares))]
            versions = [
                (w * s, own | {LABELS: k}) for w, own in versions for s, k in zip(shares, labels, strict=True)
            ]
        yield versions


class ShelfEffects:
    """On the rows `read` of a panel of average shelves: the brands' levels, and the effects of columns and lags.

    Intercepts and lags are left out where the graph reads earlier choices in a way that cannot be switched off.
    The rows take turns in which brand changes, and `turn` moves that on.
    """

    def __init__(
        self, run: Run, panel: xr.Dataset, read: np.ndarray, step: float = STEP, turn: int = 0
    ) -> None:
        self.design, reads, self.read = run.specification.design, ChoiceGraph.reads(run), read
        self.brands, self.outside = names(panel, "brand"), no_purchase_position(panel)
        self.with_levels = not (reads.lag_from_panel or reads.choices_from_panel)
        lags = {name: lag for name, lag in _LAGS.items() if lag in panel and self.with_levels}
        panel = panel.assign({lag: xr.full_like(panel[lag], UNKNOWN) for lag in lags.values()})
        count = len(self.brands)
        sold_brands = np.arange(self.outside or count)

        def changing(brands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The brand that changes on each row that is read, and the weights that set it against the others."""
            own = np.resize(np.roll(brands, turn), len(read))
            against = np.eye(count)[own] - np.eye(count)[-1]
            return own, (np.eye(count)[own] * count - 1) / (count - 1) if self.outside is None else against

        def with_change(name: str, index: Any, value: object) -> Callable[[Point], np.ndarray]:
            changed = panel[name].copy()
            changed.values[index] = value
            return _utility(ChoiceGraph.probing(run, panel.assign({name: changed})))

        self.graph, self.contrasts, self.means = ChoiceGraph.probing(run, panel), {}, {}
        self.level, everyone = _utility(self.graph), np.ones(len(read), bool)
        for k, (x, mean, scale) in enumerate(
            zip(names(panel, "x"), *self.design.column_moments, strict=True)
        ):
            if x not in context_of(panel):
                own, against = changing(acted_on(self.design.terms_of(panel), panel, x))
                up, down = (
                    with_change("marketing", (read, own, k), mean + s * step * scale) for s in (1, -1)
                )
                self.contrasts[f"beta[{x}]"], self.means[f"beta[{x}]"] = (
                    (up, down, against / (2 * step * scale), everyone),
                    mean,
                )
        members, (own, against) = self.graph.data.member_of_row, changing(sold_brands)
        for name, lag in lags.items() if reads.lag else ():
            rows = everyone if lag == "previous" else ~everyone if members is None else members[read] >= 0
            if np.any(rows):
                self.contrasts[name] = with_change(lag, (read,), own), self.level, against, rows

    def at(self, point: Point) -> dict[str, np.ndarray]:
        """Under names such as `intercept[b]`, `beta[price]` and `state_dependence`; NaN on rows without that lag."""
        effects = {
            name: np.where(rows, ((up(point) - down(point))[self.read] * against).sum(axis=1), np.nan)
            for name, (up, down, against, rows) in self.contrasts.items()
        }
        if not (self.with_levels and self.design.intercepts):
            return effects
        levels = self.level(point)[self.read].T
        levels = levels - levels[self.brands.index(self.design.base)]
        if self.outside is not None:  # against no purchase, an intercept is the utility at zero marketing
            levels -= sum(mean * effects[name] for name, mean in self.means.items())
        intercepts = zip(self.brands, levels, strict=True)
        return {
            f"intercept[{brand}]": own for brand, own in intercepts if brand != self.design.base
        } | effects


@once_per_run
def _jumping_term(run: Run) -> str | None:
    if has_built_in_likelihood(run):
        return None
    shelves = _shelves(run, np.random.default_rng(0))
    near, far = (ShelfEffects(run, *shelves, step) for step in (STEP, 4 * STEP))
    fill, unknown = (
        near.graph.alignment.drawing(rng := np.random.default_rng(0)),
        next(near.graph.unknowns(rng)),
    )

    def smooth(point: Point) -> bool:
        point = fill(point | unknown)
        slopes, others = near.at(point), far.at(point)
        scales = dict(zip(names(run.panel, "x"), run.specification.design.column_moments[1], strict=True))
        return all(
            np.allclose(slopes[name], others[name], 0.02, 0.01 / scale)
            for x, scale in scales.items()
            if (name := f"beta[{x}]") in slopes
        )

    return blame(run, smooth)


def require_derivatives(run: Run) -> None:
    if term := _jumping_term(run):
        raise Refused(
            f"{term} jumps where all brands have the mean marketing, so it has no slope there. Use what_if."
        )


@once_per_run
def acting_otherwise(run: Run) -> list[str] | None:
    """The columns with which an edit's addition to the mean utilities moves. None if it is no mere addition."""
    if (original := as_built_in(run)) is None:
        return None
    panel = run.fitted_panel
    panel = panel if ChoiceGraph.reach(run).others else at_most(panel, _MOST_ROWS)
    marketing, scales = panel["marketing"].values, np.diag(run.specification.design.column_moments[1])
    rises = np.random.default_rng(0).random((*marketing.shape[:2], 1)) * sold(panel)[:, :, None]

    def added(marketing: np.ndarray, anew: bool) -> np.ndarray:
        shelves = panel.assign(marketing=panel["marketing"].copy(data=marketing)).assign_attrs({ANEW: anew})
        graph, rng = ChoiceGraph.probing(run, shelves), np.random.default_rng(0)
        versions = next(_populations(graph, 1, rng)) if anew else [(1.0, next(graph.draws(1, rng)))]
        ours, theirs = _utility(graph), _utility(ChoiceGraph.probing(original, shelves))
        difference = np.where(panel["available"], sum(w * (ours(p) - theirs(p)) for w, p in versions), np.nan)
        return np.nan_to_num(difference - np.nanmean(difference, axis=1, keepdims=True))

    def moving(anew: bool) -> list[str]:
        before, columns = added(marketing, anew), zip(names(panel, "x"), scales, strict=True)
        return [
            x
            for x, own in columns
            if not np.allclose(added(marketing + rises * own, anew), before, atol=1e-7)
        ]

    found = None
    with suppress(KeyError, ValueError, IndexError, AssertionError):  # it lacks variables, or a population
        if found := moving(anew=False):
            found = moving(anew=True)  # what only spreads the households cancels between mirrored ones
    return found


def mean_effects(run: Run, draws: int) -> pd.DataFrame:
    """A row per draw, with the columns of `ShelfEffects.at`."""
    require_derivatives(run)
    rng = np.random.default_rng(0)
    shelves, table = ShelfEffects(run, *_shelves(run, rng)), []
    for versions in _populations(shelves.graph, draws, rng):
        row: dict[str, float] = defaultdict(float)
        for weight, point in versions:
            for name, values in shelves.at(point).items():
                row[name] += weight * np.nanmean(values)
        table.append(row)
    result = pd.DataFrame(table)
    result = result.loc[:, [name not in _LAGS or result[name].any() for name in result]]
    if "member_state_dependence" in result and "state_dependence" not in result:  # a model of members alone
        result = result.rename(columns={"member_state_dependence": "state_dependence"})
    return result
