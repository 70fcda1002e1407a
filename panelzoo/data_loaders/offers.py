"""Yes-or-no decisions on offers to a labelled panel, and reference points from what households hold or have seen.

The panel has one `obs` per household and occasion, sorted by both. It is a choice between the two `brand`s
"no" and "yes", so that the choice models' splits and scores apply.

    offer (obs, x)   reference (obs, rule, x)   traits (obs, w)
    has_reference (rule)   False for a rule without columns, whose reference is zero
    imputed (obs, x)       only if some offers were not given
    choice (obs)           the response; -1 where it is to be predicted
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.audit.amounts import check_amounts, check_traits, require_fitted_units
from panelzoo.data_loaders.choices.audit import check_histories, check_leak, check_trait_leaks
from panelzoo.data_loaders.choices.layouts import UNKNOWN, Asked, Layout
from panelzoo.data_loaders.choices.loading import load_choices
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.files.traits import join_traits
from panelzoo.data_loaders.ids import as_read, columns_by_role, require_distinct
from panelzoo.data_loaders.panels import coords_of, names, noted, notes_of, with_notes
from panelzoo.errors import InputError, listing, unknown
from panelzoo.settings import Names, listed

ROLES = ("household", "occasion", "date", "response")
_ALIKE, _CLOSE = 0.15, 0.45  # the distance between two references, relative to their distance from the offers


def _guess(
    table: Table, x: Sequence[str] | None, rules: Sequence[str] | None, w: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Covariates and rules from the headers: `fee` and `fee_best` make the covariate `fee` and the rule `best`."""
    headers = [header for header in map(plain_name, table.unused()) if header not in map(plain_name, w)]
    endings = {
        stem: [header.removeprefix(stem + "_") for header in headers if header.startswith(stem + "_")]
        for stem in (headers if x is None else map(plain_name, x))
    }
    if rules is not None:
        endings = {stem: [e for e in own if e in map(plain_name, rules)] for stem, own in endings.items()}
    found = [stem for stem, own in endings.items() if own]
    if not found:
        raise table.invalid(
            "no column holds a reference point. Name them <x>_<rule>, as in fee_best, beside the "
            "offer's own column, and pass --x and --rules."
        )
    if x is None or rules is None:
        x, rules = x or found, rules or list(dict.fromkeys(e for stem in found for e in endings[stem]))
        table.note(f"Took x = {listing(x, 30)} and rules = {listing(rules, 30)}.")
    return list(x), list(rules)


def _imputed(table: Table, layout: Layout, column: str, response: np.ndarray) -> np.ndarray:
    """An empty cell of a declined offer takes the mean of the offers accepted on that occasion."""
    unseen = table.blanks(column) & (response == 0)
    values, period = table.numbers(column, needed=~unseen), layout.order[layout.occasion_of]
    mean = pd.Series(np.where(response == 1, values, np.nan)).groupby(period).transform("mean").to_numpy()
    problem = "the cell is empty, and nobody accepted an offer in that period."
    table.refuse(column, unseen & np.isnan(mean), problem)
    if unseen.any():
        table.note(
            f"WARNING: {unseen.sum():,} declined offer(s) took their period's mean accepted {column}. That can "
            "leak the outcome, since only accepted offers then differ from the mean: fit and `beta` may be overstated. "
            "Give the declined offers if you can."
        )
    return np.where(unseen, mean, values)


def _audit(layout: Layout, panel: xr.Dataset) -> None:
    table, accepted = layout.table, panel["choice"].values == 1
    rules = panel["rule"].values[panel["has_reference"].values]
    for k, name in enumerate(names(panel, "x")):
        columns = [table.require(name), *(table.require(f"{name}_{rule}") for rule in rules)]
        cells = [(own, ~table.blanks(own)) for own in columns]
        check_amounts(table, name, cells, logs_mislead=False, orders=layout.orders)
        values = [panel["offer"].values[:, k], *panel["reference"].sel(rule=rules).values[:, :, k].T]
        for column, own in zip(columns, values, strict=True):
            if not table.blanks(column).any():  # imputing has a warning of its own
                check_leak(layout, name, column, own, accepted)
    check_traits(table, names(panel, "w"))
    check_trait_leaks(layout, panel["traits"], accepted)
    check_histories(layout, layout.required("response"), panel["choice"].values, panel["offer"].values)


def load_offers(
    source: Source,
    *,
    x: Names | None = None,
    rules: Names | None = None,
    w: Names = (),
    columns: Mapping[str, str] | None = None,
    impute_offers: bool = False,
    to_predict: bool = False,
    spelling: Spelling | None = None,
    name: str | None = None,
    traits: Source | None = None,
    sheet: str | None = None,
    like: xr.Dataset | None = None,
) -> xr.Dataset:
    """Read one row per decision. With `to_predict`, responses may be empty or absent.

    `traits` is a table of the households, and `like` the fitted panel, whose ids new data share.
    """
    table = Table(source, spelling, name, sheet=sheet, roles=columns_by_role(columns, ROLES))
    x, rules = (None if own is None else listed(own) for own in (x, rules))
    layout = Layout(table, Asked(like), needs_occasion=impute_offers)
    w = [trait for trait in listed(w) if trait != "intercept"]
    w = join_traits(table, traits, {"household": layout.household_column}, w, to_predict)
    layout.require_one_row_each()
    response = np.full(len(table), UNKNOWN)
    if column := layout.optional("response") if to_predict else layout.required("response"):
        stated = ~table.blanks(column) | (not to_predict)
        response = np.where(stated, table.flags(column, needed=stated), UNKNOWN)
    x, rules = _guess(table, x, rules, w)
    require_distinct(x=x, rules=rules, w=w)

    offer, reference = np.zeros((len(table), len(x))), np.zeros((len(table), len(rules), len(x)))
    has_reference = np.array([any(table.find(f"{name}_{rule}") for name in x) for rule in rules])
    imputed = np.zeros(offer.shape, bool)
    for k, covariate in enumerate(x):
        column = table.require(covariate)
        imputed[:, k] = unseen = table.blanks(column) & (response == 0)
        if not impute_offers:
            table.refuse(column, unseen, "the declined offer is empty. Fill it in, or see --impute-offers.")
        offer[:, k] = _imputed(table, layout, column, response) if impute_offers else table.amounts(column)
        offer[:, k] = table.unlogged(covariate, column, offer[:, k])
        for position in np.flatnonzero(has_reference):
            own = table.require(f"{covariate}_{rules[position]}")
            reference[:, position, k] = table.unlogged(covariate, own, table.numbers(own))
    by_row = np.reshape([table.amounts(table.require(trait)) for trait in w], (len(w), len(table))).T
    labels = layout.labels()
    table.note_unused()
    rows = layout.first_row
    panel = xr.Dataset(
        {
            "offer": (("obs", "x"), offer[rows]),
            "reference": (("obs", "rule", "x"), reference[rows]),
            "has_reference": ("rule", has_reference),
            "traits": (("obs", "w"), by_row[rows]),
            "choice": ("obs", response[rows]),
            "available": (("obs", "brand"), np.ones((len(rows), 2), bool)),
        },
        coords={name: ("obs", values) for name, values in labels.items()}
        | coords_of(brand=["no", "yes"], x=x, rule=rules, w=w),
        attrs={"source": table.name, "order_kind": layout.order_kind},
    )
    if imputed.any():
        panel["imputed"] = ("obs", "x"), imputed[rows]
    if not to_predict:
        _audit(layout, panel)
    if like is not None:
        require_fitted_units(table, panel["offer"], like["offer"])
        require_fitted_units(table, panel["traits"], like["traits"])
        panel["source_row"] = "obs", layout.source_rows(1)[:, 0]
    return as_read(panel, table, **layout.id_columns())


def imputed_from_fitted(panel: xr.Dataset) -> xr.Dataset:
    """Impute again without the held-out decisions, from the occasion's accepted offers or the last earlier ones.

    All held-out offers take that mean, the accepted ones too: their own values would give the response away.
    """
    if "imputed" not in panel or not (held_out := panel["held_out"].values).any():
        return panel
    imputed, period = panel["imputed"].values.astype(bool), panel["order"].values
    accepted = ~held_out & (panel["choice"].values == 1)
    seen = pd.DataFrame(np.where(accepted[:, None], panel["offer"].values, np.nan))
    mean = seen.groupby(period).mean().ffill().reindex(period).to_numpy()
    replaced = imputed | (held_out[:, None] & imputed[~held_out].any(axis=0))
    if (lacking := (replaced & np.isnan(mean)).any(axis=1)).any():
        raise InputError(
            f"{panel.attrs['source']}, occasion {listing(pd.unique(panel['occasion'].values[lacking]))}: no fitted "
            "household has accepted an offer by then, so none can be imputed. Hold out less, or leave these out."
        )
    return with_notes(
        panel.assign(offer=(("obs", "x"), np.where(replaced, mean, panel["offer"].values))),
        f"Offers are imputed from the fitted decisions only. {(replaced & ~imputed).any(axis=1).sum():,} held-out "
        "offer(s) that are known took the same mean, since their own values would give the response away.",
    )


def alike_rules(panel: xr.Dataset) -> list[str]:
    """A warning for each pair of rules whose reference points nearly coincide, or are close."""
    warnings = []
    for one, other in combinations(np.array(names(panel, "rule"))[panel["has_reference"].values], 2):
        pair = panel["reference"].sel(rule=[one, other])
        apart = (pair.diff("rule") ** 2).mean(("obs", "rule"))
        gap = ((panel["offer"] - pair) ** 2).mean(("obs", "rule"))
        if (apart <= _ALIKE**2 * gap).all():
            warnings.append(
                f"WARNING: the rules {str(one)!r} and {str(other)!r} have nearly identical reference points, so they "
                "cannot be told apart. Which is which, and their probabilities, are arbitrary. Try --structure single."
            )
        elif (apart <= _CLOSE**2 * gap).all():  # no verdict shows this: chains in one arrangement agree
            warnings.append(
                f"WARNING: the rules {str(one)!r} and {str(other)!r} have close reference points, so they can nearly "
                "trade places. A fit may find only one arrangement, while in another the rules' coefficients and "
                "shares are swapped and gamma has the other sign. Use --chains 8, and see whether they agree."
            )
    return warnings


def _first_spread(items: pd.DataFrame, table: Table) -> pd.Series:
    """Over the items of each household's first occasion. One in the place of zero."""
    layout = Layout(table, Asked(), needs_occasion=True)
    return items[~pd.Index(layout.household).duplicated()[layout.occasion_of]].std(ddof=0).replace(0, 1)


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
    good = pd.DataFrame({name: tables[1].numbers(tables[1].require(name)) for name in best}, held) * sign
    worth = pd.Series(weights).abs() if weights else 1 / _first_spread(good, tables[1])
    # Ties go by the features, in order.
    ranked = good.iloc[np.lexsort([*good.to_numpy().T[::-1], good @ worth])]
    rules = {"feature": good.groupby(level=[0, 1]).max(), "item": ranked.groupby(level=[0, 1]).last()}
    columns = {
        f"{x}_{rule}": (values[x] * sign[x]).reindex(offered).to_numpy()
        for rule, values in rules.items()
        for x in best
    }
    kept = offered.isin(held)
    result = tables[0].frame.assign(**columns)[kept].reset_index(drop=True)
    dropped = f"Dropped {(~kept).sum():,} offer(s) to households that held nothing."
    return noted(result, *tables[0].notes, *tables[1].notes, dropped)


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
    marketing = panel["marketing"].values[:, : len(brands)]
    rivals = panel["available"].values[:, : len(brands)].copy()
    rivals[:, position] = False
    household = panel["household"].values
    own = pd.DataFrame(marketing[:, position], columns=names(panel, "x"))
    seen = own.groupby(household).transform(
        lambda values: values.ewm(alpha=1 - memory, adjust=False).mean().shift()
    )
    shelf = (marketing * rivals[:, :, None]).sum(axis=1) / np.maximum(rivals.sum(axis=1, keepdims=True), 1)
    decisions = {"household": household, "occasion": panel["occasion"].values}
    decisions["response"] = 1 * (panel["choice"].values == position)
    parts = [
        pd.DataFrame(decisions),
        own,
        seen.add_suffix("_remembered"),
        pd.DataFrame(shelf, columns=own.columns).add_suffix("_shelf"),
        pd.DataFrame(panel["traits"].values, columns=names(panel, "w")),
    ]
    table = pd.concat(parts, axis=1)[seen.notna().all(axis=1) & rivals.any(axis=1)].reset_index(drop=True)
    dropped = f"Dropped {total - len(table):,} occasion(s) that lack {brand}, a rival, or an earlier visit to remember."
    return noted(table, *notes_of(panel), dropped)
