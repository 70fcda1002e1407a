"""Decisions on offers, for any model with an observed `response`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.offer_data import OfferData, OfferDesign
from panelzoo.families.choice import SCORES
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.parameters import OFFERS as MEANINGS
from panelzoo.families.offers import report
from panelzoo.families.offers.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.offers.report import FINDINGS, PLAIN_FACTS, doubts
from panelzoo.families.offers.run import OfferRun, require_offers
from panelzoo.families.offers.scores import score
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run

ANSWERS: Answers[Run] = {
    **SCORES,
    "predict, rank": [require_offers],
    "predict, new households": [require_offers, ChoiceGraph.require_unseen],
    "rule_probabilities": [ChoiceGraph.reach],
    "rule_response": [require_offers],
}
FamilyRun, Design, graph_data = OfferRun, OfferDesign, OfferData
log_likelihood = ChoiceGraph.log_likelihood
SECTIONS = (report.data_section, report.estimate_section)
MODEL_SECTIONS = {"observation-heterogeneity": (report.rule_section, report.ranking_section)}
