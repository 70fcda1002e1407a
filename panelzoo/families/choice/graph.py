"""A fitted choice model's graph: its probabilities, and what it reads of earlier choices and of inventory.

Those can be changed under a graph that is already built. What a model file took from `data.panel` cannot.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors
from scipy.special import softmax

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.data_loaders.choices.derived import UNKNOWN_COVARIATE
from panelzoo.data_loaders.choices.first_purchases import PREFIXES, levels_of
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.panels import last_of_household, names
from panelzoo.errors import Refused
from panelzoo.families.choice.utilities import LINKS, Utilities
from panelzoo.families.common.graph import PROBE, Evaluate, HouseholdGraph
from panelzoo.families.common.reach import blame, some_histories
from panelzoo.inference.graphs import Point, interpreted
from panelzoo.likelihoods.choice import ChoiceLogp, TwoStateLogp
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import agree, once_per_run
from panelzoo.runs.run import Run

_LAGS = ("previous", "member_previous")
IGNORES_SHELF = (
    "The distribution of choice ignores `data.available`, so a brand that is not on the shelf can still be chosen. "
    "Use `Choice`, or give such brands a utility of -1e10."
)
_USE_TENSORS = "Compute it from `data.bought_last`, `data.earlier` or `data.instrument`"
_GOLDEN = (5**0.5 - 1) / 2  # steps of this size spread evenly over the unit interval


def is_conditioned(options: Any) -> bool:
    has_habit = getattr(options, "state_dependence", True)
    return has_habit and getattr(options, "first_purchase", None) == "conditioned"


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


@once_per_run
def _probe_inputs(run: Run) -> Inputs:
    panel, graph_on = run.fitted_panel, partial(ChoiceGraph.probing, run)
    panel = panel if ChoiceGraph.reach(run).others else panel.isel(obs=some_histories(panel))
    sold, base = no_purchase_position(panel) or panel.sizes["brand"], graph_on(panel)
    if not isinstance(base.data, ChoiceData):
        return Inputs()

    def compared(one: ChoiceGraph, other: ChoiceGraph, rows: np.ndarray | slice = slice(None)) -> str | None:
        lay_out = base.laying_out()

        def matches(point: Point) -> bool:
            point = lay_out(point)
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
        last = last_of_household(panel)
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


class ChoiceGraph(HouseholdGraph):
    """A unit with no purchase yet gets one in each draw, which is then its first and its last brand."""

    outcomes = ("choice", "response")

    def __init__(self, run: Run, panel: xr.Dataset) -> None:
        super().__init__(run, panel)
        self.choice = self.observed
        self.lags = {level: panel[f"{PREFIXES[level]}previous"].values for level in levels_of(panel)}
        self._covariate = panel.attrs.get(UNKNOWN_COVARIATE)
        self._open_starts: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._shelves: dict[str, np.ndarray] = {}
        for level in self.lags if isinstance(self.data, ChoiceData) else ():
            if self.data.starts(level) and self.data.unit_of_each_row(level) is not None:
                first, wait = self.data.own_starts(level)
                self._open_starts |= {level: (first, wait)} if (first < 0).any() else {}
                self._shelves[level] = self.data.own_shelves(level)
        if (self._open_starts or self._covariate) and not panel.attrs.get(PROBE):
            self.reads(run).require_settable("a household's unknown first purchase or stock")
        if not panel.attrs.get(PROBE) and self.reads(run).ignores_shelf and not panel["available"].all():
            rows, fitted = self._fitted_obs(), run.fitted_panel["available"].values
            if (rows < 0).any() or (fitted[rows] != panel["available"].values).any():
                raise Refused(IGNORES_SHELF)

    @classmethod
    def reads(cls, run: Run) -> Inputs:
        return _probe_inputs(run) if "previous" in run.panel else Inputs()

    @classmethod
    def has_lag(cls, run: Run) -> bool:
        """Whether the graph reads the last brand."""
        return bool(cls.reads(run).lag)

    def set_lags(self, lags: dict[str, np.ndarray]) -> None:
        self.lags = lags
        self.data.set_last_brands(*lags.values())

    def unknowns(self, rng: np.random.Generator) -> Iterator[Point]:
        offset = rng.random(len(self.model.coords["household"])) if self._open_starts else np.zeros(0)
        if self._covariate:
            fitted = self.run.fitted_panel["marketing"].sel(x=self._covariate).values
        for number in count():
            drawn: Point = {}
            for level, (first, wait) in self._open_starts.items():
                owner = self.data.household_of_member().get_value() if level == "member" else slice(None)
                uniform = (offset[owner] + number * _GOLDEN) % 1
                completed = self.data.starts(level).completed(first, wait, uniform, rng, self._shelves[level])
                drawn[f"{level} start"] = np.array(completed)
            if self._covariate:
                drawn[UNKNOWN_COVARIATE] = fitted[rng.integers(len(fitted), size=self.panel.sizes["obs"])]
            self._suppose(drawn)
            yield drawn

    def _suppose(self, point: Point) -> None:
        if self._covariate:
            self.data.set_covariate(self._covariate, point[UNKNOWN_COVARIATE])
        lags = dict(self.lags)
        for level, (known, _) in self._open_starts.items():
            first, wait = point[f"{level} start"]
            self.data.set_starts(level, first, wait)
            unit = self.data.unit_of_each_row(level)
            lags[level] = np.where((lags[level] < 0) & (known[unit] < 0), first[unit], lags[level])
        if self._open_starts:
            self.data.set_last_brands(*lags.values())

    def function(self, outputs: list[Tensor], rng: np.random.Generator | None = None) -> Evaluate:
        evaluate = super().function(outputs, rng)

        def given_the_unknowns(point: Point) -> list[np.ndarray]:
            self._suppose(point)
            return evaluate(point)

        return given_the_unknowns

    def log_likelihoods_and_at_mean(self, points: Iterable[Point]) -> tuple[np.ndarray, np.ndarray]:
        """(draw, obs), and (obs) at the mean utilities, which unlike mean parameters suit any parametrisation."""
        free = set(self.model.free_RVs)
        utilities = [tensor for tensor in self.choice.owner.inputs if free & set(ancestors([tensor]))]
        evaluate = self.function([self.observed_logp, *utilities])
        rows, totals = [], [np.zeros(())] * len(utilities)
        for row, *values in map(evaluate, points):
            rows.append(row)
            totals = list(map(np.add, totals, values))
        given = {own: pt.as_tensor(total / len(rows)) for own, total in zip(utilities, totals, strict=True)}
        at_mean = self.choice.owner.clone_with_new_inputs([given.get(v, v) for v in self.choice.owner.inputs])
        logp = pm.logp(at_mean.outputs[self.choice.index], self.model.rvs_to_values[self.choice])
        return np.array(rows), interpreted([], [logp])({})[0]

    def _log_probabilities(self, brands: Iterable[int]) -> Callable[[Point], list[np.ndarray]]:
        choices = [pt.as_tensor(np.full(self.panel.sizes["obs"], brand)) for brand in brands]
        return self.function([pm.logp(self.choice, choice, warn_rvs=False) for choice in choices])

    def probability_of(self, brand: int) -> Callable[[Point], np.ndarray]:
        """A function from a draw to one brand's probabilities (obs), for a fraction of the work."""
        log_probabilities = self._log_probabilities([brand])
        return lambda point: np.exp(log_probabilities(point)[0])

    @cached_property
    def utilities(self) -> Callable[[Point], Utilities] | None:
        """From a draw to what the likelihood's kernel is given. None if the choice has another distribution."""
        node = self.observed_logp.owner
        if not isinstance(op := node.op, ChoiceLogp | TwoStateLogp):
            return None
        evaluate = self.function([tensor.copy() for tensor in node.inputs[:-1]])

        def utilities(point: Point) -> Utilities:
            *values, available = evaluate(point)
            if isinstance(op, ChoiceLogp):
                return Utilities(op.kernel, np.ones((1, len(available))), values[0][None], available)
            return Utilities(
                op.kernel, LINKS[op.link]([-values[0], values[0]]), np.array(values[1:]), available
            )

        return utilities

    @cached_property
    def quick_probabilities(self) -> Callable[[Point], np.ndarray]:
        """As `probabilities`, for averages: a probit's tiny ones have no relative accuracy."""
        utilities = self.utilities
        return (lambda point: utilities(point).probabilities()) if utilities else self.probabilities

    @cached_property
    def probabilities(self) -> Callable[[Point], np.ndarray]:
        """A function from a draw to the probabilities (obs, brand)."""
        if getattr(self.observed_logp.owner.op, "kernel", None) == "logit" and self.utilities:
            return self.quick_probabilities
        log_probabilities = self._log_probabilities(range(self.panel.sizes["brand"]))
        # Rescaling the rows to sum to one removes most of the quadrature's error.
        return lambda point: softmax(log_probabilities(point), axis=0).T
