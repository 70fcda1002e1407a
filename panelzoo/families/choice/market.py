"""The fitted occasions under other marketing, many times over: what a seller can change, and the demand."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.terms import acted_on, amounts_of, attributes, context_of, levels_in, sold
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import at_most, names, with_values
from panelzoo.errors import InputError, listing
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.scenarios import (
    Changes,
    early_trips_note,
    market_of,
    occasion_weights,
    scenario,
)
from panelzoo.families.common.pricing.search import Demand, price_among
from panelzoo.families.common.reach import some_histories
from panelzoo.families.common.reading import is_price
from panelzoo.runs.edits import agree, has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

type Kind = Literal["amount", "switch", "levels"]
MOST_OCCASIONS = 50_000


class Column(NamedTuple):
    name: str
    kind: Kind
    brands: list[int]  # those whose utility it is part of


def by_sales(run: Run) -> list[int]:
    """The brands that are on sale, the most bought first."""
    panel = run.fitted_panel
    counts = np.bincount(panel["choice"].values, minlength=panel.sizes["brand"])
    return [int(j) for j in np.argsort(-counts, kind="stable") if sold(panel)[:, j].any()]


def _priced(run: Run, panel: xr.Dataset, price: str) -> np.ndarray:
    """The brands' positions. What is always free, such as walking, has no price to change."""
    brands = acted_on(run.specification.design.terms_of(panel), panel, price)
    return brands[(sold(panel) & (panel["marketing"].sel(x=price).values != 0)).any(axis=0)[brands]]


def marketing_columns(run: Run) -> list[Column]:
    """The price first."""
    panel, reading, columns = run.fitted_panel, run.specification.reading, []
    derived = (f"{reading.price}_residual" * bool(reading.instruments), "inventory" * bool(reading.inventory))
    for name, labels in attributes(panel).items():
        if labels[0] in context_of(panel) or name in derived:
            continue
        brands = acted_on(run.specification.design.terms_of(panel), panel, labels[0])
        column = panel["marketing"].sel(x=labels[0]).values
        if is_price(run, name) and name not in levels_in(panel):
            brands = _priced(run, panel, name)
        values = column[:, brands][sold(panel)[:, brands]]
        if len(values):
            kind: Kind = "switch" if np.isin(values, (0, 1)).all() else "amount"
            columns.append(Column(name, "levels" if name in levels_in(panel) else kind, brands.tolist()))
    return sorted(columns, key=lambda column: not is_price(run, column.name))


def some_occasions(
    run: Run, panel: xr.Dataset, rows: int, rng: np.random.Generator, whole_histories: bool = False
) -> xr.Dataset:
    """About that many at random: single ones, or whole histories if asked or if the graph reads along them."""
    reach = ChoiceGraph.reach(run)
    if panel.sizes["obs"] <= rows or reach.others:
        return panel
    if whole_histories or reach.earlier or reach.later:
        return at_most(panel, rows)
    return panel.isel(obs=np.sort(rng.choice(panel.sizes["obs"], rows, replace=False)))


@once_per_run
def _follows_its_tensors(run: Run) -> bool:
    """Whether new marketing can be put under a graph that is already built. What a file took from the panel stays."""
    panel, rng = run.fitted_panel, np.random.default_rng(0)
    panel = panel if ChoiceGraph.reach(run).others else panel.isel(obs=some_histories(panel))
    marketing = panel["marketing"].values
    scales = run.specification.design.column_moments[1]
    moved = (marketing + 0.1 * scales) * rng.uniform(1, 2, marketing.shape)
    changed = ChoiceGraph.probing(run, panel)
    rebuilt = ChoiceGraph.probing(run, with_values(panel, marketing=moved))
    changed.data.set_marketing(moved)
    point = next(changed.draws(1, rng))
    return agree(changed.probabilities(point), rebuilt.probabilities(point))


class Market:
    """A scenario is the `panel` with other marketing or availability, as `scenario` makes it."""

    def __init__(
        self,
        run: Run,
        draws: int,
        seed: int = 0,
        panel: xr.Dataset | None = None,
        whole_histories: bool = False,
    ) -> None:
        if draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        ChoiceGraph.reach(run).require_new_marketing()
        whole = market_of(run) if panel is None else panel
        self.run = run
        self.panel = some_occasions(run, whole, MOST_OCCASIONS, np.random.default_rng(seed), whole_histories)
        is_sample = self.panel is not whole
        self.notes = [f"Computed on a random {self.panel.sizes['obs']:,} occasions."] * is_sample
        self._graph = self._other_shelves = ChoiceGraph(run, self.panel)
        self.points = list(self._graph.draws(draws, np.random.default_rng(seed)))
        self.weights = occasion_weights(self.panel)

    def graph_on(self, changed: xr.Dataset) -> ChoiceGraph:
        """It holds until the next call."""
        for graph in (self._graph, self._other_shelves) if _follows_its_tensors(self.run) else ():
            if np.array_equal(graph.panel["available"].values, changed["available"].values):
                graph.data.set_marketing(changed["marketing"].values)
                return graph
        self._other_shelves = ChoiceGraph(self.run, changed)
        return self._other_shelves

    def probabilities(self, changed: xr.Dataset) -> Iterator[np.ndarray]:
        """(obs, brand) for each draw."""
        return map(self.graph_on(changed).quick_probabilities, self.points)

    def shares(self, changed: xr.Dataset) -> np.ndarray:
        """(draw, brand)."""
        return np.array([self.weights @ own for own in self.probabilities(changed)])


class ChoiceDemand(Demand):
    has_utilities, cell = True, "occasions and draws"

    def __init__(
        self,
        run: Run,
        price: str | None = None,
        set: Changes | None = None,
        without: str | Sequence[str] = (),
        draws: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.price, fitted = price or run.specification.reading.price, market_of(run)
        if self.price in levels_in(fitted):
            raise InputError(
                f"{self.price!r} holds levels, and a best price needs it as a number. Fit it as one."
            )
        self.price = price_among(amounts_of(fitted), self.price)
        if self.price in (set or {}):
            raise InputError(f"Give today's {self.price} in `prices`, and not in `set`.")
        self.market = Market(run, draws, seed, scenario(fitted, set, without=without))
        panel, self._column = self.market.panel, names(fitted, "x").index(self.price)
        self._brands = _priced(run, panel, self.price)
        self.dropped = [str(brand) for brand in ([without] if isinstance(without, str) else without)]
        if not len(self._brands):
            raise InputError(f"No brand with a {self.price} is left on the shelf.")
        self.brands = [names(panel, "brand")[j] for j in self._brands]

        prices, on_sale = fitted["marketing"].values[:, :, self._column], sold(fitted)
        weights = occasion_weights(fitted)[:, None] * on_sale
        self.seen = [prices[on_sale[:, j], j] for j in self._brands]
        self.today = np.average(prices[:, self._brands], axis=0, weights=weights[:, self._brands])
        self.is_closed = bool(panel["available"].values.any(axis=0).sum() == len(self._brands))
        self.remedy, self.is_smooth = _remedy(run, self.price), has_built_in_likelihood(run)
        self.notes = [
            f"Each brand has one {self.price} on all occasions; today's is its mean, unless given. "
            "Profit is per occasion.",
            *self.market.notes,
            *early_trips_note(run, fitted),
        ]
        if ChoiceGraph.has_lag(run) or "quantity" in panel:
            self.notes.append(
                "This is the short run: last brands and stocks stay as they were. `long_run` lets them respond."
            )
        defined = {self.price, *(set or ()), *context_of(panel)}
        if not is_unlabelled(panel):
            self.changes = ("set",) * bool(set) + ("without",) * bool(self.dropped)
        elif loose := [own for own in attributes(panel) if own not in defined]:
            self.notes.append(
                "WARNING: the alternatives have no labels, so a 'brand' is a position whose attributes change from "
                f"task to task. Define the products by giving {listing(loose)} in `set`."
            )

    def captive(self, brands: np.ndarray) -> float:
        rivals = np.delete(self.market.panel["available"].values, self._brands[brands], axis=1)
        return float((~rivals.any(axis=1)).mean())

    def _at(self, prices: np.ndarray) -> xr.Dataset:
        marketing = self.market.panel["marketing"].copy()
        marketing.values[:, self._brands, self._column] = prices
        return self.market.panel.assign(marketing=marketing)

    def cells(self, prices: np.ndarray) -> Iterator[np.ndarray]:
        return (own[:, self._brands] for own in self.market.probabilities(self._at(prices)))

    def _shares(self, prices: np.ndarray) -> np.ndarray:
        return self.market.shares(self._at(prices))[:, self._brands]


def _remedy(run: Run, price: str) -> str:
    if "state" in run.posterior.dims:
        return f"This model's unresponsive trips ignore the {price}. Fit hierarchical-logit with --negative {price}"
    if not has_built_in_likelihood(run):
        return (
            f"A positive {price} coefficient does that, and so does a term of {run.name} that bends upwards, such as a "
            f"square. Fit with --negative {price} and without such a term"
        )
    if price in run.specification.reading.utility.logged:
        return (
            f"A coefficient of log({price}) above -1 does that. Fit the {price} without --log, and "
            f"with --negative {price}"
        )
    return f"Households whose {price} coefficient is positive or zero do that. Fit with --negative {price}"
