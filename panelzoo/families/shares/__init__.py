"""Weekly market shares, for any model that calls `observe_shares`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
import numpy as np

from panelzoo.blocks.share_data import ShareData, ShareDesign
from panelzoo.families.common.parameters import SHARES as MEANINGS
from panelzoo.families.common.reading import any_graph
from panelzoo.families.common.scores import require_prior_draws
from panelzoo.families.shares import entry_shifts, sections
from panelzoo.families.shares.average_weeks import require_average_weeks
from panelzoo.families.shares.dynamics import require_slopes
from panelzoo.families.shares.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.shares.forecasts import next_weeks, require_week_labels, simulate_paths
from panelzoo.families.shares.graph import ShareGraph, reach_of, require_other_weeks
from panelzoo.families.shares.reading import Reading, fingerprint, fitted, load
from panelzoo.families.shares.run import ShareRun
from panelzoo.families.shares.scores import score
from panelzoo.families.shares.warnings import doubts
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

FamilyRun, Design, graph_data, check_graph = ShareRun, ShareDesign, ShareData, any_graph
log_likelihood = ShareGraph.log_likelihood
SECTIONS = (sections.data_section, sections.parameter_section)
_EFFECTS = (sections.effect_section, sections.forecast_section)
MODEL_SECTIONS = {
    "attraction-ecm": (sections.horizon_section, *_EFFECTS),
    "attraction": _EFFECTS,
    "brand-entry": (entry_shifts.shift_section, *_EFFECTS),
}


def _one_path(run: Run) -> None:
    simulate_paths(run, run.panel, next_weeks(run.panel, 1), 1, np.random.default_rng(0), replay=True)


ANSWERS: Answers[Run] = {
    "in-sample scores": [reach_of],
    "hold-out scores": [require_other_weeks],
    "prior predictive checks": [require_prior_draws],
    "forecast, predict": [require_other_weeks, require_week_labels, _one_path],
    "elasticities, responses": [require_slopes],
    "best_prices, equilibrium, implied_costs, diversion_ratios": [require_average_weeks],
}
