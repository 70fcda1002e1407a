"""The data behind the report's simulator, which must work in a page without Python.

A cell is one occasion under one posterior draw. `Pool` reads from the graph what each control adds to the
utilities of a large pool of cells. `Sample` picks a few thousand for the page, weighted to give the pool's shares.
Cells say little about any one draw, so for intervals the page also gets the graph's own shares, draw by draw, in some
anchor scenarios: a new scenario varies over draws as the mix of anchors does that best fits its cells.
`simulator_section` tests the whole against the graph, on other scenarios.
"""

import base64
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import combinations, product
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import levels_in
from panelzoo.data_loaders.panels import names
from panelzoo.errors import Refused, listing
from panelzoo.families.choice.market import Column, Market, by_sales, marketing_columns
from panelzoo.families.choice.scenarios import early_trips_note, market_of, scenario
from panelzoo.families.choice.utilities import Utilities
from panelzoo.reports.page import Blocks, SimulatorBlock, section
from panelzoo.runs.run import Run

WIDEST, _KNOT_SPACING = 30, 5  # percent
_POOL, _SKETCHED_ROWS, _MOST_KNOTS = 100_000, 2000, 400
_NEGLIGIBLE = 1e-3  # root mean square, in utility
_MOST_CELL_GAP = 0.002  # on average, in a brand's probability
_CELLS, _INTERVAL_DRAWS, _RIDGE = 8000, 100, 1e-6
_DRAWS = (25, 50, 100, 250, 500)  # each a subset of the last, which `what_if` uses
_TESTS, _BALANCED, _MIXED_ANCHORS, _MOST_SINGLE = 3, 16, 4, 20  # scenarios
_DRAW_ERROR, _MOST_GAP = 0.001, 0.0035  # in shares
_MOST_WORK = 2.5e9  # utilities


@dataclass(frozen=True)
class Control:
    column: str
    how: Literal["set", "scale"]  # the argument of `what_if`
    brands: list[int]
    settings: list[Any]  # factors, or values after a None for "as in the data"
    labels: list[str]

    @classmethod
    def of(cls, column: Column, panel: xr.Dataset) -> "Control":
        if column.kind == "amount":
            steps = range(-WIDEST, WIDEST + 1)
            labels = [f"{k:+}%" if k else "0%" for k in steps]
            return cls(column.name, "scale", column.brands, [(100 + k) / 100 for k in steps], labels)
        levels = levels_in(panel).get(column.name)
        labels = ["as in the data", *(levels or ["off", "on"])]
        return cls(column.name, "set", column.brands, [None, *levels] if levels else [None, 0, 1], labels)

    @property
    def neutral(self) -> int:
        return WIDEST if self.how == "scale" else 0

    @property
    def knots(self) -> range:
        """The settings at which the graph is read. Those between are interpolated."""
        return range(0, len(self.settings), _KNOT_SPACING if self.how == "scale" else 1)


class Plan(NamedTuple):
    settings: np.ndarray  # (control, brand): positions among each control's settings
    dropped: np.ndarray  # (brand)

    @classmethod
    def neutral(cls, controls: list[Control], brands: int) -> "Plan":
        settings = np.outer([own.neutral for own in controls], np.ones(brands)).astype(int)
        return cls(settings, np.zeros(brands, bool))

    def with_setting(self, control: int, brands: int | list[int], position: int) -> "Plan":
        settings = self.settings.copy()
        settings[control, brands] = position
        return self._replace(settings=settings)

    def without(self, brand: int) -> "Plan":
        return self._replace(dropped=self.dropped | (np.arange(len(self.dropped)) == brand))

    def is_possible(self, panel: xr.Dataset) -> bool:
        return bool((panel["available"].values & ~self.dropped).any(axis=1).all())

    def applied(self, controls: list[Control], panel: xr.Dataset) -> xr.Dataset:
        brands, changes = names(panel, "brand"), {"set": dict[str, Any](), "scale": dict[str, Any]()}
        for own, positions in zip(controls, self.settings, strict=True):
            if moved := [j for j in own.brands if positions[j] != own.neutral]:
                changes[own.how][own.column] = {brands[j]: own.settings[positions[j]] for j in moved}
        return scenario(panel, **changes, without=[brands[j] for j in np.flatnonzero(self.dropped)])


def single_changes(controls: list[Control], neutral: Plan, brands: list[int]) -> list[Plan]:
    """The likeliest questions first: a cut in the first column, a brand dropped, the other columns, then rises."""
    low, high = WIDEST // 3, 2 * WIDEST - WIDEST // 3

    def moved(k: int, position: int) -> list[Plan]:
        return [neutral.with_setting(k, j, position) for j in brands if j in controls[k].brands]

    firsts = [
        moved(k, low if own.how == "scale" else len(own.settings) - 1) for k, own in enumerate(controls)
    ]
    rises = [moved(k, high) for k, own in enumerate(controls) if own.how == "scale"]
    return [plan for own in (*firsts[:1], map(neutral.without, brands), *firsts[1:], *rises) for plan in own]


def random_plan(controls: list[Control], neutral: Plan, drop: int | None, rng: np.random.Generator) -> Plan:
    plan = neutral if drop is None else neutral.without(drop)
    for k, own in enumerate(controls):
        for j in own.brands:
            if rng.random() < (0.5 if k else 0.8):
                plan = plan.with_setting(k, j, int(rng.integers(len(own.settings))))
    return plan


@dataclass(frozen=True)
class Group:
    """Controls that interact. Their table is the product of loadings and scores."""

    controls: list[int]
    loadings: np.ndarray  # (settings of each control..., rank)
    scores: np.ndarray  # (rank, state, cell, brand)


@dataclass(frozen=True)
class Tables:
    usual: Utilities
    groups: list[Group]

    def of_cells(self, cells: np.ndarray) -> "Tables":
        kernel, chances, values, available = self.usual
        usual = Utilities(kernel, chances[:, cells], values[:, cells], available[cells])
        return Tables(usual, [replace(own, scores=own.scores[:, :, cells]) for own in self.groups])

    def probabilities(self, plan: Plan) -> np.ndarray:
        """(cell, brand)."""
        values, available = self.usual.values.copy(), self.usual.available & ~plan.dropped
        for own in self.groups:
            loadings = own.loadings[tuple(plan.settings[own.controls])]
            for loading, score in zip(loadings.T, own.scores, strict=True):
                values += loading * score
        return self.usual._replace(values=values, available=available).probabilities()


class Pool:
    """Every draw has as many cells, and every occasion as many as its weight calls for."""

    def __init__(self, market: Market, controls: list[Control]) -> None:
        self.market, self.controls = market, controls
        self.neutral, count = Plan.neutral(controls, market.panel.sizes["brand"]), len(market.points)
        self.size = min(_POOL, max(count * market.panel.sizes["obs"], _SKETCHED_ROWS))
        rows = np.searchsorted(market.weights.cumsum(), (np.arange(self.size) + 0.5) / self.size)
        self._rows = [rows[draw::count] for draw in range(count)]
        usual = self._read({})
        self.tables = Tables(usual, [self._tabulated(own, usual.values) for own in self._interacting()])

    def _utilities(self, positions: dict[int, int], draws: range) -> Iterator[Utilities]:
        """With some controls at these settings for all their brands."""
        plan = self.neutral
        for k, position in positions.items():
            plan = plan.with_setting(k, self.controls[k].brands, position)
        utilities = self.market.graph_on(plan.applied(self.controls, self.market.panel)).utilities
        assert utilities is not None
        for draw in draws:
            own = utilities(self.market.points[draw])
            yield (
                own if own.available.all() else own._replace(values=np.where(own.available, own.values, 0.0))
            )

    def _read(self, positions: dict[int, int]) -> Utilities:
        count, parts = len(self._rows), []
        for own, rows in zip(self._utilities(positions, range(count)), self._rows, strict=True):
            parts.append((own.chances[:, rows].T, own.values[:, rows].swapaxes(0, 1), own.available[rows]))
        order = np.argsort(np.concatenate([np.arange(draw, self.size, count) for draw in range(count)]))
        chances, values, available = (np.concatenate(part)[order] for part in zip(*parts, strict=True))
        return Utilities(own.kernel, chances.T, values.swapaxes(0, 1), available)

    def _sketch(self, positions: dict[int, int]) -> np.ndarray:
        """Some utilities of a few draws: enough to see the form of a control's effect."""
        draws = range(0, len(self._rows), 1 + len(self._rows) // 3)
        step = 1 + self.market.panel.sizes["obs"] // _SKETCHED_ROWS
        return np.ravel([own.values[:, ::step] for own in self._utilities(positions, draws)])

    def _interacting(self) -> list[list[int]]:
        probes = [[0] if own.how == "scale" else range(1, len(own.settings))[-2:] for own in self.controls]
        usual, linked = self._sketch({}), np.eye(len(probes), dtype=bool)
        alone = {(k, at): self._sketch({k: at}) for k, own in enumerate(probes) for at in own}
        for one, other in combinations(alone, 2):
            if not linked[one[0], other[0]]:
                both = self._sketch(dict([one, other]))
                linked[one[0], other[0]] = not np.allclose(both + usual, alone[one] + alone[other], atol=1e-6)
        count, labels = connected_components(linked, directed=False)
        return [np.flatnonzero(labels == k).tolist() for k in range(count)]

    def _tabulated(self, group: list[int], usual: np.ndarray) -> Group:
        knots = [self.controls[k].knots for k in group]
        columns = listing(self.controls[k].column for k in group)
        if prod(map(len, knots)) > _MOST_KNOTS:
            raise Refused(
                f"The effects of {columns} interact in too many ways to store in a page. Use what_if."
            )
        settings = [dict(zip(group, own, strict=True)) for own in product(*knots)]
        table = np.array([self._sketch(own) for own in settings]) - self._sketch({})
        if not np.isfinite(table).all():
            raise Refused(f"Some utilities are not finite as {columns} changes. Use what_if.")
        squares, vectors = np.linalg.eigh(table @ table.T / table.size)
        vectors = vectors[:, squares.cumsum() > _NEGLIGIBLE**2]
        # As many settings as there are vectors tell a cell's whole table.
        telling = qr(vectors.T, pivoting=True)[2][: vectors.shape[1]]
        scores = np.reshape([self._read(settings[k]).values - usual for k in telling], (-1, *usual.shape))
        loadings = (vectors @ np.linalg.inv(vectors[telling])).reshape(*map(len, knots), len(telling))
        for axis, (k, own) in enumerate(zip(group, knots, strict=True)):
            weights = make_interp_spline(own, np.eye(len(own)), 1)(range(len(self.controls[k].settings)))
            loadings = np.moveaxis(np.tensordot(weights, loadings, (1, axis)), 0, axis)
        return Group(group, loadings, scores)

    def from_the_graph(self, plan: Plan, step: int = 1) -> np.ndarray:
        """The whole market's shares (draw, brand) in every `step`-th draw. Refused if the tables give other cells."""
        changed = plan.applied(self.controls, self.market.panel)
        probabilities = self.market.graph_on(changed).quick_probabilities
        shares, cells, values = [], [], []
        for draw in range(0, len(self._rows), step):
            own = probabilities(self.market.points[draw])
            shares.append(self.market.weights @ own)
            some = slice(draw // step % 4, None, 4)
            cells.append(np.arange(draw, self.size, len(self._rows))[some])
            values.append(own[self._rows[draw][some]])
        gaps = abs(self.tables.of_cells(np.concatenate(cells)).probabilities(plan) - np.concatenate(values))
        if not gaps.mean(axis=0).max() <= _MOST_CELL_GAP:
            raise Refused(
                "The page can only follow utilities that move smoothly with a brand's own marketing. In "
                f"{self.market.run.name} they jump, or depend on other brands' marketing or presence. Use what_if."
            )
        return np.array(shares)


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


class Sample:
    """The weights give the pool's shares under the plans `balanced`. The first of the `anchors` is no change."""

    def __init__(self, pool: Pool, balanced: list[Plan], anchors: list[Plan]) -> None:
        count, self.pool, self.anchors = min(_CELLS, pool.size), pool, anchors
        edges = np.arange(count + 1) * pool.size // count
        cells = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        self.tables, gaps = pool.tables.of_cells(cells), []
        for plan in balanced:
            own = pool.tables.probabilities(plan)
            gaps.append(own[cells] - own.mean(axis=0))
        features = np.concatenate(gaps, axis=1)
        centred = features - features.mean(axis=0)
        matrix = centred.T @ centred / count + _RIDGE * np.eye(features.shape[1])
        self.weights = (1 - centred @ np.linalg.solve(matrix, features.mean(axis=0))) / count

        self.step = max(1, len(pool.market.points) // _INTERVAL_DRAWS)
        before = pool.from_the_graph(anchors[0])
        others = [pool.from_the_graph(plan, self.step) for plan in anchors[1:]]
        totals = np.array([before[:: self.step], *others])
        self.before, self.swings = before.mean(axis=0), totals - totals.mean(axis=1, keepdims=True)

    def changes(self, plan: Plan) -> np.ndarray:
        """(brand): the change in the expected shares."""
        return self.weights @ (self.tables.probabilities(plan) - self.tables.probabilities(self.anchors[0]))

    def for_the_page(self) -> dict[str, Any]:
        usual, panel = self.tables.usual, self.pool.market.panel
        groups = [
            {
                "controls": own.controls,
                "rank": len(own.scores),
                "loadings": _packed(own.loadings),
                "scores": _packed(own.scores),
            }
            for own in self.tables.groups
        ]
        return {
            "brands": names(panel, "brand"),
            "outside": no_purchase_position(panel),
            "controls": list(map(asdict, self.pool.controls)),
            "groups": groups,
            "kernel": usual.kernel,
            "states": len(usual.chances),
            "weights": _packed(self.weights),
            "chances": _packed(usual.chances),
            "utilities": _packed(usual.values),
            "available": _packed(usual.available, "u1"),
            "anchors": [
                {"settings": own.settings.tolist(), "dropped": own.dropped.tolist()} for own in self.anchors
            ],
            "before": self.before.tolist(),
            "draws": self.swings.shape[1],
            "swings": _packed(self.swings),
            "ridge": _RIDGE,
        }


def _enough_draws(pilot: Market, controls: list[Control], plans: list[Plan]) -> int:
    """So many that their mean share is close to that of all the draws of `what_if`."""
    variance = max(pilot.shares(plan.applied(controls, pilot.panel)).var(axis=0).max() for plan in plans)
    return next(count for count in _DRAWS[1:] if variance * (1 / count - 1 / _DRAWS[-1]) <= _DRAW_ERROR**2)


class _Plans:
    def __init__(self, market: Market, controls: list[Control]) -> None:
        panel, brands, rng = market.panel, by_sales(market.run), np.random.default_rng(0)
        neutral = Plan.neutral(controls, panel.sizes["brand"])
        single = [plan for plan in single_changes(controls, neutral, brands) if plan.is_possible(panel)]
        spare = [j for j in brands if neutral.without(j).is_possible(panel)]

        def mixed(count: int) -> list[Plan]:
            drops = [spare[k // 2 % len(spare)] if k % 2 and spare else None for k in range(count)]
            return [random_plan(controls, neutral, drop, rng) for drop in drops]

        self.tests, self.balanced = mixed(_TESTS), [neutral, *mixed(_BALANCED)]
        self.anchors = [neutral, *single[: max(_MOST_SINGLE, 2 * len(brands))], *mixed(_MIXED_ANCHORS)]


def _require_room(pilot: Market, evaluations: int) -> None:
    if (utilities := pilot.graph_on(pilot.panel).utilities) is None:
        raise Refused(
            "The page can compute a `Choice` or a `TwoStateChoice`, and `choice` is neither. Use what_if."
        )
    if evaluations * utilities(pilot.points[0]).values.size > _MOST_WORK:
        raise Refused("With so many brands and occasions, it would take too long to prepare. Use what_if.")


@section("Simulator")
def simulator_section(run: Run) -> Blocks:
    pilot = Market(run, _DRAWS[0])
    controls = [Control.of(column, pilot.panel) for column in marketing_columns(run)]
    plans = _Plans(pilot, controls)
    _require_room(pilot, _DRAWS[1] * len(plans.anchors))
    pool = Pool(Market(run, _enough_draws(pilot, controls, plans.tests)), controls)
    exact = [pool.from_the_graph(plan).mean(axis=0) for plan in plans.tests]
    sample = Sample(pool, plans.balanced, plans.anchors)
    gap = np.abs(
        [sample.before + sample.changes(plan) - own for plan, own in zip(plans.tests, exact, strict=True)]
    ).max()
    if not gap <= _MOST_GAP:
        raise Refused(f"In a test, its shares were {100 * gap:.1f} points from the model's own. Use what_if.")
    yield (
        "Change a brand's marketing on all the fitted occasions, and read the expected shares and their changes, with "
        "95% intervals. The red line is the share under the marketing in the data. The effects are short-run."
    )
    yield SimulatorBlock(sample.for_the_page())
    yield (
        f"The page approximates what_if. On {_TESTS} test scenarios, its shares were within {100 * gap:.2f} points of "
        "the model's own. Its intervals are rougher, most of all when several things change at once: for figures to "
        "publish, run the line of Python above."
    )
    yield from [*pool.market.notes, *early_trips_note(run, market_of(run))]
