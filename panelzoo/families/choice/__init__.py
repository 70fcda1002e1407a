"""Brand choice, for any model with an observed `choice`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.choice_data import ChoiceData, Design
from panelzoo.families.choice import intra_household, responsiveness, sections
from panelzoo.families.choice.findings import FINDINGS, PLAIN_FACTS, choice_doubts
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.households import require_households, require_recorded
from panelzoo.families.choice.long_run import require_dynamics
from panelzoo.families.choice.mean_effects import require_mean_effects
from panelzoo.families.choice.prediction import require_predictions
from panelzoo.families.choice.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.choice.recorded import require_part_worths, tested_effects
from panelzoo.families.choice.responsiveness import require_lasting_prices
from panelzoo.families.choice.run import ChoiceRun
from panelzoo.families.choice.scores import score
from panelzoo.families.choice.simulator import simulator_section
from panelzoo.families.common.parameters import CHOICE as MEANINGS
from panelzoo.families.common.scores import require_prior_draws
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

FamilyRun, graph_data, doubts = ChoiceRun, ChoiceData, choice_doubts
log_likelihood = ChoiceGraph.log_likelihood
SECTIONS = (sections.data_section, sections.parameter_section, simulator_section)
_EFFECTS = (
    sections.conjoint_section,
    sections.elasticities,
    sections.money,
    sections.households_section,
    sections.bayes_factors,
)
MODEL_SECTIONS = {
    **dict.fromkeys(("logit", "probit", "probit-cross", "hierarchical-logit"), _EFFECTS),
    "responsiveness": (responsiveness.responsiveness_section, *_EFFECTS),
    "intra-household": (intra_household.members_section, *_EFFECTS, intra_household.targeting_section),
}


def _scenarios(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_marketing()


def _several_occasions(run: Run) -> None:
    reads = ChoiceGraph.reads(run)
    if (
        reads.choices_from_panel
        or reads.inventory_from_panel
        or (reads.lag and ChoiceGraph.reach(run).earlier)
    ):
        reads.require_settable("choices that are not given")


def _first_occasions(run: Run) -> None:
    if run.specification.design.first_purchases:
        ChoiceGraph.reads(run).require_settable("a household's unknown first purchase")


SCORES: Answers[Run] = {
    "in-sample scores": [ChoiceGraph.reach],
    "hold-out scores": [require_predictions],
    "held-out households": [require_predictions, ChoiceGraph.require_unseen],
    "prior predictive checks": [require_prior_draws],
}
SHOPPER_ANSWERS: Answers[Run] = {**SCORES, "what_if": [_scenarios]}
ANSWERS: Answers[Run] = {
    **SHOPPER_ANSWERS,
    "elasticities": [_scenarios],
    "long_run": [require_dynamics],
    "best_prices, equilibrium, implied_costs, diversion_ratios": [_scenarios, require_lasting_prices],
    "predict": [require_predictions],
    "predict, several occasions ahead": [require_predictions, _several_occasions],
    "predict, new households": [require_predictions, ChoiceGraph.require_unseen, _first_occasions],
    "willingness_to_pay": [require_mean_effects],
    "predict, update": [require_predictions, ChoiceGraph.require_unseen, _first_occasions],
    "households": [require_households],
    "distribution": [require_recorded],
    "part_worths, importances": [require_part_worths],
    "Bayes factors": [tested_effects],
    "target, policies": [require_predictions],
}
