"""Parameters that differ between households by latent segment, by normal deviations, or not at all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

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

    def add_deviations(self, varying: Mapping[str, bool], scale: Any, lkj_shape: float) -> None:
        """Correlated normal household effects on the parameters named; True marks one with a value per x."""
        labels, units, places = list[str](), list[float](), dict[str, Any]()
        for name, by_x in varying.items():
            places[name] = slice(len(labels), len(labels) + len(self.data.x_scale)) if by_x else len(labels)
            labels += [f"{name} {x}" for x in self.data.coords.get("x", ())] if by_x else [name]
            units += list(self.data.x_scale) if by_x else [1.0]
        pm.modelcontext(None).add_coord("term", labels)
        sd = pm.HalfNormal("household_sd_standardised", scale, dims="term")
        cholesky = sd[:, None] * lkj_cholesky("household_correlation", len(labels), lkj_shape)
        record_spread("household", cholesky, "term", np.array(units))
        self._places, self._root, self._units = places, cholesky, np.array(units)

    @cached_property
    def _values(self) -> Tensor:
        mean = pt.concatenate(
            [pt.atleast_1d(self._means[name]) for name in self._places if name in self._means]
        )
        values = normal_population(self.data, "household", mean, self._root, ("household", "term"))
        pm.Deterministic("household_deviation", (values - mean) / self._units, dims=("household", "term"))
        return values

    def normal(self, name: str, mean: Any, sd: Any, dim: str | None = None) -> Parameter:
        """The free variable `<name>_standardised`. A `dim` that the model lacks gives an empty parameter."""
        if dim and dim not in pm.modelcontext(None).coords:
            return Parameter(pt.zeros((*self._shape, 0)), lambda: pt.zeros((self._households, 0)))
        value = pm.Normal(f"{name}_standardised", mean, sd, dims=self._dims + ((dim,) if dim else ()) or None)
        if self._segment is not None:
            return Parameter(value, lambda: value[self._segment])
        if name in self._places:
            self._means[name] = value
            return Parameter(value, lambda: self._values[:, self._places[name]])
        return Parameter(value, lambda: value + pt.zeros((self._households,) + (1,) * value.ndim))

    def zero(self) -> Parameter:
        return Parameter(pt.zeros(self._shape), lambda: pt.zeros(self._households))

    def record(self, name: str, value: Tensor, dim: str | None = None) -> None:
        if not dim or dim in pm.modelcontext(None).coords:
            pm.Deterministic(name, value, dims=self._dims + ((dim,) if dim else ()) or None)
