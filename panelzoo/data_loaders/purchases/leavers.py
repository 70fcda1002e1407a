"""Until when each household is observed. One that left the panel would otherwise seem to wait for ever."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.purchases.calendar import DAY, dates_at, weeks_since_origin
from panelzoo.errors import listing

Leavers = Literal["dated", "silent", "ignored"]
_END_NAMES = ("end_date", "last_seen", "observed_until")
_HALF_DAY = 1 / 14  # in weeks
_SILENT_SHARE, _MISSED_PURCHASES = 0.1, 10
# In multiples of a household's mean wait so far.
_OVERDUE, _LONG_OVERDUE = (1.5, 3.0), (3.0, 4.5, 7.0)
_FALSE_ALARM = 0.005


def _end_column(table: Table, fitting: bool) -> str | None:
    if "end" not in table.roles:
        return next(filter(None, map(table.find, _END_NAMES)), None)
    if not table.roles["end"]:
        return None
    return table.require(table.roles["end"], "end") if fitting else table.find(table.roles["end"])


def stated_ends(table: Table, lines: pd.DataFrame, calendar: xr.Dataset, fitting: bool) -> pd.Series | None:
    """By line, the end of its household's last observed day, which is infinite for a blank. None without a column."""
    if (column := _end_column(table, fitting)) is None:
        return None
    days, given = pd.Series(np.inf, lines.index), ~table.blanks(column)
    cells = table.frame[column]
    if given.any():
        table.put(column, cells.where(given, cells[given].iloc[0]))  # a blank is no bad date
        days[given] = weeks_since_origin(calendar, table.dates(column).astype("datetime64[D]") + DAY)[given]
    ends = days.groupby(lines["household"]).transform("min")
    last = lines["time"].groupby(lines["household"]).transform("max")
    remedy = "If it is not the last day on which the household was observed, pass --column end= with no name."
    table.refuse(column, given & (days > ends).values, f"{{}} is not the household's only end date. {remedy}")
    table.refuse(column, given & (days < last).values, f"the household buys after {{}}. {remedy}")
    return ends


def _waits(lines: pd.DataFrame) -> pd.DataFrame:
    """A row for each day with a purchase: the wait that follows, and the number and sum of the earlier ones."""
    days = lines.groupby(["household", "day"], as_index=False)[["time", "until"]].min()
    own = days.groupby("household")["time"]
    following = own.shift(-1)
    return days.assign(
        length=following.fillna(days["until"]) - days["time"],
        ended=following.notna(),
        earlier=own.cumcount(),
        waited=days["time"] - own.transform("first"),
    )


def _returns(ratio: np.ndarray, ended: np.ndarray, low: float, high: float = np.inf) -> tuple[int, float]:
    """The purchases that ended a wait in this range, and the log time spent in it."""
    within = ended & (ratio > low) & (ratio <= high)
    return int(within.sum()), float(np.log(ratio.clip(low, high) / low).sum())


def _overdue_stay_away(waits: pd.DataFrame) -> bool:
    """Whether long overdue households come back at a lower rate than those who are just overdue.

    Per unit of log time, that rate rises under exponential, gamma, Weibull, log-normal and log-logistic waits. So it
    is no long tail that makes it fall. A household's own mean wait takes out its pace.
    """
    waits = waits[waits["earlier"] >= 3]
    ratio = (waits["length"] * waits["earlier"] / waits["waited"]).to_numpy()
    ended = waits["ended"].to_numpy()
    soon, short = _returns(ratio, ended, *_OVERDUE)
    return any(
        stats.binom.cdf(late, soon + late, long / (short + long)) < _FALSE_ALARM
        for late, long in (_returns(ratio, ended, low) for low in _LONG_OVERDUE)
        if long
    )


def _silence_comes_last(lines: pd.DataFrame) -> bool:
    """Whether households are silent for longer at the end than at the start, which erratic buying does not cause.

    The first quarter is left out, since a panel may recruit its households by a purchase.
    """
    end = lines["until"].max()
    times = lines[lines["time"] > end / 4].groupby("household")["time"]
    longer = (end - times.max()) - (times.min() - end / 4)
    return len(longer) > 1 and bool(longer.mean() > stats.t.isf(_FALSE_ALARM, len(longer) - 1) * longer.sem())


def _likeliest_leavers(waits: pd.DataFrame) -> pd.Series:
    """The most overdue households, as many as are expected to have left.

    The Kaplan-Meier curve of all waits levels off at the chance of leaving. Over its value at a household's
    silence, that is the chance that this household has left.
    """
    usual = (waits["waited"] + waits["length"][waits["ended"]].mean()) / (waits["earlier"] + 1)
    waits = waits.iloc[np.argsort((waits["length"] / usual).to_numpy(), kind="stable")]
    ended = waits["ended"].to_numpy()
    survival = np.cumprod(1 - ended / np.arange(len(waits), 0, -1))
    return waits["household"][~ended].tail(round((survival[-1] / survival[~ended]).sum()))


def refuse_a_silent_end(table: Table, lines: pd.DataFrame, calendar: xr.Dataset) -> None:
    """A calendar that runs on after the purchases stop."""
    first, last, ends = lines["time"].min(), lines["time"].max(), lines.groupby("household")["until"].first()
    silence = ends.max() - last
    missed = len(lines) * (ends - last).clip(lower=0).mean() / max(last - first, 1.0)
    if silence > max(2.0, _SILENT_SHARE * ends.max()) and missed >= _MISSED_PURCHASES:
        day, end = (f"{dates_at(calendar, time)!s:.10}" for time in (last, ends.max() - _HALF_DAY))
        raise table.invalid(
            f"nobody buys after {day}, yet the calendar runs for {silence:.0f} more weeks, which would "
            f"count as weeks without a purchase. If the purchases end there, pass --censor-date {day}. If the "
            f"households were observed and bought nothing, pass --censor-date {end}."
        )


def inferred_ends(table: Table, lines: pd.DataFrame, leavers: Leavers) -> pd.Series:
    """For a table without end dates: each line's `until`, or under "silent" its household's last purchase."""
    waits = _waits(lines)
    if leavers == "ignored" or not (_silence_comes_last(lines) and _overdue_stay_away(waits)):
        return lines["until"]
    gone = _likeliest_leavers(waits)
    if leavers == "dated":
        raise table.invalid(
            f"about {len(gone):,} of {lines['household'].nunique():,} households stop buying for good, "
            f"such as {listing(gone[::-1], 3)}. If they left the panel, their silence makes all waits look too long. "
            "Give each household's last observed day in a column `end_date` (or --column end=NAME), or pass "
            "--leavers silent to end these at their last purchase. If they stayed, pass --leavers ignored."
        )
    table.note(f"Took {len(gone):,} long silent household(s) to have left after their last purchase.")
    last = lines.groupby("household")["time"].transform("max") + _HALF_DAY
    return lines["until"].mask(lines["household"].isin(gone), last.clip(upper=lines["until"]))
