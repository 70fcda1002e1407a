"""The figures that every report has."""

import io
import math
from textwrap import fill
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.diagnostics.convergence import population, scalar_draws

BLUE, GREY, RED = "#2f6db3", "#aab2bb", "#c0362c"


class Plot(Figure):
    """A notebook shows it even if pyplot was never used."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def panels(count: int, columns: int = 3, height: float = 2.0) -> tuple[Figure, list[Any]]:
    """A figure as wide as the page, with `count` axes."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(min(9.0, 1.5 + 4.5 * columns), height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def rows_around_zero(labels: list[str], axis: str) -> tuple[Figure, Any]:
    figure, (ax,) = panels(1, height=0.9 + 0.3 * len(labels))
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set(yticks=range(len(labels)), yticklabels=labels, xlabel=axis, ylim=(len(labels) - 0.4, -0.6))
    return figure, ax


def name_after_parameter(axes: Any, label: str) -> None:
    """For one of many small plots."""
    axes.set_title(fill(label.replace("[", " ["), 36), fontsize=9)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="x", nbins=5)


def shade(ax: Any, along: Any, low: Any, high: Any, colour: str = BLUE) -> None:
    ax.fill_between(along, low, high, color=colour, alpha=0.2, linewidth=0)


def band(ax: Any, draws: xr.DataArray, along: str, colour: str, label: str | None = None) -> None:
    """The mean and the central 95% of the draws, against one coordinate."""
    values = draws.transpose(..., along).values.reshape(-1, draws.sizes[along])
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    shade(ax, draws[along], low, high, colour)
    ax.plot(draws[along], values.mean(axis=0), color=colour, label=label)


def _arviz_figure(plot: Any, tree: xr.DataTree, wanted: list[str], height: float, **settings: Any) -> Figure:
    """From one scalar variable per number, so that ArviZ titles each plot with its full label."""
    posterior = tree["posterior"].to_dataset()
    labels, draws = scalar_draws(posterior, population(posterior))
    scalars = {
        own.replace("/", "\u2215"): (("chain", "draw"), draws[:, :, labels.index(own)]) for own in wanted
    }
    posterior = xr.Dataset(scalars, {dim: posterior[dim].values for dim in ("chain", "draw")})
    tree = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": tree["sample_stats"].to_dataset()})
    size = {"figsize": (9, height * math.ceil(len(wanted) / 3) + 0.3), "layout": "constrained"}
    figure = plot(tree, backend="matplotlib", col_wrap=3, figure_kwargs=size, **settings).viz["figure"].item()
    plt.close(figure)
    for axes in figure.axes:
        name_after_parameter(axes, axes.get_title())
    return figure


def posterior_densities(tree: xr.DataTree, wanted: list[str]) -> Figure:
    settings = {"ci_prob": 0.95, "ci_kind": "eti", "visuals": {"point_estimate_text": False}}
    return _arviz_figure(az.plot_dist, tree, wanted, 1.6, **settings)


def traces(tree: xr.DataTree, wanted: list[str]) -> Figure:
    return _arviz_figure(az.plot_trace, tree, wanted, 1.9, visuals={"trace": {"width": 0.4}})


def predictive_checks(checks: xr.Dataset) -> Figure:
    figure, axes = panels(checks.sizes["statistic"], height=1.35)
    for ax, label in zip(axes, checks["statistic"].values, strict=True):
        check = checks.sel(statistic=label)
        for row, (name, colour) in enumerate([("posterior", BLUE), ("prior", GREY)]):
            interval = np.quantile(check[name], [0.025, 0.975])
            ax.plot(interval, [row, row], color=colour, linewidth=7, solid_capstyle="butt")
        ax.axvline(float(check["observed"]), color=RED, linewidth=1)
        ax.set_yticks([0, 1], ["posterior", "prior"])
        ax.set_ylim(-0.6, 1.6)
        ax.set_title(fill(str(label), 32), fontsize=9)
    return figure
