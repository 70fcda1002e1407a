"""Best prices, equilibria, implied costs and diversion, as tables with notes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from panelzoo.data_loaders.panels import noted
from panelzoo.errors import InputError, Refused, listing
from panelzoo.families.common.pricing.search import Demand, Game, number
from panelzoo.reports.findings import Estimate
from panelzoo.reports.tables import with_interval

_RARE, _NODES, _ASYMMETRY = 0.01, 8, 0.02
type Bound = tuple[float | None, float | None]
type Bounds = Bound | Mapping[str, Bound] | Literal["data"] | None
# Each brand's owner, or each owner's brands.
type Owners = Mapping[str, str] | Mapping[str, Sequence[str]] | None


def _in_words(draws: np.ndarray) -> str:
    mean, low, high = with_interval("", draws).values()
    return f"{mean:+.3g} (95% interval {low:+.3g} to {high:+.3g})"


def is_outside(demand: Demand, prices: np.ndarray) -> np.ndarray:
    low, high = np.array([(own.min(), own.max()) for own in demand.seen]).T
    return ~((low * (1 - 1e-9) <= prices) & (prices <= high * (1 + 1e-9)))


def range_notes(demand: Demand, prices: np.ndarray) -> list[str]:
    notes, outside = [], is_outside(demand, prices)
    for j, (price, seen) in enumerate(zip(prices, demand.seen, strict=True)):
        start = f"{demand.price} of {price:.4g} for {demand.brands[j]}"
        if outside[j]:
            notes.append(
                f"WARNING: a {start} lies outside the range of the data, {seen.min():.4g} to {seen.max():.4g}. It "
                "rests on the model's form alone, and the intervals do not allow for that."
            )
        elif min((seen <= price * (1 + 1e-9)).mean(), (seen >= price * (1 - 1e-9)).mean()) < _RARE:
            notes.append(f"A {start} is at the edge of the data: under 1% of its prices go as far.")
    return notes


def _profit_notes(game: Game, prices: np.ndarray, gains: np.ndarray) -> list[str]:
    demand, free = game.demand, np.concatenate(game.portfolios)
    slopes, today = (np.diagonal(demand.slopes(own), axis1=1, axis2=2) for own in (prices, demand.today))
    rising = (slopes >= 0).mean(axis=0)
    notes = [
        f"WARNING: in {rising[j]:.0%} of the draws, {demand.brands[j]} loses no share when its {demand.price} rises. "
        "Do not rely on its price."
        for j in free[rising[free] > 0.025]
    ]
    if vague := [j for j in free if rising[j] <= 0.025 and not Estimate(today[:, j]).is_clear]:
        notes.append(
            f"WARNING: it is uncertain whether the {demand.price} of {demand.named(vague, 20)} matters at all, so the "
            "answer rests largely on the prior, and on any sign that you fixed."
        )
    for side, bound in (("lower", game.lower), ("upper", game.upper)):
        if len(held := free[np.isclose(prices[free], bound[free], rtol=1e-6, atol=0)]):
            notes.append(f"The {side} bound, and not the model, sets the price of {demand.named(held, 20)}.")
    if demand.is_closed and any(len(own) == len(demand.brands) for own in game.portfolios):
        notes.append(
            "WARNING: there is no outside good, so in this model no rise in all prices loses a sale."
        )
    for own in game.portfolios:
        if len(own) > 1:
            total = gains[:, own].sum(axis=1)
            notes.append(
                f"Together, the profit of {demand.named(own, 20)} changes by {_in_words(total)}. The probability "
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
    draws = -np.average(areas, axis=0, weights=np.tile(weights, pieces))
    slopes = demand.slopes(prices).mean(axis=0)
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
    columns |= with_interval("share_before", before) | with_interval("share_after", after)
    columns |= with_interval("profit_before", earned) | with_interval("profit_after", earning)
    columns |= with_interval("profit_change", gains)
    is_gain = gains > 1e-12 * abs(earned)
    columns["probability_of_gain"] = np.where(np.isnan(game.costs), np.nan, is_gain.mean(axis=0))
    columns["outside_data"] = is_outside(demand, prices)
    table = pd.DataFrame(columns, pd.Index(demand.brands, name="brand"))
    notes = [*range_notes(demand, prices), *notes, *_profit_notes(game, prices, gains)]
    if demand.has_utilities:
        surplus, note = _surplus(demand, prices)
        table.attrs |= {name: float(own) for name, own in with_interval("consumer_surplus", surplus).items()}
        notes.append(note)
    return noted(table, *notes, *demand.notes)


def is_list(value: object) -> bool:
    return hasattr(value, "__iter__") and not isinstance(value, str)


def _limits(demand: Demand, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    limits = np.full((2, len(demand.brands)), np.nan)
    if not hasattr(bounds, "items"):
        bounds = {} if bounds is None else dict.fromkeys(demand.brands, bounds)
    for brand, pair in bounds.items():
        j = demand.position(brand, "bounds")
        if isinstance(pair, str) and pair == "data":
            pair = demand.seen[j].min(), demand.seen[j].max()
        if not is_list(pair) or len(pair) != 2:
            raise InputError(
                f"bounds takes (lowest, highest) with None for no limit, or 'data', not {pair!r}."
            )
        limits[:, j] = [
            np.nan if end is None or end in (np.inf, -np.inf) else number(end, f"A bound of {brand}")
            for end in pair
        ]
        if limits[0, j] > limits[1, j] or limits[1, j] <= 0:
            raise InputError(f"The bounds of {brand}, {pair[0]} to {pair[1]}, allow no positive price.")
    return limits[0], limits[1]


def _portfolios(demand: Demand, owners: Any, argument: str = "owners") -> dict[str, np.ndarray]:
    """A brand that is not named is its own owner, under its own name."""
    if owners is not None and not hasattr(owners, "items"):
        raise InputError(f"{argument} takes each brand's owner, as in {{{demand.brands[0]!r}: 'firm'}}.")
    named: dict[int, str] = {}
    for key, value in () if owners is None else owners.items():
        for brand, owner in [(own, key) for own in value] if is_list(value) else [(key, value)]:
            if str(brand) in demand.dropped:
                continue
            if named.setdefault(demand.position(brand, argument), str(owner)) != str(owner):
                raise InputError(f"{argument} gives {brand} to two owners.")
    for j, brand in enumerate(demand.brands):
        if j not in named and brand in named.values() and brand.isdecimal():
            raise InputError(
                f"{argument} has an owner {brand}, and does not say who owns the brand {brand}. Name its owner too."
            )
    labels = np.array([named.get(j, brand) for j, brand in enumerate(demand.brands)])
    return {str(owner): np.flatnonzero(labels == owner) for owner in dict.fromkeys(labels)}


def _owner_column(demand: Demand, portfolios: Mapping[str, np.ndarray]) -> list[str]:
    return [next(owner for owner, own in portfolios.items() if j in own) for j in range(len(demand.brands))]


def _costs(demand: Demand, costs: Mapping[str, float] | None) -> np.ndarray:
    given = demand.by_brand(costs, "costs")
    if (given < 0).any():
        raise InputError(f"The cost of {demand.named(given < 0)} is negative.")
    return given


def _cost_notes(demand: Demand, costs: np.ndarray) -> list[str]:
    dear = demand.named(costs >= demand.today)
    return [
        f"WARNING: the cost of {dear} is at least today's price. Are costs in the units of {demand.price}?"
    ] * bool(dear)


def _require_falling(demand: Demand, slopes: np.ndarray, answer: str) -> None:
    """`slopes` are at today's prices."""
    doubtful = (np.diagonal(slopes, axis1=1, axis2=2) >= 0).mean(axis=0) > 0.025
    if doubtful.any():
        raise Refused(
            f"No {answer}: it is not clear that a rise in its own {demand.price} lowers the share of "
            f"{demand.named(doubtful)}. That takes more data, or data in which the "
            f"{demand.price} varies more and does not follow demand."
        )


def _implied(demand: Demand, portfolios: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The costs at which today's prices meet each owner's first-order conditions: for expected profit, and by draw."""
    if demand.is_closed and len(portfolios) == 1:
        raise Refused(
            "No costs make today's prices an equilibrium: one owner has every brand and there is no outside good, so "
            "it would always raise them. Leave a brand to a rival."
        )
    shares, slopes = demand.shares(demand.today), demand.slopes(demand.today)
    _require_falling(demand, slopes, "implied costs")
    owner = np.array(_owner_column(demand, portfolios))
    internal = slopes.mT * (owner[:, None] == owner)
    expected = np.linalg.solve(internal.mean(axis=0), shares.mean(axis=0))
    return demand.today + expected, demand.today + np.linalg.solve(internal, shares[..., None])[..., 0]


def _negative_notes(demand: Demand, costs: np.ndarray) -> list[str]:
    negative = demand.named(costs < 0)
    return [
        f"WARNING: the implied cost of {negative} is negative. Buyers react too little to the {demand.price} for "
        "today's prices to maximise profit: either the model understates that reaction, or sellers have other aims."
    ] * bool(negative)


def _jump_notes(demand: Demand, costs: np.ndarray, portfolios: Mapping[str, np.ndarray]) -> list[str]:
    """Implied costs rule out small moves only. This tries the others, over the prices in the data."""
    lower, upper = _limits(demand, "data")
    limits = np.fmin(lower, demand.today), np.fmax(upper, demand.today)
    if (found := Game(demand, costs, list(portfolios.values()), *limits).better(demand.today)) is None:
        return []
    moves = [f"{found[1][j]:.4g} for {demand.brands[j]}" for j in np.flatnonzero(found[1] != demand.today)]
    return [
        f"WARNING: no costs make today's prices an equilibrium. At the implied ones no small move pays, but a jump "
        f"does: to a {demand.price} of {listing(moves)}. Give your own costs, or other `prices`."
    ]


def _owner_notes(
    demand: Demand, before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
) -> list[str]:
    def in_words(portfolios: Iterable[np.ndarray]) -> str:
        joint = [" + ".join(demand.brands[j] for j in own) for own in portfolios if len(own) > 1]
        return "; ".join(joint) or "none"

    owner = np.array(_owner_column(demand, after))
    split = [own for own in before.values() if len(set(owner[own])) > 1]
    notes = [
        f"Brands with one owner, before: {in_words(before.values())}. After: {in_words(after.values())}."
    ]
    notes += [
        f"WARNING: `owners` breaks up {in_words(split)}. It must also name the brands that an owner had before."
    ] * bool(split)
    return notes + [
        f"WARNING: the owner called {name} does not have the brand {name}, which goes to {owner[j]}."
        for j, name in enumerate(demand.brands)
        if name in after and owner[j] != name
    ]


def implied_costs(demand: Demand, owners: Owners) -> pd.DataFrame:
    portfolios = _portfolios(demand, owners)
    costs, draws = _implied(demand, portfolios)
    columns = {"owner": _owner_column(demand, portfolios), "price": demand.today}
    columns |= with_interval("cost", draws) | {"cost": costs, "margin": 1 - costs / demand.today}
    table = pd.DataFrame(columns, pd.Index(demand.brands, name="brand"))
    notes = _negative_notes(demand, costs) + _jump_notes(demand, costs, portfolios)
    return noted(table, *notes, *range_notes(demand, demand.today), *demand.notes)


def diversion_ratios(demand: Demand, outside: str) -> pd.DataFrame:
    """`outside` names the alternatives without a price."""
    slopes, brands = demand.slopes(demand.today), demand.brands
    _require_falling(demand, slopes, "diversion ratios")
    if not demand.is_closed:
        slopes = np.concatenate([slopes, -slopes.sum(axis=1, keepdims=True)], axis=1)
        brands = [*brands, outside]
    ratios = -slopes.mT / np.diagonal(slopes, axis1=1, axis2=2)[:, :, None]
    index = pd.MultiIndex.from_product([demand.brands, brands], names=["brand", "to"])
    table = pd.DataFrame(with_interval("diversion", ratios.reshape(len(ratios), -1)), index)
    table = table[np.eye(len(demand.brands), len(brands)).ravel() == 0]
    is_exact = np.allclose(ratios, ratios[0], atol=1e-5) and not np.allclose(slopes, slopes[0])
    exact = ["In this model the ratios follow from today's shares alone, so their intervals have no width."]
    return noted(table, *exact * is_exact, *range_notes(demand, demand.today), *demand.notes)


def best_prices(
    demand: Demand, brands: Sequence[str], costs: Mapping[str, float], bounds: Bounds
) -> pd.DataFrame:
    own, known = np.unique([demand.position(brand, "brands") for brand in brands]), _costs(demand, costs)
    if not len(own):
        raise InputError(f"Name the brands to price, from: {listing(demand.brands, 30)}.")
    if len(lacking := own[np.isnan(known[own])]):
        raise InputError(
            f"costs lacks {demand.named(lacking)}. Give each brand's cost per unit sold, in the "
            f"units of {demand.price}."
        )
    game = Game(demand, known, [own], *_limits(demand, bounds))
    notes = [*_cost_notes(demand, known), *game.require_a_maximum()]
    return outcome_table(game, game.solve(), notes)


def equilibrium(
    demand: Demand,
    costs: Mapping[str, float] | None,
    owners: Owners,
    owners_before: Owners,
    bounds: Bounds,
    as_it_is: Callable[[], Demand],
) -> pd.DataFrame:
    """`as_it_is` gives the market before any change to the shelf, in which today's prices were set."""
    before = _portfolios(demand, owners_before, "owners_before")
    portfolios, known = before if owners is None else _portfolios(demand, owners), _costs(demand, costs)
    notes, lacking = _cost_notes(demand, known), np.isnan(known)
    game = Game(demand, known, list(portfolios.values()), *_limits(demand, bounds))
    notes += game.require_a_maximum()
    if lacking.any():
        actual = as_it_is()
        implied = _implied(actual, owned := _portfolios(actual, owners_before, "owners_before"))[0]
        known[lacking] = demand.by_brand(dict(zip(actual.brands, implied, strict=True)), "costs")[lacking]
        notes += [
            f"The costs of {demand.named(lacking, 20)} are those that make today's prices an "
            "equilibrium on the shelves in the data, under `owners_before`. The intervals take them as known.",
            *_negative_notes(demand, known),
            *_jump_notes(actual, implied, owned),
        ]
    if owners is not None:
        notes += _owner_notes(demand, before, portfolios)
    if not lacking.all() and owners is not None:
        notes.append(
            "'Before' is at today's prices, which need not be an equilibrium at these costs. For the effect of the "
            "owners alone, pass the `price` column of the equilibrium under the old owners as `prices`."
        )
    table = outcome_table(game, game.solve(), notes)
    table.insert(0, "owner", _owner_column(demand, portfolios))
    return table
