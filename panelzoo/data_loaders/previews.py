"""What `check` shows of a table: its first rows as understood, or how it is probably laid out.

A guess is only ever shown, never used.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.layouts import AVAILABILITY, NAMES_A_HOUSEHOLD
from panelzoo.data_loaders.files.cells import natural_key
from panelzoo.data_loaders.files.headers import attributes_of
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at
from panelzoo.data_loaders.shares.brand_traits import brand_index
from panelzoo.data_loaders.shares.layouts import OUTCOMES
from panelzoo.errors import listing

_ID = r"[._]?(?:id|no|nr|num|number|name|code)?"
_OTHER_NAMES = {
    "household": NAMES_A_HOUSEHOLD.pattern + r"|(?:shopper|buyer|client|consumer|idcase)" + _ID,
    "occasion": r"(?:ch|choice_?)id|(?:obs|task|set|choice_set|case|trip|situation|question|scenario|basket|visit)"
    + _ID,
    "brand": r"(?:alt|alternative|mode|product|item|option|concept|sku|upc|make)" + _ID,
    "choice": r"(?:.+\.)?(?:choice|chosen|y|depvar|selected|picked|bought|purchased?|decision|mode|response)",
    "date": r"(?:.+_)?(?:date|day|time|datetime|timestamp)|date_.+",
    "week": r"(?:week|wk|period|month|time)(?:_.+)?|year_?week|.*date",
    "market": r"(?:store|category|region|chain|retailer|city)" + _ID,
    "sales": r"(?:unit_?)?sales|units|move|volume|quantity|qty|sold|q",
    "log_sales": r"(?:log|ln|l)_?(?:sales|units|move|volume|quantity)",
    "response": r"accept(?:ed)?|answer|choice|chosen|y",
}
_ROLES = {
    "shares": ("week", "brand", "market", "sales", "log_sales"),
    "timing": ("household", "date", "brand"),
    "offers": ("household", "occasion", "response"),
}
_CHOICE_ROLES = ("household", "occasion", "choice", "brand")
_MOST_PERMUTED = 6  # alternatives
_SHOWN = 40
_OCCASIONS, _SINGLE_ROWS, _MOST_ROWS = 2, 5, 24


def describe(table: Table) -> str:
    def kind(column: str) -> str:
        if table.holds_flags(column):
            return "1/0"
        count = f"{table.frame[column].nunique():,}"
        if table.holds_dates(column):
            return f"{count} dates"
        return f"{count} {'numbers' if table.holds_numbers(column) else 'labels'}"

    columns = [f"{column} ({kind(column)})" for column in table.columns[:_SHOWN]] + table.columns[_SHOWN:]
    return f"The table has {len(table):,} rows. Its columns, with their distinct values: {listing(columns, _SHOWN)}."


def _by_name(table: Table, roles: tuple[str, ...], given: Mapping[str, str]) -> dict[str, str]:
    """A column for each role that has none yet, or whose given one is not there."""
    found = {
        role: name for role, name in given.items() if role == "available" or not name or table.find(name)
    }
    for role in roles:
        taken = {table.find(name) for name in (*found.values(), *roles)}
        if role not in found and not table.find(role):
            named = (own for own in table.columns if re.fullmatch(_OTHER_NAMES[role], plain_name(own)))
            if column := next((own for own in named if own not in taken), None):
                found[role] = column
    return found


def _brands_in_headers(columns: list[str], count: int) -> tuple[int, list[str]]:
    """The `count` labels that most attributes have a column for, in the order of those, after how many do."""
    groups = defaultdict(list)
    for column in columns:
        if parts := re.fullmatch(r"(.+?)[._ ]([^._ ]+)", column):
            groups["before", parts[1]].append(parts[2])
            groups["after", parts[2]].append(parts[1])
    fitting = [
        labels
        for labels in groups.values()
        if len(labels) == count and not {*map(plain_name, labels)} & {*AVAILABILITY, "price"}
    ]
    sets = [set(labels) for labels in fitting]
    best = max(fitting, key=lambda labels: sets.count(set(labels)), default=columns * (len(columns) == count))
    return sets.count(set(best)) + bool(best), best


def _codes(table: Table, choice: str, free: list[str]) -> dict[str, str]:
    """Codes go to the brands in the order of their columns, unless a brand would be chosen while unavailable."""
    labels = table.peek(choice)
    values = sorted(pd.unique(labels), key=natural_key)
    if attributes_of(table, free, values, "price") or not all(value.isdecimal() for value in values):
        return {}
    (support, brands), skipped = _brands_in_headers(free, len(values)), {}
    if "0" in values and (fewer := _brands_in_headers(free, len(values) - 1))[0] > support:
        values, brands, skipped = values[1:], fewer[1], {"0": "skip"}
    if not brands:
        return {}
    attributes = attributes_of(table, free, brands, "price")
    flags = next((own.columns for name, own in attributes.items() if name in AVAILABILITY), {})
    off = {brand: set(labels[table.peek_numbers(column) == 0]) for brand, column in flags.items()}
    orders = permutations(brands) if len(brands) <= _MOST_PERMUTED else [tuple(brands)]
    possible = (
        own for own in orders if not any(v in off.get(b, ()) for v, b in zip(values, own, strict=True))
    )
    return dict(zip(values, next(possible, brands), strict=True)) | skipped


def _choice_settings(table: Table, found: dict[str, str]) -> dict[str, Any]:
    choice, brand = (table.find(found.get(role, role)) for role in ("choice", "brand"))
    if not choice and brand and not table.find(found.get("chosen", "chosen")) and "brand" in found:
        found["choice"], choice, brand = found.pop("brand"), brand, None
    if choice and table.holds_flags(choice) and (brand or "occasion" in found):
        found |= {"chosen": found.pop("choice", choice)}
    elif choice and not brand:
        roles = {choice, *map(table.find, (*found.values(), *_CHOICE_ROLES))}
        free = [column for column in table.columns if column not in roles and not table.counts_rows(column)]
        return {"choice_codes": codes} if (codes := _codes(table, choice, free)) else {}
    return {}


def _stem_of_sales(table: Table) -> dict[str, str]:
    """Of a wide table."""
    stems = [
        parts[1] for column in table.columns if (parts := re.fullmatch(r"([A-Za-z]+)(?:\d+|[._].+)", column))
    ]
    for role in ("sales", "log_sales"):
        for stem in stems:
            if re.fullmatch(_OTHER_NAMES[role], stem.casefold()) and stems.count(stem) > 1:
                return {role: stem}
    return {}


def guess_settings(table: Table, family: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings to add to the `given` ones, or to change in them."""
    with_calendar = family != "timing" and given.get("calendar") is not None
    roles = _ROLES.get("timing" if with_calendar else family, _CHOICE_ROLES)
    found, settings = _by_name(table, roles, dict(given.get("columns", {}))), {}
    if family == "shares" and not any(role in found or table.find(role) for role in OUTCOMES):
        found |= _stem_of_sales(table)
    if roles == _CHOICE_ROLES:
        settings = {} if given.get("choice_codes") else _choice_settings(table, found)
        stems = {part for column in table.columns for part in re.split(r"[._]", plain_name(column))}
        if plain_name(found.get("available", "")) not in stems:
            found.pop("available", None)
    return {"columns": found} | settings


def _traits(panel: xr.Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names(panel, "w"), panel["traits"].values[rows].T, strict=True))


def _ids(panel: xr.Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    ids = ("household", "member", "occasion", "date")
    return {name: panel[name].values[rows] for name in ids if name in panel.coords}


def _choices(panel: xr.Dataset) -> pd.DataFrame:
    rows, brand = np.nonzero(np.ones_like(panel["available"].values[:_OCCASIONS]))
    table = _ids(panel, rows) | {
        "brand": panel["brand"].values[brand],
        "chosen": 1 * (panel["choice"].values[rows] == brand),
        "available": 1 * panel["available"].values[rows, brand],
    }
    x = dict(zip(names(panel, "x"), panel["marketing"].values[rows, brand].T, strict=True))
    return pd.DataFrame(table | x | _traits(panel, rows))


def _offers(panel: xr.Dataset) -> pd.DataFrame:
    rows = np.arange(min(_SINGLE_ROWS, panel.sizes["obs"]))
    table = _ids(panel, rows) | {"response": panel["choice"].values[rows]}
    for k, x in enumerate(names(panel, "x")):
        table[x] = panel["offer"].values[rows, k]
        for rule, values in zip(names(panel, "rule"), panel["reference"].values[rows, :, k].T, strict=True):
            table[f"{x}_{rule}"] = values
    return pd.DataFrame(table | _traits(panel, rows))


def _shares(panel: xr.Dataset) -> pd.DataFrame:
    rows, slot = np.nonzero(np.isfinite(panel["share"].values[:_OCCASIONS]))
    table = {
        "week": panel["week"].values[rows],
        "period": panel["period"].values[rows] + 1,
        "brand": panel["brand"].values[brand_index(panel)[rows, slot]],
        "share": panel["share"].values[rows, slot],
    }
    x = [f"log({name})" if panel["logged"][k] else name for k, name in enumerate(names(panel, "x"))]
    return pd.DataFrame(table | dict(zip(x, panel["marketing"].values[rows, slot].T, strict=True)))


def _spells(panel: xr.Dataset) -> pd.DataFrame:
    rows = np.arange(min(_SINGLE_ROWS, panel.sizes["obs"]))
    first, brands = panel.isel(obs=rows), np.array([*names(panel, "brand"), "(censored)"])
    table = {
        "household": first["household"].values,
        "bought": dates_at(panel, first["start"].values),
        "brand": brands[first["previous"].values],
        "weeks": (first["stop"] - first["start"]).values,
        "next": brands[first["choice"].values],
    }
    return pd.DataFrame(table | _traits(panel, rows))


def first_rows(panel: xr.Dataset) -> pd.DataFrame:
    kinds = {"share": _shares, "offer": _offers, "start": _spells, "choice": _choices}
    return next(show for mark, show in kinds.items() if mark in panel)(panel).head(_MOST_ROWS)
