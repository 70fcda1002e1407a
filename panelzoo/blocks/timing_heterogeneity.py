"""Parameters that differ between households by latent segment, by normal deviations, or not at all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.blocks.declared import normal_population
from panelzoo.blocks.heterogeneity import latent_segments, record_spread
from panelzoo.blocks.timing_data import TimingData
from panelzoo.errors import InputError
from panelzoo.likelihoods.covariance import lkj_cholesky
from panelzoo.likelihoods.fused import Tensor


@dataclass(frozen=True)
class Parameter:
    population: Tensor  # with a leading segment dim if there are segments
    by_household: Callable[[], Tensor]

    @cached_property
    def own(self) -> Tensor:
        """With a leading household dim."""
        return self.by_household()


class Population:
    def __init__(self, data: TimingData, segments: int, concentration: float) -> None:
        if segments < 1:
            raise InputError(f"--segments must be at least 1, not {segments}.")
        self.data, self._households = data, len(data.coords["household"])
        self._segment = latent_segments(segments, concentration)[1] if segments > 1 else None
        self._dims, self._shape = ("segment",) * (segments > 1), (segments,) * (segments > 1)
        self._places: dict[str, Any] = {}
        self._means: dict[str, Tensor] = {}

    def add_deviations(
        self, varying: Mapping[str, bool], scale: Any, lkj_shape: float, correlated: bool = True
    ) -> None:
        """Normal household effects on the parameters named; True marks one with a value per x."""
        labels, units = list[str](), list[float]()
        for name, by_x in varying.items():
            self._places[name] = (
                slice(len(labels), len(labels) + len(self.data.x_scale)) if by_x else len(labels)
            )
            labels += [f"{name} {x}" for x in self.data.coords.get("x", ())] if by_x else [name]
            units += list(self.data.x_scale) if by_x else [1.0]
        pm.modelcontext(None).add_coord("term", labels)
        sd = pm.HalfNormal("household_sd_standardised", scale, dims="term")
        independent = 0 if correlated else len(labels)
        self._root = sd[:, None] * lkj_cholesky("household_correlation", len(labels), lkj_shape, independent)
        self._units, self._shift = np.array(units), 0.0
        record_spread("household", self._root, "term", self._units, independent)

    def add_trait_effects(self, traits: Tensor, sd: Any) -> None:
        """The households' `traits` (obs, trait) shift those parameters, but for the intercept, which has its own."""
        model = pm.modelcontext(None)
        shifted = np.array(model.coords["term"]) != "intercept"
        if "trait" not in model.coords or not shifted.any():
            raise InputError(
                "--trait-effects needs a trait in --w that is constant within households, and a parameter in "
                "--varying besides the intercept."
            )
        model.add_coord("shifted_term", np.array(model.coords["term"])[shifted].tolist())
        effect = pm.Normal("trait_effect_standardised", 0.0, sd, dims=(dims := ("trait", "shifted_term")))
        pm.Deterministic(
            "trait_effect", effect / np.outer(self.data.trait_scale, self._units[shifted]), dims=dims
        )
        first_rows = data_tensor("first_rows", np.unique(self.data.unit_of_row, return_index=True)[1])
        self._shift = traits[first_rows] @ (effect @ np.eye(len(shifted))[shifted])

    @cached_property
    def _declared(self) -> tuple[Tensor, set[str]]:
        """The households' values, made when the first is read, and the parameters whose means they then hold."""
        mean, dims = pt.zeros(len(self._units)), ("household", "term")
        for name, value in self._means.items():
            mean = mean[self._places[name]].set(value)
        values = normal_population(self.data, "household", mean + self._shift, self._root, dims)
        pm.Deterministic("household_deviation", (values - mean) / self._units, dims=dims)
        return values, set(self._means)

    def _varying(self, name: str) -> Tensor:
        values, held = self._declared
        own = values[:, self._places[name]]
        return own if name in held else own + self._means[name]

    def normal(self, name: str, mean: Any, sd: Any, dim: str | None = None) -> Parameter:
        """The free variable `<name>_standardised`. A `dim` that the model lacks gives an empty parameter."""
        if dim and dim not in pm.modelcontext(None).coords:
            return Parameter(pt.zeros((*self._shape, 0)), lambda: pt.zeros((self._households, 0)))
        value = pm.Normal(f"{name}_standardised", mean, sd, dims=self._dims + ((dim,) if dim else ()) or None)
        if self._segment is not None:
            return Parameter(value, lambda: value[self._segment])
        if name in self._places:
            self._means[name] = value
            return Parameter(value, lambda: self._varying(name))
        return Parameter(value, lambda: value + pt.zeros((self._households,) + (1,) * value.ndim))

    def zero(self) -> Parameter:
        return Parameter(pt.zeros(self._shape), lambda: pt.zeros(self._households))

    def record(self, name: str, value: Tensor, dim: str | None = None) -> None:
        if not dim or dim in pm.modelcontext(None).coords:
            pm.Deterministic(name, value, dims=self._dims + ((dim,) if dim else ()) or None)
