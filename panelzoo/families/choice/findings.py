"""What a fitted choice model found, and the doubts about it.

The effects are scenarios on the graph, for the brand that is bought most.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.checks import suspect_columns
from panelzoo.data_loaders.choices.derived import WEAK_INSTRUMENTS
from panelzoo.data_loaders.choices.terms import levels_in, sold
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.errors import Refused, listing
from panelzoo.families.choice.graph import IGNORES_SHELF, ChoiceGraph
from panelzoo.families.choice.market import Column, Market, by_sales, marketing_columns, some_occasions
from panelzoo.families.choice.mean_effects import acting_otherwise, unlike_the_graph
from panelzoo.families.choice.scenarios import market_of, occasion_weights, scenario, share_draws
from panelzoo.families.common.graph import differ
from panelzoo.families.common.reading import is_price
from panelzoo.families.common.report import (
    CUT,
    DRAWS,
    POINTS,
    in_words,
    share_findings,
    spread_finding,
    usual_step,
)
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, rounded, strongest
from panelzoo.runs.audit import data_read_by, weighs_households_unequally
from panelzoo.runs.edits import has_built_in_likelihood, once_per_run
from panelzoo.runs.reporting import noting_refusals
from panelzoo.runs.run import Run

_NEAR_ZERO = 0.15  # a spread's 2.5% quantile over its median, when the two are about two sd apart
_WORK = 200_000  # occasions times brands
_NEARLY_ALL = 95  # percent


def _tastes_left_out(run: Run) -> list[str]:
    """Whatever lasting taste the model does not have, the last brand stands in for."""
    options = run.specification.options
    preferences, segments = getattr(options, "preferences", None), getattr(options, "segments", None)
    if preferences == "homogeneous" or segments == 1 or not differ(run):
        return [
            "also holds every lasting difference in taste, since this model's households do not differ in "
            "their preferences. It is likely to be far too high: let the preferences vary."
        ]
    return [
        "also holds the differences in taste within segments, and may be too high. Compare with more segments, "
        "or with --preferences normal."
    ] * bool(preferences == "segments" or segments)


def state_dependence_doubts(run: Run) -> list[str]:
    model, panel = run.model, run.fitted_panel
    used = data_read_by(model)
    if not ("state_dependence" in model.named_vars or "bought_last" in used):
        return []
    if not any(name.endswith(("_first_purchase", "_first_brand")) for name in used):
        found = _tastes_left_out(run) or [_taken_as_given(run)]
    elif (panel["previous"] == panel["first_brand"]).all():
        found = [
            "is not identified: the last brand is always the first brand, as with two purchases per household, "
            "so habit cannot be told from taste. Use longer histories, or --no-state-dependence."
        ]
    else:
        found = _tastes_left_out(run)
    name = "state_dependence" if "state_dependence" in model.named_vars else "The effect of the last brand"
    return [f"{name} {doubt}" for doubt in found]


def _taken_as_given(run: Run) -> str:
    purchases = pd.Series(run.fitted_panel["household"].values).value_counts().median() + 1
    remedy = (
        "Fit with --first-purchase conditioned."
        if getattr(run.specification.options, "first_purchase", None) == "given"
        else "Fit the built-in model, or a new copy of its file, which conditions on the first purchase."
    )
    return (
        "is likely to be too high: first purchases are taken as given, so the last brand stands in for taste. "
        f"The bias is large in short histories, and the median here has {purchases:.0f} occasions. {remedy}"
    )


def _members_alike(run: Run) -> list[str]:
    if not {"rho", "member_sd"} <= set(run.posterior):
        return []
    low, median = run.posterior["member_sd"].quantile([0.025, 0.5], ("chain", "draw")).values
    terms = run.posterior["term"].values[np.flatnonzero(low < _NEAR_ZERO * median)]
    return [
        f"The data cannot tell member_sd from zero for {listing(terms)}. rho cannot be negative, so its mean is "
        "positive even if members do not differ at all: read its upper limit only, beside the prior in the report."
    ] * bool(len(terms))


def _weighted_households(run: Run) -> list[str]:
    return [
        "The weights differ between households. They make a household's choices count for more, but not the "
        "household: the population's means and spreads still count each about once. For survey weights, fit logit."
    ] * (weighs_households_unequally(run.fitted_panel, run.specification.reading) and differ(run))


def partial_effects(run: Run) -> list[str]:
    # Without `beta_standardised`, `beta` is the file's own.
    if has_built_in_likelihood(run) or "beta_standardised" not in run.posterior:
        return []
    if (columns := acting_otherwise(run)) is not None:
        parts = [f"beta[{column}]" for column in columns]
    else:
        try:
            parts = [name for name in unlike_the_graph(run) if name.startswith("beta[")]
        except Refused:
            return []
    return [
        f"{listing(parts)} is not the covariate's whole mean effect, since {run.name} lets it act in other ways too. "
        "Its estimate and Bayes factor are of that one term: report elasticities or willingness to pay."
    ] * bool(parts)


def _of_the_graph(run: Run) -> Iterator[str]:
    if "choice" not in run.model.named_vars:
        return
    if own := ChoiceGraph.reads(run).own_choice:
        problem = f"{own} reads the very choice that it is to explain, so the estimates mean nothing."
        yield f"{problem} Use earlier rows only."
    if ChoiceGraph.reads(run).ignores_shelf and not run.fitted_panel["available"].all():
        yield IGNORES_SHELF
    yield from ChoiceGraph.reach(run).doubts + partial_effects(run)


def choice_doubts(run: Run) -> list[str]:
    return [
        *suspect_columns(run.fitted_panel, run.specification.design.intercepts),
        *_weighted_households(run),
        *(note for note in notes_of(run.panel) if WEAK_INSTRUMENTS in note),
        *state_dependence_doubts(run),
        *_members_alike(run),
        *_of_the_graph(run),
    ]


@once_per_run
def _market(run: Run) -> tuple[Market, np.ndarray]:
    """With its shares, in percent."""
    panel = market_of(run)
    rows = _WORK // panel.sizes["brand"]
    market = Market(run, DRAWS, panel=some_occasions(run, panel, rows, np.random.default_rng(0)))
    return market, 100 * market.shares(market.panel)


def _label(run: Run, j: int) -> str:
    label = names(run.panel, "brand")[j]
    if label == "primary" and run.specification.model.entry.family == "shopper":
        return "the primary shopper"
    return in_words(label, "alternative" if is_unlabelled(run.panel) else "")


def _contrasts(run: Run, column: Column, j: int) -> Iterator[tuple[str, xr.Dataset, xr.Dataset | None]]:
    """A change to one brand in words, the panel with it, and the one to set it against if not the data's."""
    panel, name, label = _market(run)[0].panel, column.name, _label(run, j)

    def changed(how: str, value: float | str) -> xr.Dataset:
        return scenario(panel, **{how: {name: {names(panel, "brand")[j]: value}}})  # type: ignore[arg-type]

    if column.kind == "levels":
        base, *others = levels_in(panel)[name]
        for level in others:
            cause = f"having {level} rather than {base} as the {name} of {label}"
            yield cause, changed("set", level), changed("set", base)
    elif column.kind == "switch":
        yield f"having {name} on rather than off for {label}", changed("set", 1), changed("set", 0)
    elif (values := panel["marketing"].sel(x=name).values[sold(panel)]).min() >= 0 and is_price(run, name):
        yield f"a {1 - CUT:.0%} cut in the {name} of {label}", changed("scale", CUT), None
    else:
        step = usual_step(values)
        yield f"a rise of {step:g} in the {name} of {label}", changed("add", step), None


@once_per_run
def _effects(run: Run) -> list[Finding]:
    (market, usual), tried = _market(run), {}
    for column in marketing_columns(run):
        j = next(j for j in by_sales(run) if j in column.brands)
        for cause, changed, base in _contrasts(run, column, j):
            before = usual if base is None else 100 * market.shares(base)
            tried[column.name, cause] = j, before[:, j], 100 * market.shares(changed) - before
    draws = {key: change[:, j] for key, (j, _, change) in tried.items()}
    found: dict[str, list[Finding]] = {}
    prices = [key for key in list(draws)[:1] if is_price(run, key[0]) and key[0] not in levels_in(run.panel)]
    for (name, cause), estimate in strongest(draws, POINTS, first=prices):
        j, before, change = tried[name, cause]
        if not found:
            offered = np.flatnonzero(market.panel["available"].any("obs"))
            changes = {_label(run, int(k)): change[:, k] for k in offered}
            found[name] = share_findings(cause, _label(run, j), before, changes, estimate.picked_from)
        found.setdefault(name, [effect(f"effect of {name}", cause, "its share", estimate)])
    return [finding for own in found.values() for finding in own]


def main_effects(run: Run) -> list[Finding]:
    """The price's, who bears it, and the clearest other one."""
    return _effects(run)[:3]


def other_effects(run: Run) -> list[Finding]:
    return _effects(run)[3:]


def _marketing_matters(run: Run) -> bool:
    with noting_refusals(run, []):
        return not all(finding.uncertain for finding in _effects(run))
    return True  # a graph without scenarios gives no reason for doubt


def responsiveness(run: Run) -> list[Finding]:
    graph = ChoiceGraph(run, some_occasions(run, run.fitted_panel, 20_000, np.random.default_rng(0)))
    points = partial(graph.draws, 2 * DRAWS, np.random.default_rng(0))
    if (utilities := graph.utilities) is None or len(utilities(next(points())).chances) < 2:
        return []
    weights = occasion_weights(graph.panel)
    share = Estimate([100 * weights @ utilities(point).chances[1] for point in points()], "%")
    sentence, (low, high) = f"Households respond to marketing on {share} of their trips", share.limits
    doubt = ""
    if not _marketing_matters(run):
        doubt = ", but that is uncertain: no effect of marketing is clear, so those trips may differ in another way"
    elif high > _NEARLY_ALL:
        doubt = ", so it is uncertain whether they ever ignore it"
    elif high - low > 50:
        doubt = ", which is uncertain"
    draws = {"respond to marketing": share.draws, "ignore it": 100 - np.array(share.draws)}
    sentence += f"{doubt or ', and ignore it on the rest'}."
    figure = intervals("responsive_trips", "The two kinds of trip.", draws, "% of trips")
    return [Finding("responsive trips", sentence, share, bool(doubt), figure)]


def loyalty(run: Run) -> list[Finding]:
    if not ChoiceGraph.has_lag(run) or ChoiceGraph.reach(run).earlier:
        return []
    ChoiceGraph.reads(run).require_settable("another last brand")
    (market, _), (leader, *others) = _market(run), by_sales(run)
    if not others:
        return []
    graph, shares = ChoiceGraph(run, market.panel), []
    for last in (leader, others[0]):
        graph.set_lags({level: np.full_like(own, last) for level, own in graph.lags.items()})
        shares.append(
            [100 * market.weights @ graph.quick_probabilities(point)[:, leader] for point in market.points]
        )
    cause = f"having bought {_label(run, leader)} last, rather than {_label(run, others[0])},"
    doubt = "this fit cannot tell habit from taste, as a warning explains"
    doubt *= bool(state_dependence_doubts(run))
    outcome, estimate = "the chance of choosing it again", Estimate(np.subtract(shares[0], shares[1]), POINTS)
    return [effect("loyalty", cause, outcome, estimate, detail=", for the same tastes", doubt=doubt)]


def members(run: Run) -> list[Finding]:
    if not ({"rho", "member_sd", "household_sd"} <= set(run.posterior) and has_built_in_likelihood(run)):
        return []
    spreads = run.posterior["member_sd"]
    term, own = strongest({term: spreads.sel(term=term).values for term in names(run.posterior, "term")})[0]
    between = float(run.posterior["household_sd"].sel(term=term).median())
    measure = f"where households differ by {rounded(between)}, their standard deviation"
    what = "habit" if term == "state_dependence" else f"their coefficient of {term}"
    claim = f"members of a household differ in {what}"
    return [spread_finding(run, "members", claim, measure, own.draws, own.picked_from)]


def differences(run: Run) -> list[Finding]:
    if not ({"beta", "beta_sd"} <= set(run.posterior) and has_built_in_likelihood(run)):
        return []
    spreads = run.posterior["beta_sd"]
    varying = [x for x in names(run.posterior, "x") if spreads.sel(x=x).any()]
    if not varying:
        return []
    term = min(varying, key=lambda x: not is_price(run, x.removeprefix("log(").removesuffix(")")))
    mean, who = float(run.posterior["beta"].sel(x=term).median()), "households"
    who = "shoppers" if getattr(run.specification.options, "unit", None) == "member" else who
    measure = f"around a mean of {rounded(mean)}, the standard deviation of its coefficient"
    is_signed = "log_beta_sd" in run.posterior and term in names(run.posterior, "signed_term")
    in_logs = run.posterior["log_beta_sd"].sel(signed_term=term).values if is_signed else None
    claim = f"{who} differ in their response to {term}"
    return [spread_finding(run, "differences", claim, measure, spreads.sel(x=term).values, in_logs=in_logs)]


def leaders(run: Run) -> Iterator[Finding]:
    """From the fitted occasions as they were, which any graph can give."""
    panel = some_occasions(run, market_of(run), 20_000, np.random.default_rng(0))
    shares = 100 * share_draws(run, [panel], DRAWS, np.random.default_rng(0))[0]
    order = np.argsort(-shares.mean(axis=0))
    figure = intervals(
        "shares", "The expected shares.", {_label(run, j): shares[:, j] for j in order[:12]}, "% of occasions"
    )
    for j in order[:3]:
        share, label = Estimate(shares[:, j], "%"), _label(run, j)
        yield Finding(f"share of {label}", f"The expected share of {label} is {share}.", share, figure=figure)


FINDINGS = (responsiveness, main_effects, members, loyalty, differences, other_effects)
PLAIN_FACTS = (leaders,)
