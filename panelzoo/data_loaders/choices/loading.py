"""Choice tables to a labelled panel.

A choice panel is an `xarray.Dataset` with one `obs` per household and occasion, sorted by both:

    marketing (obs, brand, x)   available (obs, brand)   traits (obs, w)
    choice (obs)     position in `brand`; -1 where it is to be predicted
    previous (obs)   the last brand bought before this occasion; -1 if none is known
    household, occasion, order, [date], [member] (obs)
    [member_previous], [several_members] (obs)   the shopper's own last brand; whether others shop too
    [weight] (obs)
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_integer_dtype

from panelzoo import limits
from panelzoo.data_loaders.audit.amounts import check_traits, require_fitted_units
from panelzoo.data_loaders.choices.audit import audit_choices, check_order
from panelzoo.data_loaders.choices.codes import plain_codes, terms_of
from panelzoo.data_loaders.choices.layouts import NO_PURCHASE, NOTHING, ROLES, UNKNOWN, Asked, Layout
from panelzoo.data_loaders.choices.long import LongLayout
from panelzoo.data_loaders.choices.wide import WideLayout
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Source, Table, plain_name
from panelzoo.data_loaders.files.traits import join_traits
from panelzoo.data_loaders.ids import as_read, columns_by_role, facts_of, require_distinct
from panelzoo.data_loaders.panels import coords_of
from panelzoo.errors import InputError, listing
from panelzoo.settings import Names, listed


def last_bought(choice: np.ndarray, group: np.ndarray, nothing: int | None) -> np.ndarray:
    """The last brand each row's group bought on an earlier row, or -1. It survives no-purchase trips."""
    bought = pd.Series(np.where(choice == nothing, np.nan, choice))
    return bought.groupby(group).shift().groupby(group).ffill().fillna(UNKNOWN).to_numpy(int)


def no_purchase_position(panel: xr.Dataset) -> int | None:
    return panel.sizes["brand"] - 1 if panel.attrs["outside_good"] else None


def member_labels(panel: xr.Dataset) -> np.ndarray:
    """'household/member' for each occasion: a member's id need only be unique within the household."""
    if "member" not in panel.coords:
        raise InputError(
            f"{panel.attrs['source']}: this model needs a 'member' column that says who made each trip. "
            "If it has another name, pass --column member=NAME."
        )
    member = panel["member"].values.astype(str)
    if member.size:  # NumPy cannot replace in an empty array
        member = np.strings.replace(member, "/", "\u2215")
    return panel["household"].values.astype(str) + "/" + member


def several_so_far(panel: xr.Dataset, known: Sequence[xr.Dataset]) -> np.ndarray:
    """Whether each row's household has shown several members by then, counting all rows of the `known` panels."""
    parts = [*known, panel]
    members = pd.Series(np.concatenate([member_labels(part) for part in parts]))
    household = np.concatenate([part["household"].values for part in parts])
    count = (~members.duplicated()).groupby(household).cumsum().to_numpy()
    return count[len(count) - panel.sizes["obs"] :] > 1


def _is_long(table: Table) -> bool:
    """It names a brand or marks the chosen row, or else most of its rows share their occasion with another."""
    columns = table.roles
    found = {role: columns.get(role, table.find(role)) for role in ROLES}
    if "choice" in columns and "brand" not in columns and found["brand"]:
        return False
    if found["brand"] or (found["chosen"] and ("chosen" in columns or not found["choice"])):
        return True
    if not found["occasion"]:
        return False
    keys = [
        table.peek(table.require(own, role)) for role in ("household", "occasion") if (own := found[role])
    ]
    choice = table.find(found["choice"] or "choice")
    # Without households, the occasions of a wide table may repeat too.
    unambiguous = found["household"] or not choice or table.holds_flags(choice)
    return bool(unambiguous and pd.MultiIndex.from_arrays(keys).duplicated(keep=False).mean() > 0.9)


def _with_members(panel: xr.Dataset) -> xr.Dataset:
    shoppers = pd.Series(member_labels(panel))
    previous = last_bought(panel["choice"].values, shoppers.to_numpy(), no_purchase_position(panel))
    several = shoppers.groupby(panel["household"].values).transform("nunique").to_numpy() > 1
    return panel.assign(member_previous=("obs", previous), several_members=("obs", several))


def _covariates(layout: Layout, x: list[str], w: list[str], bases: dict[str, str]) -> xr.Dataset:
    """`marketing` and `traits`, with the levels of those that have them."""
    table, everywhere = layout.table, np.ones(len(layout.table), bool)
    levels = table.facts.setdefault("levels", {})
    fitted = None if layout.asked.brands is None else facts_of(layout.asked.like).get("levels", {})
    levels |= fitted or {}
    x_terms = terms_of(table, x, layout.cells_of, levels, fitted, bases)
    w_terms = terms_of(table, w, lambda name: [(table.require(name), everywhere)], levels, fitted, bases)
    place = f"{table.name}, as occasions by brands by covariates"
    limits.CELLS.check(layout.available.size * len(x_terms), place, "Use fewer households or covariates.")
    marketing = np.zeros((*layout.available.shape, len(x_terms)))
    for k, term in enumerate(x_terms):
        # Only differences count, so what marks the outside good marks the brands with the other sign.
        marked = layout.outside_constants.get(plain_name(term.name), 0.0) * layout.available
        marketing[:, :, k] = layout.covariate(term.name, term.level) - marked
    traits = np.zeros((len(marketing), len(w_terms)))
    for k, term in enumerate(w_terms):
        column = table.require(term.name)
        values = table.numbers(column) if term.level is None else table.ids(column) == term.level
        traits[:, k] = layout.per_occasion(column, values)
    values = {"marketing": (("obs", "brand", "x"), marketing), "traits": (("obs", "w"), traits)}
    return xr.Dataset(values, coords_of(x=x_terms, w=w_terms))


def _require_logs(layout: Layout, logged: Names) -> None:
    table = layout.table
    problem = "{} has no log. Correct it, remove the occasion, or leave the column out of --log."
    for name in listed(logged):
        for column, needed in layout.cells_of(name):
            if table.holds_numbers(column) and not table.is_logged(name):
                table.refuse(column, needed & (table.numbers(column, needed=False) <= 0), problem)


def _weights(layout: Layout, name: str) -> np.ndarray:
    column = layout.table.require(name)
    values = layout.table.numbers(column)
    layout.table.refuse(column, values < 0, "{} is a negative weight.")
    if (values % 1).any():  # counts may be as uneven as they like
        check_traits(layout.table, [column])
    return layout.per_occasion(column, values)


def _default_x(layout: Layout, instruments: Sequence[str], intercepts: bool) -> list[str]:
    table = layout.table
    x = [*map(plain_name, layout.covariate_names()), *[*layout.outside_constants] * (not intercepts)]
    x = [name for name in dict.fromkeys(x) if name not in map(plain_name, instruments)]
    price = table.find(table.spelling.price)
    if price in table.unused() and plain_name(price) not in x and not table.holds_numbers(str(price)):
        table.numbers(str(price), ~table.blanks(str(price)))  # an unreadable price must not just go missing
    return x


def load_choices(
    source: Source,
    *,
    x: Names | None = None,
    w: Names = (),
    columns: Mapping[str, str] | None = None,
    outside_good: bool | None = None,
    spelling: Spelling | None = None,
    brands: Names | None = None,
    name: str | None = None,
    instruments: Names = (),
    quantity: str | None = None,
    unpriced: str | None = None,
    choice_codes: Mapping[str, str] | Mapping[int, str] | None = None,
    traits: Source | None = None,
    sheet: str | None = None,
    like: xr.Dataset | None = None,
    categorical: Mapping[str, str] | None = None,
    also: Names = (),
    logged: Names = (),
    weights: str | None = None,
    intercepts: bool = True,
) -> xr.Dataset:
    """Read a long or wide choice table from a file or DataFrame.

    `x` names the covariates that vary over brands (default: all that do), `w` those of the trip or
    household. `columns` maps a role, such as "household", to the column that plays it. Giving `brands`
    reads data to predict on: other brands are refused, and choices may be absent. `instruments` are read
    after `x`, like it; `quantity` names the amount bought. A brand called `unpriced` needs no covariates.
    `choice_codes` says what the values of the choices stand for, and `traits` is a table of the households.
    `like` is the fitted panel, whose ids and levels new data share.
    `categorical` maps columns of coded levels to their base level, or to "" for the first. `also` names more columns
    for a utility's terms, `logged` those that must be positive, and `weights` a column with a weight per occasion.
    By default there is an `outside_good` if one alternative plainly is that. Without `intercepts`, its own constant
    is a covariate. A check that the data fail is among the notes, and `fit` refuses such a panel.
    """
    table = Table(source, spelling, name, sheet=sheet, roles=columns_by_role(columns, ROLES))
    x, instruments = None if x is None else listed(x), listed(instruments)
    brands = None if brands is None else listed(brands)
    w = [trait for trait in listed(w) if trait != "intercept"]
    fitted_levels = facts_of(like).get("levels", {})
    sources = [next((own for own in fitted_levels if trait.startswith(own + "[")), trait) for trait in w]
    key = {"household": table.find(table.roles.get("household", "household"))}
    also, joined = listed(also), facts_of(like).get("joined", [])
    elsewhere = [name for name in (*also, weights) if name and not table.find(name)]
    sources = list(dict.fromkeys([*sources, *joined]))
    sources = join_traits(table, traits, key, sources, to_predict=brands is not None, also=elsewhere)
    w, trait_columns = w or sources * (not joined), [table.require(trait) for trait in sources]
    trait_columns += [table.require(name) for name in (*table.facts.get("joined", ()), weights) if name]
    wanted = [*(x or ()), *instruments, *sources, *also]
    asked = Asked(like, brands, outside_good, wanted, plain_codes(choice_codes), unpriced, trait_columns)
    layout = (LongLayout if _is_long(table) else WideLayout)(table, asked)

    labels = layout.labels()
    if member := layout.optional("member"):
        labels["member"] = layout.per_occasion(member, table.labels(member)).astype(str)
    amounts: dict[str, Any] = {}
    if quantity:
        known = (layout.choice >= 0).any()
        amounts["quantity"] = "obs", layout.quantity(table.require(quantity)) if known else 0.0 * layout.order
    if weights:
        amounts["weight"] = "obs", _weights(layout, weights)
    by_default = _default_x(layout, instruments, intercepts) if x is None else None
    x = by_default or x or []
    # In an interaction, the column of brands stands for each of them.
    by_role = [n for n in also if plain_name(n) in ("brand", plain_name(layout.brand_column or "brand"))]
    by_role = [name for name in by_role if name not in (categorical or {})]
    taken = {*map(plain_name, (*x, *instruments))}
    named = {plain_name(name): name for name in also if name not in layout.brands and name not in by_role}
    if added := [name for plain, name in named.items() if plain not in taken]:
        table.facts["added"] = added
    x = [*x, *added, *instruments]
    require_distinct(x=x, w=w)

    bases = {plain_name(column): base for column, base in (categorical or {}).items()}
    panel = _covariates(layout, x, w, bases)
    _require_logs(layout, logged)
    leaking = []
    if brands is None:
        unasked = [own for own in by_default or () if own not in named]
        leaking = audit_choices(layout, panel, unasked, listed(logged))
        panel = panel.drop_sel(x=leaking)
        if member and x == []:  # who shops is then the outcome
            within = pd.Series(labels["member"]).groupby(layout.household).rank("dense")
            check_order(layout, member, within.to_numpy())
    elif like is not None:
        require_fitted_units(table, panel["marketing"], like["marketing"])
        require_fitted_units(table, panel["traits"], like["traits"])
    if by_default is not None:
        kept = [own for own in by_default if own not in leaking]
        table.note(f"Took the columns that vary over brands as x: {listing(kept, 30) or 'none'}.")
    panel["available"] = ("obs", "brand"), layout.available
    panel = panel.assign(choice=("obs", layout.choice), **amounts)
    answered, brand_labels = (layout.choice != UNKNOWN) | (brands is not None), layout.brands
    if layout.outside_good:
        if NO_PURCHASE in brand_labels:
            raise table.invalid(f"a brand is called {NO_PURCHASE!r}. Leave those rows out.")
        panel = panel.pad(brand=(0, 1), constant_values={"marketing": 0.0, "available": True})
        panel["choice"] = panel["choice"].where(layout.choice != NOTHING, len(brand_labels))
        brand_labels = [*brand_labels, NO_PURCHASE]
    if (bare := answered & ~panel["available"].values.any(axis=1)).any():
        raise table.error("available", layout.first_row[bare], "no brand is available on this occasion.")
    table.note_unused()

    panel["available"].values = np.ascontiguousarray(panel["available"])
    panel = panel.assign_coords({label: ("obs", own) for label, own in labels.items()})
    panel = panel.assign_coords(coords_of(brand=brand_labels))
    panel.attrs.update(source=table.name, order_kind=layout.order_kind, outside_good=int(layout.outside_good))
    if household := layout.household_column:
        table.facts["whole_ids"] = is_integer_dtype(table.frame[household])
    panel.attrs |= {"outside_label": layout.outside_label} if layout.outside_label else {}
    if like is not None:
        panel["source_row"] = ("obs", "brand"), layout.source_rows(len(brand_labels))
    if not answered.all():
        rows = layout.first_row[~answered]
        unanswered = table.error(str(layout.outcome_column), rows, "no answer is given.")
        if not answered.any():
            raise unanswered
        table.note(f"Left out {(~answered).sum():,} unanswered occasion(s). {unanswered}")
        panel = panel.isel(obs=answered)
    previous = last_bought(panel["choice"].values, panel["household"].values, no_purchase_position(panel))
    panel["previous"] = "obs", previous
    return as_read(_with_members(panel) if member else panel, table, **layout.id_columns(), member=member)
