"""A category of The Complete Journey as purchases and a weekly calendar by store."""

import pandas as pd

from panelzoo.data_loaders.published.complete_journey import (
    Category,
    category_lines,
    household_traits,
    promotion_shares,
    read,
    weekly_prices,
)
from panelzoo.data_loaders.purchases.loading import Purchases

_SECOND_WEEK = pd.Timestamp("2017-01-02")  # the first is a single day, and is left out


def _days_of_leaving() -> pd.Series:
    """The last trip of any kind, of each household that then stays away for longer than it ever had."""
    trips = read("transactions")[["household_id", "transaction_timestamp"]].drop_duplicates()
    # Local time is behind UTC, so no purchase is later than this day.
    days = trips["transaction_timestamp"].dt.normalize().sort_values()
    own = days.groupby(trips["household_id"])
    longest = own.diff().groupby(trips["household_id"]).max()
    return own.max().where(days.max() - own.max() > longest)


def purchase_tables(category: Category, notes: list[str], with_traits: bool, fewest: int = 5) -> Purchases:
    """One purchase row per basket and brand."""
    lines = category_lines(category, notes)
    prices, promotions = weekly_prices(lines, notes), promotion_shares(lines)
    days = lines["date"].dt.normalize().groupby(lines["household_id"]).transform("nunique")
    notes.append(
        f"Dropped {(days < fewest).sum():,} line(s) of households that bought on fewer than {fewest} days."
    )
    baskets = lines[days >= fewest].groupby(["household_id", "basket_id", "brand"])
    purchases = baskets.agg(date=("date", "min"), store=("store_id", "first"), volume=("quantity", "sum"))
    purchases = purchases.reset_index().drop(columns="basket_id")
    purchases["end_date"] = purchases["household_id"].map(_days_of_leaving())
    if with_traits:
        purchases = purchases.join(household_traits(), on="household_id")
        notes.append(
            f"Dropped {purchases['income'].isna().sum():,} purchase(s) of households without demographics."
        )
        purchases = purchases.dropna(subset="income")

    calendar = prices.loc[2:].stack().rename("price").reset_index()
    calendar = calendar.merge(pd.DataFrame({"store_id": purchases["store"].unique()}), how="cross")
    calendar = calendar.merge(promotions, on=["store_id", "week", "brand"], how="left").fillna(0.0)
    calendar["date"] = _SECOND_WEEK + pd.to_timedelta(7 * (calendar.pop("week") - 2), "D")
    return Purchases(
        purchases.rename(columns={"household_id": "household"}),
        calendar.rename(columns={"store_id": "store"}),
    )
