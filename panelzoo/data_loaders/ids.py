"""Ids: when two are one, and giving results the ids of the table that they are about."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo import limits
from panelzoo.data_loaders.files.cells import as_text, plain_ids
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.panels import positions, with_notes
from panelzoo.errors import InputError, listing, unknown


def _plain(labels: Any) -> np.ndarray:
    codes, distinct = pd.factorize(np.asarray(labels, object))
    return plain_ids(pd.Series(distinct, dtype=str)).to_numpy(object)[codes]


def plain_id(value: object) -> str:
    return str(_plain([as_text(value)])[0])


def among(labels: np.ndarray, known: Sequence[str]) -> np.ndarray:
    """Each label's position among the known ones, or -1. Where neither is typed alike, `1` matches `1.0`."""
    found = positions(labels, known)
    if (found < 0).any():
        plain, first = np.unique(_plain(known), return_index=True)
        found = np.where(found < 0, np.r_[first, -1][positions(_plain(labels), plain)], found)
    return found


def check_alternatives(table: Table, column: str, role: str, within: np.ndarray | None = None) -> None:
    """Refuse a column with too many labels, in all or `within` any one group of rows."""
    values = pd.Series(pd.factorize(table.frame[column])[0])
    count = values.nunique() if within is None else values.groupby(within).nunique().max()
    remedy = (
        f"If these are ids, name the right column with --column {role}=NAME. Otherwise merge the rare ones."
    )
    limits.ALTERNATIVES.check(count, f"{table.name}, column {column!r}", remedy)


def with_id_columns(panel: xr.Dataset, **columns: str | None) -> xr.Dataset:
    """Record which column each kind of id came from, or None if the reader made them up."""
    return panel.assign_attrs(id_columns=json.dumps(columns))


def id_columns(panel: xr.Dataset) -> dict[str, str | None]:
    return dict(json.loads(panel.attrs.get("id_columns", "{}")))


def is_unlabelled(panel: xr.Dataset) -> bool:
    """Whether the alternatives are only positions in a task, and so nothing that a household could be loyal to."""
    return id_columns(panel).get("brand", "") is None


def as_read(panel: xr.Dataset, table: Table, **columns: str | None) -> xr.Dataset:
    """With the table's facts and notes, and the `columns` of its ids."""
    panel = with_id_columns(panel, **columns).assign_attrs(facts=json.dumps(table.facts))
    return with_notes(panel, *table.notes)


def facts_of(panel: xr.Dataset | None) -> dict[str, Any]:
    """How the fitted table was read: its `levels`, the attributes that brands were `lacking`, its `year` and so on."""
    return {} if panel is None else dict(json.loads(panel.attrs.get("facts", "{}")))


def note_lacking(
    table: Table, name: str, brands: Sequence[str], like: xr.Dataset | None, mark: str = ""
) -> None:
    """Brands without an attribute, such as a car without a waiting time, have zero for it; in new data, only those."""
    if brands and table.is_price(name):
        raise table.invalid(f"there is no {name!r} for {listing(brands)}. If it is free, give it zeros.")
    if like is not None:
        for brand in set(brands) - set(facts_of(like).get("lacking", {}).get(plain_name(name), ())):
            raise table.invalid(f"{name!r} is missing for {brand!r}, and the fitted data had it.")
    if brands:
        table.facts.setdefault("lacking", {})[plain_name(name)] = list(brands)
        table.note(f"{mark}There is no {name!r} for {listing(brands)}: taken as zero.")


def _renamed_cells(table: Table, column: str, wanted: pd.Series) -> pd.Series:
    """The table's own cell for each label; a label that it lacks, as the outside good, stays."""
    labels, first = np.unique(table.peek(column), return_index=True)
    found = among(wanted.to_numpy(object), list(labels))
    own = table.frame[column].iloc[first[found]].set_axis(wanted.index)
    if (found >= 0).all():
        return own
    return own.astype(object).where(found >= 0, wanted.astype(object)).infer_objects()


def in_own_ids(
    result: pd.DataFrame, table: Table, panel: xr.Dataset, renamed: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """`result` with the values and types of `table`'s ids, also under its names, so that the two merge.

    `renamed` has the brands that the table calls otherwise. The panel's `source_row` has the table's row for
    each row of `result`, or 0. Where the table's ids do not tell its rows apart, the result gets a column `row`.
    """
    result, keys = result.copy(), list[str]()
    own_rows = occasions = None
    if "source_row" in panel:
        grid = panel["source_row"].values.reshape(panel.sizes["obs"], -1)
        shown = grid > 0 if "share" in panel else np.ones(grid.shape, bool)
        own_rows = table.frame.index.get_indexer(grid[shown])
        occasions = table.frame.index.get_indexer(grid.max(axis=1)[np.nonzero(shown)[0]])
    for role, column in id_columns(panel).items():
        if column is None or column not in table.columns:
            continue
        if occasions is not None and role != "brand":
            own = table.frame[column].iloc[occasions].set_axis(result.index)
        else:
            labels = result[role].replace(dict(renamed or {}) if role == "brand" else {})
            own = _renamed_cells(table, column, labels)
        place = result.columns.get_loc(role) + 1 if role in result else len(keys)
        if role in result:
            result[role] = own
        if column not in result:
            result.insert(place, column, own)
        keys.append(column)
    if own_rows is not None and len(table) > 1 and (not keys or table.frame.duplicated(keys).any()):
        result.insert(0, "row", pd.arrays.IntegerArray(own_rows, own_rows < 0))
    return result


def require_distinct(**arguments: Sequence[str]) -> None:
    for argument, given in arguments.items():
        if len({*map(plain_name, given)}) < len(given):
            raise InputError(f"{argument} names a column twice: {listing(given, 30)}.")


def columns_by_role(columns: Mapping[str, str] | None, roles: Sequence[str]) -> dict[str, str]:
    for role in set(columns or ()) - set(roles):
        raise unknown("column role", role, roles)
    return dict(columns or {})
