"""Nash and best prices on random logit markets, against the markup rule solved by plain iteration."""

import numpy as np
import pytest
from scipy.special import softmax

from panelzoo import Refused
from panelzoo.families.common.pricing import answers
from panelzoo.families.common.pricing.search import Demand, Game
from tests.decisions.shelves import logit_at


class LogitMarket(Demand):
    price, cell, remedy = "price", "draws", "Fit again"
    is_closed, is_smooth, has_utilities = False, True, False

    def __init__(self, rng):
        super().__init__()
        count, unit = rng.integers(2, 8), 10 ** rng.uniform(-1, 3)
        self.brands, self.notes = [f"b{j}" for j in range(count)], []
        self.today, self.slope = unit * rng.uniform(1, 2, count), -rng.uniform(1.5, 6) / unit
        self.intercepts = rng.normal(0, 1.5, count) - self.slope * self.today
        self.seen = [np.array([0.7, 1.3]) * own for own in self.today]

    def cells(self, prices):
        return [self._shares(prices)]

    def _shares(self, prices):
        return softmax(np.r_[self.intercepts + self.slope * prices, 0.0])[None, :-1]

    def fixed_point(self, costs, owners, lower=0.0, upper=np.inf):
        """A logit's markup is -1 / slope plus the owner's profit. Also right where bounds hold some prices."""
        prices, same = self.today, owners[:, None] == owners
        for _ in range(5000):
            earned = same @ (self._shares(prices)[0] * (prices - costs))
            prices, before = np.clip(costs - 1 / self.slope + earned, lower, upper), prices
            if np.allclose(prices, before, rtol=1e-11, atol=0):
                return prices
        raise AssertionError("the reference did not converge")


@pytest.mark.slow
@pytest.mark.parametrize(("markets", "bounded"), [(200, False), (50, True)])
def test_nash_prices_match_an_independent_fixed_point(markets, bounded):
    rng, gaps, held = np.random.default_rng(0), [], 0
    for _ in range(markets):
        market = LogitMarket(rng)
        count, today = len(market.brands), market.today
        implied = today + 1 / (market.slope * (1 - market.shares(today)[0]))
        costs = np.fmax(implied, 0.1 * today) * np.where(
            rng.random(count) < 0.5, rng.uniform(0.6, 1.4, count), 1
        )
        owners = rng.integers(count, size=count)
        limits = (0.9 * today, 1.15 * today) if bounded else ()
        found = answers.equilibrium(
            market,
            dict(zip(market.brands, costs, strict=True)),
            {brand: f"firm{k}" for brand, k in zip(market.brands, owners, strict=True)},
            None,
            dict(zip(market.brands, np.transpose(limits), strict=True)) if bounded else None,
            lambda market=market: market,
        )["price"].to_numpy()
        gaps.append(abs(found / market.fixed_point(costs, owners, *limits) - 1).max())
        held += np.isin(found, limits).sum()
    print(f"largest gap {max(gaps):.1e}")
    assert max(gaps) < 1e-4 and (held > 0) == bounded


def test_a_rival_answers_a_cost_cut():
    run = logit_at()
    costs = run.implied_costs()["cost"]
    nash = run.equilibrium({"a": 0.85 * costs["a"]})
    np.testing.assert_allclose(nash["price"] - nash["cost"], 1 / (1.5 * (1 - nash["share_after"])), rtol=1e-5)
    assert (nash["price"] < nash["price_before"]).all()


def test_prices_that_miss_their_conditions_are_refused(monkeypatch):
    market = LogitMarket(np.random.default_rng(0))
    for name in ("_root_near", "_after_best_replies"):
        monkeypatch.setattr(Game, name, lambda _, prices: prices)
    with pytest.raises(Refused, match=r"first-order conditions.* b0 "):
        answers.best_prices(market, ["b0"], {"b0": 0.0}, None)


def test_a_price_that_falls_to_zero_is_refused():
    market = LogitMarket(np.random.default_rng(0))
    unbounded = np.full(len(market.brands), np.nan)
    with pytest.raises(Refused, match="b0 nears zero"):
        Game(market, -20 * market.today, [np.array([0])], unbounded, unbounded).solve()
