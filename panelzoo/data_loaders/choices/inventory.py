"""A household's stock on arriving at the shop, from what was known by then.

Stock starts at zero and is never negative. Between trips it falls at the household's rate of buying so far,
which starts from one purchase's worth of the rate of all fitted households so far.
"""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.errors import InputError

_FOR_EVER = 1e12  # days of evidence that hold a rate where it is


def days_of(panel: xr.Dataset) -> np.ndarray:
    if "date" in panel.coords:
        return panel["date"].values.astype("datetime64[s]").astype(float) / 86400
    if panel.attrs["order_kind"] != "number":
        raise InputError(f"{panel.attrs['source']}: --inventory needs a 'date' column, or numbered periods.")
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
            raise InputError(
                f"{panel.attrs['source']}: --inventory needs households with trips on several days."
            )
        self._amount, days = _usual_purchase(sample, trips["day"].to_numpy())
        if fitted is not None and "usual_consumption" in fitted.attrs:  # formats 1 and 2 have fixed rates
            rates = (
                pd.Series(fitted["consumption"].values, fitted["household"].values).groupby(level=0).first()
            )
            rate = rates.reindex(trips.index, fill_value=fitted.attrs["usual_consumption"]).to_numpy()
            self._amount, days = _FOR_EVER * rate, np.full(len(rate), _FOR_EVER)

        first_day = trips.groupby(level=0)["day"].first()
        opening = pd.DataFrame({"first_day": first_day, "day": first_day, "stock": 0.0, "bought": 0.0})
        if fitted is not None:
            stock = fitted["marketing"].sel(x="inventory").max("brand").values + fitted["quantity"].values
            past = _trips(fitted).assign(stock=stock)
            past = past[past["day"].to_numpy() < first_day.reindex(past.index).to_numpy()].groupby(level=0)
            opening.update(
                past[["day", "stock"]]
                .last()
                .assign(first_day=past["day"].first(), bought=past["quantity"].sum())
            )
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
