"""What new prices do to shares, profits and buyers, as a table with notes."""

import numpy as np
import pandas as pd

from panelzoo.errors import listing
from panelzoo.families.common.pricing.demand import Demand
from panelzoo.families.common.pricing.search import Game
from panelzoo.reports.findings import Estimate

_RARE, _NODES, _ASYMMETRY = 0.01, 8, 0.02


def with_interval(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return {name: draws.mean(axis=0), f"{name}_lower_95": low, f"{name}_upper_95": high}


def _in_words(draws: np.ndarray) -> str:
    mean, low, high = with_interval("", draws).values()
    return f"{mean:+.3g} (95% interval {low:+.3g} to {high:+.3g})"


def is_outside(demand: Demand, prices: np.ndarray) -> np.ndarray:
    return np.array(
        [
            not own.min() * (1 - 1e-9) <= p <= own.max() * (1 + 1e-9)
            for p, own in zip(prices, demand.seen, strict=True)
        ]
    )


def range_notes(demand: Demand, prices: np.ndarray) -> list[str]:
    notes = []
    for brand, price, seen, outside in zip(
        demand.brands, prices, demand.seen, is_outside(demand, prices), strict=True
    ):
        start = f"{demand.price} of {price:.4g} for {brand}"
        if outside:
            notes.append(
                f"WARNING: a {start} lies outside the range of the data, {seen.min():.4g} to "
                f"{seen.max():.4g}. It rests on "
                "the model's form alone, and the intervals do not allow for that."
            )
        elif min((seen <= price * (1 + 1e-9)).mean(), (seen >= price * (1 - 1e-9)).mean()) < _RARE:
            notes.append(f"A {start} is at the edge of the data: under 1% of its prices go as far.")
    return notes


def _owner_notes(game: Game, prices: np.ndarray, gains: np.ndarray) -> list[str]:
    brands, free, notes = np.array(game.demand.brands), np.concatenate(game.portfolios), []
    slopes, today = (
        np.diagonal(game.demand.slopes(own), axis1=1, axis2=2) for own in (prices, game.demand.today)
    )
    rising = (slopes >= 0).mean(axis=0)
    notes += [
        f"WARNING: in {rising[j]:.0%} of the draws, {brands[j]} loses no share when its "
        f"{game.demand.price} rises. Do not "
        "rely on its price."
        for j in free[rising[free] > 0.025]
    ]
    if vague := [brands[j] for j in free if rising[j] <= 0.025 and not Estimate(today[:, j]).is_clear]:
        notes.append(
            f"WARNING: it is uncertain whether the {game.demand.price} of {listing(vague, 20)} matters at all, so the "
            "answer rests largely on the prior, and on any sign that you fixed."
        )
    for side, bound in (("lower", game.lower), ("upper", game.upper)):
        if len(held := free[np.isclose(prices[free], bound[free], rtol=1e-6, atol=0)]):
            notes.append(
                f"The {side} bound, and not the model, sets the price of {listing(brands[held], 20)}."
            )
    if game.demand.is_closed and any(len(own) == len(brands) for own in game.portfolios):
        notes.append(
            "WARNING: there is no outside good, so in this model no rise in all prices loses a sale."
        )
    for own in game.portfolios:
        if len(own) > 1:
            total = gains[:, own].sum(axis=1)
            notes.append(
                f"Together, the profit of {listing(brands[own], 20)} changes by {_in_words(total)}. The probability "
                f"of a gain is {(total > 0).mean():.0%}."
            )
    return notes


def _surplus(demand: Demand, prices: np.ndarray) -> tuple[np.ndarray, str]:
    """Minus the integral of the shares over the prices: for a logit that is linear in price, the log-sum formula."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    change = prices - demand.today
    pieces = int(np.clip(np.ceil(abs(change / demand.today).max()), 1, 4))
    along = (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() / pieces
    areas = [demand.shares(demand.today + t * change) @ change for t in along]
    draws, slopes = (
        -np.average(areas, axis=0, weights=np.tile(weights, pieces)),
        demand.slopes(prices).mean(axis=0),
    )
    note = f"Consumer surplus changes by {_in_words(draws)} per occasion, in units of {demand.price}."
    if abs(slopes - slopes.T).max() > _ASYMMETRY * abs(slopes).max():
        note += (
            " It is approximate: in this model a unit of money is not worth the same at every price and brand, so "
            "this is the area under the demand curves as all prices move in step."
        )
    return draws, note


def outcome_table(game: Game, prices: np.ndarray, notes: list[str]) -> pd.DataFrame:
    demand = game.demand
    before, after = demand.shares(demand.today), demand.shares(prices)
    earned, earning = before * (demand.today - game.costs), after * (prices - game.costs)
    gains = earning - earned
    columns = {"price": prices, "price_before": demand.today, "cost": game.costs}
    for name, draws in {
        "share_before": before,
        "share_after": after,
        "profit_before": earned,
        "profit_after": earning,
        "profit_change": gains,
    }.items():
        columns |= with_interval(name, draws)
    columns["probability_of_gain"] = np.where(
        np.isnan(game.costs), np.nan, (gains > 1e-12 * abs(earned)).mean(axis=0)
    )
    columns["outside_data"] = is_outside(demand, prices)
    table = pd.DataFrame(columns, pd.Index(demand.brands, name="brand"))
    notes = [*range_notes(demand, prices), *notes, *_owner_notes(game, prices, gains)]
    if demand.has_utilities:
        surplus, note = _surplus(demand, prices)
        table.attrs |= {name: float(own) for name, own in with_interval("consumer_surplus", surplus).items()}
        notes.append(note)
    table.attrs["notes"] = [*notes, *demand.notes]
    return table
