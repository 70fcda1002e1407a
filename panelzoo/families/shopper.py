"""Who makes the trip: a choice between a household's primary shopper and its other members."""

from dataclasses import replace
from typing import Any

import xarray as xr

from panelzoo.data_loaders.choice_checks import check_identified
from panelzoo.data_loaders.first_purchases import with_starts
from panelzoo.data_loaders.panels import with_notes
from panelzoo.data_loaders.shoppers import shopper_panel
from panelzoo.data_loaders.table import Source
from panelzoo.errors import InputError
from panelzoo.families import choice
from panelzoo.families.choice import Reading, fitted, read_sample, with_first_purchases
from panelzoo.models.choice_data import Design

SECTIONS, fingerprint, graph_data = choice.SECTIONS, choice.fingerprint, choice.graph_data
score, log_likelihood, what_if = choice.score, choice.log_likelihood, choice.what_if


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, Design]:
    if reading.x or reading.base:
        raise InputError(
            "The shopper model has no brands, so no --x or --base. Name its covariates with --w."
        )
    panel = shopper_panel(
        read_sample(source, reading if isinstance(source, xr.Dataset) else replace(reading, x=[]))
    )
    panel = with_starts(panel)
    sample = fitted(panel, options)
    if not (sample.sizes["obs"] and sample.sizes["x"]):
        raise InputError(
            f"{panel.attrs['source']}: too few trips by households with several members are left."
        )
    design = with_first_purchases(Design.of(sample), panel, options)
    return with_notes(panel, *check_identified(sample)), design
