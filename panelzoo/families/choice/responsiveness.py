"""Who is responsive, and when."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import ancestors
from scipy.special import log_expit, log_ndtr

from panelzoo.data_loaders.choices.terms import amounts_of
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.scenarios import scenario
from panelzoo.families.common.graph import mean_of
from panelzoo.inference.graphs import observed_density
from panelzoo.likelihoods.choice import ChoiceLogp, TwoStateLogp
from panelzoo.likelihoods.fused import Tensor
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, panels
from panelzoo.runs.edits import agree
from panelzoo.runs.run import Run

ONLY_PROMOTIONS = (
    "This is the effect of a promotion on the trip that meets it. A lasting change of price would also move the "
    "unresponsive trips, which this model cannot show."
)


def _two_states(logp: Tensor) -> list[Any]:
    return [v.owner for v in ancestors([logp]) if v.owner and isinstance(v.owner.op, TwoStateLogp)]


def has_trips_blind_to(run: Run, price: str) -> bool:
    """Whether the graph has an unresponsive state whose utilities stay as they are when a price moves."""
    panel = run.fitted_panel
    if price not in amounts_of(panel) or not _two_states(observed_density(run.model)):
        return False
    utilities: list[np.ndarray] = []
    for own in (panel, scenario(panel, scale={price: 1.1})):
        graph = ChoiceGraph.probing(run, own)
        utilities += graph.values_of(_two_states(graph.observed_logp)[0].inputs[1].copy(), 1)
    return agree(*utilities)


def require_lasting_prices(
    run: Run, price: str | None = None, remedy: str = "For a promotion, use what_if or elasticities."
) -> None:
    if has_trips_blind_to(run, price := price or run.specification.reading.price):
        raise Refused(
            f"{run.name} cannot represent a permanent change of {price}. Its unresponsive "
            f"trips hold the usual level in their intercepts, and would never notice a new one. {remedy} For lasting "
            "prices, fit probit or hierarchical-logit."
        )


def responsive_probabilities(run: Run, draws: int = 1000) -> pd.DataFrame:
    """P(responsive) for each fitted occasion: from its traits alone, and given its choice (Fok, 2003, 7.11)."""
    graph = ChoiceGraph(run, run.fitted_panel)
    if not (nodes := _two_states(graph.observed_logp)):
        raise InputError(f"{run.name} has no responsive state.")
    op, (index, _, responsive, available, choice) = nodes[0].op, nodes[0].inputs
    joint = ChoiceLogp(op.kernel, op.brands)(responsive, available, choice)[0] - nodes[0].outputs[0]
    evaluate = graph.function([index, joint])
    log_share = {"probit": log_ndtr, "logit": log_expit}[op.link]
    pairs = map(evaluate, graph.draws(draws))
    chances = mean_of(np.exp([log_share(own), log_share(own) + log_ratio]) for own, log_ratio in pairs)
    labels = graph.panel.set_index(obs=["household", "occasion"]).indexes["obs"]
    return pd.DataFrame(np.minimum(chances.T, 1.0), labels, ["before_choice", "given_choice"])


def variance_ratio(probability: pd.Series) -> float:
    """The mean variance within households over the variance of the households' means."""
    by_household = probability.groupby(level="household")
    between = by_household.mean().var()
    return float(by_household.var().mean() / between) if between > 0 else np.nan


@section("Responsiveness")
def responsiveness_section(run: Run) -> Blocks:
    try:
        table = responsive_probabilities(run)
    except InputError:  # an edited copy may have left the two states out
        return
    given = table["given_choice"]
    facts = {"mean P(responsive)": given.mean()}
    facts["within- to between-household variance"] = variance_ratio(given)
    figure, (axes,) = panels(1, height=2.8)
    axes.hist(given, bins=np.linspace(0, 1, 41), color=BLUE, edgecolor="white")
    axes.set(xlabel="P(responsive | choice)", ylabel="purchase occasions")
    caption = "The posterior probability of being responsive on each occasion."
    yield FigureBlock(caption, figure, "responsive_probability")
    caption = "A variance ratio above 1 means that trips differ more than households do."
    yield TableBlock("responsiveness", caption, pd.DataFrame({"value": facts}).rename_axis("statistic"))
    yield TableBlock("responsive_by_occasion", "The probability for each occasion is in", table, shown=False)
