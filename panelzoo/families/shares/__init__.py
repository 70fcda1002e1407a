"""Weekly market shares, for any model that calls `observe_shares`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.share_data import ShareData, ShareDesign
from panelzoo.families.common.parameters import SHARES as MEANINGS
from panelzoo.families.common.reading import any_graph
from panelzoo.families.shares import entry_shifts, error_correction, sections
from panelzoo.families.shares.answers import ANSWERS
from panelzoo.families.shares.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.shares.graph import ShareGraph
from panelzoo.families.shares.reading import Reading, fingerprint, fitted, load
from panelzoo.families.shares.run import ShareRun
from panelzoo.families.shares.scores import score
from panelzoo.families.shares.warnings import doubts

FamilyRun, Design, graph_data, check_graph = ShareRun, ShareDesign, ShareData, any_graph
log_likelihood = ShareGraph.log_likelihood
SECTIONS = (sections.data_section, sections.parameter_section)
_EFFECTS = (sections.effect_section, sections.forecast_section)
MODEL_SECTIONS = {
    "attraction_ecm": (error_correction.horizon_section, *_EFFECTS),
    "attraction": _EFFECTS,
    "brand_entry": (entry_shifts.shift_section, *_EFFECTS),
}
