"""The checks of a choice table, made while its rows can still be named. A quick plain logit says what it holds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.audit.amounts import check_amounts, check_traits
from panelzoo.data_loaders.audit.flaws import fail, flaw
from panelzoo.data_loaders.audit.histories import NEEDS_ORDER, check_ids, check_repeats, is_grouped, is_sorted
from panelzoo.data_loaders.audit.leaks import choice_leak, leave_out
from panelzoo.data_loaders.choices.layouts import UNKNOWN, Layout
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.panels import names

CLEAR = 3.5  # standard errors
_MOST_OCCASIONS, _MOST_CELLS, _MOST_STEPS = 20_000, 10_000_000, 25
_SURPRISE = 12  # purchases that chance would give, where there are none


def pooled_logit(
    x: np.ndarray,
    available: np.ndarray,
    choice: np.ndarray,
    household: np.ndarray,
    *,
    intercepts: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The effects of `x` (occasion, brand, covariate), and standard errors that allow for repeated choices."""
    step = 1 + max(len(x) // _MOST_OCCASIONS, available.size * sum(x.shape[1:]) // _MOST_CELLS)
    x, available, choice, household = (own[::step] for own in (x, available, choice, household))
    scale, brands = np.where(np.ptp(x[available], axis=0) > 0, x[available].std(axis=0), 1.0), x.shape[1]
    dummies = np.broadcast_to(np.eye(brands, brands * intercepts), (len(x), brands, brands * intercepts))
    x = np.dstack([x / scale, dummies])
    x = x - x[np.arange(len(x)), choice][:, None]
    beta, ridge = np.zeros(x.shape[2]), 0.01 * np.eye(x.shape[2])  # which keeps a perfect fit finite
    for _ in range(_MOST_STEPS):
        chance = softmax(np.where(available, x @ beta, -np.inf), axis=1)
        scores = -np.einsum("nj,njk->nk", chance, x)
        spread = ((x + scores[:, None]) * np.sqrt(chance)[..., None]).reshape(-1, len(beta))
        inverse = np.linalg.inv(spread.T @ spread + ridge)
        move = inverse @ (scores.sum(axis=0) - ridge @ beta)
        beta += move / max(1.0, np.abs(move).max())
        if np.abs(move).max() < 1e-4:
            break
    totals = pd.DataFrame(scores).groupby(household).sum().to_numpy() @ inverse
    errors = np.sqrt(np.maximum((totals**2).sum(axis=0), np.diag(inverse)))
    return beta[: len(scale)] / scale, errors[: len(scale)] / scale


def check_order(layout: Layout, column: str, values: np.ndarray, is_amount: bool = False) -> None:
    """Dates vouch for the order. `values` are by occasion."""
    household = pd.factorize(layout.household)[0]
    if layout.dates is None and (is_sorted if is_amount else is_grouped)(values, household):
        changes = np.r_[False, (household[1:] == household[:-1]) & (values[1:] != values[:-1])]
        problem = (
            f"no household goes back to an earlier value, so the occasions are sorted by it. {NEEDS_ORDER}"
        )
        fail("order", layout.table, column, layout.first_row[changes], problem)


def _check_unused_dates(layout: Layout) -> None:
    """Where dates under another header often go back, however they are read."""
    table, goes_on = layout.table, layout.household[1:] == layout.household[:-1]
    for column in filter(table.holds_dates, table.unused()):
        steps = np.diff(table.peek_dates(column)[:, layout.first_row].astype("datetime64[D]"))[:, goes_on]
        back = min(steps < np.timedelta64(0, "D"), key=np.sum)
        if back.sum() >= max(5, 0.1 * goes_on.sum()):
            problem = f"these dates go back, so the occasions are out of order. Pass --column date={column}."
            fail("order", table, column, layout.first_row[1:][goes_on][back], problem)


def check_histories(layout: Layout, column: str, outcome: np.ndarray, covariates: np.ndarray) -> None:
    """`outcome` is by occasion, from this `column`."""
    table = layout.table
    check_order(layout, column, outcome)
    if layout.dates is None:
        _check_unused_dates(layout)
    if layout.household_column:
        check_ids(table, layout.household_column, layout.is_first_row)
        occasions = [pd.factorize(layout.household)[0], outcome, covariates]
        check_repeats(table, layout.household_column, layout.first_row, occasions)
    if (dates := layout.dates) is not None and layout.order_kind != "date":
        days = dates.astype("datetime64[D]")
        if (back := (layout.household[1:] == layout.household[:-1]) & (days[1:] < days[:-1])).any():
            problem = (
                f"in the order of {layout.occasion_column!r}, the date goes back here. Correct one of them, or pass "
                "--column occasion= with no name to follow the dates."
            )
            fail("order", table, str(layout.optional("date")), layout.first_row[1:][back], problem)


def check_leak(layout: Layout, name: str, column: str, values: np.ndarray, acted: np.ndarray) -> None:
    """Of a covariate with one value per occasion. `acted` marks those with a purchase or a yes."""
    if leak := choice_leak(values[:, None], acted[:, None], layout.household, layout.order):
        error = layout.table.error(column, layout.first_row[leak[0][:, 0]], f"{leak[1]}.")
        leave_out(layout.table, name, error)


def check_trait_leaks(layout: Layout, traits: xr.DataArray, acted: np.ndarray) -> None:
    for name, values in zip(traits["w"].values.tolist(), traits.values.T, strict=True):
        if column := layout.table.find(name):
            check_leak(layout, name, column, values, acted)


def _check_zeros(layout: Layout, name: str, values: np.ndarray, chosen: np.ndarray) -> None:
    """A price of zero, or a flag that is off, under which a brand is never chosen."""
    is_price, offered = layout.table.is_price(name), np.isfinite(values)
    zero = values == 0
    expected = zero.sum(axis=0) @ (chosen.sum(axis=0) / np.maximum(offered.sum(axis=0), 1))
    # A mark of the choice itself is a leak, and says nothing of the shelf.
    is_telling = not chosen[zero].any() and (offered & ~zero & ~chosen).any()
    if is_telling and expected >= _SURPRISE / (1 + 2 * is_price):
        remedy = "mark it in a column `available`" if is_price else f"pass --column available={name}"
        problem = (
            f"no brand is ever chosen where this is 0. If that means that it was not on offer, {remedy}."
        )
        layout.table.note(flaw("blanks", layout.error_at(name, zero, problem)))


def _check_unknown_prices(layout: Layout, marketing: xr.DataArray, offered: np.ndarray) -> None:
    """Zeros that do not draw buyers as a free brand would, and so flatten the effect of the real prices."""
    for k, name in enumerate(marketing["x"].values.tolist()):
        if not layout.table.is_price(name):
            continue
        prices, bought = marketing.values[:, :, k], layout.choice >= 0
        zero = offered & (prices == 0) & (offered & (prices > 0)).any(axis=0)
        if not zero[bought].any() or (prices < 0).any():
            continue
        data = layout.available[bought], layout.choice[bought], layout.household[bought]
        as_free = pooled_logit(marketing.values[bought], *data)[0]
        effects, errors = pooled_logit(np.dstack([marketing.values, zero])[bought], *data)
        flattened = as_free[k] - effects[k]
        if effects[-1] < -CLEAR * errors[-1] and flattened > max(errors[k], 0.1 * abs(effects[k])):
            problem = (
                "0 seems to mean that no price is known: these brands are not chosen as free ones would be, and "
                f"they weaken the price effect by {flattened / abs(effects[k]):.0%}. Fill it in, or remove the row."
            )
            layout.table.note(flaw("blanks", layout.error_at(name, zero, problem)))


def audit_choices(
    layout: Layout, panel: xr.Dataset, by_default: Sequence[str], logs: Sequence[str]
) -> list[str]:
    """Note each failure. Returns those of the covariates taken `by_default` that leak, and are to be left out."""
    table, choice, left_out = layout.table, layout.choice, []
    chosen, answered = choice[:, None] == np.arange(len(layout.brands)), choice != UNKNOWN
    offered = layout.available & answered[:, None] & (np.array(layout.brands) != layout.asked.unpriced)
    in_logs = {*map(plain_name, logs)}
    for name, values in zip(names(panel, "x"), np.moveaxis(panel["marketing"].values, 2, 0), strict=True):
        if name.partition("[")[0] in table.facts["levels"] or plain_name(name) in layout.outside_constants:
            continue
        values = np.where(offered, values, np.nan)
        if leak := choice_leak(values, chosen, layout.household, layout.order):
            error = layout.error_at(name, leak[0], f"{leak[1]}.")
            left_out += [name] * leave_out(table, name, error, name in by_default)
            continue
        cells = layout.cells_of(name)
        check_amounts(table, name, cells, layout.brand_of, plain_name(name) in in_logs, orders=layout.orders)
        if table.is_price(name) and cells:
            _check_zeros(layout, name, values, chosen)
            if (choice >= 0).all():
                check_order(layout, cells[0][0], np.nan_to_num(values[chosen]), is_amount=True)
    kept = panel["marketing"].drop_sel(x=left_out)
    _check_unknown_prices(layout, kept, offered)
    for name in layout.flag_names():
        _check_zeros(layout, name, np.where(offered, layout.peek(name), np.nan), chosen)
    amounts = [name for name in names(panel, "w") if table.find(name)]
    check_traits(table, amounts, layout.is_first_row)
    if layout.outside_good:
        check_trait_leaks(layout, panel["traits"], choice >= 0)
    covariates = kept.values.reshape(len(choice), -1)
    as_one_number = covariates @ np.sqrt(np.arange(covariates.shape[1]) + 2.5)
    check_histories(layout, str(layout.outcome_column), choice, as_one_number)
    return left_out
