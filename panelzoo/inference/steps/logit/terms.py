"""A shopper's terms as the kernel takes them, and which of them each level's rows are."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from panelzoo.blocks.tastes import LARGEST_LOG
from panelzoo.inference.steps.guard import data_of, value_of
from panelzoo.inference.steps.logit.likelihood import Trips, pack_trips
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.household_dot import HouseholdDot

MIXED = "household_deviation_raw"  # the households' variable in a mixture


class Rows(NamedTuple):
    """As in `Level`."""

    terms: np.ndarray
    built_in: int
    moving: int


def _level_of(coefficients: Tensor) -> str | None:
    behind = {variable.name for variable in ancestors([coefficients])}
    return "member" if "member_raw" in behind else "household" if behind & {"household_raw", MIXED} else None


def _product_of(model: pm.Model, level: str) -> Any:
    """The node that multiplies a level's coefficients by their terms."""
    nodes = (variable.owner for variable in ancestors(model["choice"].owner.inputs) if variable.owner)
    (node,) = (own for own in nodes if isinstance(own.op, HouseholdDot) and _level_of(own.inputs[1]) == level)
    return node


class ShopperTerms:
    """The kernel has an intercept for every brand but the base. Where the graph has none, they stay at zero."""

    def __init__(self, model: pm.Model, levels: list[str]) -> None:
        self.data, nodes = data_of(model["choice"]), [_product_of(model, level) for level in levels]
        # Parts of the utility that the kernel computes, and that are not zero where the variables are.
        self.linked_parts = [node.out for node in nodes if "coefficient_signs" in self.data]
        self.exponentials: list[int] = []  # the added terms whose coefficients are
        designs, self.units = ([value_of(node.inputs[k]) for node in nodes] for k in (0, 2))
        (self.brands, size), intercepts = designs[0].shape[1:], len(model.coords["nonbase_brand"])
        self.base = int(np.flatnonzero(designs[0][0, :, :intercepts].sum(axis=1) == 0)[-1])
        self.skipped, self.covariates = self.brands - 1 - intercepts, designs[0][:, :, intercepts:]
        varies = self.data.get("varying_terms", np.eye(size)).any(axis=0)
        self.varying, self.fixed = (
            [(self.skipped + np.flatnonzero(own)).tolist()] for own in (varies, ~varies)
        )
        self.shopper = self.units[0]
        if len(levels) == 2:
            self.units[1] = members = np.where(designs[1].any(axis=(1, 2)), self.units[1], -1)
            self.shopper = np.unique(self.units[0] * (members.max() + 2) + members, return_inverse=True)[1]
            self.varying.append(list(self.varying[0]))
            self.fixed.append([])
            if "member_state_dependence" in model.named_vars:  # on the member's own last brand
                self.varying[1] = self.varying[1][: -1 if varies[-1] else None]
                self.add(designs[1][:, :, -1:], varies[-1], depth=1)
        self.built_in = [len(own) for own in self.varying]

    def add(self, covariates: np.ndarray, varies: bool, depth: int = 0, exponential: bool = False) -> range:
        """Returns their rows in the level, which hold as long as no varying terms follow fixed ones."""
        first, count = self.brands - 1 + self.covariates.shape[2], covariates.shape[2]
        self.covariates = np.concatenate([self.covariates, covariates], axis=2)
        (self.varying if varies else self.fixed)[depth].extend(range(first, first + count))
        if exponential:
            self.exponentials += range(first, first + count)
            self.linked_parts.append(covariates.sum(axis=2))
        end = len(self.varying[depth]) + len(self.fixed[depth]) * (not varies)
        return range(end - count, end)

    def rows(self, depth: int) -> Rows:
        terms = np.array(self.varying[depth] + self.fixed[depth], int)
        return Rows(terms, self.built_in[depth], len(self.varying[depth]))

    def packed(self, choice: np.ndarray) -> tuple[Trips, np.ndarray]:
        """As `pack_trips`, with any signs."""
        trips, column = pack_trips(self.covariates, self.data["available"], choice, self.shopper, self.base)
        signs, largest = np.zeros(len(trips.chosen)), np.full(len(trips.chosen), LARGEST_LOG)
        stated = self.data.get("coefficient_signs", ())
        signs[self.skipped : self.skipped + len(stated)] = stated
        signs[self.exponentials], largest[self.exponentials] = 1.0, np.inf
        money = self.skipped + int(self.data["is_price"].argmax()) if "is_price" in self.data else -1
        return (trips._replace(signs=signs, money=money, largest=largest) if signs.any() else trips), column
