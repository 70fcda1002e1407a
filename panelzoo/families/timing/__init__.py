"""Purchase timing, for any model of `spell` or `purchase`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.timing_data import TimingData, TimingDesign
from panelzoo.families.common.parameters import TIMING as MEANINGS
from panelzoo.families.common.scores import require_prior_draws
from panelzoo.families.timing import sections
from panelzoo.families.timing.findings import FINDINGS, PLAIN_FACTS, doubts
from panelzoo.families.timing.prediction import SpellGraph, require_made_up_spells
from panelzoo.families.timing.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.timing.run import TimingRun, require_the_thesis_equation
from panelzoo.families.timing.scores import score
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

ANSWERS: Answers[Run] = {
    "in-sample scores": [SpellGraph.reach],
    "hold-out scores": [require_made_up_spells],
    "held-out households": [lambda run: SpellGraph.reach(run).require_new_rows(), SpellGraph.require_unseen],
    "prior predictive checks": [require_prior_draws],
    "forecast, predict": [require_made_up_spells],
    "curves": [require_made_up_spells, SpellGraph.require_unseen],
    "responses, promotion": [require_the_thesis_equation],
}
FamilyRun, Design, graph_data = TimingRun, TimingDesign, TimingData
log_likelihood = SpellGraph.log_likelihood
SECTIONS = (sections.data_section,)
_SPELLS = (sections.curve_section, sections.calibration_section, sections.household_section)
MODEL_SECTIONS = {
    "duration": (sections.duration_section, sections.dynamics_section, *_SPELLS),
    "purchase-timing": (sections.estimate_section, *_SPELLS),
}
