"""The report of a model of decision rules. The effects that it finds are scenarios on the fitted decisions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.panels import names, plain_notes
from panelzoo.diagnostics.convergence import means_and_spreads, scalar_draws
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.market import some_occasions
from panelzoo.families.common.report import DRAWS, POINTS, STARS, spread_blocks, usual_step
from panelzoo.families.offers.run import OfferRun, require_offers
from panelzoo.inference.graphs import family_of
from panelzoo.likelihoods.rules import mixture_parts
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, strongest
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, band, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_MOST_ROWS, _FEW = 10_000, 5  # decisions; percent
# Of a normal posterior with a twentieth on either side of zero, at least 9% lies that near to it.
_FEWEST_DRAWS, _SMALLEST_SIDE, _NEAR, _MOST_NEAR = 400, 0.05, 0.25, 0.03
_SELDOM, _FEW_DRAWS = 0.1, 50


def _decisions(run: Run) -> xr.Dataset:
    return some_occasions(run, run.fitted_panel, _MOST_ROWS, np.random.default_rng(0))


def _chances(run: Run, panel: xr.Dataset) -> np.ndarray:
    """(draw, obs): of acceptance, in percent."""
    graph = ChoiceGraph(run, panel)
    return 100 * np.array([graph.probabilities(point)[:, 1] for point in graph.draws(DRAWS)])


def _rule_shares(run: Run, panel: xr.Dataset) -> np.ndarray:
    """(draw, rule), in percent."""
    graph = ChoiceGraph(run, panel)
    weights = graph.values_of(mixture_parts(graph.observed)[0], DRAWS)
    return 100 * np.array([softmax(own, axis=1).mean(axis=0) for own in weights])


def _raised(panel: xr.Dataset, variable: str, dim: str, name: str) -> tuple[str, xr.Dataset]:
    step = usual_step(panel[variable].sel({dim: name}).values)
    return f"a rise of {step:g} in", panel.assign({variable: panel[variable] + step * (panel[dim] == name)})


def rules(run: Run) -> Iterator[Finding]:
    labels, panel = names(run.panel, "rule"), _decisions(run)
    if not family_of(run.model["response"]).endswith("RuleMixture"):
        return
    if (shares := _rule_shares(run, panel)).shape[1] != len(labels) or len(labels) < 2:
        return
    k = int(shares.mean(axis=0).argmax())
    share = Estimate(shares[:, k], "%")
    by_rule = dict(zip(labels, shares.T, strict=True))
    figure = intervals("rule_shares", "How often each rule is followed.", by_rule, "% of decisions")
    alone = share.limits[1] > 100 - _FEW
    ending = ", so it is uncertain whether any follow another." if alone else "."
    yield Finding(
        "rules", f"Of the decisions, {share} follow the rule {labels[k]}{ending}", share, alone, figure
    )
    require_offers(run)
    changes = {}
    for w in names(panel, "w"):
        words, changed = _raised(panel, "traits", "w", w)
        if (change := _rule_shares(run, changed)[:, k] - shares[:, k]).any():
            changes[f"{words} {w}"] = change
    for cause, estimate in strongest(changes, POINTS)[:1]:
        yield effect("context", cause, f"the use of the rule {labels[k]}", estimate)


def features(run: Run) -> Iterator[Finding]:
    require_offers(run)
    panel, changes = _decisions(run), {}
    usual = _chances(run, panel)
    for x in names(panel, "x"):
        words, changed = _raised(panel, "offer", "x", x)
        changes[x, f"{words} the {x} of every offer"] = (_chances(run, changed) - usual).mean(axis=1)
    caption = "What an offer's terms do to its acceptance."
    labelled = {cause: own for (_, cause), own in changes.items()}
    figure = intervals("offer_effects", caption, labelled, "change, in percentage points")
    for (x, cause), estimate in strongest(changes, POINTS)[:3]:
        outcome, detail = "the chance of acceptance", ", at the same reference points"
        yield effect(f"effect of {x}", cause, outcome, estimate, detail=detail, figure=figure)


def acceptance(run: Run) -> Iterator[Finding]:
    share = Estimate(_chances(run, _decisions(run)).mean(axis=1), "%")
    yield Finding("acceptance", f"Of offers like those in the data, {share} are accepted.", share)


def keenest(run: Run) -> Iterator[Finding]:
    share = Estimate(np.quantile(_chances(run, _decisions(run)), 0.9, axis=1), "%")
    yield Finding("likeliest offers", f"One offer in ten has a chance of acceptance above {share}.", share)


FINDINGS = (rules, features, acceptance)
PLAIN_FACTS = (keenest,)


def two_signs(posterior: xr.Dataset) -> list[str]:
    """Chains that cross between modes converge, so the verdict does not show them."""
    if "gamma" not in posterior or posterior.sizes["chain"] * posterior.sizes["draw"] < _FEWEST_DRAWS:
        return []
    labels, draws = scalar_draws(posterior, ["gamma"])
    return [
        f"{label} has two modes: near {np.median(own[own > 0]):.2g} with probability {(own > 0).mean():.0%}, and "
        f"otherwise near {np.median(own[own < 0]):.2g}. Its mean describes neither. The data leave open which rule "
        "it favours."
        for label, own in zip(labels, draws.reshape(-1, len(labels)).T, strict=True)
        if min((own > 0).mean(), (own < 0).mean()) > _SMALLEST_SIDE
        and (abs(own) < _NEAR * np.median(abs(own))).mean() < _MOST_NEAR
    ]


def doubts(run: OfferRun) -> list[str]:
    try:
        shares = run.rule_probabilities(draws=_FEW_DRAWS)["after"].mean("obs").to_series()
    except InputError:  # a single probit
        shares = pd.Series(dtype=float)
    seldom = [
        f"The rule {rule} explains {100 * share:.1f}% of the decisions, so beta[{rule}] may show little more "
        "than its prior. Compare with a fit without that rule."
        for rule, share in shares[shares < _SELDOM].items()
    ]
    return two_signs(run.posterior) + seldom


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
            sds = posterior["beta_sd"].stack(term=("rule", "x"))
            sd = {" ".join(term): sds.sel(term=term).values for term in sds["term"].values}
            pairs = {f"{a} & {b}": sd[a] * sd[b] for a in sd for b in sd}
            products = np.stack([pairs[pair] for pair in names(posterior, "pair")], axis=2)
            variances["beta_covariance"] = posterior["beta_correlation"] * products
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
