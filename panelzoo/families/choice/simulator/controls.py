"""What the simulator lets a reader change, and some scenarios made of that."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.terms import levels_in
from panelzoo.data_loaders.panels import names
from panelzoo.families.choice.markets.columns import Column
from panelzoo.families.choice.scenarios import scenario

WIDEST, _KNOT_SPACING = 30, 5  # percent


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
            return cls(
                column.name,
                "scale",
                column.brands,
                [(100 + k) / 100 for k in steps],
                [f"{k:+}%" if k else "0%" for k in steps],
            )
        levels = levels_in(panel).get(column.name)
        return cls(
            column.name,
            "set",
            column.brands,
            [None, *levels] if levels else [None, 0, 1],
            ["as in the data", *(levels or ["off", "on"])],
        )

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
        return cls(
            np.outer([own.neutral for own in controls], np.ones(brands)).astype(int), np.zeros(brands, bool)
        )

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
            if values := {
                brands[j]: own.settings[positions[j]] for j in own.brands if positions[j] != own.neutral
            }:
                changes[own.how][own.column] = values
        return scenario(
            panel, changes["set"], changes["scale"], without=[brands[j] for j in np.flatnonzero(self.dropped)]
        )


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
