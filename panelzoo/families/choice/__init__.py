"""Brand choice, for any model with an observed `choice`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.choice_data import ChoiceData, Design
from panelzoo.families.choice import intra_household, responsiveness, sections
from panelzoo.families.choice.answers import ANSWERS
from panelzoo.families.choice.coefficients import sections as tastes
from panelzoo.families.choice.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.choice.run import ChoiceRun
from panelzoo.families.choice.scores import score
from panelzoo.families.choice.simulator.section import simulator_section
from panelzoo.families.choice.targeting.section import targeting_section
from panelzoo.families.choice.warnings import choice_doubts
from panelzoo.families.common.parameters import CHOICE as MEANINGS

FamilyRun, graph_data, doubts = ChoiceRun, ChoiceData, choice_doubts
log_likelihood = ChoiceGraph.log_likelihood
SECTIONS = (sections.data_section, sections.parameter_section, simulator_section)
_EFFECTS = (
    tastes.conjoint_section,
    sections.elasticities,
    sections.money,
    tastes.households_section,
    sections.bayes_factors,
)
MODEL_SECTIONS = {
    "responsiveness": (responsiveness.responsiveness_section, *_EFFECTS),
    "logit": _EFFECTS,
    "probit": _EFFECTS,
    "probit_cross": _EFFECTS,
    "hierarchical_logit": _EFFECTS,
    "intra_household": (intra_household.members_section, *_EFFECTS, targeting_section),
}
