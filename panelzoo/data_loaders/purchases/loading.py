"""Purchases and their calendar to a labelled panel of spells.

Every purchase starts a spell, which ends at the household's next purchase or is censored. A panel has
the calendar's variables, and one `obs` per spell, sorted by household and time. Times are in weeks
since the calendar's origin.

    start (obs)            the purchase that opens the spell
    enter, stop (obs)      the part of it that is observed, (enter, stop]
    limit (obs)            where it would have been censored: the end of the household's observation
    previous, choice (obs) the brands bought at its start and end; `choice` is -1 if it is censored
    lag (obs)              the length of the spell before; NaN for a household's first
    traits, lagged_traits (obs, w)    as at its start, and at the start of the spell before
    bought (obs, brand), bought_in (obs)    the volumes and the store (or -1) at its start
    household (obs)
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.audit.amounts import check_traits
from panelzoo.data_loaders.audit.leaks import leave_out, spell_leak
from panelzoo.data_loaders.choices.layouts import ordered
from panelzoo.data_loaders.files.clock.spellings import read_day
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.files.traits import join_traits
from panelzoo.data_loaders.ids import among, columns_by_role, with_id_columns
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.purchases.calendar import (
    ALL_STORES,
    DAY,
    dates_at,
    on_sale,
    period_at,
    weeks_since_origin,
)
from panelzoo.data_loaders.purchases.leavers import Leavers, inferred_ends, refuse_a_silent_end, stated_ends
from panelzoo.data_loaders.purchases.pairing import paired_calendar
from panelzoo.errors import InputError, listing
from panelzoo.settings import Names, listed

ROLES = ("household", "date", "brand", "store", "volume", "available", "end")
CENSORED = -1
_MISSED_PURCHASES = 10  # at its earlier share, before a brand without rows looks delisted
SameDay = Literal["merge", "keep", "error"]


class Purchases(NamedTuple):
    """The two tables of a timing model, which `fit` takes as one."""

    purchases: pd.DataFrame
    calendar: pd.DataFrame


def calendar_beside(purchases: Path) -> Path:
    """Where the calendar of `sales.csv` is looked for if none is named: `sales-calendar.csv`."""
    stem, dot, endings = purchases.name.partition(".")
    return purchases.with_name(f"{stem}-calendar{dot}{endings}")


def _lines(table: Table, calendar: xr.Dataset) -> pd.DataFrame:
    """The table's rows in the calendar's terms."""
    household = table.labels(table.require_role("household"))
    dates = table.dates(table.require_role("date"))
    day = dates.astype("datetime64[D]")
    column, brands = table.require_role("brand"), names(calendar, "brand")
    brand = among(table.names(column), brands)
    problem = f"{{}} is not a brand of the calendar ({listing(brands, 15)}). Add it there or remove the row."
    table.refuse(column, brand < 0, problem)
    for role in {"store", "volume"} & table.roles.keys():
        table.require_role(role)

    store, stores = np.full(len(table), -1), names(calendar, "store")
    if stores != [ALL_STORES]:
        if store_column := table.playing("store"):
            store = among(table.texts(store_column), stores)
        if strange := int((store < 0).sum()):
            table.note(f"{strange:,} purchase row(s) name no store of the calendar: all stores count.")
    volume = np.ones(len(table))
    if volume_column := table.playing("volume"):
        volume = table.numbers(volume_column)
        table.refuse(volume_column, volume <= 0, "{} is not a positive volume. Remove returns and voids.")
    # Noon puts a bare date inside its period, and in the middle of the times that it stands for.
    time = weeks_since_origin(calendar, np.where(dates == day, dates + np.timedelta64(12, "h"), dates))
    lines = pd.DataFrame({"household": household, "order": ordered(household)[0], "time": time, "day": day})
    return lines.assign(brand=brand, store=store, volume=volume)


def _refuse_unlisted_brands(source: str, lines: pd.DataFrame, calendar: xr.Dataset) -> None:
    """A brand whose rows and purchases both stop, while the calendar keeps it on sale."""
    ends = np.r_[0, calendar["end"].values]
    for k, brand in enumerate(names(calendar, "brand")):
        own = lines["brand"] == k
        if not own.any() or not on_sale(calendar)[-1, :, k].any():
            continue
        last = max(int(calendar["last_listed"][k]), 0)
        later = lines["time"] > max(ends[last + 1], lines["time"][own].max())
        if later.sum() * own[~later].mean() >= _MISSED_PURCHASES:
            raise InputError(
                f"{source}: the last row of {brand!r} is for {dates_at(calendar, ends[last])!s:.10}, and would hold "
                f"for {len(ends) - last - 2:,} more period(s), in which its purchases stop too. That distorts the "
                "effects of marketing. If it was delisted, add a row for it with `available` = 0. If it stayed on "
                f"sale, repeat its row for {dates_at(calendar, ends[-2])!s:.10}."
            )


def _merged(
    lines: pd.DataFrame, calendar: xr.Dataset, notes: list[str], within: str, lot_by_name: bool
) -> xr.Dataset:
    """One purchase per household and `moment`, in time order."""
    lines = lines.sort_values(["order", "time", "store"])
    purchase = lines.groupby(["order", "moment"]).ngroup().to_numpy()
    first = lines.groupby(purchase).first()
    bought = np.zeros((len(first), calendar.sizes["brand"]))
    np.add.at(bought, (purchase, lines["brand"].to_numpy()), lines["volume"].to_numpy())
    if repeats := len(lines) - len(first):
        notes.append(
            f"Merged {repeats:,} purchase row(s) into an earlier one of the same household and {within}."
        )
    if mixed := int(((bought > 0).sum(axis=1) > 1).sum()):
        notes.append(f"{mixed:,} purchase(s) hold several brands: took the largest volume, ties by lot.")
    # The lot depends on the moment and the household's past, so on no name and not on the order of the rows.
    ticket = first[["moment"]].assign(earlier=first.groupby("order").cumcount())
    order = calendar["precedence"].values
    if lot_by_name:
        ticket, order = first[["household", "moment"]], np.sort(order)
    lot = pd.util.hash_pandas_object(ticket, index=False).to_numpy() / 2.0**64
    largest = np.isclose(bought, bought.max(axis=1, keepdims=True))[:, order]
    brand = order[(largest.cumsum(axis=1) > (lot * largest.sum(axis=1))[:, None]).argmax(axis=1)]
    return xr.Dataset(
        {
            "start": ("obs", first["time"].to_numpy()),
            "previous": ("obs", brand),
            "bought": (("obs", "brand"), bought),
            "bought_in": ("obs", first["store"].to_numpy()),
            "limit": ("obs", first["until"].to_numpy()),
            "traits": (("obs", "w"), lines.filter(like="trait").groupby(purchase).mean().to_numpy(float)),
        },
        coords={"household": ("obs", first["household"].to_numpy(str))},
    )


def _as_spells(purchases: xr.Dataset) -> xr.Dataset:
    household, start, end = (purchases[name].values for name in ("household", "start", "limit"))
    goes_on = np.r_[household[1:] == household[:-1], False]
    follows = np.roll(goes_on, 1)
    traits = purchases["traits"].values
    return purchases.assign(
        enter=("obs", start),
        stop=("obs", np.where(goes_on, np.roll(start, -1), end)),
        choice=("obs", np.where(goes_on, np.roll(purchases["previous"].values, -1), CENSORED)),
        lag=("obs", np.where(follows, start - np.roll(start, 1), np.nan)),
        lagged_traits=(("obs", "w"), np.where(follows[:, None], np.roll(traits, 1, axis=0), traits)),
    )


def load_purchases(
    purchases: Source,
    calendar: Source | None = None,
    *,
    x: Names | None = None,
    w: Names = (),
    columns: Mapping[str, str] | None = None,
    censor_date: str | None = None,
    same_day: SameDay = "merge",
    volume: bool = True,
    discrete: bool = False,
    spelling: Spelling | None = None,
    brands: Names | None = None,
    name: str | None = None,
    unpriced: str | None = None,
    lot_by_name: bool = False,
    traits: Source | None = None,
    sheet: str | None = None,
    like: xr.Dataset | None = None,
    leavers: Leavers = "dated",
) -> xr.Dataset:
    """Read purchases and their marketing calendar, if they have one, each from a file or DataFrame.

    `x` names the calendar's covariates (default: all), `w` those of the household or purchase; `volume`
    adds the volume bought to them. Observation ends with the calendar, or with the day `censor_date`,
    and for a household that left on its `end_date`. Without that column, purchases that show leavers are refused,
    unless `leavers` is "silent", which ends them at their last purchase, or "ignored".
    `discrete` moves each purchase to the end of its period, and merges those that share one.
    `lot_by_name` lets the names of households and brands decide ties, as in the runs of the first release.
    `traits` is a table of the households, and `like` the fitted panel, whose ids new data share.
    """
    table = Table(purchases, spelling, name, sheet=sheet, roles=columns_by_role(columns, ROLES))
    calendar_table = None if calendar is None else table.beside(calendar, "calendar")
    calendar_name = (table if calendar_table is None else calendar_table).name
    x, brands = (None if own is None else listed(own) for own in (x, brands))
    key = {"household": table.require_role("household")}
    periods = paired_calendar(table, calendar_table, x, brands, unpriced, like)
    own_traits = [trait for trait in listed(w) if plain_name(trait) not in ("intercept", "volume")]
    dated = [name for name in [table.roles.get("end")] if name and not table.find(name)]
    joined = join_traits(table, traits, key, own_traits, brands is not None, dated)
    w = list(dict.fromkeys([*listed(w), *joined]))
    notes, lines = table.notes, _lines(table, periods)
    ends = stated_ends(table, lines, periods, fitting=like is None)
    volume = volume or "volume" in map(plain_name, w)
    w = [trait for trait in w if plain_name(trait) not in ("intercept", "volume")]
    if len({*map(plain_name, [*w, *names(periods, "x")])}) < len(w) + periods.sizes["x"]:
        raise InputError(f"x and w name a column twice: {listing([*names(periods, 'x'), *w], 30)}.")
    for k, trait in enumerate(w):
        lines[f"trait{k}"] = table.amounts(table.require(trait))
    if like is None:
        check_traits(table, [*w, *filter(None, [table.playing("volume")] * volume)])
    table.note_unused()

    end = float(periods["end"][-1])
    if censor_date:
        asked = float(weeks_since_origin(periods, read_day(censor_date, "--censor-date") + DAY))
        if calendar_table is None and asked > end:
            periods = periods.assign(end=periods["end"].where(periods["end"] < end, asked))
        elif not 0 < asked <= end:
            span = f"{dates_at(periods, 0.0)!s:.10} to {dates_at(periods, end - 1e-3)!s:.10}"
            raise InputError(f"--censor-date {censor_date} is outside {calendar_name}, {span}.")
        end = asked
    if discrete:
        end = float(np.max(periods["end"].values, where=periods["end"].values <= end, initial=0.0))
    early, late = (lines["time"] <= 0).to_numpy(), (lines["time"] >= end).to_numpy()
    date_column = table.require_role("date")
    if (early | late).all():
        raise table.error(date_column, early | late, f"no purchase falls within {calendar_name}.")
    if (early | late).any():
        notes.append(
            f"Dropped {early.sum():,} purchase row(s) before the calendar and {late.sum():,} after the end of "
            "observation."
        )
    lines = lines.assign(until=end if ends is None else ends.clip(upper=end))[~early & ~late]
    if like is None and not censor_date:
        refuse_a_silent_end(table, lines, periods)
    if ends is None and (like is None or leavers == "silent"):
        lines["until"] = inferred_ends(table, lines, leavers)
    if left := lines["household"][lines["until"] < end].nunique():
        notes.append(f"{left:,} household(s) left early, and count as observed until then only.")
    sold = on_sale(periods).any(axis=1)[period_at(periods, lines["time"].to_numpy()), lines["brand"]]
    if not sold.all():
        problem = "the calendar has this brand off sale in every store then. Correct one of them."
        raise table.error(table.require_role("brand"), lines.index[~sold].to_numpy(), problem)
    if like is None:
        _refuse_unlisted_brands(calendar_name, lines, periods)

    if same_day == "error" and (twice := lines.duplicated(["order", "day"])).any():
        raise table.error(date_column, lines.index[twice].values, "the household already bought that day.")
    if discrete:
        for time in ("time", "until"):
            lines[time] = periods["end"].values[period_at(periods, lines[time].to_numpy())]
    within = "period" if discrete else "moment" if same_day == "keep" else "day"
    lines["moment"] = lines["day" if within == "day" else "time"]
    merged = _merged(lines, periods, notes, within, lot_by_name)
    periods = periods.drop_vars(["last_listed", "precedence"])
    if unsold := periods["brand"].values[~merged["bought"].values.any(axis=0)].tolist():
        notes.append(f"{len(unsold)} brand(s) of the calendar are never bought: {listing(unsold)}.")
    if volume and table.playing("volume"):
        w, values = ["volume", *w], np.c_[merged["bought"].sum("brand"), merged["traits"]]
        merged = merged.drop_vars("traits").assign(traits=(("obs", "w"), values))
    panel = xr.merge([_as_spells(merged), periods]).assign_coords(w=np.array(w, str))
    lengths = (panel["stop"] - panel["start"]).where(panel["choice"] != CENSORED).values
    for trait, values in zip(w, panel["traits"].values.T, strict=True) if like is None else ():
        if (column := table.find(trait)) and (leak := spell_leak(values, lengths, panel["household"].values)):
            leave_out(table, trait, table.error(column, lines.index.to_numpy(), f"{leak}."))
    if lone := int((np.isnan(panel["lag"]) & (panel["choice"] == CENSORED)).sum()):
        notes.append(f"{lone:,} household(s) bought once, and add one censored spell each.")
    panel.attrs = periods.attrs | {"source": table.name, "observed_until": end, "discrete": int(discrete)}
    panel = with_id_columns(panel, household=table.require_role("household"))
    return with_notes(panel, *([] if calendar_table is None else calendar_table.notes), *notes)
