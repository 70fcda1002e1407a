"""Covariates that are known only once the outcome is, and so explain it far too well."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.errors import InputError

_SURPRISE = 15  # events that chance would give, where hardly any occur
_NEARLY_ALL = 0.98
_MOST_OCCASIONS = 20_000  # that are searched for a pattern, which holds throughout if it is one
_FEWEST_WEEKS = 20  # brand-weeks beyond the means of brands and weeks
_FEWEST_HOUSEHOLDS = 20
_OUTCOME = re.compile(
    r"(?:(?:total|net|gross|dollar|unit|value|volume|market|promo|log|ln)_?)*"
    r"(?:sales|units|move|volume|quantity|qty|revenue|dollars|turnover|share|profit|sold)"
    r"(?:_?(?:sold|value|units|volume|amount|usd|eur|gbp|\(.*\)))*"
)


def names_an_outcome(name: str) -> bool:
    return bool(_OUTCOME.fullmatch(plain_name(name)))


def _moves_only_if_chosen(
    values: pd.DataFrame, chosen: np.ndarray, groups: Sequence[np.ndarray]
) -> np.ndarray | None:
    """The cells that differ from the last one of their group, or the last one passed over, if all are chosen."""
    offered = values.notna().to_numpy()
    passed_over = 1 - (chosen & offered).sum(axis=0) / np.maximum(offered.sum(axis=0), 1)
    for group in groups:
        for known in (values.mask(chosen), values):
            change = (values - known.groupby(group).shift().groupby(group).ffill()).to_numpy()
            # A rival's row may hold the price paid, so only one direction need give the choice away.
            for moved in (change > 0, change < 0):
                if (moved * passed_over).sum() >= _SURPRISE and chosen[moved].mean() >= _NEARLY_ALL:
                    return np.asarray(moved & chosen)
    return None


def _always_wins(values: np.ndarray, chosen: np.ndarray) -> np.ndarray | None:
    offered, bought = np.isfinite(values), chosen.any(axis=1)
    for signed in (values, -values):
        best = signed == np.fmax.reduce(signed, axis=1, keepdims=True)
        wins = (best & chosen).any(axis=1) & (best.sum(axis=1) == 1)
        expected = bought.sum() - best[bought].sum(axis=0) @ chosen[bought].sum(axis=0) / max(bought.sum(), 1)
        if expected >= 2 * _SURPRISE and wins[bought & (offered.sum(axis=1) > 1)].mean() >= 0.995:
            return chosen
    return None


def _is_share_of_choices(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the cells of each value are chosen exactly that often, without the noise that a forecast would have."""
    if not 0 <= values.min() < values.max() <= 100:
        return False
    group, shares = pd.factorize(values / (100 if values.max() > 1 else 1))
    count, open_ = np.bincount(group), (shares > 0) & (shares < 1)
    excess = (np.bincount(group, chosen) - count * shares)[open_]
    return bool(open_.sum() >= 4 and np.mean(excess**2 / (count * shares * (1 - shares))[open_]) < 0.03)


def choice_leak(
    values: np.ndarray, chosen: np.ndarray, household: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, str] | None:
    """The telling cells and the reason. `values` (occasion, brand) is NaN where a brand is not offered."""
    offered, first = np.isfinite(values), slice(_MOST_OCCASIONS)
    if not offered.any():
        return None
    groups = [np.zeros(len(values))[first], pd.factorize(household[first])[0], time[first]]
    cells = _moves_only_if_chosen(pd.DataFrame(values[first]), chosen[first], groups)
    reason = "it moves only where the alternative is chosen, as a quantity, a revenue or a price paid does"
    if cells is None:
        cells = _always_wins(values[first], chosen[first])
        reason = "its highest or lowest value always marks the choice"
    if cells is not None:
        return np.pad(cells, [(0, len(values) - len(cells)), (0, 0)]), reason
    for rows in (offered, offered & chosen.any(axis=1, keepdims=True)):
        if rows.any() and _is_share_of_choices(values[rows], chosen[rows]):
            return offered, "it is a share that was computed from these very choices"
    return None


def _within(values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    for group in groups:
        values = values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
    return values


def unexplained(
    target: np.ndarray, columns: Sequence[np.ndarray], groups: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and slopes of a regression, with each group's mean taken out in turn."""
    y = _within(target, groups)
    x = np.array([_within(own, groups) for own in columns]).reshape(len(columns), len(y)).T
    slopes = np.linalg.lstsq(x, y)[0]
    return y - x @ slopes, slopes


def _forms(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The ways in which a column may hold sales, each as (the rows where it can, its values in logs)."""
    yield values > 0, np.log(np.where(values > 0, values, 1.0))
    yield np.ones(len(values), bool), values


def sales_leak(
    name: str, columns: Mapping[str, np.ndarray], sales: np.ndarray, week: np.ndarray, brand: np.ndarray
) -> str | None:
    """The reason, if the column `name` is the sales again: times a price, or in another measure.

    Each brand's rows are in time order.
    """
    values, totals = columns[name], np.bincount(week, sales)[week]
    if len(sales) - week.max() - brand.max() < _FEWEST_WEEKS:
        return None
    series = pd.Series(sales).groupby(brand)
    derived = {
        "the sum of the brands' sales": totals * (totals.std() > 1e-6 * totals.mean()),
        "the rank of the sales": pd.Series(sales).groupby(week).rank().to_numpy(),
        "the change in the sales": series.diff().to_numpy(),
        "the growth of the sales": series.pct_change().to_numpy(),
    }
    for what, own in derived.items():
        known = np.isfinite(own)
        pair = [_within(each[known], [brand[known]]) for each in (values, own)]
        if min(each.std() for each in pair) > 1e-9 and abs(np.corrcoef(pair)[0, 1]) > 0.995:
            return f"it is {what}"
    partners = [[], *([np.log(own)] for other, own in columns.items() if other != name and own.min() > 0)]
    for rows, logs in _forms(values):
        groups = [week[rows], brand[rows]]
        if rows.sum() - sum(len(np.unique(own)) for own in groups) < _FEWEST_WEEKS:
            continue
        for partner in partners:
            target, given = np.log(sales[rows]), [own[rows] for own in partner]
            without = (unexplained(target, given, groups)[0] ** 2).mean()
            errors, slopes = unexplained(target, [logs[rows], *given], groups)
            left = (errors**2).mean() / without if without > 1e-8 else 1.0
            is_proportional = left < 0.02 and abs(slopes[0] - 1) < 0.1
            if is_proportional or (names_an_outcome(name) and left < 0.5 and slopes[0] > 0):
                return "it follows from the sales, as a revenue, a share or another measure of volume does"
    return None


def resembles_sales(
    values: np.ndarray,
    log_price: Sequence[np.ndarray],
    sales: np.ndarray,
    week: np.ndarray,
    brand: np.ndarray,
) -> bool:
    """Whether a column explains much of what the price leaves, and behaves like sales. Marketing can do that too.

    It either grows in proportion to them, or answers to the price as they do. `log_price` has the price, if any.
    """
    if len(np.unique(values)) <= 2:
        return False
    for is_log, (rows, own) in zip((True, False), _forms(values), strict=True):
        groups, given = [week[rows], brand[rows]], [price[rows] for price in log_price]
        if rows.mean() < 0.9 or rows.sum() - sum(len(np.unique(group)) for group in groups) < _FEWEST_WEEKS:
            continue
        target, own = np.log(sales[rows]), own[rows] if is_log else stats.rankdata(own[rows])
        without = unexplained(target, given, groups)[0]
        errors, slopes = unexplained(target, [own, *given], groups)
        explained = 1 - errors.var() / max(without.var(), 1e-12)
        by_price = 1 - unexplained(own, given, groups)[0].var() / max(_within(own, groups).var(), 1e-12)
        is_proportional = is_log and explained > 0.6 and 0.6 < slopes[0] < 1.4
        if is_proportional or (explained > 0.3 and 0.05 < by_price < 1):
            return True
    return False


def spell_leak(values: np.ndarray, lengths: np.ndarray, household: np.ndarray) -> str | None:
    """The reason, if a trait of the spells is their length or a summary of it. `lengths` is NaN where censored."""
    waits = pd.Series(lengths).groupby(household)
    outcomes = {
        "the wait until the next purchase": pd.Series(lengths),
        "the household's mean wait": waits.transform("mean"),
        "the household's number of purchases": waits.transform("size"),
    }
    if waits.ngroups < _FEWEST_HOUSEHOLDS or not np.ptp(values):
        return None
    for name, own in outcomes.items():
        if own.std() > 0 and abs(own.corr(pd.Series(values))) > 0.995:
            return f"it is {name}"
    return None


def leave_out(table: Table, name: str, error: InputError, by_default: bool = False) -> bool:
    """Whether a column that leaks is left out. If it was asked for, or is the price, the check fails instead."""
    remedy = "Leave it out."
    if table.is_price(name):
        remedy = "Give each alternative's shelf price, from a source that does not depend on what was bought."
    elif by_default:
        table.note(f"Left {name!r} out of x, since it gives the outcome away. {error}")
        return True
    problem = f"{error} That gives the outcome away, and distorts every effect. {remedy}"
    table.note(flaw("leak", problem))
    return False
