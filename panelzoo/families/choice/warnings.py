"""Doubts about a fitted choice model."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.choices.checks import suspect_columns
from panelzoo.data_loaders.choices.derived import WEAK_INSTRUMENTS
from panelzoo.data_loaders.panels import notes_of, warnings_in
from panelzoo.errors import Refused, listing
from panelzoo.families.choice.coefficients.mean_effects import acting_otherwise
from panelzoo.families.choice.coefficients.money import unlike_the_graph
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.inputs import IGNORES_SHELF
from panelzoo.families.common.household_graph import differ
from panelzoo.inference.guard import data_of
from panelzoo.runs.audit import weighs_households_unequally
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.run import Run

_NEAR_ZERO = 0.15  # a spread's 2.5% quantile over its median, when the two are about two sd apart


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
    used = {name for observed in model.observed_RVs for name in data_of(observed)}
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
    if (
        has_built_in_likelihood(run) or "beta_standardised" not in run.posterior
    ):  # `beta` is then the file's own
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


def _of_the_graph(run: Run) -> list[str]:
    if "choice" not in run.model.named_vars:
        return []
    own = ChoiceGraph.reads(run).own_choice
    peeks = [
        f"{own} reads the very choice that it is to explain, so the estimates mean nothing. Use earlier rows only."
    ]
    blind = ChoiceGraph.reads(run).ignores_shelf and not run.fitted_panel["available"].all()
    return [
        *peeks * bool(own),
        *[IGNORES_SHELF] * blind,
        *ChoiceGraph.reach(run).doubts,
        *partial_effects(run),
    ]


def choice_doubts(run: Run) -> list[str]:
    weak = [note for note in notes_of(run.panel) if WEAK_INSTRUMENTS in note]
    return [
        *suspect_columns(run.fitted_panel, run.specification.design.intercepts),
        *warnings_in(run.panel),
        *_weighted_households(run),
        *weak,
        *state_dependence_doubts(run),
        *_members_alike(run),
        *_of_the_graph(run),
    ]
