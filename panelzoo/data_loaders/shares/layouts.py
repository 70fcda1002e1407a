"""Share tables in other layouts, brought to one row per market, week and brand."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo import limits
from panelzoo.data_loaders.files.cells import natural_key
from panelzoo.data_loaders.files.clock.order import join_year
from panelzoo.data_loaders.files.headers import Style, attributes_of, brands_beside
from panelzoo.data_loaders.files.table import Table, plain_name
from panelzoo.data_loaders.files.text_table import Origin
from panelzoo.data_loaders.files.totals import drop_totals, may_be_total
from panelzoo.data_loaders.ids import check_alternatives, note_lacking
from panelzoo.data_loaders.panels import names, positions
from panelzoo.errors import listing

OUTCOMES = ("sales", "share", "log_sales")
LARGEST_LOG = 50  # of sales
_ROUNDING = 0.01  # how far a total may be from the sum of its parts
_FEWEST_WEEKS = 4  # in which a brand must equal the others' sum before that is no chance


def _gather(
    table: Table, name: str, cells: pd.DataFrame, columns: Mapping[str, str], brand: np.ndarray
) -> None:
    """Make `name` hold, in each row, the cell of that row's brand; zero for a brand without a column."""
    row, place = np.arange(len(brand)) * len(cells) // len(brand), positions(brand, list(columns))
    own = np.where(place < 0, 0, cells[list(columns.values())].to_numpy(object)[row, place])
    headers = np.array([*columns.values(), f"{name} (missing for a brand)"], object)[place]
    table.put(name, pd.Series(own), Origin(table.name, headers, table.frame.index.to_numpy()))


def _brands_in_headers(table: Table, free: list[str], stem: str) -> list[str]:
    for style in Style:
        if len(brands := brands_beside(stem, style, free)) > 1:
            return brands
    # The columns of sales may bear the brands' names alone.
    attributes = attributes_of(table, free, [column for column in free if table.holds_numbers(column)], stem)
    shared = [own.columns for own in attributes.values() if own.style in (Style.AFTER, Style.BEFORE)]
    return list(dict.fromkeys(brand for columns in shared if len(columns) > 1 for brand in columns))


def _fitted_brands(like: xr.Dataset | None) -> list[str]:
    """Without their markets."""
    if like is None:
        return []
    labels = names(like, "brand")
    return list(dict.fromkeys(own.partition("/")[2] if like.sizes["market"] > 1 else own for own in labels))


def _stack_wide(
    table: Table, stems: Sequence[str], others: Sequence[str | None], like: xr.Dataset | None
) -> bool:
    """Turn columns such as `sales_acme` or `MOVE1` into rows, if there are such. `stems` may name the sales.

    In data to predict on, the brands are those of the fitted panel `like`.
    """
    fitted = _fitted_brands(like)
    free = [column for column in table.columns if column not in others]
    candidates = ((own, _brands_in_headers(table, free, own)) for own in stems)
    stem, brands = next((pair for pair in candidates if pair[1]), ("", []))
    attributes = attributes_of(table, free, [*fitted, *(own for own in brands if own not in fitted)], stem)
    new = {brand for name, own in attributes.items() for brand in brands_beside(name, own.style, free)}
    if fitted and new:
        attributes = attributes_of(table, free, [*fitted, *new - set(fitted)], stem)  # to refuse them
    counts = Counter(brand for own in attributes.values() for brand in own.columns)
    totals = [brand for brand in counts if may_be_total(brand) and counts[brand] == 1 < len(attributes)]
    if len(brands := sorted(counts.keys() - totals, key=natural_key)) < 2:
        return False
    limits.ALTERNATIVES.check(len(brands), table.name, "Merge the small brands.")
    limits.CELLS.check(len(table) * len(brands) * len(attributes), table.name, "Use fewer markets.")
    cells, brand = table.frame, np.tile(np.array(brands, object), len(table))
    table.repeat(len(brands), [column for own in attributes.values() for column in own.columns.values()])
    if shared := [own for own in table.columns if own not in others and plain_name(own) != "year"]:
        table.use(*shared)
        table.note(f"These belong to no brand, and count only if --x names them: {listing(shared, 12)}.")
    table.note(
        f"Read a wide table of the brands {listing(brands, 12)}, with {listing(attributes, 12)}."
        + f" Left out the totals: {listing(totals)}." * bool(totals)
    )
    table.put("brand", pd.Series(brand))
    for name, own in attributes.items():
        table.unuse(name)
        _gather(table, name, cells, own.columns, brand)
        if like is None or name in map(plain_name, like["x"].values):
            note_lacking(table, name, [each for each in brands if each not in own.columns], like, "WARNING: ")
    return True


def _gather_own_columns(
    table: Table, brand: str, others: Sequence[str | None], x: Sequence[str] | None
) -> None:
    """Where every row lists all the brands' prices, as `price1`, `price2` and so on, keep the row's own."""
    labels, free = table.names(brand), [column for column in table.columns if column not in (*others, brand)]
    brands = list(pd.unique(labels))
    for name, own in attributes_of(table, free, brands, "").items():
        wanted = x is None or name in map(plain_name, x)
        if name and wanted and len(own.columns) == len(brands) > 1 and not table.find(name):
            _gather(table, name, table.frame, own.columns, labels)
            table.use(*own.columns.values())
            table.note(
                f"Took each row's {name!r} from its brand's column: {listing(own.columns.values(), 3)}."
            )


def _drop_total_rows(
    table: Table, found: Mapping[str, str | None], outcome: str | None, like: xr.Dataset | None
) -> None:
    """Leave out the brands and markets that sum the others. `outcome` is the role of the column of sales."""
    for role, across in (("market", "brand"), ("brand", "market")):
        if (column := found[role]) is None:
            continue
        if outcome is None or like is not None:
            markets = [] if like is None else names(like, "market")
            drop_totals(table, column, kept=_fitted_brands(like) + markets)
            continue
        week = [table.groups(own) for own in (found["week"], found[across]) if own]
        series = [table.groups(own) for own in (column, found[across]) if own]
        values = table.numbers(str(found[outcome]), needed=False)
        sales = pd.Series(np.exp(np.minimum(values, LARGEST_LOG)) if outcome == "log_sales" else values)
        rest = sales.groupby(week).transform("sum") - sales
        telling = sales.notna() & ((sales > 0).groupby(week).transform("sum") > 2)
        often = telling.groupby(series).transform("sum")
        is_sum = sales.isna() | (telling & ((sales - rest).abs() <= _ROUNDING * sales))
        equal = is_sum.groupby(series).transform("all")
        sums = (equal & (often >= _FEWEST_WEEKS)).to_numpy() & (role == "brand")
        covers = ((often > 0) & ~(sales < (1 - _ROUNDING) * rest)).to_numpy()
        labels = listing(pd.unique(table.peek(column)[sums]))
        table.drop(sums, f"that equal the sum of the other brands in every week: {labels}")
        drop_totals(table, column, covers[~sums])


def as_long_table(
    table: Table, x: Sequence[str] | None, w: Sequence[str], like: xr.Dataset | None
) -> tuple[dict[str, str | None], str | None]:
    """Brings the table to one row per brand, without totals. Returns each role's column, and the outcome's role."""
    columns = table.roles

    def find(role: str) -> str | None:
        strict = role in columns and like is None
        return table.require(columns[role], role) if strict else table.find(columns.get(role, role))

    others = (table.find(own) for own in ("date", "month", "quarter", "period"))
    week = (
        find("week") or next(filter(None, others), None) or table.require(columns.get("week", "week"), "week")
    )
    found = {"week": week, "market": find("market")}
    roles = [role for role in OUTCOMES if role in columns] or OUTCOMES
    join_year(table, week, like)
    apart, stems = [*found.values(), *map(table.find, w)], [columns.get(role, role) for role in roles]
    if find("brand") is None and _stack_wide(table, stems, apart, like):
        found["brand"] = "brand"
    else:
        found["brand"] = brand = find("brand") or table.require(columns.get("brand", "brand"), "brand")
        check_alternatives(table, brand, "brand", table.peek(found["market"]) if found["market"] else None)
        _gather_own_columns(table, brand, apart, x)
    found |= {role: find(role) for role in OUTCOMES}
    outcome = next((role for role in roles if found[role]), None)
    _drop_total_rows(table, found, outcome, like)
    return found, outcome
