"""What a learning model can be asked, with the checks that its graph must pass for each."""

from panelzoo.families.common.checks import require_prior_draws
from panelzoo.families.learning.prediction import LearningDraws
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run


def _new_rows(run: Run) -> None:
    LearningDraws.reach(run).require_new_rows()


ANSWERS: Answers[Run] = {
    "in-sample scores, valuations, discounting": [LearningDraws.reach],
    "hold-out scores, predict": [_new_rows],
    "held-out and new households": [_new_rows, LearningDraws.require_unseen],
    "prior predictive checks": [require_prior_draws],
    "what_if, long_run": [lambda run: LearningDraws.reach(run).require_new_marketing()],
}
