"""The parts of the report that attraction models share."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names, plain_notes
from panelzoo.data_loaders.shares.brand_traits import by_brand, in_levels
from panelzoo.diagnostics.convergence import population
from panelzoo.families.shares.dynamics import elasticities, responses
from panelzoo.families.shares.scores import error_table
from panelzoo.reports.page import FigureBlock, Section, TableBlock
from panelzoo.reports.plots import BLUE, GREY, RED, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run


def data_section(run: Run) -> Section:
    panel = run.panel
    shares = by_brand(panel, panel["share"].values)
    table = (
        by_brand(panel, in_levels(panel)).mean().set_axis([f"mean {x}" for x in names(panel, "x")], axis=1)
    )
    table.insert(0, "mean share", shares.mean()[0])
    table.insert(0, "weeks", shares.size())
    logged = ", ".join(panel["x"].values[panel["logged"].values]) or "nothing"
    size = (
        f"{panel.sizes['market']:,} market(s), {panel.sizes['brand']:,} brands and "
        f"{panel.sizes['obs']:,} market-weeks, of "
        f"which {run.fitted_panel.sizes['obs']:,} are in the likelihood. In logs: {logged}."
    )
    return Section(
        "Data",
        [size, *plain_notes(panel), TableBlock("brands", "Brands.", table.set_axis(panel.indexes["brand"]))],
    )


def parameter_section(run: Run) -> Section:
    posterior = run.posterior
    variables = [name for name in population(posterior) if not name.startswith(("error", "log_centred"))]
    caption = (
        "Effects on a brand's log attraction per unit of x, or per unit of log x where it is in logs. "
        "*, **, ***: the 90, 95, 99% highest-density interval excludes zero. Read a long-run effect "
        "by its median and interval, which leave out the `unstable` share of draws in which it never settles."
    )
    blocks = [TableBlock("estimates", caption, estimates(posterior, variables))]
    if centred := [name for name in population(posterior) if name.startswith("log_centred")]:
        caption = (
            "Log-centred parameters: the effect of each source on each brand, less its mean over brands."
        )
        blocks.append(TableBlock("log_centred", caption, estimates(posterior, centred)))
    return Section("Estimates", blocks)


def response_figure(run: Run) -> Figure:
    paths = responses(run, draws=200)["log_ratio"].mean("brand")
    figure, axes = panels(paths.sizes["x"], height=2.6)
    for ax, name in zip(axes, paths["x"].values, strict=True):
        ax.axhline(0, color=GREY, linewidth=1)
        for change, colour in (("temporary", BLUE), ("permanent", RED)):
            low, middle, high = paths.sel(x=name, change=change).quantile([0.025, 0.5, 0.975], "draw").values
            ax.fill_between(paths["week"], low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(paths["week"], middle, color=colour, marker=".", label=change)
        ax.set(
            title="log " * bool(run.panel["logged"].sel(x=name)) + str(name), xlabel="weeks after the change"
        )
    axes[0].set_ylabel("log share against rivals")
    axes[0].legend(frameon=False)
    return figure


def effect_section(run: Run) -> Section:
    draws = elasticities(run, draws=200)
    index = draws.isel(draw=0).to_series().index
    table = pd.DataFrame(
        np.nanquantile(draws.values, [0.5, 0.025, 0.975], axis=0).reshape(3, -1).T,
        index,
        ["median", "lower_95", "upper_95"],
    )
    if draws.attrs["unstable"]:
        table["unstable"] = draws.isnull().mean("draw").to_series()
    caption = (
        "Percent change in a brand's share when a brand's instrument rises by 1%, at the mean shares and "
        f"marketing since the last entry or exit. In {draws.attrs['unstable']:.1%} of draws the shares never "
        "settle; long-run figures leave those out."
    )
    matrices = []
    if run.panel.sizes["market"] == 1:
        brands = names(run.panel, "brand")
        medians = table["median"].unstack("changed_brand", sort=False).reindex(columns=brands)
        matrices.append(
            TableBlock("elasticity_matrix", f"{caption} Medians, with the changed brand in columns.", medians)
        )
        caption = "The same with intervals."
    return Section(
        "Responses and elasticities",
        [
            FigureBlock(
                "One more unit of an instrument, for a week or for good: mean over brands, 95% band.",
                response_figure(run),
                "responses",
            ),
            *matrices,
            TableBlock("elasticities", caption, table),
        ],
    )


def forecast_section(run: Run) -> Section | None:
    if "forecasts" not in run.scores:
        return None
    caption = (
        "Root mean squared error in share points of forecasts from the end of the fitted weeks, under the real "
        "marketing. The naive transform turns mean log shares into shares; 'last week' repeats the last fitted week."
    )
    return Section(
        "Forecasts",
        [TableBlock("forecast_errors", caption, error_table(run.scores["forecasts"].to_dataset()))],
    )
