"""Time in a share panel: lags, hold-out weeks, and stock-outs told from entries and exits."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.layouts import ordered
from panelzoo.data_loaders.files.clock.order import time_of
from panelzoo.data_loaders.panels import fault_in, numbered, split
from panelzoo.errors import InputError, listing

LONGEST_STOCK_OUT = 3  # weeks, unless the brand has come back from a longer one
# The attribute of a panel whose likelihood integrates absent brands out. Runs saved without it were
# fitted to each week's leading slots only, and keep that meaning.
ANY_BRANDS = "models_any_brands"


def market_rows(panel: xr.Dataset) -> list[np.ndarray]:
    market = panel["market_of"].values
    return np.split(np.arange(len(market)), np.searchsorted(market, np.arange(1, panel.sizes["market"])))


def _sells_at_end(present: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(slot,) from one market's (week, slot). An absence that is short for the brand is a stock-out."""
    selling = np.zeros(present.shape[1], bool)
    for slot in np.flatnonzero(present.any(axis=0)):
        starts, ends = np.flatnonzero(np.diff(np.r_[True, present[:, slot], True])).reshape(-1, 2).T
        lengths = abs(period[ends - 1] - period[starts]) + 1  # weeks that the market lacks count in between
        usual = max(LONGEST_STOCK_OUT, lengths[(starts > 0) & (ends < len(present))].max(initial=0))
        selling[slot] = present[-1, slot] or lengths[-1] <= usual
    return selling


def still_on_market(panel: xr.Dataset) -> np.ndarray:
    """(market, slot): the brands that have not left by the panel's end."""
    present, period = np.isfinite(panel["share"].values), panel["period"].values
    return np.array([_sells_at_end(present[rows], period[rows]) for rows in market_rows(panel)])


def entries_and_exits(present: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The weeks of one market's (week, slot) from which a brand is there, or gone, for good."""
    sold = present[:, present.any(axis=0)]
    entries = sold.argmax(axis=0)[~_sells_at_end(sold[::-1], period[::-1])]
    exits = (len(sold) - sold[::-1].argmax(axis=0))[~_sells_at_end(sold, period)]
    return np.unique(np.r_[entries, exits])


def _shares_side_by_side(share: np.ndarray) -> np.ndarray:
    """The shares that, rescaled to each week's brands, give every brand its total. Without holes, the means."""
    present, totals = np.isfinite(share), np.nansum(share, axis=0)
    shares = totals / totals.sum()
    for _ in range(0 if present.all() else 500):
        shares = totals / (present / (present @ shares)[:, None]).sum(axis=0)
        shares /= shares.sum()
    return shares


def average_week(panel: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Mean shares (market, slot) and marketing (market, slot, x) since the last entry or exit; NaN for brands gone."""
    share, marketing = panel["share"].values, panel["marketing"].values
    shares = np.full(panel["brand_of"].shape, np.nan)
    means = np.full((*shares.shape, panel.sizes["x"]), np.nan)
    for market, rows in enumerate(market_rows(panel)):
        present, period = np.isfinite(share[rows]), panel["period"].values[rows]
        slots = np.flatnonzero(_sells_at_end(present, period))
        change = max(entries_and_exits(present, period).max(initial=0), present.argmax(axis=0).max())
        last_seen = len(rows) - 1 - present[::-1, slots].argmax(axis=0)
        rows = rows[min(change, last_seen.min()) :]  # far enough back to see a brand that is out of stock
        own = share[rows][:, slots]
        own = own[np.isfinite(own).any(axis=1)]
        shares[market, slots] = _shares_side_by_side(own / np.nansum(own, axis=1, keepdims=True))
        means[market, slots] = np.nanmean(marketing[rows][:, slots], axis=0)
    return shares, means


def weeks_on_sale(panel: xr.Dataset, where: np.ndarray | None = None) -> np.ndarray:
    """(brand,): the weeks in which each sold, or those of them in which `where` (obs, slot) holds."""
    present = np.isfinite(panel["share"].values) & (True if where is None else where)
    brand = panel["brand_of"].values[panel["market_of"].values]
    return np.bincount(brand[present], minlength=panel.sizes["brand"])


def with_brands_ranked(panel: xr.Dataset, rank: np.ndarray) -> xr.Dataset:
    """Each market's brands by falling `rank` (brand,), and then by name."""
    brand_of = panel["brand_of"].values
    market, slot = np.nonzero(brand_of >= 0)
    order = np.lexsort((ordered(panel["brand"].values.astype(object))[0], -rank, market))
    source = np.tile(np.arange(brand_of.shape[1]), (len(brand_of), 1))
    source[market, slot] = slot[order]
    rows, slots = np.arange(panel.sizes["obs"])[:, None], source[panel["market_of"].values]
    moved = {
        name: (own.dims, own.values[rows, slots])
        for name, own in panel.data_vars.items()
        if own.dims[:2] == ("obs", "slot")
    }
    return panel.isel(brand=order).assign(moved)


def without_brands(panel: xr.Dataset, gone: np.ndarray) -> xr.Dataset:
    """The markets as if the brands `gone` (brand,) had never been read, which leaves the others' ratios alone."""
    rank = np.where(gone, -1, weeks_on_sale(panel))
    counts = np.bincount(np.nonzero(panel["brand_of"].values >= 0)[0], ~gone).astype(int)
    labels, panel = panel["brand"].values[gone], with_brands_ranked(panel, rank)
    panel = panel.drop_sel(brand=labels).isel(slot=slice(counts.max()))
    exists = np.arange(counts.max()) < counts[:, None]
    kept = xr.DataArray(exists[panel["market_of"].values], dims=("obs", "slot"))
    panel = panel.assign({name: own.where(kept) for name, own in panel.items() if own.dims[:2] == kept.dims})
    panel["brand_of"] = ("market", "slot"), np.where(exists, exists.cumsum().reshape(exists.shape) - 1, -1)
    panel["share"] = panel["share"] / panel["share"].sum("slot")
    return panel.isel(obs=np.isfinite(panel["share"].values).sum(axis=1) > 1)


def earlier_rows(market: np.ndarray, period: np.ndarray, lags: int) -> np.ndarray:
    """(obs, 1 + lags): the row of this week and of each week before it; -1 where that week is missing."""
    weeks = pd.MultiIndex.from_arrays([market, period])
    return np.column_stack(
        [weeks.get_indexer(pd.MultiIndex.from_arrays([market, period - lag])) for lag in range(lags + 1)]
    )


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, with NaN for row -1."""
    return np.concatenate([values, np.full_like(values[:1], np.nan)])[rows]


def with_lags(panel: xr.Dataset, lags: int) -> xr.Dataset:
    """Add `recent_share` and `recent_marketing` by `lag` (0 is this week), and which brands are modelled.

    A brand is `counted` in a week if it is there in all the lags too. `used` is the number of those.
    """
    rows = earlier_rows(panel["market_of"].values, panel["period"].values, lags)
    share = take_rows(panel["share"].values, rows)
    counted = np.isfinite(share).all(axis=1)
    if not panel.attrs.get(ANY_BRANDS):
        counted = np.logical_and.accumulate(counted, axis=1)
    return numbered(panel).assign(
        recent_share=(("obs", "lag", "slot"), share),
        recent_marketing=(("obs", "lag", "slot", "x"), take_rows(panel["marketing"].values, rows)),
        counted=(("obs", "slot"), counted),
        used=("obs", counted.sum(axis=1)),
    )


def last_periods(panel: xr.Dataset) -> np.ndarray:
    """(market,): the last week in the table, even if it was left out."""
    last = np.full(panel.sizes["market"], np.iinfo(int).min)
    np.maximum.at(last, panel["market_of"].values, panel["period"].values)
    return last + panel["dropped_at_end"].values if "dropped_at_end" in panel else last


def period_of(panel: xr.Dataset, week: str) -> float:
    """A week number or a date, on the panel's count of periods."""
    origin, length, unit = panel.attrs["clock"]
    return float((time_of(week, unit) - origin) / length)


def _held_out_weeks(panel: xr.Dataset, holdout: str) -> np.ndarray:
    period, (kind, _, value) = panel["period"].values, holdout.partition(":")
    if kind == "last" and (value or "1").isdecimal():
        return period > last_periods(panel)[panel["market_of"].values] - int(value or 1)
    if kind in ("week", "date"):
        return period >= period_of(panel, value)
    raise InputError(
        f"Cannot read holdout {holdout!r}. Use last, last:WEEKS, week:NUMBER or date:YYYY-MM-DD."
    )


def split_weeks(panel: xr.Dataset, holdout: str | None) -> xr.Dataset:
    """Mark each market's last weeks, or a week and all later ones."""
    return split(panel, holdout, _held_out_weeks, "week")


def break_period(panel: xr.Dataset, week: str | None) -> float:
    """The first period after the change: the given week, or the only one in which a brand enters or leaves."""
    period = panel["period"].values
    if week is not None:
        return period_of(panel, week)
    present = np.isfinite(panel["share"].values)
    if not len(changes := entries_and_exits(present, period)):  # one near an end looks like a stock-out
        changes = np.flatnonzero(np.diff(present, axis=0).any(axis=1)) + 1
    if len(changes) != 1:
        weeks = listing(panel["week"].values[changes])
        seen = f"the brands change in weeks {weeks}" if weeks else "no brand enters or leaves"
        raise fault_in(panel, f"{seen}. Name one week with --break-week.", "week")
    return float(period[changes[0]])
