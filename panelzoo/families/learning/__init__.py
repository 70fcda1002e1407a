"""Period-by-period choices with a no-purchase option, for `learning`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.learning_data import LearningData, LearningDesign
from panelzoo.families.common.parameters import LEARNING as MEANINGS
from panelzoo.families.common.scores import require_prior_draws
from panelzoo.families.learning import report
from panelzoo.families.learning.prediction import LearningDraws, check_graph
from panelzoo.families.learning.reading import Reading, fingerprint, fitted, load
from panelzoo.families.learning.report import FINDINGS, PLAIN_FACTS, doubts
from panelzoo.families.learning.run import LearningRun
from panelzoo.families.learning.scores import score
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

FamilyRun, Design, graph_data = LearningRun, LearningDesign, LearningData
log_likelihood = LearningRun.log_likelihood
SECTIONS = (report.data_section, report.estimate_section)
MODEL_SECTIONS = {"learning": (report.valuation_section, report.scenario_section, report.covariance_section)}


def _new_rows(run: Run) -> None:
    LearningDraws.reach(run).require_new_rows()


ANSWERS: Answers[Run] = {
    "in-sample scores, valuations, discounting": [LearningDraws.reach],
    "hold-out scores, predict": [_new_rows],
    "held-out and new households": [_new_rows, LearningDraws.require_unseen],
    "prior predictive checks": [require_prior_draws],
    "what_if, long_run": [lambda run: LearningDraws.reach(run).require_new_marketing()],
}
