"""The parts of the report that choice models share."""

from urllib.parse import quote

import numpy as np
import pandas as pd

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.data_loaders.choices.terms import amounts_of
from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.diagnostics.convergence import means_and_spreads, population
from panelzoo.families.choice.coefficients.bayes_factors import savage_dickey
from panelzoo.families.choice.coefficients.money import willingness_to_pay
from panelzoo.families.choice.coefficients.recorded import is_plain
from panelzoo.families.choice.markets.market import some_occasions
from panelzoo.families.choice.scenarios import (
    market_of,
    scenario,
    share_draws,
    share_elasticities,
    sold_brands,
)
from panelzoo.families.choice.warnings import partial_effects
from panelzoo.families.common.tables import brand_table, segment_membership
from panelzoo.inference.segments import LABELS
from panelzoo.reports.page import Section, TableBlock
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_EFFECT_DRAWS = 100
_EFFECT_WORK = 80_000  # occasions times brands squared


def data_section(run: Run) -> Section:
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
    tables = [
        TableBlock("brands", "Brands.", brand_table(panel)),
        TableBlock("covariates", "Priors apply to covariates standardised with these moments.", scales),
    ]
    return Section("Data", [size, *notes_of(panel), *tables])


def parameter_section(run: Run) -> Section:
    posterior = run.posterior
    means, spread = means_and_spreads(posterior)
    if "log_beta" in means:  # stars would only say whether the median size is one
        spread.insert(0, means.pop(means.index("log_beta")))
    caption = (
        "Per unit of each covariate as given; intercepts are against the base brand. "
        "*, **, ***: the 90, 95, 99% highest-density interval excludes zero."
    )
    blocks = [TableBlock("estimates", caption, estimates(posterior, means))] if means else []
    if is_plain(run) and (
        scaled := [
            name
            for name in population(posterior, True)
            if name.endswith("_standardised")
            and not name.startswith("intercept")
            and "_sd_" not in name
            and not name.endswith(EFFECT_ENDING)
        ]
    ):
        caption = "Per standard deviation of each covariate, and at the mean of the traits."
        blocks.append(TableBlock("estimates_standardised", caption, estimates(posterior, scaled)))
    if spread:
        blocks.append(
            TableBlock("heterogeneity", "How households differ.", estimates(posterior, spread, stars=False))
        )
    if LABELS in posterior:
        blocks.append(
            TableBlock(
                "segments", "Each household's segment probabilities are in", segment_membership(run), False
            )
        )
    return Section("Estimates", blocks)


def bayes_factors(run: Run) -> Section | None:
    if not is_plain(run):
        return None
    table = savage_dickey(run)
    caption = (
        "Savage-Dickey Bayes factors for a mean effect of zero; above 1 favours zero. Households would still vary "
        "around that mean, and a wider prior favours zero more."
    )
    return Section(
        "Dropping an instrument", [TableBlock("bayes_factors", caption, table)], partial_effects(run)
    )


def elasticities(run: Run) -> Section:
    """Elasticities for amounts such as price; share lifts for 0/1 promotions, where a percentage means little."""
    panel, rng = market_of(run), np.random.default_rng(run.sampling.seed)
    blocks: list[str | TableBlock] = [
        "Short-run effects on expected shares, with each occasion's last brand as it was."
    ]
    whole, panel = (
        panel,
        some_occasions(run, panel, max(1000, _EFFECT_WORK // panel.sizes["brand"] ** 2), rng),
    )
    if panel is not whole:
        blocks.append(f"Computed on a random {panel.sizes['obs']:,} occasions.")
    brands = sold_brands(panel)
    for name in amounts_of(panel):
        values, stem = panel["marketing"].sel(x=name).values[:, : len(brands)], quote(name, safe="")
        if name in ("inventory", f"{run.specification.reading.price}_residual"):
            continue
        if np.isin(values, (0, 1)).all():
            changed = [scenario(panel, set={name: {brand: level}}) for brand in brands for level in (0, 1)]
            shares = share_draws(run, changed, _EFFECT_DRAWS // 2, rng, [k // 2 for k in range(len(changed))])
            lift = 100 * (shares[1::2] - shares[::2]).T
            table = pd.DataFrame(
                {"mean": lift.mean(axis=0), "sd": lift.std(axis=0)}, pd.Index(brands, name="brand")
            )
            blocks.append(
                TableBlock(
                    f"lift_{stem}", f"Share points that a brand gains with {name} on, against off.", table
                )
            )
        elif values.min() >= 0:
            draws = share_elasticities(run, panel, [name], _EFFECT_DRAWS, rng).squeeze("x")
            table = draws.mean("draw").to_pandas().rename_axis(columns=None)
            table["sd of own"] = pd.Series(np.diag(draws.std("draw")), brands)
            caption = f"Percent change in the row's share when the column's {name} rises by 1%."
            blocks += [TableBlock(f"elasticities_{stem}", caption, table), *draws.attrs.get("notes", [])]
        else:
            blocks.append(f"{name} has negative values, so it has no elasticity; use a what-if scenario.")
    return Section("Elasticities", blocks)


def money(run: Run) -> Section | None:
    if run.specification.reading.price not in amounts_of(run.panel):
        return None
    table = willingness_to_pay(run)
    caption = f"In units of {run.specification.reading.price}, for a household with the mean coefficients."
    return Section(
        "Willingness to pay", [TableBlock("willingness_to_pay", caption, table)], table.attrs["notes"]
    )
