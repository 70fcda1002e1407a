"""Cells for the market-share models. Every market has run for half a year before its first recorded week."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bias.cell import Cell, Truth

_EARLIER_WEEKS = 26
_SAMPLING = {"chains": 2, "draws": 500, "tune": 300}


def market(
    rng: np.random.Generator,
    on_sale: np.ndarray,
    short_run: np.ndarray,
    long_run: np.ndarray,
    carryover: float,
    error_sd: float,
    push: np.ndarray | float = 0.0,
) -> pd.DataFrame:
    """Sales by week and brand, where `on_sale`. Effects are (brand, 2): of log price and of a feature.

    Demand for a brand carries on unseen while it is off the shelf. `push` (week, brand) adds to it.
    """
    weeks, brands = _EARLIER_WEEKS + len(on_sale), on_sale.shape[1]
    featured = rng.random((weeks, brands)) < 0.3
    price = rng.normal(0, 0.08, (weeks, brands))
    for week in range(1, weeks):
        price[week] += 0.5 * price[week - 1]
    x = np.dstack([price - 0.05 * featured, featured])
    errors = rng.normal(size=(weeks, brands)) * error_sd * rng.uniform(0.7, 1.3, brands)
    demand = np.zeros((weeks, brands))
    for week in range(1, weeks):
        gap = demand[week - 1] - (long_run * x[week - 1]).sum(axis=1)
        change = (short_run * (x[week] - x[week - 1])).sum(axis=1) - (1 - carryover) * gap
        demand[week] = demand[week - 1] + change + errors[week]
    sales = 1000 * np.exp(demand[_EARLIER_WEEKS:] + rng.normal(0, 0.5, brands) + push)
    week, brand = np.nonzero(on_sale)
    columns = {"week": week + 1, "brand": np.array(list("ABCDEFGH"))[brand], "sales": sales[on_sale]}
    x = x[_EARLIER_WEEKS:][on_sale]
    return pd.DataFrame(columns | {"price": 2 * np.exp(x[:, 0]), "feature": x[:, 1]})


def _with_stock_outs(rng: np.random.Generator, on_sale: np.ndarray, count: int) -> np.ndarray:
    """One of the first three brands runs out in each of `count` weeks. These are never adjacent, and the first
    brand has one, so that the model's arrays have the same shape every time."""
    weeks = rng.choice(np.arange(2, len(on_sale) - 1, 3), count, replace=False)
    on_sale = on_sale.copy()
    on_sale[weeks, np.arange(count) % 3] = False
    return on_sale


def many_markets(
    rng: np.random.Generator, markets: int, weeks: int, price_sd: float, holes: bool
) -> tuple[pd.DataFrame, Truth]:
    """Markets of four brands. A feature does nothing in the long run, and the same for every brand at once."""
    tables, carryover = [], rng.uniform(0.3, 0.7, markets)
    for number, rho in enumerate(carryover):
        on_sale = np.ones((weeks - 4 * (number % 3), 4), bool)
        if holes:
            on_sale = _with_stock_outs(rng, on_sale, 3)
            on_sale[: weeks // 4, 3] &= number % 2 == 0
        short_run = np.c_[rng.normal(-2.5, price_sd, 4), np.full(4, 0.2)]
        long_run = np.c_[rng.normal(-1.5, price_sd, 4), np.zeros(4)]
        tables.append(market(rng, on_sale, short_run, long_run, rho, 0.12).assign(market=f"m{number}"))
    truth = {
        "short_run_mean[price]": -2.5,
        "long_run_mean[price]": -1.5,
        "long_run_mean[feature]": 0.0,
        "mean carryover": float(carryover.mean()),
    }
    # No interval of a standard deviation can hold zero, so it is a quantity only where it is positive.
    return pd.concat(tables, ignore_index=True), truth | (
        {"short_run_sd[price]": price_sd} if price_sd else {}
    )


def _mean_carryover(run: Any) -> dict[str, np.ndarray]:
    return {"mean carryover": run.posterior["carryover"].mean("market").values.ravel()}


def one_market(rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
    on_sale = _with_stock_outs(rng, np.ones((80, 4), bool), 6)
    on_sale[40] = False
    short_run, long_run = np.tile([-2.5, 0.0], (4, 1)), np.tile([-4.0, 0.0], (4, 1))
    truth = {"short_run[A, price]": -2.5, "long_run[A, price]": -4.0, "short_run[A, feature]": 0.0}
    return market(rng, on_sale, short_run, long_run, 0.7, 0.1), truth | {"carryover": 0.7}


def entry(rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
    """D enters in week 31 and takes from C alone. Nothing else shifts."""
    on_sale, push = _with_stock_outs(rng, np.ones((80, 4), bool), 6), np.zeros((80, 4))
    on_sale[:30, 3], push[30:, 2] = False, -0.3
    effects = np.tile([-2.5, 0.2], (4, 1))
    truth = {"intercept_shift[C]": -0.2, "short_run_after[A, price]": -2.5, "shift in A's price effect": 0.0}
    return market(rng, on_sale, effects, effects, 0.0, 0.1, push), truth


def _price_shift(run: Any) -> dict[str, np.ndarray]:
    shift = run.posterior["short_run_after"] - run.posterior["short_run"]
    return {"shift in A's price effect": shift.sel(brand="A", x="price").values.ravel()}


_READING = {"x": ["price", "feature"], "zeros": "absent"}
CELLS: list[Cell] = [
    Cell(
        "ecm-holes",
        "10 markets of 44 to 52 weeks, with stock-outs and entries",
        "attraction-ecm",
        partial(many_markets, markets=10, weeks=52, price_sd=0.7, holes=True),
        _READING | _SAMPLING,
        _mean_carryover,
    ),
    Cell(
        "ecm-short",
        "20 markets of 18 to 26 weeks, whose brands do not differ",
        "attraction-ecm",
        partial(many_markets, markets=20, weeks=26, price_sd=0.0, holes=False),
        _READING | _SAMPLING,
        _mean_carryover,
    ),
    Cell(
        "attraction-holes",
        "80 weeks with stock-outs and a missing week; features do nothing",
        "attraction",
        one_market,
        _READING | _SAMPLING,
    ),
    Cell(
        "entry-stock-outs",
        "an entrant that takes from one incumbent, amid stock-outs",
        "brand-entry",
        entry,
        _READING | _SAMPLING,
        _price_shift,
    ),
]
