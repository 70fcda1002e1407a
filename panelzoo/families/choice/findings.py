"""What a fitted choice model found. The effects are scenarios on the graph, for the brand that is bought most."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from panelzoo.data_loaders.choices.terms import levels_in, sold
from panelzoo.data_loaders.ids import id_columns
from panelzoo.data_loaders.panels import names
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.markets.columns import Column, by_sales, marketing_columns
from panelzoo.families.choice.markets.market import Market, some_occasions
from panelzoo.families.choice.scenarios import market_of, scenario
from panelzoo.families.choice.warnings import state_dependence_doubts
from panelzoo.families.common.findings import (
    CUT,
    DRAWS,
    POINTS,
    in_words,
    share_findings,
    spread_finding,
    usual_step,
)
from panelzoo.families.common.reading import is_price
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, rounded, strongest
from panelzoo.runs.edits import has_built_in_likelihood, once_per_run
from panelzoo.runs.findings import noting_refusals
from panelzoo.runs.run import Run

_WORK = 200_000  # occasions times brands
_NEARLY_ALL = 95  # percent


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
    return in_words(label, "alternative" if id_columns(run.panel).get("brand", "") is None else "")


def _contrasts(run: Run, column: Column, j: int) -> Iterator[tuple[str, xr.Dataset, xr.Dataset | None]]:
    """A change to one brand in words, the panel with it, and the one to set it against if not the data's."""
    panel, name, label = _market(run)[0].panel, column.name, _label(run, j)

    def changed(how: str, value: float | str) -> xr.Dataset:
        return scenario(panel, **{how: {name: {names(panel, "brand")[j]: value}}})  # type: ignore[arg-type]

    if column.kind == "levels":
        base, *others = levels_in(panel)[name]
        for level in others:
            yield (
                f"having {level} rather than {base} as the {name} of {label}",
                changed("set", level),
                changed("set", base),
            )
    elif column.kind == "switch":
        yield f"having {name} on rather than off for {label}", changed("set", 1), changed("set", 0)
    elif (values := panel["marketing"].sel(x=name).values[sold(panel)]).min() >= 0 and is_price(run, name):
        yield f"a {1 - CUT:.0%} cut in the {name} of {label}", changed("scale", CUT), None
    else:
        yield (
            f"a rise of {usual_step(values):g} in the {name} of {label}",
            changed("add", usual_step(values)),
            None,
        )


def _effects(run: Run) -> Iterator[Finding]:
    (market, usual), tried = _market(run), {}
    for column in marketing_columns(run):
        j = next(j for j in by_sales(run) if j in column.brands)
        for cause, changed, base in _contrasts(run, column, j):
            before = usual if base is None else 100 * market.shares(base)
            tried[column.name, cause] = j, before[:, j], 100 * market.shares(changed) - before
    draws = {key: change[:, j] for key, (j, _, change) in tried.items()}
    first = {
        key: draws.pop(key)
        for key in list(draws)[:1]
        if is_price(run, key[0]) and key[0] not in levels_in(run.panel)
    }
    ranked, shown = strongest(first, POINTS) + strongest(draws, POINTS), set[str]()
    for (name, cause), estimate in ranked:
        j, before, change = tried[name, cause]
        if not shown:
            changes = {
                _label(run, int(k)): change[:, k]
                for k in np.flatnonzero(market.panel["available"].any("obs"))
            }
            yield from share_findings(cause, _label(run, j), before, changes, estimate.picked_from)
        elif name not in shown:
            yield effect(f"effect of {name}", cause, "its share", estimate)
        shown.add(name)


@once_per_run
def _all_effects(run: Run) -> list[Finding]:
    return list(_effects(run))


def main_effects(run: Run) -> list[Finding]:
    """The price's, who bears it, and the clearest other one."""
    return _all_effects(run)[:3]


def other_effects(run: Run) -> list[Finding]:
    return _all_effects(run)[3:]


def _marketing_matters(run: Run) -> bool:
    with noting_refusals(run, []):
        return not all(finding.uncertain for finding in _all_effects(run))
    return True  # a graph without scenarios gives no reason for doubt


def responsiveness(run: Run) -> list[Finding]:
    graph = ChoiceGraph(run, some_occasions(run, run.fitted_panel, 20_000, np.random.default_rng(0)))
    points = partial(graph.draws, 2 * DRAWS, np.random.default_rng(0))
    if (utilities := graph.utilities) is None or len(utilities(next(points())).chances) < 2:
        return []
    weights = graph.panel["weight"].values if "weight" in graph.panel else None
    share = Estimate(
        [100 * np.average(utilities(point).chances[1], weights=weights) for point in points()], "%"
    )
    sentence, (low, high) = f"Households respond to marketing on {share} of their trips", share.limits
    doubt = ""
    if not _marketing_matters(run):
        doubt = ", but that is uncertain: no effect of marketing is clear, so those trips may differ in another way"
    elif high > _NEARLY_ALL:
        doubt = ", so it is uncertain whether they ever ignore it"
    elif high - low > 50:
        doubt = ", which is uncertain"
    draws = {"respond to marketing": share.draws, "ignore it": 100 - np.array(share.draws)}
    return [
        Finding(
            "responsive trips",
            f"{sentence}{doubt or ', and ignore it on the rest'}.",
            share,
            bool(doubt),
            intervals("responsive_trips", "The two kinds of trip.", draws, "% of trips"),
        )
    ]


def loyalty(run: Run) -> list[Finding]:
    if (
        not ChoiceGraph.has_lag(run)
        or ChoiceGraph.reach(run).earlier
        or run.specification.model.entry.family != "choice"
    ):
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
    doubt = "this fit cannot tell habit from taste, as a warning explains" * bool(
        state_dependence_doubts(run)
    )
    estimate = Estimate(np.subtract(shares[0], shares[1]), POINTS)
    return [
        effect(
            "loyalty",
            cause,
            "the chance of choosing it again",
            estimate,
            detail=", for the same tastes",
            doubt=doubt,
        )
    ]


def members(run: Run) -> list[Finding]:
    if not ({"rho", "member_sd", "household_sd"} <= set(run.posterior) and has_built_in_likelihood(run)):
        return []
    spreads = run.posterior["member_sd"]
    term, own = strongest({term: spreads.sel(term=term).values for term in names(run.posterior, "term")})[0]
    between = float(run.posterior["household_sd"].sel(term=term).median())
    measure = f"where households differ by {rounded(between)}, their standard deviation"
    return [
        spread_finding(
            run,
            "members",
            "members of a household differ in "
            f"{'habit' if term == 'state_dependence' else f'their coefficient of {term}'}",
            measure,
            own.draws,
            own.picked_from,
        )
    ]


def differences(run: Run) -> list[Finding]:
    if not ({"beta", "beta_sd"} <= set(run.posterior) and has_built_in_likelihood(run)):
        return []
    spreads = run.posterior["beta_sd"]
    varying = [x for x in names(run.posterior, "x") if spreads.sel(x=x).any()]
    term = next(
        (x for x in varying if is_price(run, x.removeprefix("log(").removesuffix(")"))),
        varying[0] if varying else None,
    )
    if term is None:
        return []
    mean, who = float(run.posterior["beta"].sel(x=term).median()), "households"
    who = "shoppers" if getattr(run.specification.options, "unit", None) == "member" else who
    measure = f"around a mean of {rounded(mean)}, the standard deviation of its coefficient"
    is_signed = "log_beta_sd" in run.posterior and term in names(run.posterior, "signed_term")
    return [
        spread_finding(
            run,
            "differences",
            f"{who} differ in their response to {term}",
            measure,
            spreads.sel(x=term).values,
            in_logs=run.posterior["log_beta_sd"].sel(signed_term=term).values if is_signed else None,
        )
    ]


def leaders(run: Run) -> Iterator[Finding]:
    """From the fitted occasions as they were, which any graph can give."""
    graph = ChoiceGraph(run, some_occasions(run, market_of(run), 20_000, np.random.default_rng(0)))
    weights = graph.panel["weight"].values if "weight" in graph.panel else None
    points = graph.draws(DRAWS)
    shares = 100 * np.array([np.average(graph.quick_probabilities(point), 0, weights) for point in points])
    order = np.argsort(-shares.mean(axis=0))
    figure = intervals(
        "shares", "The expected shares.", {_label(run, j): shares[:, j] for j in order[:12]}, "% of occasions"
    )
    for j in order[:3]:
        share = Estimate(shares[:, j], "%")
        yield Finding(
            f"share of {_label(run, j)}",
            f"The expected share of {_label(run, j)} is {share}.",
            share,
            figure=figure,
        )


FINDINGS = (responsiveness, main_effects, members, loyalty, differences, other_effects)
PLAIN_FACTS = (leaders,)
