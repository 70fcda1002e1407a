"""From a table of shares to the market-weeks that are fitted."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.share_data import ShareData, ShareDesign
from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import fault_in, names, not_held_out, price_in, with_notes
from panelzoo.data_loaders.shares.brand_traits import (
    independent_columns,
    own_traits,
    share_variance,
    thesis_traits,
)
from panelzoo.data_loaders.shares.history import (
    ANY_BRANDS,
    break_period,
    split_weeks,
    weeks_on_sale,
    with_brands_ranked,
    with_lags,
    without_brands,
)
from panelzoo.data_loaders.shares.loading import Zeros, load_shares
from panelzoo.datasets import resolve_source
from panelzoo.errors import InputError, listing
from panelzoo.families.common.reading import CommonReading, panel_from, passed_on
from panelzoo.families.shares.warnings import check_identified
from panelzoo.runs.storage import digest


@dataclass(frozen=True)
class Reading(CommonReading):
    form: Literal["mci", "mnl"] = "mci"  # mnl takes no logs
    log: list[str] | None = None
    zeros: Zeros = "error"
    market: list[str] = field(default_factory=list)


def read_table(source: Source, reading: Reading, like: xr.Dataset | None = None) -> xr.Dataset:
    if reading.form == "mnl" and reading.log:
        raise InputError("--form mnl takes no logs, so it does not go with --log.")
    table, name, x, notes = resolve_source(source, reading.x, reading.w, "shares")
    log = [] if reading.form == "mnl" else reading.log
    settings = passed_on(reading, "zeros")
    panel = load_shares(table, x=x, log=log, markets=reading.market, like=like, name=name, **settings)
    return with_notes(panel, *notes)


def modelled(panel: xr.Dataset, options: Any) -> xr.Dataset:
    if (lags := getattr(options, "lags", 1)) < 0:
        raise InputError(f"--lags cannot be negative, and is {lags}.")
    panel = with_lags(panel, lags)
    return panel.isel(obs=panel["used"].values >= 2)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return not_held_out(modelled(panel, options))


def _traits(history: xr.Dataset, price: str, options: Any, notes: list[str]) -> pd.DataFrame:
    traits = pd.DataFrame(history["traits"].values, columns=names(history, "w"))
    if not hasattr(options, "thesis_traits") and len(traits.columns):
        raise InputError("This model has no brand traits, so no --w.")
    if getattr(options, "thesis_traits", False):
        traits = thesis_traits(history, price).drop(columns=traits.columns, errors="ignore").join(traits)
    kept = independent_columns(traits)
    if redundant := [name for name in traits if name not in kept]:
        notes.append(
            f"Left out {len(redundant)} trait(s) that are constant or follow from others: {listing(redundant)}."
        )
    return traits[kept]


def _without_unfitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    """A latecomer in one of many markets is no reason to stop. If its market cannot spare it, it is refused later."""
    sample = fitted(panel, options)
    gone = weeks_on_sale(sample, sample["counted"].values) == 0
    left = np.bincount(np.nonzero(panel["brand_of"].values >= 0)[0], ~gone)
    if panel.sizes["market"] == 1 or not gone.any() or left.min() < 2:
        return panel
    note = (
        f"WARNING: left out {listing(panel['brand'].values[gone])} and {weeks_on_sale(panel)[gone].sum():,} "
        "brand-week(s), since no fitted week has the brand and its lag. Scores and forecasts are of the shares "
        "among the other brands. To include it, hold out less or add weeks."
    )
    return with_notes(without_brands(panel, gone), note)


def _check_sample(panel: xr.Dataset, sample: xr.Dataset, options: Any, base: str | None) -> None:
    markets = names(panel, "market")
    if hasattr(options, "restrictions") and len(markets) > 1:
        raise fault_in(panel, f"this model is of one market. Pick one with --market: {listing(markets, 8)}.")
    if len(unfitted := np.flatnonzero(weeks_on_sale(sample, sample["counted"].values) == 0)):
        problem = f"no week with its lags is left to fit for {listing(panel['brand'].values[unfitted])}."
        raise fault_in(panel, f"{problem} Leave them out, or hold out less.", "brand")
    labels = [label.partition("/")[2] if len(markets) > 1 else label for label in names(panel, "brand")]
    if base is not None and labels.count(base) < len(markets):
        raise fault_in(panel, f"the base {base!r} is not a brand of every market.", "brand")


def _incumbents(sample: xr.Dataset, period: float) -> np.ndarray:
    """(brand,): those that are modelled on both sides of the break."""
    after = sample["period"].values[:, None] >= period
    if after.all() or not after.any():
        raise fault_in(sample, "there are no fitted weeks on one side of the break.", "week")
    before, later = (weeks_on_sale(sample, sample["counted"].values & side) > 0 for side in (~after, after))
    if (both := before & later).sum() < 2:
        problem = "a shift needs two brands that are on sale both before and after the break."
        raise fault_in(sample, problem, "brand")
    return both


def _sample_notes(panel: xr.Dataset, sample: xr.Dataset, options: Any) -> list[str]:
    """Counts of what the likelihood and the hold-out score leave out."""
    held_out, notes = int(panel["held_out"].sum()), []
    if starters := panel.sizes["obs"] - held_out - sample.sizes["obs"]:
        notes.append(f"{starters:,} market-week(s) at the start or after a missing week only start the lag.")
    if skipped := int(np.isfinite(sample["share"]).sum() - sample["used"].sum()):
        notes.append(f"{skipped:,} brand-week(s) after a launch or an absence only start the brand's lag.")
    if held_out:
        notes.append(f"Held out {held_out:,} market-week(s).")
    if unscored := held_out - int(modelled(panel, options)["held_out"].sum()):
        notes.append(f"{unscored:,} of them lack their lags, so have forecast errors but no log score.")
    return notes


def load(source: Any, reading: Reading, options: Any) -> tuple[xr.Dataset, ShareDesign]:
    panel = panel_from(source, reading, lambda: read_table(source, reading), "log", "logged", "market")
    panel = split_weeks(panel, reading.holdout)
    panel = _without_unfitted(panel.assign_attrs({ANY_BRANDS: 1}), options)
    history, sample = not_held_out(panel), fitted(panel, options)
    _check_sample(panel, sample, options, reading.base)
    notes, rank, around = _sample_notes(panel, sample, options), weeks_on_sale(history), dict[str, Any]()
    if hasattr(options, "break_week"):
        period = break_period(history, options.break_week)
        incumbents = _incumbents(sample, period)
        rank = rank + incumbents * rank.max()
        around = {"break_period": period, "incumbents": int(incumbents.sum())}
    panel = panel.assign(
        traits=(("brand", "w"), own_traits(history)), share_variance=("market", share_variance(history))
    )
    if (still := panel["share_variance"].values < 1e-20).any():
        raise fault_in(panel, f"the shares never change in {listing(panel['market'].values[still])}.")
    panel = with_brands_ranked(panel, rank)
    history = not_held_out(panel)
    traits = _traits(history, price_in(panel, reading), options, notes)
    design = ShareDesign.of(history, traits, base=reading.base, **around)
    notes += check_identified(ShareData(fitted(panel, options), design), options)
    return with_notes(panel, *notes), design


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    panel = with_brands_ranked(panel, weeks_on_sale(panel))  # as read, whatever the model
    shares, levels = (np.nan_to_num(panel[name]).round(8) for name in ("share", "marketing"))
    return {
        "shares": digest(panel["brand"], panel["market_of"], panel["period"], shares),
        "hold-out sample": digest(panel["held_out"]),
        **{
            f"column {'log ' * bool(panel['logged'][k])}{x}": digest(levels[:, :, k])
            for k, x in enumerate(names(panel, "x"))
        },
    }
