"""A choice panel as the tensors that a model's graph reads."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr

from panelzoo.data_loaders.choices.first_purchases import PREFIXES, Starts, later_members
from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.choices.terms import Factor, Term, holders, plain_terms, sold, term_values
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, unknown
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.household_dot import behind_dummies

SAMPLED = "sampled"  # the attribute of a panel whose graph is to be sampled, and so has the weights
_LONG_HISTORY = 8
_MOST_DUMMIES = 8  # written out for each occasion. They grow as the square of the brands.
_MANY_HOUSEHOLDS, _OVERDISPERSED = 50, 4.0


def _most_bought(panel: xr.Dataset) -> int:
    """The covariates settle a tie, so that the brands' names play no part."""
    counts = np.bincount(panel["choice"].values, minlength=panel.sizes["brand"])
    totals = (panel["marketing"].values * panel["available"].values[:, :, None]).sum(axis=(0, 2))
    return int(np.lexsort((totals.round(6), -counts))[0])


def _tastes_clearly_differ(panel: xr.Dataset) -> bool:
    """Whether every brand's share varies over many households several times as much as by chance."""
    household, labels = pd.factorize(panel["household"].values)
    counts = np.zeros((len(labels), panel.sizes["brand"]))
    np.add.at(counts, (household, panel["choice"].values), 1)
    trips, shares = counts.sum(axis=1, keepdims=True), counts.sum(axis=0) / counts.sum()
    if len(counts) < _MANY_HOUSEHOLDS or not 0 < shares.min() < 1:
        return False
    return bool(
        (
            ((counts - trips * shares) ** 2 / (trips * shares * (1 - shares))).mean(axis=0) > _OVERDISPERSED
        ).all()
    )


@dataclass(frozen=True)
class Design:
    """What the fitted sample fixes for all later data: the base brand and the covariates' scales."""

    base: str
    x_mean: list[float]
    x_scale: list[float]
    w_mean: list[float]
    w_scale: list[float]
    long_histories: bool  # whether a typical household's own data pin down its preferences
    # From `describe_starts`. Empty takes first purchases as given.
    first_purchases: dict[str, Any] = field(default_factory=dict)
    distinct_tastes: bool = False  # whether the data rule out a spread of preferences near zero
    # Each a `Term`. Without any, the terms are the panel's columns. `x_mean` and `x_scale` are those of the terms.
    terms: list[dict[str, Any]] = field(default_factory=list)
    intercepts: bool = True
    columns: list[list[float]] = field(default_factory=list)  # their means and scales, where not the terms'
    price: str = "price"  # which column is the price
    uncentred: list[float] = field(default_factory=list)  # the means that `x_mean` lacks, if `at_zero`

    @classmethod
    def of(cls, panel: xr.Dataset, base: str | None = None) -> "Design":
        brands, outside = names(panel, "brand"), no_purchase_position(panel)
        if outside is not None and base not in (None, brands[outside]):
            raise InputError(
                "With an outside good, no purchase is the base. Leave out --base, or pass --no-outside-good."
            )
        if base is None:
            base = brands[_most_bought(panel) if outside is None else outside]
        if base not in brands:
            raise unknown("base brand", base, brands)
        marketing = panel["marketing"].values[:, :outside][panel["available"].values[:, :outside]]
        traits = panel["traits"].values
        histories = np.unique(panel["household"].values, return_counts=True)[1]
        moments = marketing.mean(axis=0), marketing.std(axis=0), traits.mean(axis=0), traits.std(axis=0)
        x_mean, x_scale, w_mean, w_scale = (moment.tolist() for moment in moments)
        long = bool(np.median(histories) >= _LONG_HISTORY)
        return cls(
            base, x_mean, x_scale, w_mean, w_scale, long, distinct_tastes=_tastes_clearly_differ(panel)
        )

    def with_terms(
        self, panel: xr.Dataset, terms: list[Term], intercepts: bool, at_zero: bool = False
    ) -> "Design":
        """A term is centred over the brands that have it, wherever that cancels or an intercept makes up for it.

        `at_zero` says that a household's intercept could not, as where it is fixed while the slopes vary.
        """
        own, means, scales, lacking = terms or plain_terms(panel), [], [], []
        matters = [bool(term.brands or panel.attrs["outside_good"]) for term in own]
        if intercepts and not terms and not (at_zero and any(matters)):
            return self
        values = term_values(own, panel)
        applies = sold(panel)[:, :, None] & holders(own, names(panel, "brand"))
        for k in range(len(own)):
            cells = values[:, :, k][applies[:, :, k]] if applies[:, :, k].any() else np.zeros(1)
            means.append(float(cells.mean()) * ((intercepts and not at_zero) or not matters[k]))
            lacking.append(float(cells.mean()) - means[-1])
            scales.append(float(cells.std() if np.ptp(cells) else abs(cells[0]) or 1.0))
        described: dict[str, Any] = {
            "terms": json.loads(json.dumps(list(map(asdict, terms)))),
            "intercepts": intercepts,
        }
        described["uncentred"] = lacking * (intercepts and any(lacking))
        return replace(self, x_mean=means, x_scale=scales, columns=[self.x_mean, self.x_scale], **described)

    @property
    def column_moments(self) -> np.ndarray:
        """(2, x): the mean and standard deviation of the panel's own columns."""
        return np.array(self.columns or [self.x_mean, self.x_scale])

    def terms_of(self, panel: xr.Dataset) -> list[Term]:
        stated = [
            replace(Term(**own), factors=[Factor(*each) for each in own["factors"]]) for own in self.terms
        ]
        return stated or plain_terms(panel)

    def in_terms(self, panel: xr.Dataset) -> xr.Dataset:
        """The panel with the terms in the place of its columns."""
        if not self.terms:
            return panel
        terms = self.terms_of(panel)
        values = (("obs", "brand", "x"), term_values(terms, panel))
        return panel.drop_dims("x").assign(marketing=values).assign_coords(x=[term.label for term in terms])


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
    marketing (obs, brand, x)    the utility's terms, standardised; zero for no purchase
    traits (obs, w)              a column of ones, then the standardised traits
    bought_last (obs, brand)     1 for the last brand bought
    available (obs, brand)
    choice (obs)                 it carries any weights to `Choice`
    """

    def __init__(self, panel: xr.Dataset, design: Design) -> None:
        self.panel, self.design = panel, design
        brands = names(panel, "brand")
        self.unit_of_row, households = pd.factorize(panel["household"].values)
        self.x_terms = design.terms_of(panel)
        self.coords: dict[str, Any] = {
            "obs": np.arange(panel.sizes["obs"]),
            "household": list(households),
            "brand": brands,
            "nonbase_brand": [brand for brand in brands if brand != design.base and design.intercepts],
            "x": [term.label for term in self.x_terms],
            "w": ["intercept", *names(panel, "w")],
        }
        self.member_of_row: np.ndarray | None = None  # set by `members`; -1 where not included
        self._terms: list[tuple[Tensor, Tensor | None, np.ndarray]] = []  # with their lags and rows
        self._of_starts: list[tuple[str, Tensor, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = []
        self.x_scale = np.array(design.x_scale)
        self._inside = np.arange(len(brands)) != no_purchase_position(panel)
        self._to_all_brands = np.eye(len(brands))[np.isin(brands, self.coords["nonbase_brand"])]
        self._holders = holders(self.x_terms, brands) & self._inside[:, None]
        self._columns, self._instruments = panel["marketing"].values, dict[int, Tensor]()

        available = panel["available"].values
        traits = (panel["traits"].values - design.w_mean) / design.w_scale
        self.obs = data_tensor("obs_position", self.coords["obs"])
        self.household = data_tensor("household_of_obs", self.unit_of_row)
        self.marketing = data_tensor("marketing", self._standardised())
        self.traits = data_tensor("traits", np.column_stack([np.ones(len(traits)), traits]))
        self.bought_last = data_tensor("bought_last", self.dummies(panel["previous"].values))
        self.available = data_tensor("available", available)
        self.choice = data_tensor("chosen", panel["choice"].values)
        if "weight" in panel and panel.attrs.get(SAMPLED):
            self.choice.tag.weights = data_tensor("weights", panel["weight"].values)

    def _standardised(self) -> np.ndarray:
        values = term_values(self.x_terms, self.panel, self._columns) if self.design.terms else self._columns
        applies = self.panel["available"].values[:, :, None] & self._holders
        return (values - self.design.x_mean) / self.x_scale * applies

    def _standardised_column(self, k: int) -> np.ndarray:
        mean, scale = self.design.column_moments[:, k]
        return (self._columns[:, :, k] - mean) / scale * sold(self.panel)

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

    def shoppers(self, unit: str) -> tuple[Tensor, Tensor]:
        """Each row's position among the households or among all members, and that unit's last brand."""
        if unit == "household":
            return self.household, self.bought_last
        members = self.members(everyone=True)
        return members.position, members.bought_last

    def household_of_member(self) -> Tensor:
        assert self.member_of_row is not None
        owner, included = np.zeros(len(self.coords["member"]), int), self.member_of_row >= 0
        owner[self.member_of_row[included]] = self.unit_of_row[included]
        return data_tensor("household_of_member", owner)

    def terms(self, bought_last: Tensor | None, rows: np.ndarray | None = None) -> Tensor:
        """(obs, brand, term): brand dummies, x and any last-brand dummy; zero outside `rows`."""
        marketing = self.marketing.get_value(borrow=True)
        dummies, is_short = self._to_all_brands.T, rows is None and len(self._to_all_brands) > _MOST_DUMMIES
        parts = (
            [marketing]
            if is_short
            else [np.broadcast_to(dummies, (len(marketing), *dummies.shape)), marketing]
        )
        if bought_last is not None:
            parts.append(bought_last.get_value(borrow=True)[:, :, None])
        values = np.concatenate(parts, axis=2)
        if rows is not None:
            values[~rows] = 0.0
        tensor = data_tensor("terms", values)
        self._terms.append((tensor, bought_last, np.ones(len(values), bool) if rows is None else rows))
        return behind_dummies(np.ascontiguousarray(dummies), tensor) if is_short else tensor

    @property
    def has_lagged_terms(self) -> bool:
        return any(bought_last is not None for _, bought_last, _ in self._terms)

    def starts(self, level: str) -> Starts | None:
        """How the fitted sample's households or members began; None if first purchases are taken as given."""
        described = self.design.first_purchases.get(level)
        return Starts(**described) if described else None

    def unit_of_each_row(self, level: str) -> np.ndarray | None:
        return self.member_of_row if level == "member" else self.unit_of_row

    def _start_rows(self, level: str) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's last row if it has bought by then, or else its first, or -1; and whether it has."""
        unit, (first, last) = self.unit_of_each_row(level), np.full((2, len(self.coords[level])), -1)
        assert unit is not None
        rows = np.flatnonzero(unit >= 0)
        first[unit[rows[::-1]]], last[unit[rows]] = rows[::-1], rows
        begun = (last >= 0) & (self.panel[f"{PREFIXES[level]}first_brand"].values[last] >= 0)
        return np.where(begun, last, first), begun

    def own_starts(self, level: str) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's first brand, or -1, and its wait."""
        row = self._start_rows(level)[0]
        first, wait = (self.panel[PREFIXES[level] + name].values[row] for name in ("first_brand", "wait"))
        return np.where(row < 0, -1, first).astype(int), np.where(row < 0, 0, wait).astype(int)

    def own_shelves(self, level: str) -> np.ndarray:
        """(unit, brand): what each could buy at its first purchase or, if it has none yet, on its first occasion."""
        row, begun = self._start_rows(level)
        then, now = (self.panel[name].values[row] for name in (f"{PREFIXES[level]}first_shelf", "available"))
        return np.where(begun[:, None], then, now).astype(bool) | (row < 0)[:, None]

    def _start_tensor(
        self, name: str, level: str, values: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> Tensor:
        for _, tensor, _ in self._of_starts:
            if tensor.name == name:
                return tensor
        self._of_starts.append((level, data_tensor(name, values(*self.own_starts(level))), values))
        return self._of_starts[-1][1]

    def first_purchases(self, level: str, beside_traits: bool = False) -> Tensor:
        """(unit, feature): what each unit's first purchase reveals, beyond its traits if `beside_traits`."""
        starts, traits, later = self.starts(level), None, later_members(self.panel, level)
        assert starts is not None
        if beside_traits:
            owner = self.household_of_member().get_value() if level == "member" else slice(None)
            traits = self.household_traits().get_value()[owner]
        shelves = self.own_shelves(level)
        return self._start_tensor(
            f"{level}_first_purchase",
            level,
            lambda first, wait: starts.features(first, wait, traits, later, shelves),
        )

    def first_brands(self, level: str) -> Tensor:
        """(unit, brand): 1 for each unit's first brand."""
        starts = self.starts(level)
        assert starts is not None
        return self._start_tensor(f"{level}_first_brand", level, lambda first, _: starts.weights(first))

    # The setters change the data under a graph that is already built, to simulate what is unknown.

    def set_starts(self, level: str, first: np.ndarray, wait: np.ndarray) -> None:
        for own, tensor, values in self._of_starts:
            if own == level:
                tensor.set_value(np.ascontiguousarray(values(first, wait)))

    def set_last_brands(self, household: np.ndarray, member: np.ndarray | None = None) -> None:
        self.bought_last.set_value(self.dummies(household))
        if member is not None and self.member_of_row is not None:
            self._member_bought_last.set_value(self.dummies(member) * (self.member_of_row >= 0)[:, None])
        for terms, bought_last, _ in self._terms:
            if bought_last is not None:
                terms.get_value(borrow=True)[:, :, -1] = bought_last.get_value(borrow=True)

    def column(self, name: str) -> np.ndarray:
        """(obs, brand): one of the panel's columns as it now stands."""
        return self._columns[:, :, names(self.panel, "x").index(name)]

    def set_covariate(self, name: str, values: np.ndarray) -> None:
        """`values` (obs, brand) are in the units of the data."""
        columns = self._columns.copy()
        columns[:, :, names(self.panel, "x").index(name)] = values
        self.set_marketing(columns)

    def set_marketing(self, columns: np.ndarray) -> None:
        """All the panel's columns (obs, brand, x)."""
        self._columns = columns
        self.marketing.get_value(borrow=True)[:] = standardised = self._standardised()
        for terms, bought_last, rows in self._terms:
            end = terms.type.shape[2] - (bought_last is not None)
            terms.get_value(borrow=True)[:, :, end - len(self.x_scale) : end] = (
                standardised * rows[:, None, None]
            )
        for k, instrument in self._instruments.items():
            instrument.set_value(self._standardised_column(k))

    def term_labels(self, *extra: str) -> list[str]:
        others = [*self.coords["x"], *extra]
        return [f"{b} (intercept)" if b in others else b for b in self.coords["nonbase_brand"]] + others

    def term_units(self, size: int) -> np.ndarray:
        """The matrix that turns coefficients of the standardised terms into the units of the data."""
        brands, x = len(self.coords["nonbase_brand"]), len(self.x_scale)
        conversion = np.diag(np.r_[np.ones(brands), 1 / self.x_scale, np.ones(size - brands - x)])
        conversion[:brands, brands : brands + x] = -self._to_all_brands @ self.centring()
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
        """One standardised term, or one of the columns behind the terms, as (obs, brand)."""
        if name in self.coords["x"]:
            return self.marketing[:, :, self.coords["x"].index(name)]
        if name not in (columns := names(self.panel, "x")):
            raise unknown("covariate", name, dict.fromkeys(self.coords["x"] + columns))
        k = columns.index(name)
        return self._instruments.setdefault(k, data_tensor("column", self._standardised_column(k)))

    def earlier(self, values: Tensor) -> Tensor:
        """`values` (obs, ...) on the household's occasion before; on its first, as they are."""
        rows = self.coords["obs"]
        return pt.as_tensor(values)[
            data_tensor("row_before", rows - (np.diff(self.unit_of_row, prepend=-1) == 0))
        ]

    def smoothed(self, values: Tensor, carry: Tensor, memory: int = 20) -> Tensor:
        """A mean of `values` (obs, ...) over the household's last `memory` occasions, this one included.

        Each weighs `carry` times as much as the next. The first occasion stands in for those before it.
        """
        carry = pt.as_tensor(carry)
        is_one_number = all(carry.broadcastable) or carry.size.eval(mode="FAST_COMPILE") == 1
        if not is_one_number or memory < 1:
            raise InputError("`data.smoothed` needs one number as `carry`, and a `memory` of at least 1.")
        first = np.unique(self.unit_of_row, return_index=True)[1][self.unit_of_row]
        rows = np.maximum(self.coords["obs"][:, None] - np.arange(memory), first[:, None])
        weights = carry.sum() ** np.arange(memory, dtype=float)
        past = pt.as_tensor(values)[data_tensor("rows_before", rows).T]
        return pt.tensordot(weights / weights.sum(), past, 1)  # many times as fast as a product and a sum

    def with_base(self, values: Tensor) -> Tensor:
        """(..., nonbase_brand) to (..., brand), with zero for the base brand."""
        return pt.dot(values, self._to_all_brands)

    def intercept_shift(self, beta: Tensor) -> Tensor:
        """What centring x took from each brand's utility against the base. One number, if it is the same for all."""
        centring = self._to_all_brands @ self.centring()
        if len(centring) and (centring == centring[0]).all():
            return (beta * centring[0]).sum(axis=-1)
        return (beta[..., None, :] * centring).sum(axis=-1)

    def centring(self, means: list[float] | None = None) -> np.ndarray:
        """(brand, x): what `marketing` lacks of the uncentred covariates, where that bears on the choice."""
        centring = self._holders * np.array(means or self.design.x_mean) / self.x_scale
        return centring - centring[self.coords["brand"].index(self.design.base)]

    def per_unit_of_traits(self, coefficients: Tensor) -> Tensor:
        """Coefficients (w, ...) of the standardised traits, as coefficients of the traits as given."""
        scale = np.array(self.design.w_scale)
        conversion = np.diag([1.0, *1 / scale])
        conversion[0, 1:] = -np.array(self.design.w_mean) / scale
        return pt.dot(conversion, coefficients)
