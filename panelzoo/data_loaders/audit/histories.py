"""Checks of households' histories: their order, their ids, and rows that were copied."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelzoo.data_loaders.audit.flaws import fail
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.files.text_table import bare_label

_SURPRISE = 15  # events that chance would give, where hardly any occur
_HARDLY_ANY = 0.03
# Among so many households, one with so many times the rows of the next is none.
_FEWEST_HOUSEHOLDS, _CROWD = 20, 10
_FEWEST_ROWS = 30
NEEDS_ORDER = (
    "A last brand and `--holdout last` need the true order. Add a column `date`, or pass --no-state-dependence and "
    "hold out households."
)


def is_grouped(values: np.ndarray, household: np.ndarray) -> bool:
    """Whether households never go back to an earlier value, or all pass through the values in one order."""
    codes, labels = pd.factorize(values)
    goes_on = np.r_[False, household[1:] == household[:-1]]
    switch = goes_on & (codes != np.roll(codes, 1))
    if switch.sum() < _SURPRISE:
        return False
    returns = (switch & pd.DataFrame({"household": household, "value": codes}).duplicated().to_numpy()).sum()
    has_switched = pd.Series(switch).groupby(household).cumsum().to_numpy() - switch > 0
    expected = has_switched.sum() * switch.sum() / goes_on.sum() / (len(labels) - 1)
    flows = np.zeros((len(labels), len(labels)))
    np.add.at(flows, (np.roll(codes, 1)[switch], codes[switch]), 1)
    # The switches back, if either way were as likely.
    balanced = (flows + flows.T).sum() / 4 - np.count_nonzero(flows + flows.T) / 4
    never_back = expected >= _SURPRISE and returns <= _HARDLY_ANY * expected
    in_one_order = balanced >= _SURPRISE and np.minimum(flows, flows.T).sum() / 2 <= _HARDLY_ANY * balanced
    return bool(never_back or (in_one_order and not returns))


def is_sorted(values: np.ndarray, household: np.ndarray) -> bool:
    steps = np.diff(values)[household[1:] == household[:-1]]
    return bool(np.count_nonzero(steps) >= 4 * _SURPRISE and (steps.min() >= 0 or steps.max() <= 0))


def check_ids(table: Table, column: str, rows: np.ndarray | bool = True) -> None:
    """Of the households. `rows` marks one for each occasion."""
    labels = pd.Series(table.ids(column))
    counts = labels[np.broadcast_to(rows, len(labels))].value_counts(sort=False)
    bare = counts.index.map(lambda label: re.sub(r"^0+(?=\d)", "", bare_label(label)))
    if (twins := bare.duplicated()).any():
        first = counts.index[bare == bare[twins][0]][0]
        problem = (
            f"the id differs from that in row {table.frame.index[(labels == first).to_numpy()][0]} only in leading "
            "zeros, case or spacing, so one history would be split in two. Spell each id one way."
        )
        fail("ids", table, column, (labels == counts.index[twins][0]).to_numpy(), problem)
    most = counts.nlargest(2)
    if len(counts) >= _FEWEST_HOUSEHOLDS and most.iloc[0] >= _CROWD * max(most.iloc[1], 5):
        problem = (
            f"this id has {most.iloc[0]:,} occasions, and no other id more than {most.iloc[1]:,}. It seems to stand "
            "for all who were not identified. Remove those rows."
        )
        fail("ids", table, column, (labels == most.index[0]).to_numpy(), problem)


def check_repeats(table: Table, column: str, rows: np.ndarray, occasions: Sequence[np.ndarray]) -> None:
    """`occasions` has the household, the outcome and the covariates of the occasions that begin in these `rows`."""
    whole = pd.DataFrame(np.column_stack(occasions))
    hashes = pd.util.hash_pandas_object(whole, index=False)
    counts = hashes.value_counts().to_numpy()
    if len(counts) >= _FEWEST_ROWS and (times := np.gcd.reduce(counts)) > 1:
        problem = (
            f"every occasion is there {times} times, as after a join or a second paste, which would make all intervals "
            "too narrow. Remove the copies."
        )
        fail("repeats", table, column, rows[hashes.duplicated().to_numpy()], problem)
