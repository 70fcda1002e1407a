"""Decisions on offers, for any model with an observed `response`. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from panelzoo.blocks.offer_data import OfferData, OfferDesign
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.common.parameters import OFFERS as MEANINGS
from panelzoo.families.offers import sections
from panelzoo.families.offers.answers import ANSWERS
from panelzoo.families.offers.findings import FINDINGS, PLAIN_FACTS
from panelzoo.families.offers.reading import Reading, check_graph, fingerprint, fitted, load
from panelzoo.families.offers.run import OfferRun
from panelzoo.families.offers.scores import score
from panelzoo.families.offers.warnings import doubts

FamilyRun, Design, graph_data = OfferRun, OfferDesign, OfferData
log_likelihood = ChoiceGraph.log_likelihood
SECTIONS = (sections.data_section, sections.estimate_section)
MODEL_SECTIONS = {"observation_heterogeneity": (sections.rule_section, sections.ranking_section)}
