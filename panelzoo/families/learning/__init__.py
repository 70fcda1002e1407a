"""Period-by-period choices with a no-purchase option, for `learning`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.learning_data import LearningData, LearningDesign
from panelzoo.families.common.parameters import LEARNING as MEANINGS
from panelzoo.families.learning import sections
from panelzoo.families.learning.answers import ANSWERS
from panelzoo.families.learning.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.learning.prediction import check_graph
from panelzoo.families.learning.reading import Reading, fingerprint, fitted, load
from panelzoo.families.learning.run import LearningRun
from panelzoo.families.learning.scores import log_likelihood, score
from panelzoo.families.learning.warnings import doubts

FamilyRun, Design, graph_data = LearningRun, LearningDesign, LearningData
SECTIONS = (sections.data_section, sections.estimate_section)
MODEL_SECTIONS = {
    "learning": (sections.valuation_section, sections.scenario_section, sections.covariance_section)
}
