"""Which other rows a row's likelihood depends on, found by building the graph on parts of the fitted panel.

A model file may compute anything from `data.panel`, and computes it anew on every other panel. That is sound only
where the result does not depend on which rows are beside it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import household_codes
from panelzoo.errors import InputError, Refused, listing
from panelzoo.families.common.alignment import Unlabelled
from panelzoo.inference.graphs import Point
from panelzoo.runs.edits import a_draw, added_variables, agree
from panelzoo.runs.run import Run

if TYPE_CHECKING:
    from panelzoo.families.common.graph import Graph

_MOST_HOUSEHOLDS = 150
_FIXED_NUMBERS = "Compute it from the row's own values and fixed numbers, such as those in `data.design`."


@dataclass(frozen=True)
class Reach:
    """Each names the term that reaches so far, if any does."""

    others: str | None = None  # other households' rows; for shares, any other week's
    later: str | None = None
    earlier: str | None = None
    others_marketing: str | None = None

    def require_new_rows(self) -> None:
        if self.others:
            raise Refused(
                f"{self.others} depends on which other rows are in the panel, as a mean over `data.panel` or a fixed "
                f"length does, so it has no meaning on other data. {_FIXED_NUMBERS}"
            )
        if self.later:
            raise Refused(
                f"{self.later} depends on a household's later rows, so it cannot predict. Use earlier rows only."
            )

    def require_single_rows(self) -> None:
        self.require_new_rows()
        if self.earlier:
            raise Refused(
                f"{self.earlier} is computed from a household's earlier rows in the panel, which this answer does not "
                "have. Add it to the data as a column."
            )

    def require_new_marketing(self) -> None:
        if self.others_marketing:
            raise Refused(
                f"{self.others_marketing} depends on other rows' marketing, as a mean over `data.panel` does, and a "
                f"scenario would move that too. {_FIXED_NUMBERS}"
            )

    @property
    def doubts(self) -> list[str]:
        return [
            f"{self.later} depends on a household's later rows. If it reads their outcomes, the estimates and the "
            "in-sample scores flatter the model. Use earlier rows only."
        ] * bool(self.later)


def blame(run: Run, matches: Callable[[Point], bool]) -> str | None:
    """None if two ways to compute something match. Otherwise the variable without which they would, in words."""

    def holds(point: Point) -> bool:
        try:
            return matches(point)
        except (ValueError, IndexError, AssertionError):
            return False

    point = a_draw(run)
    if holds(point):
        return None
    added = [name for name in added_variables(run) if name in point]
    for name in dict.fromkeys([*added, *point]):
        if holds(point | {name: np.zeros_like(point[name])}):
            return f"The term with {name}"
    observed = listing(variable.name for variable in run.model.observed_RVs)
    return f"A term with {listing(added)}" if added else f"A term of {observed}"


def differs(run: Run, whole: "Graph", part: xr.Dataset, rows: np.ndarray, shown: Any = ...) -> str | None:
    """Whether the `shown` rows of the graph on `part` give what the `rows` of the whole do."""
    try:
        sides = [(graph.row_values(), graph.laying_out()) for graph in (whole.probing(run, part), whole)]
    except Unlabelled:
        raise
    except InputError:
        return blame(run, lambda point: False)

    def matches(point: Point) -> bool:
        ours, theirs = (evaluate(lay_out(point)) for evaluate, lay_out in sides)
        return bool(np.isfinite(ours[shown]).all()) and agree(ours[shown], theirs[rows])

    return blame(run, matches)


def some_histories(panel: xr.Dataset) -> np.ndarray:
    """The rows of every other household or fewer, but not of the first."""
    household = household_codes(panel)
    step = max(2, household.max() // _MOST_HOUSEHOLDS)
    return np.flatnonzero(household % step == min(1, household.max()))


def reach_of_households(run: Run, whole: "Graph", in_time: bool) -> Reach:
    """`whole` is the graph on the fitted panel."""
    panel = run.fitted_panel
    rows = some_histories(panel)

    def on_its_own(kept: np.ndarray) -> str | None:
        return differs(run, whole, panel.isel(obs=kept), kept) if len(kept) else None

    if others := on_its_own(rows):
        spills = None
        if "marketing" in panel and panel["marketing"].dims[0] == "obs":
            marketing, rest = panel["marketing"].copy(), np.setdiff1d(np.arange(panel.sizes["obs"]), rows)
            marketing.values[rest] *= 1.25
            spills = differs(run, whole, panel.assign(marketing=marketing), rows, rows)
        return Reach(others=others, earlier=others, others_marketing=spills)
    own = pd.Series(rows).groupby(panel["household"].values[rows])
    early = (2 * own.cumcount() < own.transform("size")).to_numpy()
    return Reach(later=on_its_own(rows[early]), earlier=on_its_own(rows[~early]) if in_time else None)
