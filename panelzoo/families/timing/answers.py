"""What a timing model can be asked, with the checks that its graph must pass for each."""

from panelzoo.families.common.checks import require_prior_draws
from panelzoo.families.timing.dynamics import require_the_thesis_equation
from panelzoo.families.timing.prediction import SpellGraph, require_made_up_spells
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
