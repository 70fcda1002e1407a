"""One set of occasions and posterior draws, for scenario after scenario."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import at_most
from panelzoo.errors import InputError
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.scenarios import market_of, occasion_weights
from panelzoo.families.common.reach import some_histories
from panelzoo.runs.edits import agree, once_per_run
from panelzoo.runs.run import Run

MOST_OCCASIONS = 50_000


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
    moved = (marketing + 0.1 * run.specification.design.column_moments[1]) * rng.uniform(
        1, 2, marketing.shape
    )
    changed = ChoiceGraph.probing(run, panel)
    rebuilt = ChoiceGraph.probing(run, panel.assign(marketing=panel["marketing"].copy(data=moved)))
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
        self.notes = [f"Computed on a random {self.panel.sizes['obs']:,} occasions."] * (
            self.panel is not whole
        )
        self._graph = self._other_shelves = ChoiceGraph(run, self.panel)
        self.points = list(self._graph.draws(draws, np.random.default_rng(seed)))
        weights = occasion_weights(self.panel)
        weights = np.ones(self.panel.sizes["obs"]) if weights is None else weights
        self.weights = weights / weights.sum()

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
