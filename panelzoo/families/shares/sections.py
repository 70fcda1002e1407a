"""The parts of the attraction models' reports, with Table 4.1 and Figures 4.1-4.3 of Fok (2003)."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.blocks.restrictions import Restrictions
from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.shares.brand_traits import by_brand, in_levels
from panelzoo.diagnostics.convergence import population
from panelzoo.errors import InputError, Refused
from panelzoo.families.common.report import STARS, data_blocks
from panelzoo.families.shares.dynamics import elasticities
from panelzoo.families.shares.run import ShareRun
from panelzoo.families.shares.scores import error_table
from panelzoo.families.shares.sur import iterated_sur, system_of
from panelzoo.families.shares.warnings import partial_effects
from panelzoo.reports.page import Blocks, Caution, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, panels, shade
from panelzoo.reports.tables import estimates, medians_of
from panelzoo.runs.edits import require_built_in_likelihood
from panelzoo.runs.run import Run

RUNS = ("short_run", "long_run")
_LEAST_VARIATION = 0.25  # of the pooled sd; with less, one wild estimate would swamp the second step
_DRAWS = ("chain", "draw")


@section("Data")
def data_section(run: Run) -> Blocks:
    panel = run.panel
    shares = by_brand(panel, panel["share"].values)
    table = by_brand(panel, in_levels(panel)).mean().set_axis(names(panel, "x"), axis=1).add_prefix("mean ")
    table.insert(0, "mean share", shares.mean()[0])
    table.insert(0, "weeks", shares.size())
    logged = ", ".join(panel["x"].values[panel["logged"].values]) or "nothing"
    size = (
        f"{panel.sizes['market']:,} market(s), {panel.sizes['brand']:,} brands and {panel.sizes['obs']:,} "
        f"market-weeks, of which {run.fitted_panel.sizes['obs']:,} are in the likelihood. In logs: {logged}."
    )
    yield from data_blocks(panel, size, table.set_axis(panel.indexes["brand"]))


@section("Estimates")
def parameter_section(run: Run) -> Blocks:
    posterior = run.posterior
    variables = [name for name in population(posterior) if not name.startswith(("error", "log_centred"))]
    caption = (
        "Effects on a brand's log attraction per unit of x, or per unit of log x where it is in logs. "
        f"{STARS} Read a long-run effect "
        "by its median and interval, which leave out the `unstable` share of draws in which it never settles."
    )
    yield TableBlock("estimates", caption, estimates(posterior, variables))
    if centred := [name for name in population(posterior) if name.startswith("log_centred")]:
        caption = (
            "Log-centred parameters: the effect of each source on each brand, less its mean over brands."
        )
        yield TableBlock("log_centred", caption, estimates(posterior, centred))


def response_figure(run: ShareRun) -> Figure:
    paths = run.responses(draws=200)["log_ratio"].mean("brand")
    figure, axes = panels(paths.sizes["x"], height=2.6)
    for ax, name in zip(axes, paths["x"].values, strict=True):
        ax.axhline(0, color=GREY, linewidth=1)
        for change, colour in (("temporary", BLUE), ("permanent", RED)):
            low, middle, high = paths.sel(x=name, change=change).quantile([0.025, 0.5, 0.975], "draw").values
            shade(ax, paths["week"], low, high, colour)
            ax.plot(paths["week"], middle, color=colour, marker=".", label=change)
        ax.set(
            title="log " * bool(run.panel["logged"].sel(x=name)) + str(name), xlabel="weeks after the change"
        )
    axes[0].set_ylabel("log share against rivals")
    axes[0].legend(frameon=False)
    return figure


@section("Responses and elasticities")
def effect_section(run: ShareRun) -> Blocks:
    draws = elasticities(run, draws=200)
    index = draws.isel(draw=0).to_series().index
    table = medians_of(draws.values.reshape(len(draws), -1), index)
    if draws.attrs["unstable"]:
        table["unstable"] = draws.isnull().mean("draw").to_series()
    caption = (
        "Percent change in a brand's share when a brand's instrument rises by 1%, at the mean shares and "
        f"marketing since the last entry or exit. In {draws.attrs['unstable']:.1%} of draws the shares never "
        "settle; long-run figures leave those out."
    )
    about = "One more unit of an instrument, for a week or for good: mean over brands, 95% band."
    yield FigureBlock(about, response_figure(run), "responses")
    if run.panel.sizes["market"] == 1:
        brands = names(run.panel, "brand")
        medians = table["median"].unstack("changed_brand", sort=False).reindex(columns=brands)
        yield TableBlock(
            "elasticity_matrix", f"{caption} Medians, with the changed brand in columns.", medians
        )
        caption = "The same with intervals."
    yield TableBlock("elasticities", caption, table)


@section("Forecasts")
def forecast_section(run: Run) -> Blocks:
    if "forecasts" not in run.scores:
        return
    caption = (
        "Root mean squared error in share points of forecasts from the end of the fitted weeks, under the real "
        "marketing. The naive transform turns mean log shares into shares; 'last week' repeats the last fitted week."
    )
    yield TableBlock("forecast_errors", caption, error_table(run.scores["forecasts"].to_dataset()))


def market_by_market(data: ShareData) -> np.ndarray:
    """Maximum likelihood effects as (short or long run, brand, x); NaN where a market's own data cannot tell."""
    size = len(data.coords["x"])
    form = Restrictions(1, ["RC"] * size, ["RC"] * size, "CD", "NR")
    effects = np.full((2, len(data.coords["brand"]), size), np.nan)
    for market, brands in enumerate(data.brand_of):
        brands, system = brands[brands >= 0], system_of(data, form, market)
        try:
            coefficients = iterated_sur(system).coefficients
        except InputError:
            continue
        own = slice(len(brands) - 1, -1)
        varies = system.regressors[:, :, own].std(axis=0).max(axis=0) > _LEAST_VARIATION
        now, lagged = (
            np.where(varies, coefficients[own], np.nan).reshape(2, size, -1).transpose(0, 2, 1) / data.x_scale
        )
        settling = 1 - coefficients[-1] if abs(coefficients[-1]) < 1 else np.nan
        effects[:, brands] = now, (now + lagged) / settling
    return effects


def two_step(run: Run) -> pd.DataFrame:
    """Each market by SUR, then least squares on the traits. Its errors ignore the first step's uncertainty."""
    data = ShareData(run.fitted_panel, run.specification.design)
    traits, rows = np.c_[np.ones(len(data.coords["brand"])), data.design.traits], {}
    for name, effects in zip(RUNS, market_by_market(data), strict=True):
        for x, values in zip(data.coords["x"], effects.T, strict=True):
            known = np.isfinite(values)
            if known.sum() > traits.shape[1] and np.linalg.matrix_rank(traits[known]) == traits.shape[1]:
                solution, errors, *_ = np.linalg.lstsq(traits[known], values[known])
                inverse = np.linalg.inv(traits[known].T @ traits[known])
                variances = np.diag(inverse) * errors.sum() / (known.sum() - len(solution))
                for w, *row in zip(data.coords["w"], solution, np.sqrt(variances), strict=True):
                    rows[f"{name}_trait_effect[{w}, {x}]"] = [*row, int(known.sum())]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["two_step", "two_step_se", "two_step_brands"]
    )


def histograms(means: xr.Dataset) -> Figure:
    short, long = (means[name] for name in RUNS)
    rows = {"short run": short, "long run": long, "long - short": long - short}
    figure, axes = panels(3 * means.sizes["x"], columns=means.sizes["x"], height=1.7)
    for ax, (label, x) in zip(axes, product(rows, means["x"].values), strict=True):
        ax.hist(rows[label].sel(x=x), bins=15, color=BLUE, edgecolor="white")
        ax.set_title(f"{x}: {label}", fontsize=9)
    return figure


def scatters(pairs: list[tuple[str, xr.DataArray, str, xr.DataArray]], diagonal: bool) -> Figure:
    figure, axes = panels(len(pairs), height=2.7)
    for ax, (across, horizontal, up, vertical) in zip(axes, pairs, strict=True):
        ax.scatter(horizontal, vertical, s=10, color=BLUE)
        ax.set(xlabel=across, ylabel=up)
        if diagonal:
            ax.axline((float(horizontal.mean()),) * 2, slope=1, color=GREY, linewidth=1)
    return figure


@section("Short run and long run")
def horizon_section(run: Run) -> Blocks:
    posterior, by_trait = run.posterior, [f"{name}_trait_effect" for name in RUNS]
    if not {*RUNS, *by_trait} <= set(posterior):
        return
    means, instruments = posterior[list(RUNS)].median(_DRAWS), [str(x) for x in posterior["x"].values]
    overall = means.mean("brand").to_dataframe()
    is_larger = abs(posterior["long_run"]) > abs(posterior["short_run"])
    overall["p_long_exceeds_short"] = is_larger.mean((*_DRAWS, "brand"))
    caption = "Means over brands of their medians, and P(|long run| > |short run|) for a random brand."
    yield TableBlock("short_and_long_run", caption, overall)
    yield from map(Caution, partial_effects(run))
    table = estimates(posterior, by_trait)[["mean", "sd", "stars"]]
    try:
        require_built_in_likelihood(run, "so the two-step estimate, which is of that equation, is left out")
        table = table.join(two_step(run).astype(object))
    except Refused as refusal:
        yield Caution(refusal)
    caption = (
        "How traits shift the effects, beside the two-step estimate: SUR per market, then least squares "
        "over the brands whose instrument varies by at least a quarter of its pooled sd."
    )
    against = [
        (f"{x}, short run", means["short_run"].sel(x=x), f"{x}, long run", means["long_run"].sel(x=x))
        for x in instruments
    ]
    between = [
        (f"{a}, {name.replace('_', ' ')}", means[name].sel(x=a), b, means[name].sel(x=b))
        for name in RUNS
        for a, b in combinations(instruments[:4], 2)
    ]
    yield TableBlock("trait_effects", caption, table)
    yield FigureBlock("The brands' posterior median effects.", histograms(means), "brand_effects")
    caption = "Long run against short run, by brand. On the line they are equal."
    yield FigureBlock(caption, scatters(against, diagonal=True), "long_against_short")
    if between:
        caption = "One instrument's effect against another's, by brand."
        yield FigureBlock(caption, scatters(between, diagonal=False), "effect_pairs")
