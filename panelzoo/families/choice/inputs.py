"""What a choice graph reads of earlier choices and of inventory, and whether through the tensors of `data`.

Those can be changed under a graph that is already built. What a model file took from `data.panel` cannot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.panels import names
from panelzoo.errors import Refused
from panelzoo.families.common.reach import blame, some_histories
from panelzoo.inference.graphs import Point
from panelzoo.runs.edits import agree
from panelzoo.runs.run import Run

if TYPE_CHECKING:
    from panelzoo.families.choice.graph import ChoiceGraph

_LAGS = ("previous", "member_previous")
IGNORES_SHELF = (
    "The distribution of choice ignores `data.available`, so a brand that is not on the shelf can still be chosen. "
    "Use `Choice`, or give such brands a utility of -1e10."
)
_USE_TENSORS = "Compute it from `data.bought_last`, `data.earlier` or `data.instrument`"


def is_conditioned(options: Any) -> bool:
    return getattr(options, "first_purchase", None) == "conditioned" and getattr(
        options, "state_dependence", True
    )


def has_lag(options: Any) -> bool:
    """What the options say. An edited graph is probed."""
    return bool(getattr(options, "state_dependence", is_conditioned(options)))


@dataclass(frozen=True)
class Inputs:
    """Each names the term that reads it, if any does."""

    lag: str | None = None
    lag_from_panel: str | None = None
    choices_from_panel: str | None = None  # of earlier rows
    own_choice: str | None = None
    inventory_from_panel: str | None = None
    ignores_shelf: bool = False

    def require_no_peeking(self) -> None:
        if self.own_choice:
            raise Refused(
                f"{self.own_choice} reads the very choice that it is to predict. Use earlier rows only."
            )

    def require_settable(self, what: str) -> None:
        if term := self.lag_from_panel or self.choices_from_panel or self.inventory_from_panel:
            raise Refused(f"{term} is read from `data.panel`, so {what} cannot be simulated. {_USE_TENSORS}.")


def probe_inputs(run: Run, graph_on: Callable[[xr.Dataset], "ChoiceGraph"], whole: bool) -> Inputs:
    panel = run.fitted_panel if whole else run.fitted_panel.isel(obs=some_histories(run.fitted_panel))
    sold, base = no_purchase_position(panel) or panel.sizes["brand"], graph_on(panel)
    if not isinstance(base.data, ChoiceData):
        return Inputs()

    def compared(
        one: "ChoiceGraph", other: "ChoiceGraph", rows: np.ndarray | slice = slice(None)
    ) -> str | None:
        fill = base.alignment.drawing(rng := np.random.default_rng(0))
        unknown = next(base.unknowns(rng))

        def matches(point: Point) -> bool:
            point = fill(point | unknown)
            return agree(one.probabilities(point)[rows], other.probabilities(point)[rows])

        return blame(run, matches)

    # Each lag moves on by one brand. With one brand, it comes and goes.
    lags = {
        name: (panel[name] + 1) % sold if sold > 1 else -1 - panel[name] for name in _LAGS if name in panel
    }
    rebuilt, changed = graph_on(panel.assign(lags)), graph_on(panel)
    changed.set_lags(rebuilt.lags)
    lag, lag_from_panel = compared(base, rebuilt), compared(rebuilt, changed)

    other = (panel["choice"] + 1) % panel.sizes["brand"]
    choices, own = compared(base, graph_on(panel.assign(choice=other))), None
    if choices:
        last = ~pd.Series(panel["household"].values).duplicated(keep="last").to_numpy()
        own = compared(base, graph_on(panel.assign(choice=other.where(last, panel["choice"]))), last)
    inventory = None
    if "inventory" in names(panel, "x"):
        marketing, changed = panel["marketing"].copy(), graph_on(panel)
        stock = marketing.values[:, :sold, names(panel, "x").index("inventory")]
        stock += 1.0
        changed.data.set_covariate("inventory", stock.max(axis=1, keepdims=True))
        inventory = compared(graph_on(panel.assign(marketing=marketing)), changed)
    shelf = xr.ones_like(panel["available"])
    shelf[:, 0] = False
    bare = graph_on(panel.assign(available=shelf))
    ignores_shelf = bool(np.nanmax(bare.probabilities(next(bare.draws(1)))[:, 0], initial=0) > 1e-6)
    return Inputs(lag, lag_from_panel, choices, own, inventory, ignores_shelf)
