"""A panel of offers as the tensors that a graph of decision rules reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.household_dot import household_dot


@dataclass(frozen=True)
class OfferDesign:
    """What the fitted sample fixes for all later data."""

    x_scale: list[float]  # the root mean square distance of offers from references; zero stays meaningful
    w_mean: list[float]
    w_scale: list[float]

    @classmethod
    def of(cls, panel: xr.Dataset) -> "OfferDesign":
        gap = (panel["offer"] - panel["reference"]).isel(rule=panel["has_reference"].values)
        traits = panel["traits"].values
        scale = np.sqrt((gap**2).mean(("obs", "rule")).values)
        return cls(scale.tolist(), traits.mean(axis=0).tolist(), traits.std(axis=0).tolist())


@dataclass(frozen=True)
class Decisions:
    """What a rule has to go on."""

    response: Tensor  # (obs): 1 or 0
    offer: Tensor  # (obs, x), in the units of the data
    reference: Tensor  # (obs, x): the rule's own, or zero if it has no columns
    household: Tensor  # (obs)
    coefficients: Tensor  # (household, x): the rule's own, on the priors' scale
    index: Tensor  # (obs): the coefficients times the scaled (offer - reference), plus any intercept


class OfferData:
    def __init__(self, panel: xr.Dataset, design: OfferDesign) -> None:
        self.panel, self.design = panel, design
        self.unit_of_row, households = pd.factorize(panel["household"].values)
        self.rules, self.x_scale = names(panel, "rule"), np.array(design.x_scale)
        self.coords: dict[str, Any] = {
            "obs": np.arange(panel.sizes["obs"]),
            "household": list(households),
            "w": ["intercept", *names(panel, "w")],
        }
        self.household = data_tensor("household_of_obs", self.unit_of_row)
        self.response = data_tensor("responses", np.abs(panel["choice"].values))  # yes, where it is not known
        self.traits = data_tensor("traits", (panel["traits"].values - design.w_mean) / design.w_scale)

    def decisions(
        self, rules: list[str], coefficients: Tensor, intercept: bool, needs_reference: bool
    ) -> Decisions:
        """For one rule, or for several whose distances enter one index. An intercept is the last term of each."""
        own = self.panel.sel(rule=rules)
        if needs_reference and not own["has_reference"].all():
            column = f"{names(own, 'x')[0]}_{rules[int(own['has_reference'].argmin('rule'))]}"
            raise InputError(f"{own.attrs['source']}: there is no column {column!r}. Check --rules.")
        gap = (own["offer"].values[:, None] - own["reference"].values) / self.x_scale
        gap = np.pad(gap, [(0, 0), (0, 0), (0, int(intercept))], constant_values=1 / len(rules))
        index = household_dot(
            data_tensor("gaps", gap.reshape(len(gap), 1, -1)), coefficients, self.household
        )[:, 0]
        offer = data_tensor("offer", own["offer"].values)
        reference = data_tensor("reference", own["reference"].values[:, 0])
        return Decisions(self.response, offer, reference, self.household, coefficients, index)

    def per_unit_of_traits(self, intercept: Tensor, slopes: Tensor) -> Tensor:
        """(..., w), from the index at the mean traits (...) and the standardised slopes (..., trait)."""
        slopes = slopes / np.array(self.design.w_scale)
        return pt.concatenate(
            [(intercept - (slopes * np.array(self.design.w_mean)).sum(axis=-1))[..., None], slopes], axis=-1
        )
