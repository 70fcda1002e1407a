"""The checks of a share table. `rows` are those with sales, indexed by their position in the table."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from panelzoo.data_loaders.audit.amounts import check_amounts, check_traits, decide, strays
from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.audit.leaks import leave_out, resembles_sales, sales_leak, unexplained
from panelzoo.data_loaders.files.table import Table

_MOST_ROWS = 50_000  # that are searched for a leak, which holds throughout if it is one
_FEWEST_RISES = 40
_SLIP = 30  # the multiple by which sales must be off, since a promotion or a stock-out can move them tenfold


def _groups(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's market-week and brand."""
    return rows.groupby(["market", "period"]).ngroup().to_numpy(), pd.factorize(rows["brand"])[0]


def without_leaks(table: Table, rows: pd.DataFrame, x: Sequence[str], by_default: bool) -> list[str]:
    """The instruments, but for those that were taken by default and follow from the sales."""
    first = rows.sort_values(["market", "period"]).head(_MOST_ROWS)
    columns = {name: np.nan_to_num(table.peek_numbers(table.require(name))[first.index]) for name in x}
    if first.empty:
        return list(x)
    data, kept = (first["sales"].to_numpy(), *_groups(first)), []
    prices = [own for name, own in columns.items() if table.is_price(name)]
    log_price = [np.log(own) if own.min() > 0 else own for own in prices]
    for name in x:
        error = partial(table.error, table.require(name), rows.index.to_numpy())
        if reason := sales_leak(name, columns, *data):
            if leave_out(table, name, error(f"{reason}."), by_default):
                continue
        elif by_default and not table.is_price(name) and resembles_sales(columns[name], log_price, *data):
            problem = (
                "it moves as the sales do, and would distort every effect if it measures them, as a count of baskets "
                "does. Name the marketing instruments with --x, with this one only if it is among them."
            )
            table.notes.append(flaw("leak", error(problem)))
        kept.append(name)
    return kept


def audit_shares(
    table: Table,
    outcome: str,
    rows: pd.DataFrame,
    marketing: np.ndarray,
    x: Sequence[str],
    log: Sequence[str],
    w: Sequence[str],
) -> None:
    """`marketing` (row, instrument) is as it enters the model."""
    (week, brand), position = _groups(rows), rows.index.to_numpy()
    sold, series, market = np.zeros(len(table), bool), np.zeros(len(table), int), np.zeros(len(table), int)
    sold[position], series[position], market[position] = True, brand, pd.factorize(rows["market"])[0]
    period = rows["period"].reindex(range(len(table))).to_numpy()
    for name in x:
        check_amounts(
            table, name, [(table.require(name), sold)], series, name in log, market, orders=[period]
        )
    check_traits(table, w, sold)
    steps = rows.sort_values("period").groupby("brand")["sales"].diff()
    if (steps > 0).sum() >= _FEWEST_RISES and not (steps < 0).any():
        problem = "no brand's sales ever fall, so they seem to be running totals. Give each week's own."
        table.notes.append(flaw("units", table.error(outcome, position, problem)))
    errors = unexplained(np.log(rows["sales"].to_numpy()), list(marketing.T), [week, brand])[0]
    by_week = pd.Series(errors).groupby(week)
    # A cell's error is shared out over its week, and only its distance from the others shows its size.
    is_worst = np.abs(errors) >= 0.99 * pd.Series(np.abs(errors)).groupby(week).transform("max").to_numpy()
    span = (by_week.max() - by_week.min()).to_numpy()
    bad = (strays(span) & (span > np.log(_SLIP)))[week] & is_worst
    if decide(errors, bad):
        problem = (
            "these sales are out of all proportion to the brand's in other weeks, and would decide the estimates. "
            "Correct a lost decimal point, another unit or a missing-value code, or remove the week."
        )
        table.notes.append(flaw("outlier", table.error(outcome, position[bad], problem)))
