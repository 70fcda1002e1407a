"""A fitted attraction model's own graph, and what an edit has made it read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelzoo.errors import InputError, Refused
from panelzoo.families.common.alignment import Unlabelled
from panelzoo.families.common.graph import Evaluate, Graph
from panelzoo.families.common.reach import Reach, blame, differs
from panelzoo.inference.graphs import Point, parameters_of
from panelzoo.likelihoods.shares import has_normal_errors, student_dof
from panelzoo.runs.edits import a_draw, agree, once_per_run
from panelzoo.runs.run import Run


def recent_of(panel: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """What `with_recent` replaces."""
    return panel["recent_marketing"].values, np.log(panel["recent_share"].values)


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


class ShareGraph(Graph):
    """The graph on any panel with lags. `rows` are the fitted ones that its rows stand for, if not by their weeks."""

    outcomes = ("log_share",)

    def __init__(self, run: Run, panel: xr.Dataset, rows: np.ndarray | None = None) -> None:
        self._rows = rows
        super().__init__(run, panel)
        self.parameters, self.dof = parameters_of(self.observed), student_dof(self.observed)
        self.is_hand_written = self.dof is None and not has_normal_errors(self.observed)

    def _fitted_obs(self) -> np.ndarray:
        return super()._fitted_obs() if self._rows is None else self._rows

    def _require_meaning(self) -> None:
        fitted = range(self.run.fitted_panel.sizes["obs"])
        if reach_of(self.run).others and not np.array_equal(self._fitted_obs(), fitted):
            require_other_weeks(self.run)

    @cached_property
    def attraction_and_whitener(self) -> Evaluate:
        """And any degrees of freedom. A hand-written distribution has its first two parameters there."""
        return self.function([own.copy() for own in (*self.parameters[:2], self.dof) if own is not None])

    def by_row(self) -> Callable[[Point], np.ndarray]:
        evaluate = super().by_row()
        return lambda point: (own := evaluate(point)).reshape(len(own), -1).sum(axis=1)


@once_per_run
def reach_of(run: Run) -> Reach:
    panel = run.fitted_panel
    rows = np.flatnonzero(np.random.default_rng(0).random(panel.sizes["obs"]) < 0.5)[1:-1]
    try:
        return Reach(others=differs(run, ShareGraph.probing(run, panel), panel.isel(obs=rows), rows))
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
    graph_on = partial(ShareGraph.probing, run, rows=np.arange(panel.sizes["obs"]))

    def compared(one: ShareGraph, other: ShareGraph) -> str | None:
        ours, theirs = (g.function([own.copy() for own in g.parameters]) for g in (one, other))
        return blame(run, lambda point: all(map(agree, ours(point), theirs(point))))

    moved = [own + 0.05 * rng.random(own.shape) for own in recent_of(panel)]
    changed = graph_on(with_recent(panel, *recent_of(panel)))
    changed.data.set_recent(*moved)
    try:
        relabelled = panel.assign_coords(week=("obs", np.roll(panel["week"].values, 5)))
        labels = compared(graph_on(panel), graph_on(relabelled))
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
        shifted = pm.logp(moved.outputs[graph.observed.index], value + shift, warn_rvs=False)
        others = graph.function([pt.as_tensor(own).copy() for own in graph.parameters[1:]])
        same, before = agree(*graph.function([graph.observed_logp, shifted])(point)), others(point)
    except (ValueError, TypeError, AssertionError):
        return False
    marketing, log_share = recent_of(panel)
    graph.data.set_recent(marketing + shift[:, None, :, None], log_share + shift[:, None])
    return same and all(map(agree, before, others(point)))


def require_location(run: Run) -> None:
    if not _has_location(run):
        raise Refused(
            "The first parameter of log_share is not the mean log attraction (obs, slot), or marketing acts through "
            "another too, so there is no one response to read. Compare `predict` under two plans instead."
        )
