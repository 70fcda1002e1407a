"""Who makes the trip: the primary shopper or another member. It meets `runs.family.Family`."""

# ruff: noqa: F401 (the protocol's names)
from dataclasses import replace
from typing import Any

import xarray as xr

from panelzoo.blocks.choice_data import ChoiceData, Design
from panelzoo.data_loaders.choices.checks import check_identified
from panelzoo.data_loaders.choices.first_purchases import with_starts
from panelzoo.data_loaders.choices.shoppers import shopper_panel
from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import fault_in, with_notes
from panelzoo.errors import InputError
from panelzoo.families.choice import SHOPPER_ANSWERS as ANSWERS
from panelzoo.families.choice import findings, sections
from panelzoo.families.choice.findings import PLAIN_FACTS
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.reading import (
    TableReading,
    fingerprint,
    fitted,
    read_sample,
    with_first_purchases,
)
from panelzoo.families.choice.run import ShopperRun
from panelzoo.families.choice.scores import score
from panelzoo.families.common.parameters import CHOICE as MEANINGS
from panelzoo.families.common.reading import any_graph
from panelzoo.reports.page import SectionMaker
from panelzoo.runs.run import Run

FamilyRun, Reading, graph_data, check_graph = ShopperRun, TableReading, ChoiceData, any_graph
log_likelihood = ChoiceGraph.log_likelihood
FINDINGS = [own for own in findings.FINDINGS if own is not findings.loyalty]
SECTIONS = (sections.data_section, sections.parameter_section)
MODEL_SECTIONS: dict[str, tuple[SectionMaker, ...]] = {}


def doubts(run: Run) -> list[str]:
    return []


def load(source: Source | xr.Dataset, reading: TableReading, options: Any) -> tuple[xr.Dataset, Design]:
    if reading.x or reading.base:
        raise InputError(
            "The shopper model has no brands, so no --x or --base. Name its covariates with --w."
        )
    trips = read_sample(source, reading if isinstance(source, xr.Dataset) else replace(reading, x=[]))
    panel = with_starts(shopper_panel(trips))
    sample = fitted(panel, options)
    if not (sample.sizes["obs"] and sample.sizes["x"]):
        raise fault_in(panel, "too few trips by households with several members are left.")
    design = with_first_purchases(Design.of(sample), panel, options)
    return with_notes(panel, *check_identified(sample)), design
