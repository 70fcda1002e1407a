"""Checks of a column of amounts: stray cells, missing-value codes, mixed units and prices in logs."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.audit.flaws import Check, flaw, settle
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.files.text_table import names_a_log_price

type Cells = list[tuple[str, np.ndarray]]  # columns, each with the rows in which it is needed
type Finding = tuple[Check, np.ndarray, str]  # with the cells at fault; '{}' stands for the first

_FEWEST = 20  # cells, from which some can stand out
_FEW = 0.05  # the largest share of the cells that can be strays
_GAP = 5  # how many times as far from the median a stray is as any other cell
_DECISIVE = 0.05  # the share of a column's variation from which strays move an estimate
_UNIT_GAP = 5  # between the amounts in one unit and those in the next
_OTHER_SCALE = 20  # between new amounts and the fitted ones
_MOST_LEVELS = 12  # values, up to which a column may be a survey's design
_STEP = 25  # by which amounts must jump, from some row on, to have changed their unit
_NINES = re.compile(r"99+(?:\.9+)?|9\.99+")
_CODES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3)]


def strays(values: np.ndarray) -> np.ndarray:
    """The few values, if any, that a wide gap parts from all others."""
    distance = np.abs(values - np.median(values))
    few = min(max(2, int(_FEW * len(values))), int(np.count_nonzero(distance)) // 4)
    if len(values) < _FEWEST or not few:
        return np.zeros(len(values), bool)
    top = -np.sort(np.partition(-distance, few)[: few + 1])
    gaps = np.flatnonzero(top[:-1] >= _GAP * top[1:])
    return distance >= (top[gaps[-1]] if len(gaps) else np.inf)


def decide(deviations: np.ndarray, cells: np.ndarray) -> bool:
    return bool(cells.any() and (deviations[cells] ** 2).sum() >= _DECISIVE * (deviations**2).sum())


def _codes(values: np.ndarray, series: Sequence[np.ndarray]) -> Iterator[Finding]:
    """Codes such as -9 or 999 may be too many to be strays, and too near."""
    for coded in (np.isin(-values, [1, 7, 8, 9, *_CODES]), np.isin(values, _CODES), values == values.max()):
        rest = values[~coded]
        if not coded.any() or len(rest) < max(_FEWEST, int(coded.sum())) or not np.ptp(rest):
            continue
        code = values[coded][np.abs(values[coded]).argmin()]
        alone_in_sign = code < 0 <= rest.min() and (code < -1 or (rest % 1).any() or rest.min() > 1)
        is_far = abs(code) in _CODES and abs(code) >= 10 * np.abs(rest).max()
        # A dear brand's usual price may end in nines too, but is not twice its median.
        is_piled = (
            _NINES.fullmatch(f"{code:.10g}")
            and coded.sum() >= 3
            and code >= 1.25 * rest.max()
            and len(np.unique(rest)) > _MOST_LEVELS
            and all(code >= 2 * np.median(values[own]) for own in series if coded[own].any())
        )
        if alone_in_sign or is_far or is_piled:
            span = f"{rest.min():.4g} to {rest.max():.4g}"
            problem = f"{{}} looks like a code for a missing value, as the other cells run from {span}."
            yield "outlier", coded, f"{problem} Fill in these cells, or remove their rows."


def _strays(values: np.ndarray, series: Sequence[np.ndarray], in_logs: bool) -> Iterator[Finding]:
    """Among all cells, and within each series of positive ones, where a dearer brand cannot hide them."""
    scaled = np.log(values) if in_logs else values
    deviations = scaled.copy()
    for own in series:
        deviations[own] -= np.median(scaled[own])
    for own in [np.arange(len(values)), *(own for own in series if series[1:] and values[own].min() > 0)]:
        usual, bad = np.median(values[own]), np.zeros(len(values), bool)
        ratio = values[own] / usual if usual else np.inf
        # A deep discount stands out too, but only an error is off by a multiple.
        bad[own] = (strays(scaled[own]) | strays(values[own])) & ((ratio >= 4) | (ratio <= 1 / 5))
        if decide(deviations, bad):
            rest = values[own][~bad[own]]
            problem = (
                f"{{}} is far from the other cells, {rest.min():.4g} to {rest.max():.4g}, and would decide this "
                "column's effect. Correct a lost decimal point or a missing-value code, or leave out the row."
            )
            yield "outlier", bad, problem


def _in_the_rarer_unit(values: np.ndarray, fewest_distinct: int) -> np.ndarray | None:
    """Where the positive values fall into two far groups, a hundred or a thousand times apart."""
    distinct = np.unique(values[values > 0])
    if len(distinct) < 2 * fewest_distinct or distinct[-1] <= 1:
        return None
    steps = distinct[1:] / distinct[:-1]
    below = int(steps.argmax()) + 1
    low, high = (values > 0) & (values < distinct[below]), values >= distinct[below]
    factor, rarer = np.log10(np.median(values[high]) / np.median(values[low])), min(low, high, key=np.sum)
    is_power = np.abs(factor - np.array([2, 3, 6])).min() < 0.35
    distinct_on_each_side = min(below, len(distinct) - below)
    is_common = rarer.sum() >= max(3, 0.01 * len(values)) and distinct_on_each_side >= fewest_distinct
    return rarer if steps.max() >= _UNIT_GAP and is_power and is_common else None


def _in_another_unit(values: np.ndarray, own: np.ndarray, rarer: np.ndarray) -> Finding:
    """`rarer` marks some of the cells at the positions `own`."""
    bad, rest = np.zeros(len(values), bool), values[own][~rarer]
    bad[own] = rarer & (values[own] > 0)
    usual = np.median(rest[rest > 0])
    problem = f"{{}} and the like seem to be in another unit than the cells around {usual:.4g}"
    return "units", bad, f"{problem}, as cents are beside dollars. Convert them to one unit."


def _mixed_units(values: np.ndarray, groups: Sequence[np.ndarray], is_price: bool) -> Iterator[Finding]:
    for own in groups:
        if (rarer := _in_the_rarer_unit(values[own], 1 if is_price else 5)) is not None:
            yield _in_another_unit(values, own, rarer)


def _usual(values: np.ndarray, series: Sequence[np.ndarray]) -> np.ndarray:
    """For each cell, the median of its series' positive ones; NaN without any."""
    usual = np.full(len(values), np.nan)
    for own in series:
        if len(positive := values[own][values[own] > 0]):
            usual[own] = np.median(positive)
    return usual


def _dearer_brands(values: np.ndarray, usual: np.ndarray, market: np.ndarray) -> Iterator[Finding]:
    """Prices that vary much may overlap though their units differ, while the brands' medians do not."""
    levels = np.unique(usual[market][usual[market] > 0])
    if len(levels) > 1 and (steps := levels[1:] / levels[:-1]).max() >= _STEP:
        dear = usual[market] > levels[steps.argmax()]
        yield _in_another_unit(values, market, min(dear, ~dear & (usual[market] > 0), key=np.sum))


def _changed_unit(values: np.ndarray, usual: np.ndarray, order: np.ndarray) -> Iterator[Finding]:
    """From some point on, as after a change of systems or in two files that were joined."""
    own = np.flatnonzero(values > 0)
    own = own[np.argsort(order[own], kind="stable")]
    if (count := len(own)) < 2 * _FEWEST or not np.ptp(values[own]):
        return
    logs = np.log(values[own] / usual[own])
    before = np.arange(1, count)
    steps = np.cumsum(logs - logs.mean())[:-1] * count / (before * (count - before))
    is_inside = np.minimum(before, count - before) >= _FEWEST / 2
    explained = steps**2 * before * (count - before) / count * is_inside
    cut = int(explained.argmax())
    if abs(steps[cut]) > max(np.log(_STEP), 2 * np.sqrt(max(logs.var() - explained[cut] / count, 0))):
        later = np.arange(count) > cut
        yield _in_another_unit(values, own, min(later, ~later, key=np.sum))


def _are_logs_of_cents(values: np.ndarray) -> bool:
    """As far as their decimals can show it."""
    distinct = np.unique(values[(values != 0) & (np.abs(values) < 8)])
    digits = next((k for k in range(7) if np.allclose(distinct, distinct.round(k), 0, 1e-12)), 7)
    cents = 100 * np.exp(distinct)
    slack = 0.6 * cents * 10.0**-digits
    chance = 2 * slack[slack < 0.4]  # of meeting a whole cent by accident
    met = (np.abs(cents - cents.round()) <= slack)[slack < 0.4]
    return bool(len(met) >= 5 and met.mean() > 0.95 and np.log(chance[met]).sum() < -_FEWEST)


def _logs(name: str, values: np.ndarray, is_price: bool) -> Iterator[Finding]:
    negative = (values < 0).sum() > 0.9 * np.count_nonzero(values) and (values % 1).any()
    if names_a_log_price(name) or (is_price and (negative or _are_logs_of_cents(values))):
        yield (
            "units",
            np.ones(len(values), bool),
            "this seems to be the log of a price, so elasticities, scenarios and prices would be wrong, even in "
            f"sign. Pass --logged {name}, or give the price itself{' and not its negative' * bool(negative)}.",
        )


def _positions(labels: np.ndarray) -> list[np.ndarray]:
    return list(pd.Series(labels).groupby(labels).indices.values())


def check_amounts(
    table: Table,
    name: str,
    cells: Cells,
    series: np.ndarray | int = 0,
    in_logs: bool = False,
    market: np.ndarray | int = 0,
    logs_mislead: bool = True,
    orders: Sequence[np.ndarray] = (),
) -> None:
    """Note the first failure of a covariate. By row, `series` tells its brands apart, and `market` their markets.

    `in_logs` says that the model takes its log. Along each of the rows' `orders`, the unit must stay the same.
    """
    if not cells:
        return
    table.require_one_unit([column for column, _ in cells])
    rows = [np.flatnonzero(needed) for _, needed in cells]
    row, source = np.concatenate(rows), np.repeat(np.arange(len(cells)), list(map(len, rows)))
    values = np.concatenate([table.numbers(column, needed)[needed] for column, needed in cells])
    if not len(values):
        return
    is_price, declared = table.is_price(name), table.is_logged(name)
    values = np.exp(values) if declared else values
    brands = _positions(np.broadcast_to(series, len(table))[row] * len(cells) + source)
    markets = _positions(np.broadcast_to(market, len(table))[row])
    usual = _usual(values, brands)
    searches = [
        _codes(values, brands),
        _mixed_units(values, [*brands, *markets] if is_price else [np.arange(len(values))], is_price),
        *(_dearer_brands(values, usual, own) for own in markets * is_price),
        *(_changed_unit(values, usual, own[row]) for own in orders),
        _strays(values, brands, (in_logs or declared) and values.min() > 0),
        *[_logs(name, values, is_price)] * (logs_mislead and not declared),
    ]
    if found := next((own for search in searches for own in search), None):
        check, bad, problem = found
        column, mask = cells[source[bad][0]][0], np.zeros(len(table), bool)
        mask[row[bad & (source == source[bad][0])]] = True
        table.note(flaw(check, table.fault(column, mask, problem)))


def check_traits(table: Table, traits: Sequence[str], rows: np.ndarray | bool = True) -> None:
    for column in map(table.require, traits):
        if table.holds_numbers(column) and not table.categories(column):
            check_amounts(table, column, [(column, np.broadcast_to(rows, len(table)))], logs_mislead=False)


def require_fitted_units(table: Table, new: xr.DataArray, fitted: xr.DataArray) -> None:
    """Refuse data to predict on with a covariate on another scale than was fitted. Covariates are the last axis."""
    flaws, dim = [], new.dims[-1]
    for name in (own for own in new[dim].values.tolist() if own in fitted[dim]):
        now, then = (own.sel({dim: name}).values for own in (new, fitted))
        is_signed = (then < 0).any()  # and so may come as near to zero as it likes
        now, then = (np.abs(own[np.abs(own) > 0]) for own in (now, then))
        if len(now) and len(then) and not then.min() * (not is_signed) <= np.median(now) <= then.max():
            usual, before = np.median(now), np.median(then)
            problem = (
                f"{table.name}, column {name!r}, all rows: it is around {usual:.4g}, and was around {before:.4g} in "
                "the fitted data. Give it in the same unit."
            )
            flaws += [flaw("units", problem)] * bool(max(usual / before, before / usual) > _OTHER_SCALE)
    table.notes += settle(flaws, table.spelling.accept)
