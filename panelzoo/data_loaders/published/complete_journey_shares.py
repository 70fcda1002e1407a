"""Weekly sales of many categories, from The Complete Journey (84.51°)."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.published.complete_journey import promotion_flags, read

_CATCH_ALL, _PRIVATE_LABEL = 2, 69
_FEWEST_PURCHASES = 5


def _weighted_mean(frame: pd.DataFrame, columns: list[str], keys: list[str]) -> pd.DataFrame:
    groups = [frame[key] for key in keys]
    return (
        frame[columns]
        .mul(frame["weight"], axis=0)
        .groupby(groups)
        .sum()
        .div(frame.groupby(keys)["weight"].sum(), axis=0)
    )


def share_table(notes: list[str]) -> pd.DataFrame:
    """Product types in which two or more makers are bought at least five times in every week."""
    lines = read("transactions").merge(
        read("products")[["product_id", "manufacturer_id", "product_type"]], how="left"
    )
    total = len(lines)
    lines = lines[(lines["week"] > 1) & (lines["quantity"] > 0) & (lines["sales_value"] > 0)]
    lines = lines[lines["product_type"].notna() & (lines["manufacturer_id"] != _CATCH_ALL)]
    usable = len(lines)
    brand = ["product_type", "manufacturer_id"]
    weekly = lines.groupby([*brand, "week"]).size().unstack(fill_value=0)
    steady = weekly.index[weekly.min(axis=1) >= _FEWEST_PURCHASES].to_frame(index=False)
    lines = lines.merge(steady[steady.duplicated("product_type", keep=False)])
    notes.append(
        f"Of {total:,} receipt lines, dropped {total - usable:,} from the one-day first week or "
        "without quantity, sales, "
        f"type or maker, and {usable - len(lines):,} of makers or types that are not bought steadily."
    )

    # A fixed-weight index, since the plain mean price would fall whenever buyers turn to small packs.
    lines["price"] = (lines["sales_value"] + lines["coupon_match_disc"]) / lines["quantity"]
    products = lines.groupby([*brand, "product_id"], as_index=False).agg(
        weight=("quantity", "sum"), usual=("price", "median")
    )
    prices = lines.groupby(["product_id", "week"], as_index=False)["price"].median().merge(products)
    prices["index"] = np.log(prices["price"] / prices["usual"])
    table = lines.groupby([*brand, "week"])["quantity"].sum().to_frame("sales")
    table["price"] = np.exp(_weighted_mean(prices, ["index"], [*brand, "week"])["index"])
    table["price"] *= (
        _weighted_mean(products, ["usual"], brand)["usual"].reindex(table.index.droplevel("week")).to_numpy()
    )

    flags = promotion_flags(products["product_id"])
    stores = lines.loc[lines["store_id"].isin(flags["store_id"].unique()), "store_id"].value_counts(
        normalize=True
    )
    reach = flags[["display", "feature"]].mul(flags["store_id"].map(stores).fillna(0.0), axis=0)
    reach = reach.groupby([flags["product_id"], flags["week"]]).sum().reset_index().merge(products)
    reach[["display", "feature"]] = reach[["display", "feature"]].mul(reach["weight"], axis=0)
    reach = reach.groupby([*brand, "week"])[["display", "feature"]].sum().reindex(table.index, fill_value=0.0)
    units = products.groupby(brand)["weight"].sum().reindex(table.index.droplevel("week")).to_numpy()
    table = table.join(reach.div(units, axis=0)).reset_index().rename(columns={"product_type": "market"})
    maker = table.pop("manufacturer_id").astype(int)
    table.insert(2, "brand", ("m" + maker.astype(str)).mask(maker == _PRIVATE_LABEL, "private"))
    return table
