"""How much the members of a household differ, beside how much households do."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.errors import Refused
from panelzoo.inference.priors import prior_sampler
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, RED, panels
from panelzoo.reports.tables import medians_of
from panelzoo.runs.run import Run

CLASSES = ("identical", "included", "some in common", "disjoint")
_DRAWS, _PRIOR_DRAWS = ("chain", "draw"), 1000


def classify(brand_sets: list[frozenset[int]]) -> str:
    """How the sets of brands that a household's members bought relate."""
    if len(set(brand_sets)) == 1:
        return "identical"
    if frozenset().union(*brand_sets) in brand_sets:
        return "included"
    return (
        "disjoint" if sum(map(len, brand_sets)) == len(frozenset().union(*brand_sets)) else "some in common"
    )


def household_classes(panel: xr.Dataset) -> pd.DataFrame:
    """Table 1B of the paper, over the households in which several members bought something."""
    trips = pd.DataFrame(
        {"member": member_labels(panel), "brand": panel["choice"].values}, panel["household"].values
    )
    rows = []
    for _, own in trips[trips["brand"] != no_purchase_position(panel)].groupby(level=0):
        if own["member"].nunique() > 1:
            rows.append((classify([frozenset(each) for _, each in own.groupby("member")["brand"]]), len(own)))
    purchases = pd.Series([count for _, count in rows], [kind for kind, _ in rows], float).groupby(level=0)
    counts = purchases.size().reindex(pd.Index(CLASSES, name="class"), fill_value=0)
    columns = {"households": counts, "share": counts / max(len(rows), 1), "mean purchases": purchases.mean()}
    return pd.DataFrame(columns, counts.index)


def spreads(posterior: xr.Dataset) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for name in ("household_sd", "member_sd", "rho"):
        columns |= {
            name: posterior[name].mean(_DRAWS).to_series(),
            f"{name} (sd)": posterior[name].std(_DRAWS).to_series(),
        }
    return pd.DataFrame(columns)


def rho_beside_its_prior(run: Run) -> pd.DataFrame:
    from_prior = prior_sampler(run.model, [run.model["rho"]], np.random.default_rng(0), "No prior of rho")
    draws = {
        "posterior": run.posterior["rho"].values.reshape(-1, run.posterior.sizes["term"]),
        "prior": np.array([from_prior()[0] for _ in range(_PRIOR_DRAWS)]),
    }
    terms = run.posterior.indexes["term"]
    return pd.concat([medians_of(own, terms).add_prefix(f"{kind}_") for kind, own in draws.items()], axis=1)


def correlations(posterior: xr.Dataset) -> pd.DataFrame:
    """Between households above the diagonal, within them below."""
    size = round((1 + np.sqrt(1 + 8 * posterior.sizes["term_pair"])) / 2)
    matrix, terms = np.eye(size), posterior.indexes["term"][:size]
    matrix[np.triu_indices(size, 1)] = posterior["household_correlation"].mean(_DRAWS)
    matrix.T[np.triu_indices(size, 1)] = posterior["member_correlation"].mean(_DRAWS)
    return pd.DataFrame(matrix, terms, list(terms))


def spread_figure(posterior: xr.Dataset) -> Figure:
    figure, axes = panels(posterior.sizes["term"], columns=5, height=1.7)
    for ax, (term, row) in zip(axes, spreads(posterior).iterrows(), strict=True):
        for position, (name, marker, colour) in enumerate(
            [("household_sd", "s", BLUE), ("member_sd", "^", RED)]
        ):
            ax.errorbar(position, row[name], row[f"{name} (sd)"], marker=marker, color=colour)
        ax.set(xlim=(-0.6, 1.6), ylim=(0, None))
        ax.set_xticks([0, 1], ["between", "within"])
        ax.set_title(str(term), fontsize=9)
    return figure


@section("Within and between households")
def members_section(run: Run) -> Blocks:
    posterior = run.posterior
    if not {"household_sd", "member_sd", "rho"} <= set(posterior):
        return
    intercepts = np.flatnonzero(np.isin(posterior["term"], run.model.coords["nonbase_brand"]))
    rho = "rho = member_sd / sqrt(household_sd² + member_sd²) is 1 if members are as unlike as strangers"
    if len(intercepts):
        rho += f"; over the intercepts it averages {float(posterior['rho'].isel(term=intercepts).mean()):.2f}"
    caption = "How the brands that members bought overlap."
    yield TableBlock("household_classes", caption, household_classes(run.panel))
    yield TableBlock("spreads", f"{rho}.", spreads(posterior))
    caption = "rho beside its prior. An interval that reaches almost to zero fits members who do not differ."
    try:
        yield TableBlock("rho", caption, rho_beside_its_prior(run))
    except Refused as refusal:
        yield str(refusal)
    caption = "Standard deviations between and within households, ± one posterior sd."
    yield FigureBlock(caption, spread_figure(posterior), "member_spreads")
    if {"household_correlation", "member_correlation"} <= set(posterior):
        caption = "Between households above the diagonal, within them below."
        yield TableBlock("correlations", caption, correlations(posterior))
