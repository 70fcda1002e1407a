"""Coefficients in money."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.choices.terms import acted_on, amounts_of, context_of, levels_in
from panelzoo.data_loaders.panels import names, position_in
from panelzoo.diagnostics.convergence import scalar_draws
from panelzoo.errors import InputError
from panelzoo.families.choice.coefficients.mean_effects import (
    STEP,
    acting_otherwise,
    mean_effects,
    require_derivatives,
)
from panelzoo.families.choice.coefficients.recorded import average_shelf, terms_on
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.inference.graphs import interpreted
from panelzoo.reports.tables import medians_of
from panelzoo.runs.edits import agree, built_in_graph, has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

_VALUED = ("intercept", "beta", "state_dependence", "member_state_dependence")
_DRAWS, _CHECKED = 400, 3


def _of_columns(run: Run, recorded: pd.DataFrame) -> pd.DataFrame:
    """From the terms' coefficients to the columns' effects on an average shelf, by the chain rule."""
    panel, design, shelf = run.panel, run.specification.design, average_shelf(run)
    terms = design.terms_of(panel)
    of_terms = [f"beta[{term.label}]" for term in terms]
    beta, effects = recorded[of_terms].to_numpy(), {}
    at_zero = np.zeros(len(beta))
    for k, (x, mean, scale) in enumerate(zip(names(panel, "x"), *design.column_moments, strict=True)):
        if x not in context_of(panel):
            step = STEP * scale * np.eye(shelf.shape[1])[k]
            up, down = terms_on(run, np.array([shelf + step, shelf - step]))[
                :, acted_on(terms, panel, x)
            ].mean(axis=1)
            effects[f"beta[{x}]"] = slope = beta @ (up - down) / (2 * STEP * scale)
            at_zero += slope * mean * panel.attrs["outside_good"]
    levels = dict(zip(names(panel, "brand"), terms_on(run, shelf[None])[0] @ beta.T, strict=True))
    rest = recorded.drop(columns=of_terms)
    for brand in (brand for brand in levels if f"intercept[{brand}]" in rest):
        rest[f"intercept[{brand}]"] += levels[brand] - levels[design.base] - at_zero
    return pd.concat(
        [rest.filter(like="intercept["), pd.DataFrame(effects), rest.filter(like="dependence")], axis=1
    )


def _as_recorded(run: Run) -> pd.DataFrame:
    """The built-in models' variables for the mean effects, with a row per draw. In WTP space, they are in money."""
    posterior, design = run.posterior, run.specification.design
    if "state" in posterior.dims:  # only responsive households weigh price
        posterior = posterior.isel(state=-1)
    if not (valued := [name for name in _VALUED if name in posterior]):
        return pd.DataFrame()
    labels, draws = scalar_draws(posterior, valued)
    recorded = pd.DataFrame(draws.reshape(-1, len(labels)), columns=labels)
    if "wtp" in posterior:
        worth = posterior["wtp"].values.reshape(len(recorded), -1)
        recorded = recorded.div(-recorded[price := f"beta[{design.price}]"], axis=0)  # for a habit in utility
        recorded.iloc[:, : worth.shape[1] + 1] = np.insert(worth, labels.index(price), -1.0, axis=1)
    has_terms = design.terms and all(f"beta[{term['label']}]" in recorded for term in design.terms)
    return _of_columns(run, recorded) if has_terms else recorded


def _records_as_built_in(run: Run) -> bool:
    """Those means are exact, also with a sign or a mixture, where the graph's derivatives are only simulated."""
    if (original := built_in_graph(run)) is None or not has_built_in_likelihood(run):
        return False
    draw, own = (
        run.posterior.isel(chain=0, draw=-1),
        [n for n in (*_VALUED, "wtp") if n in original.named_vars],
    )
    values = interpreted(original.free_RVs, [original[name].copy() for name in own])(dict(draw.items()))
    return all(
        name in draw and agree(draw[name].values, each) for name, each in zip(own, values, strict=True)
    )


@once_per_run
def unlike_the_graph(run: Run) -> list[str]:
    """The mean effects that those variables do not give, or give otherwise than the graph's derivatives."""
    if _records_as_built_in(run):
        return []
    recorded, derived = _as_recorded(run), mean_effects(run, _CHECKED)
    rows = np.arange(len(derived)) * len(recorded) // len(derived)
    return [
        name
        for name in dict.fromkeys([*derived, *recorded])
        if not (
            name in recorded
            and name in derived
            and np.allclose(derived[name], recorded[name].iloc[rows], 1e-4, 1e-5)
        )
    ]


def require_mean_effects(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_marketing()
    ChoiceGraph.require_unseen(run)
    require_derivatives(run)


def willingness_to_pay(run: Run, price: str | None = None) -> pd.DataFrame:
    """The price rise that offsets one unit of each term, for a household with the mean coefficients.

    A ratio of normals has no mean, so this gives the median and the central 95% interval.
    """
    price = price or run.specification.reading.price
    if price in levels_in(run.panel):
        raise InputError(
            f"{price!r} holds levels, so it has no effect per unit. Read the part-worths instead."
        )
    position_in(amounts_of(run.panel), price, "price covariate")
    effects = mean_effects(run, _DRAWS) if unlike_the_graph(run) else _as_recorded(run)
    slope = effects.pop(f"beta[{price}]").to_numpy()
    table = medians_of(-effects.to_numpy() / slope[:, None], pd.Index(effects.columns, name="term"))
    wrong, reads = float((slope >= 0).mean()), ChoiceGraph.reads(run)
    notes = [f"The effect of {price} is not negative in {wrong:.0%} of draws: these ratios mean little."] * (
        wrong > 0.01
    )
    if unlike_the_graph(run) or (not has_built_in_likelihood(run) and acting_otherwise(run)):
        notes.append(
            "From the graph's derivatives on one occasion, averaged over households. All brands have the mean "
            "marketing, then and before, and none was bought last. Elsewhere the values may differ."
        )
    elif run.specification.design.terms:
        notes.append(
            "For small changes from the mean of every column, averaged over the brands that have it."
        )
    if term := reads.lag_from_panel or reads.choices_from_panel:
        notes.append(
            f"{term} reads earlier choices from `data.panel`, so the brands and the last brand are not valued."
        )
    table.attrs["notes"] = notes
    return table
