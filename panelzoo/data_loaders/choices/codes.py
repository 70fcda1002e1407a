"""What the values of a column of choices stand for."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.cells import marked_missing
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.ids import plain_id
from panelzoo.errors import InputError, listing

SKIP = "skip"


def plain_codes(codes: Mapping[str, str] | Mapping[int, str] | None) -> dict[str, str]:
    plain = {plain_id(code): plain_id(name) for code, name in (codes or {}).items()}
    names = [name for name in plain.values() if name not in (SKIP, "none")]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--choice-codes gives {twice[0]!r} to more than one code.")
    return plain


def skip_coded(table: Table, column: str | None, codes: Mapping[str, str]) -> None:
    if column and (declared := {marked_missing(code): code for code in codes}) and table.marked(column).any():
        table.put(
            column, table.frame[column].astype(object).replace(declared)
        )  # the researcher's word counts
    if column and (skipped := [code for code, name in codes.items() if name == SKIP]):
        table.drop(pd.Index(table.ids(column)).isin(skipped), f"whose {column!r} is {listing(skipped)}")


def decoded(labels: np.ndarray, codes: Mapping[str, str]) -> np.ndarray:
    return pd.Series(labels, dtype=object).map(lambda label: codes.get(label, label)).to_numpy(object)


def numbering_codes(labels: Sequence[str]) -> dict[str, str]:
    """For labels such as `choice1` and `choice2`, their numbers."""
    parts = [re.fullmatch(r"(\D+)(\d+)", label) for label in labels]
    found = [part for part in parts if part]
    return (
        {part[0]: part[2] for part in found} if all(parts) and len({part[1] for part in found}) == 1 else {}
    )
