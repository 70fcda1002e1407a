"""Who is responsive, and when."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pytensor.graph import ancestors
from scipy.special import log_expit, log_ndtr

from panelzoo.errors import InputError
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.likelihoods.choice import ChoiceLogp, TwoStateLogp
from panelzoo.reports.page import FigureBlock, Section, TableBlock
from panelzoo.reports.plots import BLUE, panels
from panelzoo.runs.run import Run


def responsive_probabilities(run: Run, draws: int = 1000) -> pd.DataFrame:
    """P(responsive) for each fitted occasion: from its traits alone, and given its choice (Fok, 2003, 7.11)."""
    graph = ChoiceGraph(run, run.fitted_panel)
    nodes = [
        v.owner for v in ancestors([graph.observed_logp]) if v.owner and isinstance(v.owner.op, TwoStateLogp)
    ]
    if not nodes:
        raise InputError(f"{run.name} has no responsive state.")
    op, (index, _, responsive, available, choice) = nodes[0].op, nodes[0].inputs
    joint = ChoiceLogp(op.kernel, op.brands)(responsive, available, choice)[0] - nodes[0].outputs[0]
    evaluate = graph.function([index, joint])
    log_share = {"probit": log_ndtr, "logit": log_expit}[op.link]
    total, count = np.zeros((2, graph.panel.sizes["obs"])), 0
    for point in graph.draws(draws, np.random.default_rng(0)):
        value, log_ratio = evaluate(point)
        before = log_share(value)
        total += np.exp([before, before + log_ratio])
        count += 1
    labels = pd.MultiIndex.from_arrays(
        [graph.panel[name].values for name in ("household", "occasion")], names=["household", "occasion"]
    )
    return pd.DataFrame(np.minimum(total.T / count, 1.0), labels, ["before_choice", "given_choice"])


def variance_ratio(probability: pd.Series) -> float:
    """The mean variance within households over the variance of the households' means."""
    by_household = probability.groupby(level="household")
    between = by_household.mean().var()
    return float(by_household.var().mean() / between) if between > 0 else np.nan


def histogram(probability: pd.Series) -> Figure:
    figure, (axes,) = panels(1, height=2.8)
    axes.hist(probability, bins=np.linspace(0, 1, 41), color=BLUE, edgecolor="white")
    axes.set(xlabel="P(responsive | choice)", ylabel="purchase occasions")
    return figure


def section(run: Run) -> Section | None:
    try:
        table = responsive_probabilities(run)
    except InputError:  # an edited copy may have left the two states out
        return None
    given = table["given_choice"]
    facts = {
        "mean P(responsive)": given.mean(),
        "within- to between-household variance": variance_ratio(given),
    }
    return Section(
        "Responsiveness",
        [
            FigureBlock(
                "The posterior probability of being responsive on each occasion.",
                histogram(given),
                "responsive_probability",
            ),
            TableBlock(
                "responsiveness",
                "A variance ratio above 1 means that trips differ more than households do.",
                pd.Series(facts, name="value").rename_axis("statistic").to_frame(),
            ),
            TableBlock(
                "responsive_by_occasion", "The probability for each occasion is in", table, shown=False
            ),
        ],
    )
