"""The parts of the report that timing models share."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at, on_sale
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import Pieces
from panelzoo.diagnostics.convergence import population
from panelzoo.diagnostics.scores import clustered_total
from panelzoo.families.common.tables import STARS, data_blocks, segment_membership
from panelzoo.families.timing.run import TimingRun
from panelzoo.families.timing.typical_spells import curves, waits
from panelzoo.inference.segments import LABELS
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, band, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_WEEKS, _BINS = 4.0, 8
_OF_CHOICE = ("intercept", "beta", "state_dependence", "history_effect", "first_brand_effect", "taste_sd")
_OF_RESPONSES = ("beta_sd", "beta_correlation", "log_beta", "log_beta_sd")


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
