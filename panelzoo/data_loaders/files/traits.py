"""A second table, with a row for each household, market or brand."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.files.text_table import Origin
from panelzoo.data_loaders.panels import positions
from panelzoo.errors import listing, unknown


def _keys(table: Table, traits: Table, keys: Mapping[str, str | None]) -> list[tuple[str, str]]:
    """The columns on which the two tables join."""
    pairs = [(own, traits.find(own) or traits.find(role)) for role, own in keys.items() if own]
    if not (found := [(own, other) for own, other in pairs if other]):
        wanted = " or ".join(repr(own or role) for role, own in keys.items())
        raise traits.invalid(
            f"it needs the column {wanted}, to be joined to {table.name}. It has "
            f"{listing(traits.columns, 12)}."
        )
    return found


def _rows_in(table: Table, traits: Table, keys: list[tuple[str, str]]) -> np.ndarray:
    wanted, listed = (
        pd.DataFrame({k: own.labels(pair[side]) for k, pair in enumerate(keys)}, dtype=str)
        for side, own in enumerate((table, traits))
    )
    wanted, listed = (
        own[0].str.cat(own.iloc[:, 1:], "\n") if keys[1:] else own[0] for own in (wanted, listed)
    )
    again = listed.duplicated().to_numpy()
    problem = "{} is listed again, with other values. Keep one row for each."
    traits.refuse(keys[0][1], again & ~traits.frame.astype(str).duplicated().to_numpy(), problem)
    rows = positions(wanted, listed[~again])
    count = wanted[rows < 0].nunique()
    problem = f"{{}} has no row in {traits.name} ({count:,} in all). Add them there, or leave them out here."
    table.refuse(keys[0][0], rows < 0, problem)
    if spare := int((~again).sum()) - wanted.nunique():
        table.note(f"{spare:,} row(s) of {traits.name} match no row of the data.")
    return np.flatnonzero(~again)[rows]


def join_traits(
    table: Table,
    source: Source | None,
    keys: Mapping[str, str | None],
    w: Sequence[str],
    to_predict: bool,
    also: Sequence[str] = (),
) -> list[str]:
    """Add the traits `w` to `table`, and return their names: without any, all the numeric ones of `source`.

    `keys` has the table's column for each role that the traits may be of. Data to predict on may bring their own.
    Those of `also` that `source` has are added too, and listed in the table's facts.
    """
    lacking = [name for name in w if not table.find(name)]
    if source is None and to_predict and lacking:
        missing = unknown("column", lacking[0], table.columns)
        raise table.invalid(f"{missing} If it is in a table of traits, pass that with --traits.")
    if source is not None and to_predict and (there := [name for name in w if name not in lacking]):
        table.note(f"Took {listing(there)} from the data, and not from the table of traits.")
    if source is None or (to_predict and not lacking):
        return list(w)
    traits = table.beside(source, "traits")
    rows = _rows_in(table, traits, _keys(table, traits, keys))
    table.notes += traits.notes
    if also := [name for name in also if traits.find(name)]:
        table.facts["joined"] = also
    elif not w:
        w = [plain_name(own) for own in traits.unused_amounts() if traits.holds_numbers(own)]
        table.note(f"Took every numeric column of {traits.name} as w: {listing(w, 30) or 'none'}.")
    for name in lacking:
        if not traits.find(name):
            raise traits.invalid(unknown("column", name, traits.unused()))
    if not (taken := list(filter(None, map(traits.find, lacking if to_predict else [*w, *also])))):
        raise traits.invalid(f"--w names none of its columns: {listing(traits.unused(), 12)}.")
    for column in dict.fromkeys(taken):
        if table.find(column):
            raise traits.invalid(f"{table.name} has a column {column!r} too. Rename or remove one.")
        origin = Origin(traits.name, np.full(len(rows), column, object), traits.frame.index.to_numpy()[rows])
        table.put(column, traits.settled(column).iloc[rows], origin)
    return list(w)
