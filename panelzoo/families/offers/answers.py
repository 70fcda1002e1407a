"""What a model of offers can be asked, with the checks that its graph must pass for each."""

from panelzoo.families.choice.answers import SCORES
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.offers.prediction import require_offers
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

ANSWERS: Answers[Run] = {
    **SCORES,
    "predict, rank": [require_offers],
    "predict, new households": [require_offers, ChoiceGraph.require_unseen],
    "rule_probabilities": [ChoiceGraph.reach],
    "rule_response": [require_offers],
}
