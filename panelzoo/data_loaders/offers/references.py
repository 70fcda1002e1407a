"""Reference points for offers, from what households hold and from what they have seen in the shop."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.data_loaders.choices.layouts import Layout
from panelzoo.data_loaders.choices.loading import load_choices
from panelzoo.data_loaders.files.table import Source, Table
from panelzoo.data_loaders.panels import names, notes_of
from panelzoo.errors import InputError, unknown
from panelzoo.settings import Names


def _with_notes(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    table.attrs["notes"] = list(notes)
    return table


def _at_first_occasion(table: Table) -> np.ndarray:
    layout = Layout(table, {}, needs_occasion=True)
    return ~pd.Series(layout.household).duplicated().to_numpy()[layout.occasion_of]


def holding_references(
    offers: Source, holdings: Source, best: Mapping[str, str], weights: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """The offers with the columns `<x>_feature` and `<x>_item`.

    `holdings` has a row per household, occasion and item held as that occasion's offer arrives. `best` says for
    each feature whether "low" or "high" is better. The rule `feature` takes the best value of each feature
    over the items; `item` takes the values of the single best item, by the sum of its features times their
    `weights`, which default to one over their standard deviations among the items that the households
    hold at their first occasion, before any decision. Offers to a household that holds nothing are dropped, and
    counted in `attrs["notes"]`.
    """
    for direction in set(best.values()) - {"low", "high"}:
        raise unknown("direction", direction, ["low", "high"])
    for feature in set(weights or ()) ^ set(best) if weights else ():
        raise InputError(f"`weights` and `best` must name the same features, and differ in {feature!r}.")
    tables = Table(offers), Table(holdings)
    offered, held = (
        pd.MultiIndex.from_arrays([table.labels(table.require(role)) for role in ("household", "occasion")])
        for table in tables
    )
    sign = pd.Series({feature: 1 if direction == "high" else -1 for feature, direction in best.items()})
    good = (
        pd.DataFrame({feature: tables[1].numbers(tables[1].require(feature)) for feature in best}, held)
        * sign
    )
    score = good @ (
        pd.Series(weights).abs()
        if weights
        else 1 / good[_at_first_occasion(tables[1])].std(ddof=0).replace(0, 1)
    )
    ranked = good.iloc[np.lexsort([*good.to_numpy().T[::-1], score])]  # ties go by the features, in order
    rules = {"feature": good.groupby(level=[0, 1]).max(), "item": ranked.groupby(level=[0, 1]).last()}
    columns = {
        f"{x}_{rule}": (values[x] * sign[x]).reindex(offered).to_numpy()
        for rule, values in rules.items()
        for x in best
    }
    kept = offered.isin(held)
    result = tables[0].frame.assign(**columns)[kept].reset_index(drop=True)
    return _with_notes(
        result,
        *tables[0].notes,
        *tables[1].notes,
        f"Dropped {(~kept).sum():,} offer(s) to households that held nothing.",
    )


def price_references(
    choices: Source, brand: str, x: Names = ("price",), memory: float = 0.0, **reading: Any
) -> pd.DataFrame:
    """A choice table as decisions on `brand`, with the columns `<x>_remembered` and `<x>_shelf`.

    `remembered` is the brand's value on the household's earlier occasions: the last one, or with `memory`
    between 0 and 1 an exponential average that gives the older ones that weight. `shelf` is the mean of the
    other available brands now. `reading` goes to `load_choices`. Occasions without either are dropped.
    """
    if not 0 <= memory < 1:
        raise InputError(f"`memory` must be at least 0 and below 1, not {memory}.")
    panel = load_choices(choices, x=x, **reading)
    brands = names(panel, "brand")[: -1 if panel.attrs["outside_good"] else None]
    if brand not in brands:
        raise unknown("brand", brand, brands)
    position, total = brands.index(brand), panel.sizes["obs"]
    panel = panel.isel(obs=panel["available"].values[:, position])
    marketing, rivals = (
        panel["marketing"].values[:, : len(brands)],
        panel["available"].values[:, : len(brands)].copy(),
    )
    rivals[:, position] = False
    household, own = (
        panel["household"].values,
        pd.DataFrame(marketing[:, position], columns=names(panel, "x")),
    )
    seen = own.groupby(household).transform(
        lambda values: values.ewm(alpha=1 - memory, adjust=False).mean().shift()
    )
    shelf = (marketing * rivals[:, :, None]).sum(axis=1) / np.maximum(rivals.sum(axis=1, keepdims=True), 1)
    decisions = {
        "household": household,
        "occasion": panel["occasion"].values,
        "response": 1 * (panel["choice"].values == position),
    }
    parts = [
        pd.DataFrame(decisions),
        own,
        seen.add_suffix("_remembered"),
        pd.DataFrame(shelf, columns=own.columns).add_suffix("_shelf"),
        pd.DataFrame(panel["traits"].values, columns=names(panel, "w")),
    ]
    table = pd.concat(parts, axis=1)[seen.notna().all(axis=1) & rivals.any(axis=1)].reset_index(drop=True)
    dropped = f"Dropped {total - len(table):,} occasion(s) that lack {brand}, a rival, or an earlier visit to remember."
    return _with_notes(table, *notes_of(panel), dropped)
