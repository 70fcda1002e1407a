"""The parts of the report that choice models share."""

from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.data_loaders.choices.terms import amounts_of, levels_in
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.convergence import means_and_spreads, population
from panelzoo.families.choice.findings import partial_effects
from panelzoo.families.choice.households import component_probabilities, distribution, households
from panelzoo.families.choice.market import some_occasions
from panelzoo.families.choice.mean_effects import willingness_to_pay
from panelzoo.families.choice.recorded import importances, is_plain, mixture_of, part_worths, savage_dickey
from panelzoo.families.choice.scenarios import (
    market_of,
    one_brand_at_a_time,
    scenario,
    share_elasticities,
    sold_brands,
)
from panelzoo.families.common.graph import differ
from panelzoo.families.common.report import STARS, brand_table, data_blocks, segment_membership, spread_blocks
from panelzoo.inference.segments import LABELS
from panelzoo.reports.page import Blocks, Caution, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, name_after_parameter, panels, shade
from panelzoo.reports.tables import estimates
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run

_SEGMENTS_ARE_IN = "Each household's segment probabilities are in"
_EFFECT_DRAWS = 100
_EFFECT_WORK = 80_000  # occasions times brands squared


@section("Data")
def data_section(run: Run) -> Blocks:
    panel, design = run.panel, run.specification.design
    scales = pd.DataFrame(
        {"mean": design.x_mean + design.w_mean, "sd": design.x_scale + design.w_scale},
        index=pd.Index([term.label for term in design.terms_of(panel)] + names(panel, "w"), name="covariate"),
    )
    size = (
        f"{len(set(panel['household'].values)):,} households and {panel.sizes['obs']:,} occasions, of which "
        f"{run.fitted_panel.sizes['obs']:,} are in the likelihood. "
        + (f"The base brand is {design.base}." if design.intercepts else "The brands have no intercepts.")
    )
    yield from data_blocks(panel, size, brand_table(panel), scales)


@section("Estimates")
def parameter_section(run: Run) -> Blocks:
    posterior = run.posterior
    means, spread = means_and_spreads(posterior)
    if "log_beta" in means:  # stars would only say whether the median size is one
        spread.insert(0, means.pop(means.index("log_beta")))
    if means:
        caption = f"Per unit of each covariate as given; intercepts are against the base brand. {STARS}"
        yield TableBlock("estimates", caption, estimates(posterior, means))
    scaled = [
        name
        for name in population(posterior, True)
        if name.endswith("_standardised")
        and not (name.startswith("intercept") or "_sd_" in name or name.endswith(EFFECT_ENDING))
    ]
    if scaled and is_plain(run):
        caption = "Per standard deviation of each covariate, and at the mean of the traits."
        yield TableBlock("estimates_standardised", caption, estimates(posterior, scaled))
    yield from spread_blocks(posterior, spread)
    if LABELS in posterior:
        yield TableBlock("segments", _SEGMENTS_ARE_IN, segment_membership(run), shown=False)


@section("Dropping an instrument")
def bayes_factors(run: Run) -> Blocks:
    if is_plain(run):
        caption = (
            "Savage-Dickey Bayes factors for a mean effect of zero; above 1 favours zero. Households would still vary "
            "around that mean, and a wider prior favours zero more."
        )
        yield TableBlock("bayes_factors", caption, savage_dickey(run))
        yield from map(Caution, partial_effects(run))


@section("Elasticities")
def elasticities(run: Run) -> Blocks:
    """Elasticities for amounts such as price; share lifts for 0/1 promotions, where a percentage means little."""
    whole, rng = market_of(run), np.random.default_rng(run.sampling.seed)
    yield "Short-run effects on expected shares, with each occasion's last brand as it was."
    panel = some_occasions(run, whole, max(1000, _EFFECT_WORK // whole.sizes["brand"] ** 2), rng)
    if panel is not whole:
        yield f"Computed on a random {panel.sizes['obs']:,} occasions."
    brands = sold_brands(panel)
    for name in amounts_of(panel):
        values, stem = panel["marketing"].sel(x=name).values[:, : len(brands)], quote(name, safe="")
        if name in ("inventory", f"{run.specification.reading.price}_residual"):
            continue
        if np.isin(values, (0, 1)).all():
            changed = [scenario(panel, set={name: dict.fromkeys(brands, level)}) for level in (0, 1)]
            off, on = one_brand_at_a_time(run, panel, changed, _EFFECT_DRAWS // 2, rng)[:, 1:]
            lift = 100 * np.diagonal(on - off, axis1=0, axis2=2)

            table = pd.DataFrame({"mean": lift.mean(axis=0), "sd": lift.std(axis=0)}, brands)
            caption = f"Share points that a brand gains with {name} on, against off."
            yield TableBlock(f"lift_{stem}", caption, table.rename_axis("brand"))
        elif values.min() >= 0:
            draws = share_elasticities(run, panel, [name], _EFFECT_DRAWS, rng).squeeze("x")
            table = draws.mean("draw").to_pandas().rename_axis(columns=None)
            table["sd of own"] = pd.Series(np.diag(draws.std("draw")), brands)
            caption = f"Percent change in the row's share when the column's {name} rises by 1%."
            yield TableBlock(f"elasticities_{stem}", caption, table)
            yield from draws.attrs.get("notes", [])
        else:
            yield f"{name} has negative values, so it has no elasticity; use a what-if scenario."


@section("Willingness to pay")
def money(run: Run) -> Blocks:
    if (price := run.specification.reading.price) in amounts_of(run.panel):
        caption = f"In units of {price}, for a household with the mean coefficients."
        yield TableBlock("willingness_to_pay", caption, table := willingness_to_pay(run))
        yield from map(Caution, table.attrs["notes"])


@section("Part-worths")
def conjoint_section(run: Run) -> Blocks:
    """For attributes with levels, or alternatives without labels."""
    if not levels_in(run.panel) and not is_unlabelled(run.panel):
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
    if mixture_of(run.model):
        yield TableBlock("segments", _SEGMENTS_ARE_IN, component_probabilities(run), shown=False)
