"""The report of a model of decision rules."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.panels import names, plain_notes
from panelzoo.diagnostics.convergence import means_and_spreads
from panelzoo.errors import InputError, Refused
from panelzoo.families.common.tables import STARS, spread_blocks
from panelzoo.families.offers.run import OfferRun
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, band, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_SELDOM, _FEW_DRAWS = 0.1, 50


@section("Data")
def data_section(run: Run) -> Blocks:
    panel = run.panel
    size = (
        f"{len(set(panel['household'].values)):,} households and {panel.sizes['obs']:,} decisions, "
        f"{100 * float(panel['choice'].mean()):.0f}% of them yes. {run.fitted_panel.sizes['obs']:,} "
        "are in the likelihood."
    )
    means = pd.DataFrame({"offer": panel["offer"].mean("obs").to_series()})
    means[names(panel, "rule")] = panel["reference"].where(panel["has_reference"]).mean("obs").values.T
    means["scale"] = run.specification.design.x_scale
    caption = "Mean offers and reference points. Priors apply to their differences divided by the scale."
    yield from (size, *plain_notes(panel))
    yield TableBlock("covariates", caption, means)


@section("Estimates")
def estimate_section(run: Run) -> Blocks:
    posterior, rules = run.posterior, names(run.panel, "rule")
    means, spreads = means_and_spreads(posterior)
    caption = (
        "Table 2 of the paper. beta is per unit by which the offer exceeds the reference. "
        + f"A positive gamma favours {'the rule ' + rules[0] if len(rules) == 2 else 'its rule'} over {rules[-1]}. "
        * ("gamma" in posterior)
        + STARS
    )
    yield TableBlock("estimates", caption, estimates(posterior, means))
    if variances := {
        name.replace("_sd", "_variance"): posterior[name] ** 2 for name in spreads if name.endswith("_sd")
    }:
        if "beta_correlation" in posterior:
            sd = {
                f"{r} {x}": posterior["beta_sd"].sel(rule=r, x=x).values
                for r in names(posterior, "rule")
                for x in names(posterior, "x")
            }
            pairs = {f"{a} & {b}": sd[a] * sd[b] for a in sd for b in sd}
            variances["beta_covariance"] = posterior["beta_correlation"] * np.stack(
                [pairs[p] for p in names(posterior, "pair")], axis=2
            )
        posterior, spreads = posterior.assign(variances), [*spreads, *variances]
    yield from spread_blocks(posterior, spreads)


@section("Rules")
def rule_section(run: OfferRun) -> Blocks:
    try:
        chances = run.rule_probabilities()
    except Refused:
        raise
    except InputError:  # a single probit
        return
    rules = names(chances, "rule")[: 1 if chances.sizes["rule"] == 2 else None]
    figure, axes = panels(len(rules), height=2.4)
    for ax, rule in zip(axes, rules, strict=True):
        for name, colour in (("before", GREY), ("after", BLUE)):
            values, label = chances[name].sel(rule=rule), f"{name} the response"
            ax.hist(values, np.linspace(0, 1, 31), color=colour, alpha=0.7, label=label)
        ax.set(xlabel=f"probability of the rule {rule}", ylabel="decisions")
    axes[0].legend(frameon=False, fontsize=8)
    yield FigureBlock("Which rule each decision followed.", figure, "rule_probabilities")
    table = chances.to_dataframe().reset_index().set_index(["household", "occasion", "rule"])
    yield TableBlock("rule_by_decision", "Each decision's is in", table.drop(columns="obs"), False)
    if "gamma_standardised" in run.posterior:
        figure, axes = panels(run.panel.sizes["w"], height=2.4)
        for ax, w in zip(axes, names(run.panel, "w"), strict=True):
            draws = run.rule_response(w)
            for k, rule in enumerate(rules):
                band(ax, draws.sel(rule=rule), "value", f"C{k}", rule)
            ax.set(xlabel=w, ylabel="probability", ylim=(0, 1))
        axes[0].legend(frameon=False, fontsize=8)
        caption = "The mean probability of the rule as each covariate varies, with 95% bands."
        yield FigureBlock(caption, figure, "rule_response")


@section("Who would accept")
def ranking_section(run: OfferRun) -> Blocks:
    offer = run.panel["offer"].median("obs").to_series().to_dict()
    table = run.rank(offer, draws=400).set_index("household").drop(columns="known_household")
    terms = ", ".join(f"{name} {value:.4g}" for name, value in offer.items())
    caption = f"For the median offer ({terms}). `panelzoo rank` takes any other."
    yield TableBlock("likeliest_to_accept", caption, table.head(10))
    yield TableBlock("ranking", "All households are in", table, False)
