"""A choice panel as the tensors that a model's graph reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr

from panelzoo.data_loaders.choices import member_labels, no_purchase_position
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, unknown
from panelzoo.models.likelihoods.fused import Tensor

_LONG_HISTORY = 8


@dataclass(frozen=True)
class Design:
    """What the fitted sample fixes for all later data: the base brand and the covariates' scales."""

    base: str
    x_mean: list[float]
    x_scale: list[float]
    w_mean: list[float]
    w_scale: list[float]
    long_histories: bool  # whether a typical household's own data pin down its preferences

    @classmethod
    def of(cls, panel: xr.Dataset, base: str | None = None) -> "Design":
        brands, outside = names(panel, "brand"), no_purchase_position(panel)
        if outside is not None and base not in (None, brands[outside]):
            raise InputError("With an outside good, no purchase is the base. Leave out --base.")
        if base is None:
            base = brands[np.bincount(panel["choice"].values).argmax() if outside is None else outside]
        if base not in brands:
            raise unknown("base brand", base, brands)
        marketing = panel["marketing"].values[:, :outside][panel["available"].values[:, :outside]]
        traits = panel["traits"].values
        histories = np.unique(panel["household"].values, return_counts=True)[1]
        moments = marketing.mean(axis=0), marketing.std(axis=0), traits.mean(axis=0), traits.std(axis=0)
        x_mean, x_scale, w_mean, w_scale = (moment.tolist() for moment in moments)
        return cls(base, x_mean, x_scale, w_mean, w_scale, bool(np.median(histories) >= _LONG_HISTORY))


def data_tensor(name: str, values: np.ndarray) -> Tensor:
    """Shared, not constant, so that compiled code holds no data and can be reused."""
    return pytensor.shared(
        np.ascontiguousarray(values), name=name, shape=(None, *values.shape[1:]), borrow=True
    )


@dataclass(frozen=True)
class Members:
    position: Tensor  # (obs) in the `member` dimension; arbitrary where not included
    included: np.ndarray  # (obs)
    bought_last: Tensor  # (obs, brand): the shopper's own last brand


class ChoiceData:
    """The tensors of one panel. Covariates are standardised with the fitted sample's moments.

    obs (obs)                    0, 1, 2, ...
    household (obs)              position in the `household` dimension
    marketing (obs, brand, x)    standardised; zero for no purchase
    traits (obs, w)              a column of ones, then the standardised traits
    bought_last (obs, brand)     1 for the last brand bought
    available (obs, brand)
    choice (obs)
    """

    def __init__(self, panel: xr.Dataset, design: Design) -> None:
        self.panel, self.design = panel, design
        brands = names(panel, "brand")
        self.unit_of_row, households = pd.factorize(panel["household"].values)
        self.coords: dict[str, Any] = {
            "obs": np.arange(panel.sizes["obs"]),
            "household": list(households),
            "brand": brands,
            "nonbase_brand": [brand for brand in brands if brand != design.base],
            "x": names(panel, "x"),
            "w": ["intercept", *names(panel, "w")],
        }
        self.member_of_row: np.ndarray | None = None  # set by `members`; -1 where not included
        self._lag_columns: list[tuple[Tensor, Tensor]] = []
        self.x_scale = np.array(design.x_scale)
        self._inside = np.arange(len(brands)) != no_purchase_position(panel)
        self._to_all_brands = np.delete(np.eye(len(brands)), brands.index(design.base), axis=0)

        available = panel["available"].values
        marketing = (panel["marketing"].values - design.x_mean) / self.x_scale
        traits = (panel["traits"].values - design.w_mean) / design.w_scale
        self.obs = data_tensor("obs_position", self.coords["obs"])
        self.household = data_tensor("household_of_obs", self.unit_of_row)
        self.marketing = data_tensor("marketing", marketing * (available & self._inside)[:, :, None])
        self.traits = data_tensor("traits", np.column_stack([np.ones(len(traits)), traits]))
        self.bought_last = data_tensor("bought_last", self.dummies(panel["previous"].values))
        self.available = data_tensor("available", available)
        self.choice = data_tensor("chosen", panel["choice"].values)

    def dummies(self, brand: np.ndarray) -> np.ndarray:
        """(obs, brand): 1 at each row's position, and all zero for -1."""
        return (brand[:, None] == np.arange(len(self._inside))).astype(float)

    def members(self, everyone: bool) -> "Members":
        """The shoppers of households that have several, or all shoppers. Adds the `member` dimension."""
        labels = member_labels(self.panel)
        included = self.panel["several_members"].values | everyone
        position, distinct = pd.factorize(pd.Series(labels).where(included))
        self.coords["member"] = list(distinct) or ["(none)"]  # a dimension cannot be empty
        last = self.dummies(self.panel["member_previous"].values) * included[:, None]
        self.member_of_row, self._member_bought_last = position, data_tensor("member_bought_last", last)
        return Members(
            data_tensor("member_of_obs", np.maximum(position, 0)), included, self._member_bought_last
        )

    def household_of_member(self) -> Tensor:
        assert self.member_of_row is not None
        owner, included = np.zeros(len(self.coords["member"]), int), self.member_of_row >= 0
        owner[self.member_of_row[included]] = self.unit_of_row[included]
        return data_tensor("household_of_member", owner)

    def terms(self, bought_last: Tensor | None, rows: np.ndarray | None = None) -> Tensor:
        """(obs, brand, term): brand dummies, x and any last-brand dummy; zero outside `rows`."""
        marketing = self.marketing.get_value(borrow=True)
        parts = [
            np.broadcast_to(self._to_all_brands.T, (len(marketing), *self._to_all_brands.T.shape)),
            marketing,
        ]
        if bought_last is not None:
            parts.append(bought_last.get_value(borrow=True)[:, :, None])
        values = np.concatenate(parts, axis=2)
        if rows is not None:
            values[~rows] = 0.0
        tensor = data_tensor("terms", values)
        if bought_last is not None:
            self._lag_columns.append((tensor, bought_last))
        return tensor

    def set_last_brands(self, household: np.ndarray, member: np.ndarray) -> None:
        """Change the last brands under a graph that is already built, to simulate forward."""
        assert self.member_of_row is not None
        self.bought_last.set_value(self.dummies(household))
        self._member_bought_last.set_value(self.dummies(member) * (self.member_of_row >= 0)[:, None])
        for terms, bought_last in self._lag_columns:
            terms.get_value(borrow=True)[:, :, -1] = bought_last.get_value(borrow=True)

    def term_labels(self, *extra: str) -> list[str]:
        others = [*self.coords["x"], *extra]
        return [f"{b} (intercept)" if b in others else b for b in self.coords["nonbase_brand"]] + others

    def term_units(self, size: int) -> np.ndarray:
        """The matrix that turns coefficients of the standardised terms into the units of the data."""
        brands, x = len(self.coords["nonbase_brand"]), len(self.x_scale)
        conversion = np.diag(np.r_[np.ones(brands), 1 / self.x_scale, np.ones(size - brands - x)])
        conversion[:brands, brands : brands + x] = -self.intercept_shift(np.eye(x))
        return conversion

    def household_traits(self) -> Tensor:
        """(household, trait): the standardised traits, which must not change within a household."""
        traits = self.traits.get_value(borrow=True)[:, 1:]
        first = traits[np.unique(self.unit_of_row, return_index=True)[1]]
        for row, trait in np.argwhere(traits != first[self.unit_of_row])[:1]:
            raise InputError(
                f"{self.panel.attrs['source']}, column {self.coords['w'][trait + 1]!r}, household "
                f"{self.panel['household'].values[row]}: a trait in --w must not change within a household here."
            )
        return data_tensor("household_traits", first)

    def instrument(self, name: str) -> Tensor:
        """One standardised covariate, as (obs, brand)."""
        if name not in self.coords["x"]:
            raise unknown("covariate", name, self.coords["x"])
        return self.marketing[:, :, self.coords["x"].index(name)]

    def with_base(self, values: Tensor) -> Tensor:
        """(..., nonbase_brand) to (..., brand), with zero for the base brand."""
        return pt.dot(values, self._to_all_brands)

    def intercept_shift(self, beta: Tensor) -> Tensor:
        """What centring x took from each brand's utility against the base: nothing without an outside good."""
        centring = np.array(self.design.x_mean) / self.x_scale
        return (beta * centring).sum(axis=-1) * float(not self._inside.all())

    def per_unit_of_traits(self, coefficients: Tensor) -> Tensor:
        """Coefficients (w, ...) of the standardised traits, as coefficients of the traits as given."""
        scale = np.array(self.design.w_scale)
        conversion = np.diag([1.0, *1 / scale])
        conversion[0, 1:] = -np.array(self.design.w_mean) / scale
        return pt.dot(conversion, coefficients)
