"""From a table of offers to the panel that is fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import graph_replace

from panelzoo.blocks.offer_data import OfferData, OfferDesign
from panelzoo.data_loaders.choices.checks import refuse_redundant, refuse_redundant_traits
from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.offers import alike_rules, imputed_from_fitted, load_offers
from panelzoo.data_loaders.panels import names, not_held_out, numbered, split, with_notes
from panelzoo.datasets import resolve_source
from panelzoo.errors import InputError
from panelzoo.families.common.reading import CommonReading, column_hashes, panel_from, passed_on
from panelzoo.inference.graphs import family_of, interpreted
from panelzoo.likelihoods.rules import mixture_parts
from panelzoo.runs.storage import digest


@dataclass(frozen=True)
class Reading(CommonReading):
    rules: list[str] | None = None
    impute_offers: bool = False
    max_households: int | None = None


def read_table(source: Source, reading: Reading, like: xr.Dataset | None = None) -> xr.Dataset:
    """`like` is the fitted panel, for data to predict on."""
    table, name, x, notes = resolve_source(source, reading.x, reading.w, "offers")
    settings = passed_on(reading, "rules", "impute_offers")
    panel = load_offers(table, x=x, to_predict=like is not None, name=name, like=like, **settings)
    return with_notes(panel, *notes)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return not_held_out(numbered(panel))


def load(source: Any, reading: Reading, options: Any) -> tuple[xr.Dataset, OfferDesign]:
    if reading.base:
        raise InputError("Offers have no brands, so no --base. The last of --rules is the base rule.")
    panel = panel_from(source, reading, lambda: read_table(source, reading), "rules")
    panel = imputed_from_fitted(split(panel, reading.holdout))
    sample, name = fitted(panel, options), panel.attrs["source"]
    if np.ptp(sample["choice"].values) == 0:
        raise InputError(f"{name}, column 'response', all fitted rows: every response is the same.")
    gaps = (sample["offer"] - sample["reference"]).isel(rule=sample["has_reference"].values)
    if flat := gaps["x"].values[(gaps == 0).all(("obs", "rule"))].tolist():
        raise InputError(
            f"{name}, column {flat[0]!r}, all fitted rows: it equals its references. Leave it out of --x."
        )
    columns = gaps.transpose(..., "x").values.reshape(-1, panel.sizes["x"])
    refuse_redundant(sample, columns, names(panel, "x"), 0, "--x")
    refuse_redundant_traits(sample)
    notes = alike_rules(sample) if getattr(options, "structure", None) != "single" else []
    if held_out := int(panel["held_out"].sum()):
        notes.append(f"Held out {held_out:,} decision(s).")
    return with_notes(panel, *notes), OfferDesign.of(sample)


def check_graph(data: OfferData, model: Any) -> None:
    """A researcher's rule must be a distribution over yes and no, or every score would be wrong."""
    if "response" not in model.named_vars or not family_of(model["response"]).endswith("RuleMixture"):
        return
    stated = mixture_parts(model["response"])[1]
    other = graph_replace(stated, {data.response: 1 - data.response}, strict=False)
    rng = np.random.default_rng(0)
    total = np.exp(interpreted([], [stated, other], rng)({})).sum(axis=0)
    for position in np.flatnonzero(~np.isclose(total, 1, atol=1e-6).all(axis=0)):
        raise InputError(
            f"The rule {model.coords['rule'][position]!r} is no log likelihood: its chances of yes and no add up to "
            f"{total[np.abs(np.nan_to_num(total[:, position]) - 1).argmax(), position]:.3g}."
        )


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    return {
        "responses": digest(panel["household"], panel["choice"]),
        "hold-out sample": digest(panel["held_out"]),
        **column_hashes(panel["offer"], "x"),
        **{
            f"column {x}_{rule}": digest(panel["reference"].sel(x=x, rule=rule).round(8))
            for rule in panel["rule"].values[panel["has_reference"].values]
            for x in names(panel, "x")
        },
        **column_hashes(panel["traits"], "w"),
    }
