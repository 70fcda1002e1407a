"""Weekly sales or shares to a labelled panel, and their checks.

A share panel is an `xarray.Dataset` with one `obs` per market and week, sorted by both. Markets differ in
their brands, so each puts its own into `slot`s:

    share (obs, slot)           NaN where a brand is not on the market
    marketing (obs, slot, x)    in logs where `logged (x)`
    brand_of (market, slot)     position in `brand`, whose labels are 'market/brand'; -1 for a spare slot
    traits (brand, w)           if they change over time, also `weekly_traits (obs, slot, w)`
    dropped_at_end (market)     if a market's last weeks were left out, how many
    market_of, week, period (obs)   position in `market`; the week as typed; its number in a gapless count
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import (
    check_amounts,
    check_traits,
    decide,
    require_fitted_units,
    strays,
)
from panelzoo.data_loaders.audit.flaws import fail, flaw
from panelzoo.data_loaders.audit.leaks import leave_out, resembles_sales, sales_leak, unexplained
from panelzoo.data_loaders.choices.layouts import ordered
from panelzoo.data_loaders.files.clock.order import read_weeks
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.files.traits import join_traits
from panelzoo.data_loaders.ids import as_read, columns_by_role
from panelzoo.data_loaders.panels import coords_of, names
from panelzoo.data_loaders.shares.brand_traits import in_levels
from panelzoo.data_loaders.shares.history import LONGEST_STOCK_OUT, last_periods
from panelzoo.data_loaders.shares.layouts import LARGEST_LOG, OUTCOMES, as_long_table
from panelzoo.errors import InputError, listing, unknown
from panelzoo.settings import Names, listed

_MOST_ROWS = 50_000  # that are searched for a leak, which holds throughout if it is one
_FEWEST_RISES = 40
_SLIP = 30  # the multiple by which sales must be off, since a promotion or a stock-out can move them tenfold
Zeros = Literal["error", "drop-week", "absent", "floor"]
ROLES = ("market", "week", "brand", *OUTCOMES)
ONE_MARKET = "market"
_REMEDIES = (
    "A share of zero has no log. Pass --zeros drop-week (leave those weeks out), --zeros absent (the brand was not "
    "on sale) or --zeros floor (half its lowest sales so far), or merge small brands. Before a launch, leave "
    "the cell empty."
)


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
            table.note(flaw("leak", error(problem)))
        kept.append(name)
    return kept


def audit_shares(
    table: Table, outcome: str, rows: pd.DataFrame, marketing: np.ndarray, panel: xr.Dataset
) -> None:
    """`marketing` (row, instrument) is as it enters the model."""
    (week, brand), position = _groups(rows), rows.index.to_numpy()
    sold, series, market = np.zeros(len(table), bool), np.zeros(len(table), int), np.zeros(len(table), int)
    sold[position], series[position], market[position] = True, brand, pd.factorize(rows["market"])[0]
    period = rows["period"].reindex(range(len(table))).to_numpy()
    for name, in_logs in zip(names(panel, "x"), panel["logged"].values.tolist(), strict=True):
        check_amounts(table, name, [(table.require(name), sold)], series, in_logs, market, orders=[period])
    check_traits(table, names(panel, "w"), sold)
    steps = rows.sort_values("period").groupby("brand")["sales"].diff()
    if (steps > 0).sum() >= _FEWEST_RISES and not (steps < 0).any():
        problem = "no brand's sales ever fall, so they seem to be running totals. Give each week's own."
        fail("units", table, outcome, position, problem)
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
        fail("outlier", table, outcome, position[bad], problem)


def _apply_zeros(table: Table, column: str, rows: pd.DataFrame, zeros: Zeros) -> pd.DataFrame:
    """The rows of brands that are on the market, with positive sales."""
    sold = rows["period"].where(rows["sales"] > 0).groupby(rows["brand"])
    alive = rows["period"].between(sold.transform("min"), sold.transform("max"))
    off_market = ~alive & (rows["sales"].isna() | rows["unpriced"])
    if off_market.any():
        table.note(
            f"{off_market.sum():,} row(s) without sales are before a brand's launch or after its exit."
        )
    rows = rows[~off_market]
    # Exports often leave out the weeks in which a brand sold nothing.
    spans = rows.groupby("brand").agg(
        market=("market", "first"), first=("period", "min"), last=("period", "max")
    )
    expected = spans.reset_index().merge(rows[["market", "period"]].drop_duplicates(), on="market")
    expected = expected[expected["period"].between(expected["first"], expected["last"])]
    lacking = expected.merge(rows[["brand", "period"]], how="left_anti", on=["brand", "period"])
    nothing = ~(rows["sales"] > 0)
    if not (nothing.any() or len(lacking)):
        return rows
    if len(lacking) and zeros in ("error", "floor"):
        first = lacking.iloc[0]
        beside = (rows["market"] == first["market"]) & (rows["period"] == first["period"])
        problem = (
            f"{first['brand']} has no row in this week, between weeks in which it sold ({len(lacking):,} such gaps). "
            "Add the rows, or pass --zeros drop-week or --zeros absent."
        )
        raise table.error(column, rows.index[beside].to_numpy(), problem)
    if zeros == "error":
        problem = f"a brand on the market sold nothing. {_REMEDIES}"
        raise table.error(column, rows.index[nothing].to_numpy(), problem)
    count = f"{nothing.sum() + len(lacking):,} brand-week(s) without sales"
    if zeros == "floor":
        sold = rows["sales"].where(~nothing, np.inf).loc[rows["period"].sort_values().index]
        floor = (sold.groupby(rows["brand"]).cummin() / 2).replace(np.inf, np.nan)
        table.note(
            f"{count} got half of the brand's lowest sales until then, but for {floor.isna().sum():,} before "
            "its first sale, which were left out."
        )
        since_sale = rows["period"] - rows["period"].where(~nothing).groupby(rows["brand"]).transform("max")
        if len(gone := rows.loc[since_sale > LONGEST_STOCK_OUT, "brand"].unique()):
            table.note(
                f"WARNING: --zeros floor keeps {listing(gone)} on the market, and in forecasts, after more than "
                f"{LONGEST_STOCK_OUT} last weeks without sales. That also inflates `carryover`. If the brand has "
                "left, empty those cells or pass --zeros absent."
            )
        return rows.assign(sales=rows["sales"].where(~nothing, floor)).dropna(subset="sales")
    if zeros == "absent":
        table.note(f"{count}: the brand is taken to be off the market.")
        return rows[~nothing]
    bad = pd.MultiIndex.from_frame(pd.concat([rows[nothing], lacking])[["market", "period"]]).unique()
    table.note(f"{count}: left out their {len(bad):,} week(s).")
    return rows[~pd.MultiIndex.from_frame(rows[["market", "period"]]).isin(bad)]


def _slots(rows: pd.DataFrame) -> tuple[list[str], list[str], np.ndarray]:
    """Markets, brands and `brand_of`. The brands on sale longest come first, so that latecomers are a suffix."""
    markets = ordered(rows["market"].to_numpy(object))[1]
    brands = rows.groupby("brand").agg(market=("market", "first"), weeks=("period", "size"))
    brands = brands.loc[ordered(brands.index.to_numpy(object))[1]]
    brands = brands.sort_values("weeks", ascending=False, kind="stable")
    market = pd.Index(markets).get_indexer(brands["market"])
    order = np.argsort(market, kind="stable")
    slot = pd.Series(market[order]).groupby(market[order]).cumcount().to_numpy()
    brand_of = np.full((len(markets), slot.max() + 1), -1)
    brand_of[market[order], slot] = np.arange(len(brands))
    return markets, list(brands.index[order]), brand_of


def _as_fitted(
    like: xr.Dataset, x: list[str] | None, log: list[str] | None, file: str
) -> tuple[list[str], list[str]]:
    """The instruments of future weeks, which one week alone would not tell apart from constants."""
    fitted, logged = names(like, "x"), like["x"].values[like["logged"].values]
    if x is not None and len(x) != len(fitted):
        raise InputError(f"{file}: x names {listing(x)}, but the fitted panel has {listing(fitted)}.")
    x = fitted if x is None else x
    return x, [name for name in x if plain_name(name) in map(plain_name, logged)] if log is None else log


def load_shares(
    source: Source,
    *,
    x: Names | None = None,
    w: Names = (),
    log: Names | None = None,
    zeros: Zeros = "error",
    markets: Names = (),
    columns: Mapping[str, str] | None = None,
    spelling: Spelling | None = None,
    like: xr.Dataset | None = None,
    name: str | None = None,
    traits: Source | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read one row per [market,] week and brand, with `sales` or `share` and the instruments `x`.

    Those in `log` (default: price) enter in logs. `w` names traits of the brands, and `markets` picks some
    markets. With `like`, a fitted panel, the rows are future marketing for its brands and instruments,
    and need no sales. A table without a column of brands is read as wide. `traits` is a table of the markets or brands.
    """
    table = Table(source, spelling, name, sheet=sheet, roles=columns_by_role(columns, ROLES))
    x, log = (None if own is None else listed(own) for own in (x, log))
    w, markets = listed(w), listed(markets)
    if like is not None:
        x, log = _as_fitted(like, x, log, table.name)
    found, outcome_role = as_long_table(table, x, w, like)
    week, brand = str(found["week"]), str(found["brand"])
    keys = {role: found[role] for role in ("market", "brand")}
    w = join_traits(table, traits, keys, w, to_predict=like is not None)
    market = table.names(found["market"]) if found["market"] else np.full(len(table), ONE_MARKET, object)
    if like is not None and not found["market"] and like.sizes["market"] == 1:
        market[:] = like["market"].item()
    for label in set(markets) - set(market) if like is None else ():
        raise table.invalid(unknown("market", label, pd.unique(market)))
    wanted = pd.Index(market).isin(markets) if markets else np.ones(len(table), bool)
    if not wanted.all():
        table.note(f"Left out {(~wanted).sum():,} row(s) of other markets.")
    several = (len(set(market[wanted])) if like is None else like.sizes["market"]) > 1
    label = pd.Series(table.names(brand), dtype=str)
    period, clock = read_weeks(
        table, week, market, market + label.to_numpy(object), None if like is None else like.attrs["clock"]
    )
    rows = pd.DataFrame({"market": market, "week": table.labels(week), "period": period})
    rows["brand"] = rows["market"].str.replace("/", "\u2215") + "/" + label if several else label
    repeated = wanted & rows.duplicated(["market", "brand", "period"]).to_numpy()
    table.refuse(brand, repeated, "{} is listed twice for this week.")

    trait_columns = [table.require(trait) for trait in w]
    if like is None:
        outcome = found[outcome_role or "sales"] or table.require("sales", "sales")
        sales = table.numbers(outcome, needed=wanted & ~table.blanks(outcome))
        if outcome_role == "log_sales":
            table.refuse(outcome, wanted & (sales > LARGEST_LOG), "{} is too large to be the log of sales.")
            sales = np.exp(np.minimum(sales, LARGEST_LOG))
        table.refuse(outcome, wanted & (sales < 0), "{} is negative.")
        rows = rows.assign(sales=sales)
    by_default = x is None
    if x is None:
        others = {*trait_columns, *found.values()}
        x = [plain_name(c) for c in table.unused_amounts() if c not in others and np.ptp(table.groups(c))]
    if like is None:
        x = without_leaks(table, rows[wanted & (sales > 0)], x, by_default)
    if by_default:
        table.note(f"Took the other numeric columns as x: {listing(x, 30) or 'none'}.")
    if not x or len(set(map(plain_name, x))) < len(x):
        raise table.invalid("name each marketing instrument once with --x, and at least one.")
    for instrument in (own for own in log or () if plain_name(own) not in map(plain_name, x)):
        raise unknown("instrument in --log", instrument, x)
    asked = [table.spelling.price] if log is None else log
    log = [name for name in x if plain_name(name) in map(plain_name, asked) or table.is_logged(name)]
    instruments = [table.require(instrument) for instrument in x]

    if like is None:
        rows = rows.assign(unpriced=np.any([table.blanks(column) for column in instruments], axis=0))
        ends = rows[wanted & (sales > 0)].groupby("market")["period"].max()
        rows = _apply_zeros(table, outcome, rows[wanted], zeros)
        alone = rows.groupby(["market", "period"])["brand"].transform("size") < 2
        if alone.any():
            table.note(f"Left out {alone.sum():,} week(s) in which a market had one brand only.")
        if (rows := rows[~alone]).empty:
            raise InputError(f"{table.name}, column {brand!r}: no week has two brands with sales.")
        market_labels, brand_labels, brand_of = _slots(rows)
    else:
        market_labels = names(like, "market")
        brand_labels = names(like, "brand")
        brand_of = like["brand_of"].values
        strange = wanted & ~rows["brand"].isin(brand_labels).to_numpy()
        table.refuse(brand, strange, "{} is not a fitted brand of this market.")
        rows = rows[wanted].assign(sales=1.0)

    kept = np.isin(np.arange(len(table)), rows.index)
    position = pd.Index(brand_labels).get_indexer(rows["brand"])
    market_of, slot = np.argwhere(brand_of >= 0)[position].T
    weeks, first, obs = np.unique(
        np.c_[market_of, rows["period"]], axis=0, return_index=True, return_inverse=True
    )
    place = f"{table.name}, as weeks by brands by instruments"
    limits.CELLS.check(len(weeks) * brand_of.shape[1] * len(x), place, "Pick some markets with --market.")
    share = np.full((len(weeks), brand_of.shape[1]), np.nan)
    share[obs, slot] = rows["sales"]
    totals = np.nansum(np.sort(share), axis=1, keepdims=True)  # rounded alike in any order of the brands
    marketing = np.full((*share.shape, len(x)), np.nan)
    for k, column in enumerate(instruments):
        values = table.unlogged(x[k], column, table.amounts(column, needed=kept), kept)
        if x[k] in log:
            problem = "{} has no log. Correct it, or take the column out of --log."
            table.refuse(column, kept & (values <= 0), problem)
        marketing[obs, slot, k] = np.log(values[kept]) if x[k] in log else values[kept]
    by_row = pd.DataFrame(
        {column: table.amounts(column, needed=kept)[kept] for column in trait_columns}, index=position
    )
    by_brand = by_row.groupby(level=0)
    if changing := [column for column in trait_columns if (by_brand[column].nunique() > 1).any()]:
        table.note(f"Averaged over each brand's fitted weeks: {listing(changing)}.")
    table.note_unused()
    panel = xr.Dataset(
        {
            "share": (("obs", "slot"), share / totals),
            "marketing": (("obs", "slot", "x"), marketing),
            "logged": ("x", [instrument in log for instrument in x]),
            "brand_of": (("market", "slot"), brand_of),
            "traits": (("brand", "w"), by_brand.mean().reindex(range(len(brand_labels))).to_numpy(float)),
        },
        coords={
            "market_of": ("obs", weeks[:, 0]),
            "period": ("obs", weeks[:, 1]),
            "week": ("obs", rows["week"].to_numpy(str)[first]),
            **coords_of(market=market_labels, brand=brand_labels, x=x, w=w),
        },
        attrs={"source": table.name, "clock": np.array(clock)},
    )
    if like is None:
        sold = sales[rows.index] > 0
        audit_shares(table, outcome, rows[sold], marketing[obs, slot][sold], panel)
    else:
        require_fitted_units(table, *(own["marketing"].copy(data=in_levels(own)) for own in (panel, like)))
    if changing:
        weekly = np.full((*share.shape, len(w)), np.nan)
        weekly[obs, slot] = by_row.to_numpy(float)
        panel["weekly_traits"] = ("obs", "slot", "w"), weekly
    if like is None and (dropped := ends[market_labels].to_numpy() - last_periods(panel)).any():
        panel["dropped_at_end"] = "market", dropped
    if like is not None:
        panel["source_row"] = ("obs", "slot"), np.zeros(share.shape, int)
        panel["source_row"].values[obs, slot] = table.frame.index[kept]
    return as_read(panel, table, week=week, market=found["market"], brand=brand, year=table.find("year"))
