"""How much members differ, and what that is worth in coupons: the tables of Bruno, Cebollada and Chintagunta (2018)."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.scenarios import sold_brands
from panelzoo.families.choice.targeting import (
    Coupon,
    by_household,
    coupon_response,
    fit_shopper_model,
    policies,
    usage,
)
from panelzoo.inference.priors import prior_sampler
from panelzoo.reports.page import Blocks, Caution, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, panels
from panelzoo.reports.tables import medians_of
from panelzoo.runs.run import Run

CLASSES = ("identical", "included", "some in common", "disjoint")
_DRAWS, _PRIOR_DRAWS = ("chain", "draw"), 1000
_COUPON_DRAWS = 400


def classify(brand_sets: list[frozenset[int]]) -> str:
    """How the sets of brands that a household's members bought relate."""
    if len(set(brand_sets)) == 1:
        return "identical"
    if (bought := frozenset().union(*brand_sets)) in brand_sets:
        return "included"
    return "disjoint" if sum(map(len, brand_sets)) == len(bought) else "some in common"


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
        columns[name] = posterior[name].mean(_DRAWS).to_series()
        columns[f"{name} (sd)"] = posterior[name].std(_DRAWS).to_series()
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
        for position, name, marker, colour in ((0, "household_sd", "s", BLUE), (1, "member_sd", "^", RED)):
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


def revenue_figure(response: xr.Dataset, pooled: xr.Dataset) -> Figure:
    """The three households whose members differ most in what their best coupon earns."""
    best = response["revenue"].mean("draw").max("discount").to_series().groupby(response["household"].values)
    shown = (best.max() - best.min()).nlargest(3).index
    figure, axes = panels(3 * len(shown), columns=len(shown), height=1.8)
    percent = 100 * response["discount"].values
    for column, household in enumerate(shown):
        members = response.isel(shopper=response["household"].values == household)
        curves = {"a household": pooled["revenue"].values[:, pooled["household"].values == household][:, 0]}
        curves |= {
            f"its {nth} member": members["revenue"].values[:, k] for k, nth in enumerate(("first", "second"))
        }
        for ax, (title, draws) in zip(axes[column :: len(shown)], curves.items(), strict=True):
            ax.axhline(0, color=GREY, linewidth=1)
            ax.vlines(percent, *np.quantile(draws, [0.2, 0.8], axis=0), color=BLUE)
            ax.plot(percent, draws.mean(axis=0), "o", color=BLUE, markersize=4)
            ax.set_title(title, fontsize=9)
    figure.supxlabel("discount, %", fontsize=10)
    figure.supylabel("incremental revenue", fontsize=10)
    return figure


def across_brands(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    policies = pd.concat(tables, axis=1).T
    revenue, percent = (policies.xs(name, level=1) for name in ("incremental_revenue", "percent_of_price"))
    individual, household = revenue["individual", "trips"], revenue["household", "trips"]
    paying = household.where(household > 0)
    columns = {
        "individual": individual,
        "% of price": percent["individual", "trips"],
        "over 10% blanket": individual - revenue["blanket 10%", "trips"],
        "over household": individual - household,
        "ratio to household": individual / paying,
        "ratio if the recipient shops": revenue["individual", "the recipient"] / paying,
    }
    table = pd.DataFrame(columns)
    return pd.concat([table, table.mean().to_frame("(mean)").T]).rename_axis("brand")


@section("Targeting")
def targeting_section(run: Run) -> Blocks:
    panel = run.panel
    if run.specification.reading.price not in names(panel, "x") or not panel["several_members"].any():
        return
    brands, respond = sold_brands(panel), partial(coupon_response, run, several_only=True)
    try:
        responses = {own: respond(Coupon(own, draws=_COUPON_DRAWS)) for own in brands}
    except InputError as error:
        yield str(error)
        return
    try:
        shopper_run = fit_shopper_model(run)
        yield from [Caution(f"Shopper model: {shopper_run.verdict}")] * (not shopper_run.verdict.converged)
    except InputError as error:
        shopper_run = None
        yield Caution(f"No shopper model: {error}")
    tables = {brand: policies(run, response, shopper_run) for brand, response in responses.items()}
    leader = brands[np.bincount(panel["choice"].values, minlength=len(brands))[: len(brands)].argmax()]
    response = responses[leader]
    figure = revenue_figure(response, by_household(response, usage(run, response, "trips", None)))
    yield (
        "The maker's revenue from a coupon on the next trip, at a retail margin of 35%, for households with several "
        "members. Discounts are chosen and valued on different draws. `panelzoo target` writes the mailing list."
    )
    caption = f"A coupon for {leader}: mean and 20-80% interval, where members differ most."
    yield FigureBlock(caption, figure, "coupons")
    yield TableBlock(
        "policies", f"Incremental revenue per household from coupons for {leader}.", tables[leader]
    )
    caption = (
        "The gain from targeting individuals. A member's coupon counts by their share of the household's trips. "
        "The last column supposes instead that its recipient makes the next one, as the paper's ratio A does."
    )
    yield TableBlock("policies_by_brand", caption, across_brands(tables))
    if shopper_run:
        table = shopper_run.summary().filter(regex=r"^(intercept|beta\[|household_sd)", axis=0)
        caption = (
            "Log odds that the primary shopper makes the trip. The paper also has the size of the last basket: for "
            "that, fit `shopper` with its column in --w."
        )
        yield TableBlock("shopper_model", caption, table[["mean", "sd"]])
