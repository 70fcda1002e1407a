"""Covariates computed from other columns: a household's stock, and a control function for price.

Stock starts at zero and is never negative. Between trips it falls at the household's rate of buying so far,
which starts from one purchase's worth of the rate of all fitted households so far.

What each needs from the fitted sample is kept in the panel, so that new data are treated alike.
"""

import json

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import sold
from panelzoo.data_loaders.panels import fault_in, names, with_notes
from panelzoo.errors import InputError, unknown

_FOR_EVER = 1e12  # days of evidence that hold a rate where it is
UNKNOWN_COVARIATE = "unknown_covariate"  # the attribute that names one to be drawn from the fitted values
WEAK_INSTRUMENTS = " That is below 10: the instruments are weak, so the price effect is unreliable."


def days_of(panel: xr.Dataset) -> np.ndarray:
    if "date" in panel.coords:
        return panel["date"].values.astype("datetime64[s]").astype(float) / 86400
    if panel.attrs["order_kind"] != "number":
        raise fault_in(panel, "--inventory needs a 'date' column, or numbered periods.")
    return panel["order"].values.astype(float)


def _trips(panel: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": days_of(panel), "quantity": panel["quantity"].values}, panel["household"].values
    )


def _usual_purchase(sample: pd.DataFrame, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amount of a purchase and the days that it lasts, over the sample's trips before each day."""
    before = sample.groupby(level=0).shift()
    parts = {
        "amount": sample["quantity"],
        "purchases": sample["quantity"] > 0,
        "used": before["quantity"].fillna(0.0),
        "days": (sample["day"] - before["day"]).fillna(0.0),
    }
    daily = pd.DataFrame({name: own.to_numpy(float) for name, own in parts.items()})
    totals = daily.groupby(sample["day"].to_numpy()).sum().cumsum()
    so_far = np.vstack([np.zeros(4), totals])[np.searchsorted(totals.index, day)]
    amount, purchases, used, days = so_far.T
    known = (used > 0) & (days > 0)
    usual = np.divide(amount, purchases, out=np.zeros(len(day)), where=known)
    return usual, np.divide(usual * days, used, out=np.zeros(len(day)), where=known)


class Larder:
    """The stocks on a panel's trips. With `fitted`, households go on from their earlier trips in that panel."""

    def __init__(self, panel: xr.Dataset, fitted: xr.Dataset | None = None) -> None:
        trips, source = _trips(panel), panel if fitted is None else fitted
        sample = _trips(source)[~source["held_out"].values]
        if fitted is None and not (sample.groupby(level=0)["day"].nunique() > 1).any():
            raise fault_in(panel, "--inventory needs households with trips on several days.")
        self._amount, days = _usual_purchase(sample, trips["day"].to_numpy())
        if fitted is not None and "usual_consumption" in fitted.attrs:  # formats 1 and 2 have fixed rates
            rates = fitted["consumption"].to_series().groupby(fitted["household"].values).first()
            rate = rates.reindex(trips.index, fill_value=fitted.attrs["usual_consumption"]).to_numpy()
            self._amount, days = _FOR_EVER * rate, np.full(len(rate), _FOR_EVER)

        first_day = trips.groupby(level=0)["day"].first()
        opening = pd.DataFrame({"first_day": first_day, "day": first_day, "stock": 0.0, "bought": 0.0})
        if fitted is not None:
            stock = fitted["marketing"].sel(x="inventory").max("brand").values + fitted["quantity"].values
            past = _trips(fitted).assign(stock=stock)
            past = past[past["day"].to_numpy() < first_day.reindex(past.index).to_numpy()].groupby(level=0)
            so_far = {"first_day": past["day"].first(), "bought": past["quantity"].sum()}
            opening.update(past[["day", "stock"]].last().assign(**so_far))
        self._opening, day = opening.loc[trips.index], trips["day"].to_numpy()
        step = trips.groupby(level=0).cumcount().to_numpy()
        self._steps = np.split(np.argsort(step, kind="stable"), np.cumsum(np.bincount(step))[:-1])
        self._gap = day - np.where(step > 0, np.roll(day, 1), self._opening["day"])
        self._elapsed = days + day - self._opening["first_day"].to_numpy()

        purchases = sample.loc[sample["quantity"] > 0, "quantity"]
        own = purchases.groupby(level=0).mean().reindex(trips.index)
        self.typical_amount = own.fillna(purchases.mean()).fillna(0.0).to_numpy()

    def stocks(self, quantity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stock on each trip, and the rate at which it fell since the last, if these amounts are bought."""
        stock, bought = (self._opening[name].to_numpy(copy=True) for name in ("stock", "bought"))
        rate = np.zeros(len(stock))
        for step, rows in enumerate(self._steps):
            if step:
                stock[rows] = stock[rows - 1] + quantity[rows - 1]
                bought[rows] = bought[rows - 1] + quantity[rows - 1]
            rate[rows] = (self._amount[rows] + bought[rows]) / np.maximum(self._elapsed[rows], 1e-9)
            stock[rows] = np.maximum(stock[rows] - rate[rows] * self._gap[rows], 0.0)
        return stock, rate

    def habits(self, quantity: np.ndarray) -> pd.DataFrame:
        """By trip: the days since the last, and its household's usual gap, usual amount and final rate of use."""
        trips = pd.DataFrame({"gap": self._gap, "rate": self.stocks(quantity)[1]}, self._opening.index)
        later = trips["gap"].where(trips.index.duplicated())
        return trips.assign(
            usual_gap=later.groupby(level=0).transform("mean").fillna(later.mean()),
            rate=trips["rate"].groupby(level=0).transform("last"),
            usual_amount=self.typical_amount,
        )


def stock_on_next_trip(panel: xr.Dataset) -> pd.Series:
    """By household, after its average time between trips."""
    days = _trips(panel).groupby(level=0, sort=False)["day"]
    gap = (days.last() - days.first()) / (days.size() - 1)
    later = days.last() + gap.where(gap > 0).fillna(gap[gap > 0].mean())
    trips = xr.Dataset(
        {"quantity": ("obs", np.zeros(len(later)))},
        {"household": ("obs", later.index.to_numpy(str)), "order": ("obs", later.to_numpy())},
        panel.attrs | {"order_kind": "number"},
    )
    return pd.Series(Larder(trips, panel).stocks(trips["quantity"].values)[0], later.index)


def _with_covariate(panel: xr.Dataset, name: str, values: np.ndarray, replacing: list[str]) -> xr.Dataset:
    if name in names(panel, "x") and name not in replacing:
        raise fault_in(panel, "a derived covariate needs this name. Rename it.", name)
    kept = [x for x in names(panel, "x") if x not in replacing]
    marketing = np.dstack([panel["marketing"].sel(x=kept).values, values * sold(panel)])
    return panel.drop_dims("x").assign(marketing=(("obs", "brand", "x"), marketing), x=[*kept, name])


def with_inventory(panel: xr.Dataset, fitted: xr.Dataset | None = None) -> xr.Dataset:
    """Add `inventory`, the stock on arriving at the shop, from `quantity` (obs).

    With `fitted`, known households go on from their stock in that panel.
    """
    if not panel.attrs["outside_good"]:
        raise InputError("Inventory bears on whether to buy at all, so --inventory needs --outside-good.")
    stock, rate = Larder(panel, fitted).stocks(panel["quantity"].values)
    return _with_covariate(panel.assign(consumption=("obs", rate)), "inventory", stock[:, None], [])


def with_planned_prices(panel: xr.Dataset, price: str) -> xr.Dataset:
    """Add `<price>_residual` as unknown: a price that is planned says nothing about demand."""
    note = (
        "Prices are taken as planned, as in a what-if, so demand shocks are drawn from the fitted ones. "
        "If the market set them, pass --prices observed, with the instruments."
    )
    panel = with_notes(panel.assign_attrs({UNKNOWN_COVARIATE: f"{price}_residual"}), note)
    return _with_covariate(panel, f"{price}_residual", np.zeros(panel["available"].shape), [])


def with_control_function(
    panel: xr.Dataset, price: str, instruments: list[str], fitted: xr.Dataset | None = None
) -> xr.Dataset:
    """Replace the instruments by `<price>_residual`, from regressing each brand's price on them and the other x."""
    if price not in names(panel, "x") or price in instruments:
        raise unknown("price covariate (--price)", price, set(names(panel, "x")) - set(instruments))
    others = [x for x in names(panel, "x") if x not in (price, *instruments)]
    target = panel["marketing"].sel(x=price).values
    regressors = panel["marketing"].sel(x=others + instruments).values
    regressors = np.pad(regressors, [(0, 0), (0, 0), (1, 0)], constant_values=1.0)
    if fitted is not None:
        slopes = np.array(json.loads(fitted.attrs["first_stage"]))
    else:
        slopes, strengths = np.zeros(regressors.shape[1:]), {}
        for j, brand in enumerate(names(panel, "brand")[: no_purchase_position(panel)]):
            rows = panel["available"].values[:, j] & ~panel["held_out"].values
            # Households that saw the same shelf are one observation of how prices are set.
            seen = np.c_[target[rows, j], regressors[rows, j]]
            shelves, counts = np.unique(seen, axis=0, return_counts=True)
            y, full = shelves[:, 0], shelves[:, 1:]
            weight = np.sqrt(counts)
            slopes[j] = np.linalg.lstsq(full * weight[:, None], y * weight)[0]
            errors = [
                ((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum() for x in (full[:, : -len(instruments)], full)
            ]
            spare = max(len(y) - full.shape[1], 0)
            strengths[brand] = (errors[0] - errors[1]) / len(instruments) * spare / max(errors[1], 1e-300)
        weakest = min(strengths, key=lambda brand: strengths[brand])
        note = f"The control function's lowest first-stage F is {strengths[weakest]:,.1f}, for {weakest}."
        note += WEAK_INSTRUMENTS if strengths[weakest] < 10 else ""
        panel = with_notes(panel.assign_attrs(first_stage=json.dumps(slopes.tolist())), note)
    residuals = target - (regressors * slopes).sum(axis=2)
    return _with_covariate(panel, f"{price}_residual", residuals, instruments)
