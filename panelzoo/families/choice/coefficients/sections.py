"""The parts of the report on part-worths and on the households' coefficients."""

import pandas as pd
from matplotlib.figure import Figure

from panelzoo.data_loaders.choices.terms import levels_in
from panelzoo.data_loaders.ids import id_columns
from panelzoo.families.choice.coefficients.conjoint import importances, part_worths
from panelzoo.families.choice.coefficients.households import (
    component_probabilities,
    distribution,
    households,
)
from panelzoo.families.choice.coefficients.recorded import is_plain
from panelzoo.families.common.household_graph import differ
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, name_after_parameter, panels, shade
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run


@section("Part-worths")
def conjoint_section(run: Run) -> Blocks:
    """For attributes with levels, or alternatives without labels."""
    if not levels_in(run.panel) and id_columns(run.panel).get("brand", "") is not None:
        return
    worths = "The mean utility of each level, against its attribute's first."
    shares = (
        "An attribute's range of utility as a share of all ranges, averaged over households. It depends on which "
        "levels were shown."
    )
    yield TableBlock("part_worths", worths, part_worths(run))
    yield TableBlock("importances", shares, importances(run))


def density_figure(table: pd.DataFrame) -> Figure:
    figure, axes = panels(table["term"].nunique(), height=1.7)
    for ax, (term, own) in zip(axes, table.groupby("term", sort=False), strict=True):
        shade(ax, own["value"], own["lower_95"], own["upper_95"])
        ax.plot(own["value"], own["density"], color=BLUE)
        ax.set_yticks([])
        name_after_parameter(ax, str(term))
    return figure


@section("Households")
def households_section(run: Run) -> Blocks:
    if not differ(run):
        return
    table = households(run)
    if not is_plain(run) and has_built_in_likelihood(run):
        caption = "How each coefficient is distributed over households, with a 95% band."
        yield FigureBlock(caption, density_figure(distribution(run)), "coefficient_distributions")
    ids = [name for name in ("household", "member", "term") if name in table]
    yield TableBlock("households", "Each household's coefficients are in", table.set_index(ids), shown=False)
    yield from table.attrs["notes"]
    if "segment_mean" in run.posterior:
        caption = "Each household's segment probabilities are in"
        yield TableBlock("segments", caption, component_probabilities(run), shown=False)
