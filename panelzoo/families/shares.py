"""Weekly market shares: loading, scores and forecasts for any model that calls `observe_shares`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.brand_traits import brand_index, independent_columns, thesis_traits
from panelzoo.data_loaders.datasets import resolve_source
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.share_history import break_period, split_weeks, with_lags
from panelzoo.data_loaders.shares import Zeros, load_shares
from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics import share_scores
from panelzoo.effects import share_forecasts, share_responses, share_sections
from panelzoo.effects.choice_scenarios import position_in
from panelzoo.errors import InputError, listing
from panelzoo.families.reading import CommonReading
from panelzoo.inference.storage import digest
from panelzoo.models.share_data import ShareData, ShareDesign
from panelzoo.settings import make

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Design, graph_data = ShareDesign, ShareData
responses = share_responses.responses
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
    counted = brand_index(sample)[np.arange(panel.sizes["slot"]) < sample["used"].values[:, None]]
    if unfitted := sorted(set(range(panel.sizes["brand"])) - set(counted)):
        raise InputError(
            f"{source}, column 'brand': no week with its lags is left to fit for "
            f"{listing(panel['brand'].values[unfitted])}. "
            "Leave them out, or hold out less."
        )
    labels = [label.partition("/")[2] if len(markets) > 1 else label for label in names(panel, "brand")]
    if base is not None and labels.count(base) < len(markets):
        raise InputError(f"{source}, column 'brand': the base {base!r} is not a brand of every market.")


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, ShareDesign]:
    if isinstance(source, xr.Dataset) and (
        reading.x or reading.w or reading.columns or reading.log or reading.market
    ):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )
    panel = split_weeks(source if isinstance(source, xr.Dataset) else _read(source, reading), reading.holdout)
    history, sample, notes = panel.isel(obs=~panel["held_out"].values), fitted(panel, options), list[str]()
    _check_sample(panel, sample, options, reading.base)
    if starters := history.sizes["obs"] - sample.sizes["obs"]:
        notes.append(f"{starters:,} market-week(s) at the start or after a missing week only start the lag.")
    if skipped := int(np.isfinite(sample["share"]).sum() - sample["used"].sum()):
        notes.append(
            f"{skipped:,} brand-week(s) are not modelled: the brand, or one on sale for longer, is "
            "absent in the week or its lags."
        )
    if held_out := int(panel["held_out"].sum()):
        notes.append(f"Held out {held_out:,} market-week(s).")
    around: dict[str, Any] = {}
    if hasattr(options, "break_week"):
        period = break_period(history, options.break_week)
        sides = [
            sample["used"].values[(sample["period"].values >= period) == after] for after in (False, True)
        ]
        if not min(map(len, sides)):
            raise InputError(
                f"{panel.attrs['source']}, column 'week': there are no fitted weeks on one side of the break."
            )
        around = {"break_period": period, "incumbents": int(sample["used"].min())}
    design = ShareDesign.of(history, _traits(history, options, notes), base=reading.base, **around)
    return with_notes(panel, *notes), design


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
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
    paths = share_forecasts.simulate_paths(
        run, panel.isel(obs=earlier), future, draws, np.random.default_rng(seed)
    )
    return share_forecasts.forecast_table(future, paths)


def forecast(run: "Run", weeks: int, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Forecasts for the weeks after the run's data, under marketing replayed from random stretches of the past."""
    if weeks < 1:
        raise InputError(f"Cannot forecast {weeks} weeks.")
    future = share_forecasts.next_weeks(run.panel, weeks)
    paths = share_forecasts.simulate_paths(
        run, run.panel, future, draws, np.random.default_rng(seed), replay=True
    )
    return share_forecasts.forecast_table(future, paths)


def elasticities(run: "Run", x: str | Sequence[str] | int | None = None, draws: int = 400) -> xr.DataArray:
    """A number in the place of `x` is taken as `draws`."""
    if isinstance(x, int | np.integer):
        draws, x = int(x), None
    known = names(run.panel, "x")
    wanted = known if x is None else [x] if isinstance(x, str) else x
    return share_responses.elasticities(run, draws).isel(
        x=[position_in(known, name, "covariate") for name in wanted]
    )
