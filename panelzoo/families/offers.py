"""Yes-or-no decisions on offers: loading, scores and predictions for any model with an observed `response`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import graph_replace

from panelzoo.data_loaders.choice_checks import refuse_redundant
from panelzoo.data_loaders.datasets import resolve_source
from panelzoo.data_loaders.offers import alike_rules, imputed_from_fitted, load_offers
from panelzoo.data_loaders.panels import names, with_notes
from panelzoo.data_loaders.splits import some_households, split
from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics import choice_scores
from panelzoo.diagnostics.criteria import newton_raftery
from panelzoo.diagnostics.scores import replicated_statistics
from panelzoo.effects import offer_prediction, offer_sections
from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.errors import InputError
from panelzoo.families import choice
from panelzoo.families.reading import CommonReading
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.storage import digest
from panelzoo.models.likelihoods.rules import mixture_parts
from panelzoo.models.offer_data import OfferData, OfferDesign
from panelzoo.settings import make

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

Design, graph_data, log_likelihood = OfferDesign, OfferData, choice.log_likelihood
rank, rule_response = offer_prediction.rank, offer_prediction.rule_response
rule_probabilities = offer_prediction.rule_probabilities
doubts = offer_sections.doubts
SECTIONS = (offer_sections.data_section, offer_sections.estimate_section)


@dataclass(frozen=True)
class Reading(CommonReading):
    rules: list[str] | None = None
    impute_offers: bool = False
    max_households: int | None = None


def _read(source: Source, reading: Reading, to_predict: bool = False) -> xr.Dataset:
    table, name, x, notes = resolve_source(source, reading.x, reading.w, "offers")
    settings: dict[str, Any] = {
        name: getattr(reading, name) for name in ("rules", "w", "columns", "impute_offers")
    }
    return with_notes(
        load_offers(table, x=x, to_predict=to_predict, spelling=reading, name=name, **settings), *notes
    )


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return choice.rows_of(panel, ~panel["held_out"].values)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, OfferDesign]:
    if reading.base:
        raise InputError("Offers have no brands, so no --base. The last of --rules is the base rule.")
    if isinstance(source, xr.Dataset) and (reading.x or reading.w or reading.columns or reading.rules):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )
    panel = source if isinstance(source, xr.Dataset) else _read(source, reading)
    if reading.max_households is not None:
        panel = some_households(panel, reading.max_households)
    panel = imputed_from_fitted(split(panel, reading.holdout))
    sample, name = fitted(panel, options), panel.attrs["source"]
    if np.ptp(sample["choice"].values) == 0:
        raise InputError(f"{name}, column 'response', all fitted rows: every response is the same.")
    gaps = (sample["offer"] - sample["reference"]).isel(rule=sample["has_reference"].values)
    if flat := names(gaps.isel(x=(gaps == 0).all(("obs", "rule")).values).to_dataset(name="gap"), "x"):
        raise InputError(
            f"{name}, column {flat[0]!r}, all fitted rows: it equals its references. Leave it out of --x."
        )
    refuse_redundant(
        name,
        gaps.transpose(..., "x").values.reshape(-1, panel.sizes["x"]),
        names(panel, "x"),
        0,
        "--x",
    )
    traits = sample["traits"].values - sample["traits"].values[0]
    refuse_redundant(name, traits - traits.mean(axis=0), names(panel, "w"), 0, "--w")
    notes = alike_rules(sample) if getattr(options, "structure", None) != "single" else []
    if held_out := int(panel["held_out"].sum()):
        notes.append(f"Held out {held_out:,} decision(s).")
    return with_notes(panel, *notes), OfferDesign.of(sample)


def check_graph(data: OfferData, model: Any) -> None:
    """A researcher's rule must be a distribution over yes and no, or every score would be wrong."""
    if "response" not in model.named_vars or not type(model["response"].owner.op).__name__.startswith(
        "RuleMixture"
    ):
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
        **{f"column {x}": digest(panel["offer"].sel(x=x).round(8)) for x in names(panel, "x")},
        **{
            f"column {x}_{rule}": digest(panel["reference"].sel(x=x, rule=rule).round(8))
            for rule in panel["rule"].values[panel["has_reference"].values]
            for x in names(panel, "x")
        },
        **{f"column {w}": digest(panel["traits"].sel(w=w).round(8)) for w in names(panel, "w")},
    }


def _checks(run: "Run", panel: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    better = {
        f"yes with {x} below {rule}": (panel["offer"] < panel["reference"].sel(rule=rule)).sel(x=x).values
        for rule in panel["rule"].values[panel["has_reference"].values]
        for x in names(panel, "x")
    }
    groups = {"yes": np.ones(panel.sizes["obs"], bool)} | {
        label: rows for label, rows in better.items() if rows.any()
    }
    return replicated_statistics(
        ChoiceGraph(run, panel),
        lambda response: {label: response[rows].mean() for label, rows in groups.items()},
        rng,
    )


def score(run: "Run") -> xr.DataTree:
    rng, sample = np.random.default_rng(run.sampling.seed), run.fitted_panel
    graph = ChoiceGraph(run, sample)
    total = graph.function([graph.observed_logp.sum()])
    groups = {
        # A mixture has no mean utilities for DIC to plug in.
        "loo": choice_scores.loo_scores(run, sample, rng).drop_vars("dic"),
        "checks": _checks(run, sample, rng),
        "totals": xr.Dataset(
            {
                "newton_raftery_unstable": newton_raftery(
                    np.array([total(p)[0] for p in graph.draws(2000, rng)])
                )
            }
        ),
    }
    if run.panel["held_out"].any():
        groups["holdout"] = choice_scores.holdout_scores(
            run, choice.rows_of(run.panel, run.panel["held_out"].values), rng
        )
    return xr.DataTree.from_dict(groups)


def predict(run: "Run", source: Source, draws: int = 500, seed: int = 0, **settings: Any) -> pd.DataFrame:
    fixed = {name: names(run.panel, dim) for name, dim in (("x", "x"), ("w", "w"), ("rules", "rule"))}
    panel = _read(source, make(Reading, vars(run.specification.reading) | settings | fixed), to_predict=True)
    for rule in panel["rule"].values[panel["has_reference"].values < run.panel["has_reference"].values]:
        raise InputError(f"{panel.attrs['source']}: there is no column '{fixed['x'][0]}_{rule}'.")
    return offer_prediction.acceptance(run, panel, draws, np.random.default_rng(seed))
