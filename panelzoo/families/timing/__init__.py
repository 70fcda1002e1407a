"""Purchase timing, for any model of `spell` or `purchase`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.timing_data import TimingData, TimingDesign
from panelzoo.families.common.parameters import TIMING as MEANINGS
from panelzoo.families.timing import duration_sections, sections
from panelzoo.families.timing.answers import ANSWERS
from panelzoo.families.timing.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.timing.prediction import SpellGraph
from panelzoo.families.timing.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.timing.run import TimingRun
from panelzoo.families.timing.scores import score
from panelzoo.families.timing.warnings import doubts

FamilyRun, Design, graph_data = TimingRun, TimingDesign, TimingData
log_likelihood = SpellGraph.log_likelihood
SECTIONS = (sections.data_section,)
_SPELLS = (sections.curve_section, sections.calibration_section, sections.household_section)
MODEL_SECTIONS = {
    "duration": (duration_sections.duration_section, duration_sections.dynamics_section, *_SPELLS),
    "purchase_timing": (sections.estimate_section, *_SPELLS),
}
