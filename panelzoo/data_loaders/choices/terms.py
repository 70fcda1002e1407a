"""The terms of a utility, and how each follows from the panel's columns.

A panel always holds the user's own columns. Terms such as `log(price)` or `price:income` are derived whenever a
graph is built, so they follow every scenario and every new table.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.codes import Term as Dummy
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.ids import facts_of, id_columns
from panelzoo.data_loaders.panels import fault_in, names
from panelzoo.errors import InputError, listing, unknown

_LOG = re.compile(r"log\((.+)\)")


class Factor(NamedTuple):
    form: Literal["plain", "log", "base level"]
    columns: list[str]  # one; for a base level, the dummies of the other levels


@dataclass(frozen=True)
class Term:
    """A product of factors."""

    label: str
    attribute: str  # the user's column whose effect it is; empty for an interaction of two
    factors: list[Factor]
    brands: list[str] = field(default_factory=list)  # those that have it; empty for all
    of_household: bool = False  # whether a factor is a trait that never changes within a household


@dataclass(frozen=True)
class Utility:
    """The terms as they were asked for."""

    log: Sequence[str] = ()
    categorical: Mapping[str, str] = field(default_factory=dict)  # each one's base level, or ""
    by_brand: Sequence[str] = ()
    interact: Sequence[str] = ()
    intercepts: bool = True

    @property
    def pairs(self) -> list[list[str]]:
        pairs = [[side.strip() for side in text.split(":")] for text in self.interact]
        for text, pair in zip(self.interact, pairs, strict=True):
            if len(pair) != 2 or not all(pair):
                raise InputError(f"--interact takes two names with a colon, as price:income, not {text!r}.")
        return pairs

    @property
    def logged(self) -> list[str]:
        sides = (_LOG.fullmatch(side) for pair in self.pairs for side in pair)
        return [*self.log, *(side[1] for side in sides if side)]

    @property
    def columns(self) -> list[str]:
        """All that the terms name. One side of an interaction may be a brand instead."""
        sides = [side for pair in self.pairs for side in pair if not _LOG.fullmatch(side)]
        return list(dict.fromkeys([*self.logged, *self.categorical, *self.by_brand, *sides]))


def levels_in(panel: xr.Dataset) -> dict[str, list[str]]:
    """Of the brands' attributes that have levels, the base first."""
    levels, x = facts_of(panel).get("levels", {}), names(panel, "x")
    return {name: own for name, own in levels.items() if str(Dummy(name, own[1])) in x}


def attributes(panel: xr.Dataset) -> dict[str, list[str]]:
    """The user's columns, each with its labels in the panel's `x`."""
    owner = {str(Dummy(name, level)): name for name, own in levels_in(panel).items() for level in own}
    found: dict[str, list[str]] = {}
    for label in names(panel, "x"):
        found.setdefault(owner.get(label, label), []).append(label)
    return found


def context_of(panel: xr.Dataset) -> list[str]:
    """The labels in `x` that describe the household or the trip, and enter only through other terms."""
    return list(json.loads(panel.attrs.get("context", "[]")))


def amounts_of(panel: xr.Dataset) -> list[str]:
    """The brands' attributes that are numbers."""
    others = {*levels_in(panel), *context_of(panel)}
    return [name for name, labels in attributes(panel).items() if others.isdisjoint([name, *labels])]


def sold(panel: xr.Dataset) -> np.ndarray:
    """(obs, brand): available, and not the outside good."""
    return panel["available"].values & (np.arange(panel.sizes["brand"]) != no_purchase_position(panel))


def with_context(
    panel: xr.Dataset, shelves: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Other shelves (row, brand, x) for these rows, on which each keeps what describes its household or trip."""
    own, shelves = np.isin(names(panel, "x"), context_of(panel)), shelves.copy()
    values = panel["marketing"].values[np.arange(panel.sizes["obs"]), sold(panel).argmax(axis=1)]
    shelves[:, : no_purchase_position(panel), own] = values[rows][:, None, own]
    return shelves


def having(panel: xr.Dataset, name: str) -> list[str]:
    """The brands that have one of the user's columns."""
    lacking = facts_of(panel).get("lacking", {}).get(plain_name(name), ())
    return [brand for brand in names(panel, "brand")[: no_purchase_position(panel)] if brand not in lacking]


def acted_on(terms: Sequence[Term], panel: xr.Dataset, label: str) -> np.ndarray:
    """The positions of the brands whose utility a label of the panel's `x` is part of."""
    name = next(name for name, own in attributes(panel).items() if label in own)
    brands = names(panel, "brand")
    users = [term for term in terms if any(label in factor.columns for factor in term.factors)]
    return np.flatnonzero(np.isin(brands, having(panel, name)) & holders(users, brands).any(axis=1))


def plain_terms(panel: xr.Dataset) -> list[Term]:
    return [
        Term(label, name, [Factor("plain", [label])])
        for name, labels in attributes(panel).items()
        for label in labels
    ]


def holders(terms: Sequence[Term], brands: Sequence[str]) -> np.ndarray:
    """(brand, term): which brands have each."""
    return np.array([[brand in (term.brands or brands) for term in terms] for brand in brands], bool)


def _log(panel: xr.Dataset, column: str, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
    for row, brand in np.argwhere(needed & ~(values > 0))[:1]:
        raise InputError(
            f"{panel.attrs['source']}, column {column!r}, household {panel['household'].values[row]}, occasion "
            f"{panel['occasion'].values[row]}: it would be {values[row, brand]:g} for "
            f"{names(panel, 'brand')[brand]}, which has no log."
        )
    return np.log(np.where(needed, values, 1.0))


def term_values(terms: Sequence[Term], panel: xr.Dataset, marketing: np.ndarray | None = None) -> np.ndarray:
    """(obs, brand, term), zero where a brand is not sold. `marketing` stands in for the panel's."""
    marketing, x = panel["marketing"].values if marketing is None else marketing, names(panel, "x")
    applies = sold(panel)[:, :, None] & holders(terms, names(panel, "brand"))
    values = applies.astype(float)
    for k, term in enumerate(terms):
        for form, columns in term.factors:
            own = marketing[:, :, [x.index(column) for column in columns]].sum(axis=2)
            if form == "log":
                own = _log(panel, columns[0], own, applies[:, :, k])
            values[:, :, k] *= 1 - own if form == "base level" else own
    return values


class _Builder:
    def __init__(self, panel: xr.Dataset, base: str) -> None:
        self.panel, self.base, self.facts = panel, base, facts_of(panel)
        self.brands, self.plain = names(panel, "brand")[: no_purchase_position(panel)], plain_terms(panel)
        on_sale = xr.DataArray(sold(panel), dims=("obs", "brand"))
        values = panel["marketing"].where(on_sale)[on_sale.any("brand").values]
        highest = values.max("brand")
        self.alike = set(panel["x"].values[(highest == values.min("brand")).all("obs").values])
        distinct = pd.DataFrame(highest.values).groupby(values["household"].values).nunique()
        self.traits = self.alike & set(panel["x"].values[distinct.max() == 1])

    def named(self, name: str, flag: str) -> str:
        known = {plain_name(own): own for own in attributes(self.panel)}
        if plain_name(name) not in known:
            raise fault_in(self.panel, unknown(f"column in {flag}", name, known.values()))
        return known[plain_name(name)]

    def effects(self, name: str, logged: bool) -> list[Term]:
        terms = [replace(t, of_household=t.label in self.traits) for t in self.plain if t.attribute == name]
        if not logged:
            return terms
        if name in levels_in(self.panel):
            raise fault_in(self.panel, "it holds levels, which have no log.", name)
        brands = own if (own := having(self.panel, name)) != self.brands else []
        return [replace(terms[0], label=f"log({name})", factors=[Factor("log", [name])], brands=brands)]

    def of_brand(self, term: Term, brand: str) -> Term:
        if brand not in having(self.panel, term.attribute):
            raise fault_in(self.panel, f"there is no {term.attribute!r} for {brand}.")
        return replace(term, label=f"{term.label}:{brand}", brands=[brand])

    def by_brand(self, term: Term) -> list[Term]:
        """What is the same for all brands can only be measured against one of them."""
        base = self.base if term.factors[0].columns[0] in self.alike else None
        return [self.of_brand(term, brand) for brand in having(self.panel, term.attribute) if brand != base]

    def _side(self, text: str) -> list[Term]:
        logged = _LOG.fullmatch(text)
        return self.effects(self.named(logged[1] if logged else text, "--interact"), bool(logged))

    def interaction(self, pair: list[str]) -> list[Term]:
        every = ("brand", plain_name(id_columns(self.panel).get("brand") or "brand"))
        first, second = sorted(pair, key=lambda side: side in self.brands or plain_name(side) in every)
        if second in self.brands:
            return [self.of_brand(term, second) for term in self._side(first)]
        if plain_name(second) in every:
            others = [brand for brand in self.brands if brand != self.base]
            return [self.of_brand(term, brand) for term in self._side(first) for brand in others]
        return [
            Term(
                f"{one.label}:{other.label}",
                "",
                one.factors + other.factors,
                [b for b in one.brands or other.brands if b in (other.brands or one.brands)],
                one.of_household or other.of_household,
            )
            for one, other in product(self._side(first), self._side(second))
        ]


def _with_base_level(terms: list[Term], panel: xr.Dataset) -> tuple[list[Term], str]:
    """Without intercepts, the base levels would all be worth just as much as buying nothing."""
    for name, levels in levels_in(panel).items():
        dummies, labels = attributes(panel)[name], [term.label for term in terms]
        if dummies[0] in labels:
            base = Term(str(Dummy(name, levels[0])), name, [Factor("base level", dummies)])
            note = f"Without intercepts, every level of {name!r} is compared with no purchase."
            return [*terms[: labels.index(dummies[0])], base, *terms[labels.index(dummies[0]) :]], note
    values = term_values(terms, panel)[sold(panel)]
    spanned = np.allclose(values @ np.linalg.lstsq(values, np.ones(len(values)))[0], 1.0)
    return terms, (
        "WARNING: without intercepts, a brand whose covariates are all zero is worth just as much as no purchase. "
        "If that is not meant, add a column of ones to --x, or leave out --no-intercepts."
    ) * (not spanned)


def build_terms(panel: xr.Dataset, utility: Utility, base: str) -> tuple[list[Term], list[str], list[str]]:
    """The terms, or none if they are just the columns; the labels for `context_of`; and notes."""
    if not utility.columns and utility.intercepts:
        return [], [], []
    builder, terms, notes = _Builder(panel, base), list[Term](), list[str]()
    logged = {builder.named(name, "--log") for name in utility.log}
    split = {builder.named(name, "--by-brand") for name in utility.by_brand}
    levelled = {own for own in attributes(panel) if plain_name(own) in map(plain_name, utility.categorical)}
    crossed = [term for pair in utility.pairs for term in builder.interaction(pair)]
    in_products = {column for term in crossed for factor in term.factors for column in factor.columns}
    for name, labels in attributes(panel).items():
        effects, is_alike = builder.effects(name, name in logged), set(labels) <= builder.alike
        only_a_factor = name in builder.facts.get("added", ()) and name not in logged
        only_a_factor &= is_alike or name not in levelled
        if name in split:
            terms += [own for term in effects for own in builder.by_brand(term)]
        elif labels[0] in in_products and (only_a_factor or (is_alike and base in builder.brands)):
            notes += [f"{name!r} enters only through --interact."] * (not is_alike or name in logged)
        else:
            terms += [replace(term, of_household=False) for term in effects]
    terms += crossed
    if twice := pd.Index([term.label for term in terms]).duplicated().nonzero()[0].tolist():
        raise InputError(f"The term {terms[twice[0]].label!r} is asked for twice.")
    if not utility.intercepts and base not in builder.brands:
        terms, note = _with_base_level(terms, panel)
        notes += [note] * bool(note)
    if terms == builder.plain:
        return [], [], notes
    alone = {term.factors[0].columns[0] for term in terms if len(term.factors) == 1 and not term.brands}
    context = sorted(builder.alike - alone) if len(builder.brands) > 1 else sorted(builder.traits - alone)
    return terms, context, [f"The utility's terms are {listing((term.label for term in terms), 40)}.", *notes]
