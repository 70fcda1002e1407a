"""The parts of the timing models' reports."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at, on_sale
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import Pieces
from panelzoo.diagnostics.convergence import SPREAD_ENDINGS, population, scalar_draws
from panelzoo.diagnostics.scores import clustered_total
from panelzoo.errors import InputError, Refused
from panelzoo.families.common.report import STARS, data_blocks, segment_membership, spread_blocks
from panelzoo.families.timing.prediction import curves, waits
from panelzoo.families.timing.run import TimingRun
from panelzoo.inference.segments import LABELS
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, band, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_WEEKS, _BINS = 4.0, 8
_OF_CHOICE = ("intercept", "beta", "state_dependence", "history_effect", "first_brand_effect", "taste_sd")
_OF_RESPONSES = ("beta_sd", "beta_correlation", "log_beta", "log_beta_sd")
_ORDER = (
    "short_run",
    "long_run",
    "long_run_trait",
    "intercept",
    "first_shift",
    "first_shape",
    "shape",
    "carryover",
)
_UNITS = (
    "Effects are on the log of the weeks between purchases, per unit of each covariate as given: a negative "
    f"one brings purchases forward. {STARS} Tables and figures are numbered as in Fok (2003)."
)


@section("Data")
def data_section(run: Run) -> Blocks:
    panel, sample, design = run.panel, run.fitted_panel, run.specification.design
    lengths = waits(panel)
    size = (
        f"{len(set(panel['household'].values)):,} households from {dates_at(panel, 0.0)!s:.10} for "
        f"{panel.attrs['observed_until']:.0f} weeks, with {len(lengths):,} complete spells of median "
        f"{np.median(lengths):.1f} and mean {lengths.mean():.1f} weeks. The likelihood has {sample.sizes['obs']:,} "
        f"spells, {int((sample['choice'] == CENSORED).sum()):,} of them censored, in "
        f"{len(Pieces.of(sample).spell):,} pieces between changes of the calendar."
    )
    sold = xr.DataArray(on_sale(panel), dims=("period", "store", "brand"))
    weights = sold * panel["store_weight"].mean("buyer")
    brands = panel["marketing"].weighted(weights).mean(("period", "store")).to_pandas()
    brands = brands.add_prefix("mean ").rename_axis(columns=None)
    brands.insert(0, "purchases", np.bincount(panel["previous"].values, minlength=len(brands)))
    scales = pd.DataFrame(
        {"mean": design.mean, "sd": design.scale, "constant within households": design.steady},
        index=pd.Index(names(panel, "x") + names(panel, "w"), name="covariate"),
    )
    yield from data_blocks(panel, size, brands, scales)


@section("Estimates")
def estimate_section(run: Run) -> Blocks:
    shown = [name for name in population(run.posterior) if name not in ("long_run", "carryover")]
    choice = [name for name in shown if name in _OF_CHOICE + _OF_RESPONSES]
    scale = "log odds of a purchase in a period" if run.panel.attrs["discrete"] else "log hazard"
    if choice:
        caption = f"Brand choice, per unit of each covariate; intercepts are against {run.specification.design.base}."
        yield TableBlock("choice_estimates", f"{caption} {STARS}", estimates(run.posterior, choice))
    if timing := [name for name in shown if name not in choice]:
        caption = f"Timing. Effects are on the {scale}: a positive one brings purchases forward."
        yield TableBlock("estimates", caption, estimates(run.posterior, timing))


@section("Hazard and survival")
def curve_section(run: Run) -> Blocks:
    draws, (figure, axes) = curves(run), panels(2, height=2.8)
    for ax, name, label in zip(
        axes, ("hazard", "survival"), ("purchases per week", "share yet to buy"), strict=True
    ):
        for k, segment in enumerate(draws["segment"].values):
            band(ax, draws[name].sel(segment=segment), "weeks", f"C{k}", f"segment {segment}")
        ax.set(title=name, xlabel="weeks since the last purchase", ylabel=label, ylim=(0, None))
    if draws.sizes["segment"] > 1:
        axes[1].legend(frameon=False)
    yield FigureBlock("A typical spell under average marketing, with 95% bands.", figure, "curves")
    yield TableBlock("curves", "The same in numbers is in", draws.mean("draw").to_dataframe(), False)


def _agreement(spells: xr.Dataset) -> dict[str, float]:
    spells = spells.dropna("spell")
    predicted, observed = spells["predicted"].values, spells["observed"].values
    error = clustered_total(observed - predicted, spells["cluster"].values, summed=False)[1]
    return {"spells": len(observed), "predicted": predicted.mean(), "observed": observed.mean(), "se": error}


def agreement_by_horizon(spells: xr.Dataset) -> pd.DataFrame:
    """Predicted and observed survival, from the scores' group `calibration`."""
    spells = spells.dropna("weeks", how="all")
    rows = [_agreement(spells.sel(weeks=k)) for k in spells["weeks"]]
    return pd.DataFrame(rows, spells.indexes["weeks"], ["spells", "predicted", "observed", "se"])


@section("Survival calibration")
def calibration_section(run: Run) -> Blocks:
    if "calibration" not in run.scores:  # the scores say why
        return
    spells = run.scores["calibration"].to_dataset().dropna("weeks", how="all")
    if not spells.sizes["weeks"]:
        return
    by_horizon = agreement_by_horizon(spells)
    one = spells.sel(weeks=_WEEKS, method="nearest").dropna("spell")
    groups = np.array_split(np.argsort(one["predicted"].values), min(_BINS, one.sizes["spell"]))
    by_chance = pd.DataFrame([_agreement(one.isel(spell=group)) for group in groups])

    figure, (left, right) = panels(2, height=3.0)
    left.plot(by_horizon.index, by_horizon["predicted"], color=BLUE, label="predicted")
    left.errorbar(
        by_horizon.index, by_horizon["observed"], 2 * by_horizon["se"], fmt="o", color=RED, label="observed"
    )
    left.set(xlabel="weeks", ylabel="share yet to buy", ylim=(0, 1))
    left.legend(frameon=False)
    right.plot([0, 1], [0, 1], color=GREY)
    right.errorbar(by_chance["predicted"], by_chance["observed"], 2 * by_chance["se"], fmt="o", color=RED)
    right.set(xlabel=f"predicted chance of no purchase in {float(one['weeks']):g} weeks", ylabel="observed")
    whose = (
        "Held-out spells" if spells.attrs["held_out"] else "Fitted spells (use --holdout for a fairer check)"
    )
    caption = f"{whose}, each predicted from its household's earlier spells. Bars are two clustered standard errors."
    yield FigureBlock(caption, figure, "calibration")
    yield TableBlock("calibration", "The left panel in numbers.", by_horizon)


@section("Households")
def household_section(run: TimingRun) -> Blocks:
    if (run.panel["limit"] < run.panel.attrs["observed_until"]).all():
        return
    table = run.forecast(int(_WEEKS), draws=400).set_index("household")
    table = table.sort_values("probability", ascending=False)
    table["last_purchase"] = table["last_purchase"].dt.strftime("%Y-%m-%d")
    caption = (
        f"The households likeliest to buy in the {_WEEKS:g} weeks after the end of observation, given the time "
        "already passed. Weeks beyond the calendar take its average marketing."
    )
    yield TableBlock("likeliest_buyers", caption, table.head(10))
    yield TableBlock("next_purchase", "All households are in", table, False)
    if LABELS in run.posterior:
        membership = segment_membership(run)
        sure = 100 * (membership.max(axis=1) > 0.8).mean()
        caption = (
            f"{sure:.0f}% of the fitted households belong to one segment with probability above 0.8. See"
        )
        yield TableBlock("segments", caption, membership, False)


def segment_tables(posterior: xr.Dataset, variables: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables 6.4 and 6.5: averages over all segments, and over those whose 95% interval excludes zero."""
    share, segments = posterior["segment_share"], posterior["segment"].values
    own = [scalar_draws(posterior.sel(segment=segment), variables)[1] for segment in segments]
    low, high = np.quantile(own, [0.025, 0.975], axis=(1, 2))
    clear = (low > 0) | (high < 0)  # (segment, parameter)
    averages = estimates((posterior[variables] * share).sum("segment"), variables)
    averages["clear in segments"] = [" ".join(map(str, segments[column])) for column in clear.T]
    weights = share.values.transpose(2, 0, 1)[..., None] * clear[:, None, None, :]
    with np.errstate(invalid="ignore"):
        mean = ((weights * own).sum(axis=0) / weights.sum(axis=0)).mean(axis=(0, 1))
    covered = 100 * weights.sum(axis=0).mean(axis=(0, 1))
    return averages, pd.DataFrame({"mean": mean, "percent of households": covered}, averages.index)


@section("Estimates")
def duration_section(run: Run) -> Blocks:
    posterior, shown = run.posterior, population(run.posterior)
    spreads = [name for name in shown if name.endswith(SPREAD_ENDINGS)]
    variables = [name for name in _ORDER if name in shown]
    variables += [name for name in shown if name not in (*_ORDER, *spreads)]
    yield _UNITS
    if "segment" in posterior.dims:
        averages, clear = segment_tables(posterior, variables)
        by_segment = {
            f"segment {s}": estimates(posterior.sel(segment=s), ["segment_share", *variables])["mean"]
            for s in posterior["segment"].values
        }
        yield TableBlock(
            "estimates", "Averages over the segments, weighted by their sizes (Table 6.4).", averages
        )
        caption = (
            "Averages over the segments whose 95% interval excludes zero (Table 6.5). Picking segments by "
            "their estimates overstates the effects."
        )
        yield TableBlock("clear_effects", caption, clear)
        yield TableBlock(
            "by_segment", "Posterior means by segment, the largest first.", pd.DataFrame(by_segment)
        )
    else:
        yield TableBlock("estimates", "Population parameters (Table 6.4).", estimates(posterior, variables))
        caption = "How households differ; shape is in logs and carry-over as artanh."
        yield from spread_blocks(posterior, spreads, caption)


def _response_figure(paths: xr.Dataset) -> Figure:
    figure, axes = panels(paths.sizes["x"], columns=4 if paths.sizes["x"] == 4 else 3, height=2.3)
    for ax, x in zip(axes, names(paths, "x"), strict=True):
        for kind, colour in (("temporary", BLUE), ("permanent", RED)):
            band(ax, paths[kind].sel(x=x), "spell", colour, kind)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=x, xlabel="spells later", xticks=paths["spell"].values)
    axes[0].set_ylabel("log weeks per unit")
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def _promotion_blocks(run: TimingRun) -> Blocks:
    instruments = [x for x in names(run.posterior, "x") if x in names(run.panel, "x")]
    if not instruments:
        return
    (figure, axes), columns = panels(len(instruments), height=2.3), {}
    for ax, x in zip(axes, instruments, strict=True):
        rates = run.promotion(x, draws=30, seed=run.sampling.seed)
        lift = 100 * (rates["with"] - rates["without"]) / rates["without"].mean("week")
        band(ax, lift, "week", BLUE)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=f"{x} {rates.attrs['size']:+.3g}", xlabel="weeks after the promotion")
        columns[ax.get_title()] = lift.mean("draw").to_series()
    axes[0].set_ylabel("% more purchases")
    caption = (
        "A one-week promotion of one standard deviation over time, from the households' mean mix, simulated "
        "in calendar time (Figure 6.3). The mean time between purchases "
        "moves by the same percentage the other way. Bands include simulation noise."
    )
    yield FigureBlock(caption, figure, "promotion")
    yield TableBlock("promotion", "The same in numbers is in", pd.DataFrame(columns), False)


@section("Dynamics")
def dynamics_section(run: TimingRun) -> Blocks:
    if "x" not in run.posterior.dims:
        return
    try:
        paths = run.responses()
    except Refused:
        raise
    except InputError as error:
        yield str(error)
        return
    whose = "the typical household"
    if "segment" in paths.dims:
        paths, whose = paths.isel(segment=0, drop=True), "the largest segment"
    mean = paths.mean(("chain", "draw"))
    rows = {
        (kind, x): mean[kind].sel(x=x).values
        for kind in ("temporary", "permanent")
        for x in names(paths, "x")
    }
    table = pd.DataFrame(
        rows | {("shock", ""): mean["shock"].values}, [f"spell n+{k}" for k in paths["spell"].values]
    )
    yield f"For {whose}, with 95% bands."
    caption = "Responses to a change for one spell, and for good (Figure 6.2)."
    yield FigureBlock(caption, _response_figure(paths), "responses")
    caption = "Change in the log length of each spell, per unit, from spell n on (Table 6.1)."
    yield TableBlock("responses", caption, table.T.rename_axis(["change", "covariate"]))
    yield from _promotion_blocks(run)
