"""What a coupon for one brand would earn on each shopper's next trip.

Bruno, Cebollada and Chintagunta (2018), section 5.1. With price p, retail margin m and discount F:

    incremental revenue = P(buy | p (1 - F), promoted) p (1 - m - F) - P(buy | p) p (1 - m)
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelzoo.data_loaders.choices.first_purchases import levels_of, starts_after, with_starts
from panelzoo.data_loaders.choices.inventory import stock_on_next_trip
from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.choices.terms import attributes, levels_in, with_context
from panelzoo.data_loaders.panels import names, position_in
from panelzoo.errors import InputError
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.history import after_history, modelled_before
from panelzoo.families.choice.prediction import require_predictions
from panelzoo.families.choice.scenarios import scenario, sold_brands
from panelzoo.runs.run import Run

DISCOUNTS = tuple(step / 20 for step in range(1, 11))


@dataclass(frozen=True)
class Coupon:
    brand: str
    price: str | None = None  # the covariate that the discount lowers; None is the run's --price
    promotion: str | None = None  # a covariate that the coupon sets to 1
    margin: float = 0.35  # the retailer's share of the shelf price
    discounts: list[float] = field(default_factory=lambda: list(DISCOUNTS))
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        if not (
            0 <= self.margin < 1 and self.discounts and all(0 < discount < 1 for discount in self.discounts)
        ):
            raise InputError("The margin and the discounts are fractions of the price, such as 0.35.")
        if self.draws < 2:
            raise InputError(
                "Targeting needs at least 2 draws: some to choose with and others to value with."
            )


def next_trips(panel: xr.Dataset) -> xr.Dataset:
    """One new occasion per shopper, after the whole panel, at the average shelf with 0/1 promotions off.

    Each household has its own stock and traits.
    """
    household = panel["household"].values
    shopper = member_labels(panel) if "member" in panel.coords else household
    rows = pd.DataFrame({"household": household, "shopper": shopper, "row": np.arange(len(household))})
    choice = panel["choice"].values
    rows["bought"] = np.where(choice == no_purchase_position(panel), np.nan, choice)
    last = rows.groupby("shopper", sort=False).last()
    trips = panel.isel(obs=last["row"].to_numpy()).drop_vars("position", errors="ignore")

    on_shelf = panel["marketing"].where(panel["available"])
    promotion = (on_shelf.isin([0, 1]) | on_shelf.isnull()).all(("obs", "brand"))
    shelf = on_shelf.mean("obs").fillna(0.0).where(~promotion, 0.0)
    household_last = rows.groupby("household")["bought"].last().loc[last["household"]]
    marketing = shelf.expand_dims(obs=len(last)).copy()
    levelled = np.isin(
        names(panel, "x"), [label for name in levels_in(panel) for label in attributes(panel)[name]]
    )
    marketing.values[:, :, levelled] = on_shelf.mean("obs").fillna(0.0).values[:, levelled]
    marketing.values = with_context(panel, marketing.values, last["row"].to_numpy())
    if "consumption" in panel:
        stock = stock_on_next_trip(panel).loc[last["household"]].to_numpy()
        marketing.values[:, :-1, names(panel, "x").index("inventory")] = stock[:, None]
    if "several_members" in panel:
        several = pd.Series(panel["several_members"].values).groupby(household).any()
        trips["several_members"] = "obs", several.loc[last["household"]].to_numpy()
    trips = trips.assign(
        marketing=marketing,
        choice=("obs", np.full(len(last), -1)),
        available=panel["available"].any("obs").expand_dims(obs=len(last)).copy(),
        previous=("obs", household_last.fillna(-1).to_numpy(int)),
        trips=("obs", rows.groupby("shopper", sort=False).size().to_numpy()),
    )
    if "member_previous" in panel:
        trips["member_previous"] = "obs", last["bought"].fillna(-1).to_numpy(int)
    return with_starts(trips, {level: starts_after(panel, level) for level in levels_of(panel)})


def _chances(run: Run, offers: list[xr.Dataset], brand: int, coupon: Coupon) -> np.ndarray:
    """(draw, shopper, offer). A graph that reads earlier rows gets each household's, before one member at a time."""
    require_predictions(run)
    household, remembers = offers[0]["household"].values, ChoiceGraph.reach(run).earlier
    turn, parts = pd.Series(household).groupby(household).cumcount().to_numpy() * bool(remembers), []
    for now in range(turn.max() + 1):
        panels = [trips.isel(obs=turn == now) for trips in offers]
        panels = [after_history(modelled_before(run), own) for own in panels] if remembers else panels
        graphs, asked = (
            [ChoiceGraph(run, own) for own in panels],
            ~panels[0]["given"].values if remembers else ...,
        )
        target = pt.as_tensor(np.full(panels[0].sizes["obs"], brand))
        functions = [graph.function([pm.logp(graph.choice, target, warn_rvs=False)]) for graph in graphs]
        points = graphs[0].draws(coupon.draws, np.random.default_rng(coupon.seed))
        parts.append(
            [np.exp([own(point)[0][asked] for own in functions], dtype=np.float32).T for point in points]
        )
    return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(turn, kind="stable"))]


def coupon_response(run: Run, coupon: Coupon, several_only: bool = False) -> xr.Dataset:
    """`revenue`, `cost` (the expected payout) and `probability`, each as (draw, shopper, discount)."""
    trips = next_trips(run.panel)
    trips = trips.isel(obs=trips["several_members"].values) if several_only else trips
    price = coupon.price or run.specification.reading.price
    brand = position_in(sold_brands(trips), coupon.brand, "brand")
    shelf_price = trips["marketing"].values[
        0, brand, position_in(names(trips, "x"), price, "price covariate")
    ]
    if not shelf_price > 0:
        raise InputError(
            f"The mean {price} of {coupon.brand} is {shelf_price:.3g}. Targeting needs prices in money."
        )
    promoted = {coupon.promotion: {coupon.brand: 1.0}} if coupon.promotion else None
    offers = [
        scenario(trips, promoted, {price: {coupon.brand: 1 - discount}}) for discount in coupon.discounts
    ]
    chances = _chances(run, [trips, *offers], brand, coupon)

    regular, offered = chances[:, :, :1], chances[:, :, 1:]
    cost = offered * (shelf_price * np.array(coupon.discounts)).astype(np.float32)
    revenue = (offered - regular) * np.float32(shelf_price * (1 - coupon.margin)) - cost
    dims = ("draw", "shopper", "discount")
    labels = {
        name: ("shopper", trips[name].values) for name in ("household", "member", "trips") if name in trips
    }
    return xr.Dataset(
        {"revenue": (dims, revenue), "cost": (dims, cost), "probability": (dims, offered)},
        coords={**labels, "discount": coupon.discounts},
        attrs={"brand": coupon.brand, "price": float(shelf_price)},
    )
