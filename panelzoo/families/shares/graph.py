"""A fitted attraction model's own graph, and what an edit has made it read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelzoo.errors import InputError, Refused
from panelzoo.families.common.alignment import Alignment, Unlabelled, fitted_rows
from panelzoo.families.common.reach import Reach, blame, differs
from panelzoo.inference.graphs import Point, interpreted, parameters_of, spread_draws
from panelzoo.likelihoods.shares import has_normal_errors, student_dof
from panelzoo.runs.edits import a_draw, agree, once_per_run
from panelzoo.runs.run import Run


def with_recent(panel: xr.Dataset, marketing: np.ndarray, log_share: np.ndarray) -> xr.Dataset:
    """A panel with lags, with other marketing (obs, lag, slot, x) and log shares (obs, lag, slot) throughout."""
    counted = np.isfinite(panel["share"].values)
    share = np.exp(log_share)
    share[:, 0] = np.where(counted, np.nan_to_num(share[:, 0], nan=1.0), np.nan)
    return panel.assign(
        recent_share=(("obs", "lag", "slot"), share),
        recent_marketing=(("obs", "lag", "slot", "x"), marketing),
        share=(("obs", "slot"), share[:, 0]),
        marketing=(("obs", "slot", "x"), marketing[:, 0]),
        counted=(("obs", "slot"), counted),
        used=("obs", counted.sum(axis=1)),
    )


class ShareGraph:
    """The graph on any panel with lags. `rows` are the fitted ones that its rows stand for, if not by their weeks."""

    def __init__(
        self, run: Run, panel: xr.Dataset, rows: np.ndarray | None = None, probing: bool = False
    ) -> None:
        self.run, self._rows = run, partial(fitted_rows, run, panel) if rows is None else lambda: rows
        tied = not probing and reach_of(run).others
        if tied and not np.array_equal(self._rows(), np.arange(run.fitted_panel.sizes["obs"])):
            require_other_weeks(run)
        self.data, self.model = run.graph(panel)
        if "log_share" not in self.model.named_vars:
            raise Refused(f"{run.name}: scores and forecasts need an observed variable called 'log_share'.")
        self.observed = self.model["log_share"]
        self.parameters, self.dof = parameters_of(self.observed), student_dof(self.observed)
        self.is_hand_written = self.dof is None and not has_normal_errors(self.observed)

    @cached_property
    def attraction_and_whitener(self) -> Callable[[Point], list[np.ndarray]]:
        """And any degrees of freedom. A hand-written distribution has its first two parameters there."""
        return interpreted(
            self.model.free_RVs,
            [own.copy() for own in self.parameters[:2] + [self.dof] * (self.dof is not None)],
        )

    @cached_property
    def alignment(self) -> Alignment:
        return Alignment(self.run, self.model, self._rows)

    def as_saved(self, count: int, repeat: bool = False) -> Iterator[Point]:
        return spread_draws(
            self.run.posterior, count, [variable.name for variable in self.model.free_RVs], repeat
        )

    def draws(self, count: int, repeat: bool = False) -> Iterator[Point]:
        return map(self.alignment.drawing(np.random.default_rng(0)), self.as_saved(count, repeat))

    def log_likelihood(self) -> Callable[[Point], np.ndarray]:
        value = self.model.rvs_to_values[self.observed]
        evaluate = interpreted(self.model.free_RVs, [pm.logp(self.observed, value, warn_rvs=False)])
        return lambda point: (own := evaluate(point)[0]).reshape(len(own), -1).sum(axis=1)

    def by_panel_row(self) -> Callable[[Point], np.ndarray]:
        evaluate, fill = self.log_likelihood(), self.alignment.drawing(np.random.default_rng(0))
        return lambda point: evaluate(fill(point))


@once_per_run
def reach_of(run: Run) -> Reach:
    panel, graph_on = run.fitted_panel, partial(ShareGraph, run, probing=True)
    rows = np.flatnonzero(np.random.default_rng(0).random(panel.sizes["obs"]) < 0.5)[1:-1]
    try:
        return Reach(others=differs(run, graph_on, graph_on(panel), panel.isel(obs=rows), rows))
    except Unlabelled as error:
        return Reach(others=error.term)


@dataclass(frozen=True)
class Reads:
    """Each names the term that does so, if any does."""

    from_panel: str | None = None  # marketing or shares, where `set_recent` does not reach
    week_labels: str | None = None


@once_per_run
def reads_of(run: Run) -> Reads:
    panel, rng = run.fitted_panel, np.random.default_rng(0)
    graph_on = partial(ShareGraph, run, rows=np.arange(panel.sizes["obs"]), probing=True)

    def compared(one: ShareGraph, other: ShareGraph) -> str | None:
        ours, theirs = (
            interpreted(g.model.free_RVs, [own.copy() for own in g.parameters]) for g in (one, other)
        )
        return blame(run, lambda point: all(map(agree, ours(point), theirs(point))))

    marketing, log_share = panel["recent_marketing"].values, np.log(panel["recent_share"].values)
    moved = [own + 0.05 * rng.random(own.shape) for own in (marketing, log_share)]
    changed = graph_on(with_recent(panel, marketing, log_share))
    changed.data.set_recent(*moved)
    try:
        labels = compared(
            graph_on(panel), graph_on(panel.assign_coords(week=("obs", np.roll(panel["week"].values, 5))))
        )
    except InputError:
        labels = blame(run, lambda point: False)
    return Reads(compared(graph_on(with_recent(panel, *moved)), changed), labels)


def require_other_weeks(run: Run) -> None:
    reach_of(run).require_new_rows()


@once_per_run
def _has_location(run: Run) -> bool:
    """Whether the first parameter moves the log shares one for one, and alone carries the marketing."""
    graph, panel = ShareGraph(run, run.fitted_panel), run.fitted_panel
    if not graph.is_hand_written:
        return True
    point, value, node = a_draw(run), graph.model.rvs_to_values[graph.observed], graph.observed.owner
    shift = np.random.default_rng(0).random(panel["share"].shape)
    try:
        moved = node.op.make_node(
            *(own + shift if own is graph.parameters[0] else own for own in node.inputs)
        )
        densities = [
            pm.logp(graph.observed, value, warn_rvs=False),
            pm.logp(moved.outputs[graph.observed.index], value + shift, warn_rvs=False),
        ]
        others = interpreted(graph.model.free_RVs, [pt.as_tensor(own).copy() for own in graph.parameters[1:]])
        same, before = agree(*interpreted(graph.model.free_RVs, densities)(point)), others(point)
    except (ValueError, TypeError, AssertionError):
        return False
    graph.data.set_recent(
        panel["recent_marketing"].values + shift[:, None, :, None],
        np.log(panel["recent_share"].values) + shift[:, None],
    )
    return same and all(map(agree, before, others(point)))


def require_location(run: Run) -> None:
    if not _has_location(run):
        raise Refused(
            "The first parameter of log_share is not the mean log attraction (obs, slot), or marketing acts through "
            "another too, so there is no one response to read. Compare `predict` under two plans instead."
        )
