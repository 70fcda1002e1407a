"""What a fitted model of decision rules found. The effects are scenarios on the graph's fitted decisions."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.panels import names
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.markets.market import some_occasions
from panelzoo.families.common.findings import DRAWS, POINTS, usual_step
from panelzoo.families.offers.prediction import require_offers
from panelzoo.inference.graphs import family_of
from panelzoo.likelihoods.rules import mixture_parts
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, strongest
from panelzoo.runs.run import Run

_MOST_ROWS, _FEW = 10_000, 5  # decisions; percent


def _decisions(run: Run) -> xr.Dataset:
    return some_occasions(run, run.fitted_panel, _MOST_ROWS, np.random.default_rng(0))


def _acceptance(run: Run, panel: xr.Dataset) -> np.ndarray:
    """(draw), in percent."""
    graph = ChoiceGraph(run, panel)
    points = graph.draws(DRAWS)
    return 100 * np.array([graph.probabilities(point)[:, 1].mean() for point in points])


def _rule_shares(run: Run, panel: xr.Dataset) -> np.ndarray:
    """(draw, rule), in percent."""
    graph = ChoiceGraph(run, panel)
    evaluate = graph.function([mixture_parts(graph.observed)[0]])
    return 100 * np.array([softmax(evaluate(point)[0], axis=1).mean(axis=0) for point in graph.draws(DRAWS)])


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
    share, figure = (
        Estimate(shares[:, k], "%"),
        intervals(
            "rule_shares",
            "How often each rule is followed.",
            dict(zip(labels, shares.T, strict=True)),
            "% of decisions",
        ),
    )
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
    usual = _acceptance(run, panel)
    for x in names(panel, "x"):
        words, changed = _raised(panel, "offer", "x", x)
        changes[x, f"{words} the {x} of every offer"] = _acceptance(run, changed) - usual
    figure = intervals(
        "offer_effects",
        "What an offer's terms do to its acceptance.",
        {cause: own for (_, cause), own in changes.items()},
        "change, in percentage points",
    )
    for (x, cause), estimate in strongest(changes, POINTS)[:3]:
        yield effect(
            f"effect of {x}",
            cause,
            "the chance of acceptance",
            estimate,
            detail=", at the same reference points",
            figure=figure,
        )


def acceptance(run: Run) -> Iterator[Finding]:
    share = Estimate(_acceptance(run, _decisions(run)), "%")
    yield Finding("acceptance", f"Of offers like those in the data, {share} are accepted.", share)


def keenest(run: Run) -> Iterator[Finding]:
    graph = ChoiceGraph(run, _decisions(run))
    points = graph.draws(DRAWS)
    share = Estimate([100 * np.quantile(graph.probabilities(point)[:, 1], 0.9) for point in points], "%")
    yield Finding("likeliest offers", f"One offer in ten has a chance of acceptance above {share}.", share)


FINDINGS = (rules, features, acceptance)
PLAIN_FACTS = (keenest,)
