"""Who should get which coupon, from what one would earn on each shopper's next trip.

Bruno, Cebollada and Chintagunta (2018), section 5.1. With price p, retail margin m and discount F:

    incremental revenue = P(buy | p (1 - F), promoted) p (1 - m - F) - P(buy | p) p (1 - m)

Discounts are chosen on the first half of the draws and valued on the second half, so that picking
the best of many noisy averages does not flatter the result.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.derived import stock_on_next_trip
from panelzoo.data_loaders.choices.first_purchases import levels_of, starts_after, with_starts
from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.choices.shoppers import primary_shoppers
from panelzoo.data_loaders.choices.terms import attributes, levels_in, with_context
from panelzoo.data_loaders.panels import household_codes, last_of_household, names, noted, position_in
from panelzoo.errors import InputError
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.prediction import after_history, modelled_before, require_predictions
from panelzoo.families.choice.scenarios import scenario, sold_brands
from panelzoo.inference.progress import Reporter
from panelzoo.registry import find_model
from panelzoo.reports.tables import interval_of
from panelzoo.runs.job import Job
from panelzoo.runs.run import Run
from panelzoo.runs.specification import specify
from panelzoo.settings import make, names_of

DISCOUNTS = tuple(step / 20 for step in range(1, 11))
WhoShops = Literal["trips", "equal", "shopper-model", "highest-utility", "recipient"]
BLANKETS = (0.1, 0.3)
_SHOPPER_DRAWS = 4000


@dataclass(frozen=True)
class Coupon:
    brand: str
    price: str | None = None  # the covariate that the discount lowers; None is the run's --price
    promotion: str | None = None  # a covariate that the coupon sets to 1
    margin: float = 0.35  # the retailer's share of the shelf price
    discounts: list[float] = field(default_factory=lambda: list(DISCOUNTS))
    draws: int = 1000
    seed: int = 0

    @classmethod
    def of(cls, *values: Any) -> "Coupon":
        """From what a user gave for each field."""
        return make(cls, dict(zip(names_of(cls), values, strict=True)))

    def __post_init__(self) -> None:
        if not (0 <= self.margin < 1 and self.discounts and all(0 < own < 1 for own in self.discounts)):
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
    dummies = [label for name in levels_in(panel) for label in attributes(panel)[name]]
    shelf = on_shelf.mean("obs").fillna(0.0).where(~promotion | panel["x"].isin(dummies), 0.0)
    household_last = rows.groupby("household")["bought"].last().loc[last["household"]]
    marketing = shelf.expand_dims(obs=len(last)).copy()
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
        graphs = [ChoiceGraph(run, own) for own in panels]
        asked = ~panels[0]["given"].values if remembers else ...
        functions = [graph.probability_of(brand) for graph in graphs]
        points = graphs[0].draws(coupon.draws, np.random.default_rng(coupon.seed))
        parts.append([np.array([own(point)[asked] for own in functions], np.float32).T for point in points])
    return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(turn, kind="stable"))]


def coupon_response(run: Run, coupon: Coupon, several_only: bool = False) -> xr.Dataset:
    """`revenue`, `cost` (the expected payout) and `probability`, each as (draw, shopper, discount)."""
    trips = next_trips(run.panel)
    trips = trips.isel(obs=trips["several_members"].values) if several_only else trips
    price = coupon.price or run.specification.reading.price
    brand = position_in(sold_brands(trips), coupon.brand, "brand")
    column = position_in(names(trips, "x"), price, "price covariate")
    shelf_price = trips["marketing"].values[0, brand, column]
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
    values = {"revenue": (dims, revenue), "cost": (dims, cost), "probability": (dims, offered)}
    attrs = {"brand": coupon.brand, "price": float(shelf_price)}
    return xr.Dataset(values, {**labels, "discount": coupon.discounts}, attrs)


@dataclass(frozen=True)
class Campaign:
    level: Literal["individual", "household"] = "individual"
    who_shops: WhoShops | None = None
    budget: float | None = None  # the most that redemptions may be expected to cost
    paper: bool = False

    def shopping(self, with_shopper_run: bool) -> WhoShops:
        """The paper supposes that whoever gets a coupon of their own makes the next trip."""
        if self.who_shops == "recipient" and self.level == "household":
            raise InputError("A household's coupon has no single recipient. Choose another --who-shops.")
        if self.who_shops or with_shopper_run:
            return self.who_shops or "shopper-model"
        if self.paper:
            return "recipient" if self.level == "individual" else "shopper-model"
        return "trips"


def fit_shopper_model(run: Run) -> Run:
    first_purchase = getattr(run.specification.options, "first_purchase", "given")
    settings = {"first_purchase": first_purchase, "seed": run.sampling.seed, "cores": run.sampling.cores}
    return Job(*specify(find_model("shopper"), run.panel.isel(w=[]), settings, {})).run(Reporter(False))


def _primary_chances(run: Run) -> pd.Series:
    """By household, from the shopper model's graph at the mean covariates."""
    panel, reach = run.fitted_panel, ChoiceGraph.reach(run)
    last = last_of_household(panel)
    if not (reach.earlier or reach.later):
        panel, last = panel.isel(obs=last), last[last]
    marketing = panel["marketing"].copy()
    marketing.values[last, 0] = run.specification.design.x_mean
    graph = ChoiceGraph(run, panel.assign(marketing=marketing))
    primary = graph.probability_of(0)
    chances = [primary(point)[last] for point in graph.draws(_SHOPPER_DRAWS)]
    return pd.Series(np.mean(chances, axis=0), panel["household"].values[last])


def _shopper_model_weights(run: Run, response: xr.Dataset, shopper_run: Run) -> np.ndarray:
    """The primary shopper's chance at the mean covariates; the others share the rest by their trips."""
    if shopper_run.specification.model.entry.family != "shopper":
        raise InputError(f"--shopper needs a run of the shopper model, not of {shopper_run.name}.")
    chance = _primary_chances(shopper_run)
    household = response["household"].values
    if not chance.index.isin(run.panel["household"].values).all():
        raise InputError("The shopper run was fitted to other households than this run.")
    first = chance.reindex(household, fill_value=chance.mean()).to_numpy()
    primary = member_labels(response) == primary_shoppers(run.panel).loc[household].to_numpy()
    other_trips = pd.Series(response["trips"].values * ~primary)
    total = other_trips.groupby(household).transform("sum").to_numpy()
    return np.where(
        primary, np.where(total > 0, first, 1.0), (1 - first) * other_trips / np.maximum(total, 1)
    )


def usage(run: Run, response: xr.Dataset, who_shops: WhoShops, shopper_run: Run | None) -> np.ndarray:
    """Each shopper's chance of making the household's next trip, shaped to multiply the response."""
    household = household_codes(response)
    if who_shops == "trips":
        trips = response["trips"].values
        return (trips / np.bincount(household, trips)[household]).astype(np.float32)[:, None]
    if who_shops == "highest-utility":  # for a logit, the one most likely to buy the brand with the coupon
        chance, starts = response["probability"].values, np.unique(household, return_index=True)[1]
        best = chance == np.maximum.reduceat(chance, starts, axis=1)[:, household]
        return best / np.add.reduceat(best, starts, axis=1, dtype=np.float32)[:, household]
    if who_shops == "equal" or shopper_run is None:
        return 1 / np.bincount(household).astype(np.float32)[household, None]
    return _shopper_model_weights(run, response, shopper_run).astype(np.float32)[:, None]


def by_household(response: xr.Dataset, weights: np.ndarray) -> xr.Dataset:
    """The response to a coupon sent to the household. Its `shopper`s are households."""
    starts = np.unique(household_codes(response), return_index=True)[1]
    first = response[["revenue", "cost"]].isel(shopper=starts).drop_vars(["member", "trips"], errors="ignore")
    return first.copy(
        data={name: np.add.reduceat(response[name].values * weights, starts, axis=1) for name in first}
    )


def _spending_the_rest(
    chosen: tuple[np.ndarray, np.ndarray],
    gain: np.ndarray,
    cost: np.ndarray,
    household: np.ndarray,
    budget: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Households that tie at the shadow price all drop out together, so add coupons by their gain per cost."""
    sent = {household[shopper]: (shopper, discount) for shopper, discount in zip(*chosen, strict=True)}
    own_gain, own_cost = np.zeros((2, household.max() + 1))
    own_gain[household[chosen[0]]], own_cost[household[chosen[0]]] = gain[chosen], cost[chosen]
    extra_gain, extra_cost = gain - own_gain[household, None], cost - own_cost[household, None]
    better, left = np.argwhere(extra_gain > 0), budget - own_cost.sum()
    worth = (extra_gain / np.maximum(extra_cost, 1e-300))[extra_gain > 0]
    for shopper, discount in better[np.argsort(-worth, kind="stable")]:
        h, coupon = household[shopper], (shopper, discount)
        if gain[coupon] > own_gain[h] and cost[coupon] - own_cost[h] <= left:
            left -= cost[coupon] - own_cost[h]
            sent[h], own_gain[h], own_cost[h] = coupon, gain[coupon], cost[coupon]
    shoppers, discounts = np.array(sorted(sent.values()), int).reshape(-1, 2).T
    return shoppers, discounts


def assign(response: xr.Dataset, budget: float | None = None) -> xr.Dataset:
    """At most one coupon per household, where one pays. Returns their planned cost, and revenue on the other draws."""
    half = response.sizes["draw"] // 2
    gain, cost = (response[name].values[:half].mean(axis=0, dtype=float) for name in ("revenue", "cost"))
    household = household_codes(response)

    def best(shadow_price: float) -> tuple[np.ndarray, np.ndarray]:
        net = gain - shadow_price * cost
        top = pd.Series(net.max(axis=1)).groupby(household).idxmax().to_numpy()
        shopper = top[net[top].max(axis=1) > 0]
        return shopper, net[shopper].argmax(axis=1)

    chosen = best(0.0)
    if budget is not None and cost[chosen].sum() > budget:
        low, high = 0.0, 2 * float((gain / np.maximum(cost, 1e-300)).max())
        for _ in range(100):  # the price of a unit of budget at which the demand for it just fits
            middle = (low + high) / 2
            low, high = (middle, high) if cost[best(middle)].sum() > budget else (low, middle)
        chosen = _spending_the_rest(best(high), gain, cost, household, budget)
    shopper, discount = (xr.DataArray(index, dims="coupon") for index in chosen)
    valued = response[["revenue"]].isel(draw=slice(half, None), shopper=shopper, discount=discount)
    return valued.assign(cost=("coupon", cost[chosen]))


def target(run: Run, coupon: Coupon, campaign: Campaign, shopper_run: Run | None = None) -> pd.DataFrame:
    """One row per coupon to send, the most valuable first."""
    if campaign.budget is not None and campaign.budget < 0:
        raise InputError("The budget cannot be negative.")
    who_shops = campaign.shopping(shopper_run is not None)
    response, notes = coupon_response(run, coupon), []
    several = response["household"].to_series().duplicated().any()
    if who_shops == "trips" and several:
        notes.append(
            "Each member makes the next trip with a chance equal to their share of the household's trips."
        )
    if who_shops == "shopper-model" and several:
        shopper_run = shopper_run or fit_shopper_model(run)
        notes += [f"Shopper model: {shopper_run.verdict}"] * (not shopper_run.verdict.converged)
    if campaign.level == "household":
        response = by_household(response, usage(run, response, who_shops, shopper_run))
    elif who_shops != "recipient":
        weights = usage(run, response, who_shops, shopper_run)
        response = response.assign(revenue=response["revenue"] * weights, cost=response["cost"] * weights)
    coupons = assign(response, campaign.budget)
    revenue = coupons["revenue"].values.astype(float)
    table = pd.DataFrame(
        {name: coupons[name].values for name in ("household", "member", "discount") if name in coupons}
    )
    table["incremental_revenue"] = revenue.mean(axis=0)
    table = table.assign(**interval_of(revenue))
    table["probability_of_loss"] = (revenue < 0).mean(axis=0)
    table["expected_cost"] = coupons["cost"].values
    total = revenue.sum(axis=1)
    low, high = np.quantile(total, [0.025, 0.975])
    summary = (
        f"{len(table):,} of {len(set(response['household'].values)):,} households get a coupon for {coupon.brand}: "
        f"incremental revenue {total.mean():,.2f} (95%: {low:,.2f} to {high:,.2f}) after redemptions of "
        f"{table['expected_cost'].sum():,.2f}."
    )
    table = table.sort_values("incremental_revenue", ascending=False, kind="stable", ignore_index=True)
    return noted(table, *notes, summary)


def policies(run: Run, response: xr.Dataset, shopper_run: Run | None) -> pd.DataFrame:
    """Table 8: incremental revenue per household of each policy, under each assumption on who shops."""
    totals: dict[tuple[str, str], Any] = {}
    valued = slice(response.sizes["draw"] // 2, None)
    assumptions: list[WhoShops] = ["trips", "equal", "shopper-model", "highest-utility"]
    for who_shops in (own for own in assumptions if shopper_run or own != "shopper-model"):
        weights = usage(run, response, who_shops, shopper_run)
        pooled = by_household(response, weights)
        for discount in (discount for discount in BLANKETS if discount in pooled["discount"]):
            revenue = pooled["revenue"].sel(discount=discount)[valued]
            totals[f"blanket {discount:.0%}", who_shops] = revenue.sum("shopper")
        totals["household", who_shops] = assign(pooled)["revenue"].sum("coupon")
        weighted = response.assign(revenue=response["revenue"] * weights)
        totals["individual", who_shops] = assign(weighted)["revenue"].sum("coupon")
    totals["individual", "the recipient"] = assign(response)["revenue"].sum("coupon")
    draws = np.array(list(totals.values()), float) / len(set(response["household"].values))
    index = pd.MultiIndex.from_tuples(totals, names=["policy", "who_shops"])
    table = pd.DataFrame({"incremental_revenue": draws.mean(axis=1)} | interval_of(draws.T), index)
    table["percent_of_price"] = 100 * table["incremental_revenue"] / response.attrs["price"]
    return table.sort_index(level="policy", sort_remaining=False, kind="stable")
