"""The page that shows a calibration."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from panelzoo.diagnostics.calibration import EDGES, FALSE_ALARM, counts_below, uniform_band
from panelzoo.reports import plots
from panelzoo.reports.page import FigureBlock, Section, TableBlock, style, write_page

_MOST_PLOTTED = 24


def rank_plots(ranks: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """The ranks' cumulative distribution less the uniform one, for the first quantities of `table`."""
    shown, count = table.head(_MOST_PLOTTED), len(ranks)
    figure, axes = plots.panels(len(shown), height=1.4)
    bands = [uniform_band(count, chance) - EDGES for chance in (FALSE_ALARM / len(table), 0.05)]
    for ax, (label, passed) in zip(axes, shown["passed"].items(), strict=True):
        for band in bands:
            ax.fill_between(EDGES, *band, color=plots.GREY, alpha=0.3, linewidth=0)
        ax.plot(
            EDGES, counts_below(ranks[label].to_numpy()) / count - EDGES, plots.BLUE if passed else plots.RED
        )
        plots.name_after_parameter(ax, str(label))
    return figure


def write_calibration_report(title: str, ranks: pd.DataFrame, table: pd.DataFrame, folder: Path) -> Path:
    banner, *warnings = table.attrs["notes"]
    with style():
        blocks: list[FigureBlock | TableBlock] = [
            FigureBlock(
                "The ranks' cumulative distribution less the uniform one, least uniform first. The inner band holds "
                "95% of uniform curves, and the outer one is the test's limit. A hump means that the posterior lies "
                "too high, and a rise followed by a dip that it is too narrow.",
                rank_plots(ranks, table),
            ),
            TableBlock(
                "calibration",
                "shift and spread are in standard errors: positive where the posterior is too low, or too narrow.",
                table,
            ),
        ]
        sections = [Section("Ranks of the true values", blocks, warnings)]
        return write_page(folder / "calibration.html", title, banner, table.attrs["calibrated"], sections)
