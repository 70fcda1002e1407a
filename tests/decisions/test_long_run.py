"""Scenarios simulated forward, against Markov chains and direct simulation."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from checks import SMALL_LEARNING, run_at
from scipy.special import softmax

import panelzoo
from tests.decisions.shelves import INTERCEPTS, logit_at, table
from tests.edits.table import close

PRICES, CUT = np.array([2.0, 2.0, 1.8]), np.array([2.0, 1.2, 1.8])


def chances(prices, habit, last):
    return softmax(np.r_[INTERCEPTS - 1.5 * prices + habit * np.eye(3)[last], 0.0])


def steady_prices(data):
    """Prices must vary to be fitted. Here they vary too little to matter."""
    return data.assign(price=np.resize(PRICES, len(data)) + 1e-4 * (data["price"] - 2))


@pytest.mark.slow
def test_a_loyalty_model_settles_at_its_stationary_distribution():
    run = logit_at(habit=2.0, data=steady_prices(table()))
    result = run.long_run(set={"price": {"b": 1.2}}, periods=120, lasting=2)
    for column, prices in (("baseline", PRICES), ("scenario", CUT)):
        given = np.array([chances(prices, 2.0, last) for last in range(3)])
        moves = given[:, :3] + np.diag(given[:, 3])  # the last brand survives a trip without a purchase
        close(result.loc["permanent", 120][column], np.linalg.matrix_power(moves, 999)[0] @ given)
    now = run.what_if(set={"price": {"b": 1.2}})
    for kind in ("temporary", "permanent"):
        pd.testing.assert_frame_equal(result.loc[kind, 1], now)
    temporary, permanent = (
        result.loc[kind].xs("b", level="brand")["change"] for kind in ("temporary", "permanent")
    )
    assert temporary[2] == permanent[2] and 0.01 < temporary[3] < temporary[2] and abs(temporary[120]) < 1e-6


def test_without_a_lag_nothing_carries_over():
    result = logit_at().long_run(scale={"price": 0.8}, periods=3)
    close(result.loc["temporary", 2]["change"], 0.0)
    close(result.loc["permanent", 3]["change"], result.loc["permanent", 1]["change"].values)
    assert "nothing carries over" in str(result.attrs)
    with pytest.raises(panelzoo.InputError, match="`lasting` must lie between"):
        logit_at().long_run(periods=3, lasting=4)


def test_each_member_keeps_its_own_last_brand():
    data = steady_prices(table(outside=False))
    data = data.assign(member=data["occasion"] % 2)
    run = logit_at(habit=2.5, outside=False, data=data, model="hierarchical-logit", unit="member")
    result = run.long_run(set={"price": {"b": 0.5}}, periods=3, draws=2).loc["temporary"]
    close(result.loc[2, "change"], 0.0)  # the other member shops

    def given(prices):
        return softmax(INTERCEPTS - 1.5 * prices + 2.5 * np.eye(3), axis=1)

    start = np.eye(3)[run.fitted_panel["member_previous"].values].mean(axis=0)
    expected = start @ given(np.array([2.0, 0.5, 1.8])) @ given(PRICES)
    close(result.loc[3, "scenario"], expected, 0.4 / np.sqrt(2 * 4 * run.fitted_panel.sizes["obs"]))
    assert result.loc[3, "change"]["b"] > 0.15


def test_a_promotion_fills_the_larder_and_a_dip_follows():
    data = steady_prices(table(30, 8))
    data["units"] = 2 * data["chosen"]
    run = logit_at(data=data, inventory="units")
    design, panel = run.specification.design, run.fitted_panel
    values = {"beta_standardised": np.array([-1.5, -0.5]) * design.x_scale}
    values["intercept_standardised"] = INTERCEPTS + np.dot([-1.5, -0.5], design.x_mean)
    run = logit_at(data=data, inventory="units", values=values)
    result = (
        run.long_run(scale={"price": 0.0}, periods=2, draws=2)
        .loc["temporary"]
        .xs("no purchase", level="brand")
    )

    stock, expected = panel["marketing"].sel(x="inventory").max("brand").values, 0.0
    rate = (
        pd.Series(panel["consumption"].values).groupby(panel["household"].values).transform("last").to_numpy()
    )

    def staying_home(prices, stock):
        return 1 / (1 + np.exp(INTERCEPTS - 1.5 * prices - 0.5 * stock[:, None]).sum(axis=1))

    for bought in (0, 2):
        left = np.maximum(stock + bought - rate, 0)
        expected += (abs(bought / 2 - staying_home(0 * PRICES, stock)) * staying_home(PRICES, left)).mean()
    close(result["scenario"][2], expected, 0.1 / np.sqrt(2 * 4 * len(stock)))
    assert result["change"][1] < -0.2 and result["change"][2] > 0.02

    # Households that never run out can only buy what they use, however low the price.
    cheap = (
        run.long_run(add={"price": -4.0}, periods=80, draws=2)
        .loc["permanent"]
        .xs("no purchase", level="brand")
    )
    close(2 * (1 - cheap["scenario"][-40:].mean()), rate.mean(), 0.01)


@pytest.mark.parametrize("carryover", [0.0, 0.8])
def test_learning_households_remember_a_promotion_as_far_as_they_carry_over(carryover):
    weeks = panelzoo.simulate("learning", **SMALL_LEARNING)[0]
    run = run_at(
        "learning",
        weeks,
        {"beta_standardised": [carryover - 1.0, 0, 0]},
        1,
        x=["price"],
        fixed_carryover=carryover,
        intercepts=False,
    )
    result = run.long_run(scale={"price": {"brand1": 0.005}}, periods=4, draws=2)
    change = result["change"].xs("brand1", level="brand")
    assert change["temporary", 1] == change["permanent", 1] > 0.05
    assert change["temporary", 2] > 0.03 if carryover else change["temporary", 2] == 0
    same = run.what_if(scale={"price": {"brand1": 0.005}}, from_period=5, draws=2)
    for period, brand in product(range(1, 5), ["brand1", "no purchase"]):
        assert result["scenario"]["permanent", period, brand] == same["scenario"][period + 4, brand]
