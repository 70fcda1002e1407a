"""Decisions on offers, for any model with an observed `response`. It meets `runs.family.Family`."""

from panelzoo.blocks.offer_data import OfferData, OfferDesign
from panelzoo.families.choice.scores import log_likelihood
from panelzoo.families.common.parameters import OFFERS as MEANINGS
from panelzoo.families.offers import sections
from panelzoo.families.offers.answers import ANSWERS
from panelzoo.families.offers.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.offers.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.offers.run import OfferRun
from panelzoo.families.offers.scores import score
from panelzoo.families.offers.warnings import doubts

__all__ = [
    "ANSWERS", "FINDINGS", "MEANINGS", "MODEL_SECTIONS", "PLAIN_FACTS", "SECTIONS", "Design", "FamilyRun", "Reading",
    "check_graph", "doubts", "fingerprint", "fitted", "graph_data", "load", "log_likelihood", "score",
]  # fmt: skip

FamilyRun, Design, graph_data = OfferRun, OfferDesign, OfferData
SECTIONS = (sections.data_section, sections.estimate_section)
MODEL_SECTIONS = {"observation_heterogeneity": (sections.rule_section, sections.ranking_section)}
