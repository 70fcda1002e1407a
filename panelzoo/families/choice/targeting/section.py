"""The targeting part of a report: Figure 2 and Tables 8 and 9 of Bruno, Cebollada and Chintagunta (2018)."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError
from panelzoo.families.choice.scenarios import sold_brands
from panelzoo.families.choice.targeting.campaigns import by_household, fit_shopper_model, policies, usage
from panelzoo.families.choice.targeting.coupons import Coupon, coupon_response
from panelzoo.reports.page import Blocks, Caution, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, panels
from panelzoo.runs.run import Run

_DRAWS = 400


def revenue_figure(response: xr.Dataset, pooled: xr.Dataset) -> Figure:
    """The three households whose members differ most in what their best coupon earns."""
    best = pd.Series(response["revenue"].mean("draw").max("discount").values).groupby(
        response["household"].values
    )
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
    rows = {}
    for brand, table in tables.items():
        revenue = table["incremental_revenue"].to_dict()
        individual, household = revenue["individual", "trips"], revenue["household", "trips"]
        rows[brand] = {
            "individual": individual,
            "% of price": table["percent_of_price"].to_dict()["individual", "trips"],
            "over 10% blanket": individual - revenue["blanket 10%", "trips"],
            "over household": individual - household,
            "ratio to household": individual / household if household > 0 else np.nan,
            "ratio if the recipient shops": revenue["individual", "the recipient"] / household
            if household > 0
            else np.nan,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("brand")
    return pd.concat([table, table.mean().to_frame("(mean)").T.rename_axis("brand")])


@section("Targeting")
def targeting_section(run: Run) -> Blocks:
    panel = run.panel
    if run.specification.reading.price not in names(panel, "x") or not panel["several_members"].any():
        return
    brands = sold_brands(panel)
    try:
        responses = {
            brand: coupon_response(run, Coupon(brand, draws=_DRAWS), several_only=True) for brand in brands
        }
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
        table = shopper_run.summary()[["mean", "sd"]].filter(
            regex=r"^(intercept|beta\[|household_sd)", axis=0
        )
        caption = (
            "Log odds that the primary shopper makes the trip. The paper also has the size of the last basket: for "
            "that, fit `shopper` with its column in --w."
        )
        yield TableBlock("shopper_model", caption, table)
