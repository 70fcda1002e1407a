"""Weekly market shares: loading, scores and forecasts for any model that calls `observe_shares`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.brand_traits import independent_columns, own_traits, share_variance, thesis_traits
from panelzoo.data_loaders.datasets import resolve_source
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.share_history import ANY_BRANDS, break_period, last_periods, split_weeks, with_lags
from panelzoo.data_loaders.share_presence import (
    LONGEST_STOCK_OUT,
    still_on_market,
    weeks_on_sale,
    with_brands_ranked,
)
from panelzoo.data_loaders.shares import Zeros, load_shares
from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics import share_scores
from panelzoo.effects import share_doubts, share_forecasts, share_responses, share_sections
from panelzoo.effects.choice_scenarios import position_in
from panelzoo.errors import InputError, listing
from panelzoo.families.reading import CommonReading
from panelzoo.inference.storage import digest
from panelzoo.models.share_data import ShareData, ShareDesign
from panelzoo.settings import make

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Design, graph_data = ShareDesign, ShareData
responses, doubts = share_responses.responses, share_doubts.doubts
SECTIONS = (share_sections.data_section, share_sections.parameter_section)


@dataclass(frozen=True)
class Reading(CommonReading):
    form: Literal["mci", "mnl"] = "mci"  # mnl takes no logs
    log: list[str] | None = None
    zeros: Zeros = "error"
    market: list[str] = field(default_factory=list)


def _read(source: Source, reading: Reading, like: xr.Dataset | None = None) -> xr.Dataset:
    if reading.form == "mnl" and reading.log:
        raise InputError("--form mnl takes no logs, so it does not go with --log.")
    table, name, x, notes = resolve_source(source, reading.x, reading.w, "shares")
    log = [] if reading.form == "mnl" else reading.log
    settings = {
        "zeros": reading.zeros,
        "markets": reading.market,
        "columns": reading.columns,
        "spelling": reading,
    }
    return with_notes(load_shares(table, x=x, w=reading.w, log=log, like=like, name=name, **settings), *notes)  # type: ignore[arg-type]


def _modelled(panel: xr.Dataset, options: Any) -> xr.Dataset:
    if (lags := getattr(options, "lags", 1)) < 0:
        raise InputError(f"--lags cannot be negative, and is {lags}.")
    panel = with_lags(panel, lags)
    return panel.isel(obs=panel["used"].values >= 2)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    panel = _modelled(panel, options)
    return panel.isel(obs=~panel["held_out"].values)


def _traits(history: xr.Dataset, options: Any, notes: list[str]) -> pd.DataFrame:
    traits = pd.DataFrame(history["traits"].values, columns=names(history, "w"))
    if not hasattr(options, "thesis_traits") and len(traits.columns):
        raise InputError("This model has no brand traits, so no --w.")
    if getattr(options, "thesis_traits", False):
        traits = thesis_traits(history).drop(columns=traits.columns, errors="ignore").join(traits)
    kept = independent_columns(traits)
    if redundant := [name for name in traits if name not in kept]:
        notes.append(
            f"Left out {len(redundant)} trait(s) that are constant or follow from others: {listing(redundant)}."
        )
    return traits[kept]


def _check_sample(panel: xr.Dataset, sample: xr.Dataset, options: Any, base: str | None) -> None:
    source, markets = panel.attrs["source"], names(panel, "market")
    if hasattr(options, "restrictions") and len(markets) > 1:
        raise InputError(
            f"{source}: this model is of one market. Pick one with --market: {listing(markets, 8)}."
        )
    if len(unfitted := np.flatnonzero(weeks_on_sale(sample, sample["counted"].values) == 0)):
        raise InputError(
            f"{source}, column 'brand': no week with its lags is left to fit for "
            f"{listing(panel['brand'].values[unfitted])}. "
            "Leave them out, or hold out less."
        )
    labels = [label.partition("/")[2] if len(markets) > 1 else label for label in names(panel, "brand")]
    if base is not None and labels.count(base) < len(markets):
        raise InputError(f"{source}, column 'brand': the base {base!r} is not a brand of every market.")


def _incumbents(history: xr.Dataset, sample: xr.Dataset, period: float) -> np.ndarray:
    """(brand,): those that are modelled on both sides of the break."""
    after, source = sample["period"].values[:, None] >= period, history.attrs["source"]
    if after.all() or not after.any():
        raise InputError(f"{source}, column 'week': there are no fitted weeks on one side of the break.")
    both = np.all(
        [weeks_on_sale(sample, sample["counted"].values & side) for side in (after, ~after)], axis=0
    )
    if both.sum() < 2:
        raise InputError(
            f"{source}, column 'brand': a shift needs two brands that are on sale both before and after the break."
        )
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
    if unscored := held_out - int(_modelled(panel, options)["held_out"].sum()):
        notes.append(f"{unscored:,} of them lack their lags, so have forecast errors but no log score.")
    return notes


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, ShareDesign]:
    if isinstance(source, xr.Dataset) and (
        reading.x or reading.w or reading.columns or reading.log or reading.market
    ):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )
    panel = split_weeks(source if isinstance(source, xr.Dataset) else _read(source, reading), reading.holdout)
    panel = panel.assign_attrs({ANY_BRANDS: 1})
    history, sample = panel.isel(obs=~panel["held_out"].values), fitted(panel, options)
    _check_sample(panel, sample, options, reading.base)
    notes, rank, around = _sample_notes(panel, sample, options), weeks_on_sale(history), dict[str, Any]()
    if hasattr(options, "break_week"):
        period = break_period(history, options.break_week)
        incumbents = _incumbents(history, sample, period)
        rank, around = (
            rank + incumbents * rank.max(),
            {"break_period": period, "incumbents": int(incumbents.sum())},
        )
    panel = panel.assign(
        traits=(("brand", "w"), own_traits(history)), share_variance=("market", share_variance(history))
    )
    if (still := panel["share_variance"].values < 1e-20).any():
        raise InputError(
            f"{panel.attrs['source']}: the shares never change in {listing(panel['market'].values[still])}."
        )
    panel = with_brands_ranked(panel, rank)
    history = panel.isel(obs=~panel["held_out"].values)
    design = ShareDesign.of(history, _traits(history, options, notes), base=reading.base, **around)
    notes += share_doubts.check_identified(ShareData(fitted(panel, options), design), options)
    return with_notes(panel, *notes), design


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    panel = with_brands_ranked(panel, weeks_on_sale(panel))  # as read, whatever the model
    levels = np.nan_to_num(panel["marketing"].values).round(8)
    return {
        "shares": digest(
            panel["brand"], panel["market_of"], panel["period"], np.nan_to_num(panel["share"]).round(8)
        ),
        "hold-out sample": digest(panel["held_out"]),
        **{
            f"column {'log ' * bool(panel['logged'][k])}{x}": digest(levels[:, :, k])
            for k, x in enumerate(names(panel, "x"))
        },
    }


def score(run: "Run") -> xr.DataTree:
    rng, sample = np.random.default_rng(run.sampling.seed), run.fitted_panel
    groups = {
        "loo": share_scores.loo_scores(run, sample),
        "checks": share_scores.predictive_checks(run, sample, rng),
    }
    if errors := share_scores.forecast_errors(run, rng):
        groups["forecasts"], modelled = errors, _modelled(run.panel, run.specification.options)
        if (scored := np.isin(modelled["position"], errors["row"])).any():
            groups["holdout"] = share_scores.holdout_scores(run, modelled.isel(obs=scored), errors)
    return xr.DataTree.from_dict(groups)


def log_likelihood(run: "Run") -> xr.DataArray:
    chains, draws = run.posterior.sizes["chain"], run.posterior.sizes["draw"]
    values = share_scores.log_likelihoods(run, run.fitted_panel, chains * draws)
    return xr.DataArray(values.reshape(chains, draws, -1), dims=("chain", "draw", "obs"), name="log_share")


def _bridged(panel: xr.Dataset, future: xr.Dataset) -> list[str]:
    """A note on the weeks that `future` skips. Refused if they are many in a row, as after a mistyped date."""
    market, period = future["market_of"].values, future["period"].values
    previous = pd.Series(period).groupby(market).shift().to_numpy()
    skipped = period - 1 - np.where(np.isnan(previous), last_periods(panel)[market], previous)
    if skipped.max() > LONGEST_STOCK_OUT:
        row = skipped.argmax()
        raise InputError(
            f"{future.attrs['source']}, column 'week': week {future['week'].values[row]} of market "
            f"{str(future['market'].values[market[row]])!r} does not follow the run's data without a gap of "
            f"more than {LONGEST_STOCK_OUT} weeks. Add the marketing of the weeks between."
        )
    count = int(skipped.clip(0).sum())
    return [f"{count:,} skipped market-week(s) were simulated under marketing replayed from the past."] * (
        count > 0
    )


def _absences(panel: xr.Dataset) -> list[str]:
    """Notes on what was assumed of the brands that did not sell in the last week."""
    absent = np.isnan(panel["share"].values[share_forecasts.last_rows(panel)]) & (
        panel["brand_of"].values >= 0
    )
    staying, labels = still_on_market(panel), panel["brand"].values[panel["brand_of"].values]
    fates = {"to be out of stock, and back": absent & staying, "to have left": absent & ~staying}
    return [
        f"Taken {fate}: {listing(labels[where])}. To say otherwise, use `predict`."
        for fate, where in fates.items()
        if where.any()
    ]


def predict(run: "Run", source: Source, draws: int = 1000, seed: int = 0, **settings: Any) -> pd.DataFrame:
    """Forecasts under the marketing in `source`, from the last of the run's weeks before it."""
    panel = run.panel
    fixed = {
        "x": names(panel, "x"),
        "w": [],
        "log": [str(x) for x in panel["x"].values[panel["logged"].values]],
    }
    future = _read(source, make(Reading, vars(run.specification.reading) | settings | fixed), like=panel)
    starts = future["period"].to_series().groupby(future["market_of"].values).min()
    earlier = ~(panel["period"].values >= starts.reindex(panel["market_of"].values).to_numpy())
    if len(set(panel["market_of"].values[earlier])) < panel.sizes["market"]:
        raise InputError(
            f"{future.attrs['source']}, column 'week': a forecast must start after a market's first week."
        )
    notes, rng = _bridged(panel, future), np.random.default_rng(seed)
    paths = share_forecasts.simulate_paths(run, panel.isel(obs=earlier), future, draws, rng)
    table = share_forecasts.forecast_table(future, paths)
    table.attrs["notes"] = notes
    return table


def forecast(run: "Run", weeks: int, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Forecasts for the weeks after the run's data, under marketing replayed from random stretches of the past."""
    if weeks < 1:
        raise InputError(f"Cannot forecast {weeks} weeks.")
    future = share_forecasts.next_weeks(run.panel, weeks)
    paths = share_forecasts.simulate_paths(
        run, run.panel, future, draws, np.random.default_rng(seed), replay=True
    )
    table = share_forecasts.forecast_table(future, paths)
    table.attrs["notes"] = _absences(run.panel)
    return table


def elasticities(run: "Run", x: str | Sequence[str] | int | None = None, draws: int = 400) -> xr.DataArray:
    """A number in the place of `x` is taken as `draws`."""
    if isinstance(x, int | np.integer):
        draws, x = int(x), None
    known = names(run.panel, "x")
    wanted = known if x is None else [x] if isinstance(x, str) else x
    return share_responses.elasticities(run, draws).isel(
        x=[position_in(known, name, "covariate") for name in wanted]
    )
