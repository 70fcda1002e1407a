"""The parts of the report that attraction models share."""

from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.shares.brand_traits import by_brand, in_levels
from panelzoo.diagnostics.convergence import population
from panelzoo.families.common.tables import STARS, data_blocks
from panelzoo.families.shares.dynamics import elasticities, responses
from panelzoo.families.shares.scores import error_table
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, panels, shade
from panelzoo.reports.tables import estimates, medians_of
from panelzoo.runs.run import Run


@section("Data")
def data_section(run: Run) -> Blocks:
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


def response_figure(run: Run) -> Figure:
    paths = responses(run, draws=200)["log_ratio"].mean("brand")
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
def effect_section(run: Run) -> Blocks:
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
