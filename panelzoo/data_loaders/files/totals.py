"""Rows that sum other rows, which exports mix in among the brands or markets."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelzoo.data_loaders.files.table import Table
from panelzoo.errors import listing

_GROUP = (
    r"(?:brands?|products?|items?|skus?|markets?|stores?|outlets?|category|categories|sales|manufacturers?)"
)
_SURELY = re.compile(
    rf"(?i)\W*(?:(?:total |sum of )?all {_GROUP}|total {_GROUP}|{_GROUP} total|(?:grand |sub[ -]?)total)\W*"
)
_PERHAPS = re.compile(r"(?i)\W*(?:all|sum|totals?|overall|gesamt|summe|total .+|.+ total)\W*")  # or a brand


def is_total(label: str) -> bool:
    return bool(_SURELY.fullmatch(label.replace("_", " ")))


def may_be_total(label: str) -> bool:
    return is_total(label) or bool(_PERHAPS.fullmatch(label.replace("_", " ")))


def drop_totals(
    table: Table, column: str, confirmed: np.ndarray | bool = False, kept: Sequence[str] = ()
) -> None:
    """Leave out the labels that can only mean a total, and those that may where all their rows are `confirmed`.

    The `kept` ones, such as fitted brands, stay.
    """
    labels = table.peek(column)
    agreed = pd.Series(np.broadcast_to(confirmed, len(labels))).groupby(labels, sort=False).all()
    totals = [label for label, sure in agreed.items() if is_total(label) or (sure and may_be_total(label))]
    totals = [label for label in totals if label not in kept]
    if len(totals) < len(agreed):  # a table of nothing but totals is about them
        table.drop(pd.Index(labels, dtype=object).isin(totals), f"that are totals: {listing(totals)}")
