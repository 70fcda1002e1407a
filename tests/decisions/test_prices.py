"""Prices against closed forms and brute force, on runs whose draws are known."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at
from click.testing import CliRunner
from scipy.optimize import brentq, fsolve, minimize
from scipy.special import lambertw, logsumexp, softmax

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.cli import main
from tests.decisions.shelves import BRANDS, INTERCEPTS, logit_at, table

SLOPE, COSTS = -1.5, {"a": 1.0, "b": 0.9, "c": 0.7}
COST = np.array(list(COSTS.values()))
TODAY = table().groupby("brand")["price"].mean().to_numpy()


def utilities(prices):
    return np.r_[INTERCEPTS + SLOPE * prices, 0.0]


def shares(prices):
    return softmax(utilities(prices))[:3]


@pytest.fixture(scope="module")
def plain():
    return logit_at(SLOPE)


@pytest.mark.parametrize("own", [[0], [0, 2], [0, 1, 2]])
def test_best_prices_are_the_logits_closed_form(plain, own):
    """All of an owner's brands have one markup, (1 + W(x)) / -beta."""
    rest = np.delete(np.exp(utilities(TODAY)), own).sum()
    markup = (1 + lambertw(np.exp(utilities(COST)[own] - 1).sum() / rest).real) / -SLOPE
    expected = np.where(np.isin(range(3), own), COST + markup, TODAY)
    result = plain.best_prices([BRANDS[j] for j in own], costs=COSTS)
    np.testing.assert_allclose(result["price"], expected, rtol=2e-4)
    np.testing.assert_allclose(result["share_before"], shares(TODAY))
    np.testing.assert_allclose(result["profit_after"], shares(expected) * (expected - COST), rtol=1e-3)
    surplus = (logsumexp(utilities(result["price"].values)) - logsumexp(utilities(TODAY))) / -SLOPE
    assert result.attrs["consumer_surplus"] == pytest.approx(surplus, rel=1e-6)


@pytest.mark.parametrize("owners", [None, {"a": "firm", "b": "firm"}, {"firm": ["a", "b"]}, {"b": "a"}])
def test_nash_prices_meet_the_logits_markup_rule(plain, owners):
    same = np.eye(3) if owners is None else np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    expected = fsolve(lambda p: p - COST + 1 / (SLOPE * (1 - same @ shares(p))), TODAY)
    np.testing.assert_allclose(plain.equilibrium(costs=COSTS, owners=owners)["price"], expected, rtol=2e-4)


@pytest.mark.slow
def test_implied_costs_make_todays_prices_an_equilibrium_and_a_merger_raises_them(plain):
    costs = plain.implied_costs()["cost"]
    np.testing.assert_allclose(costs, TODAY + 1 / (SLOPE * (1 - shares(TODAY))), rtol=1e-6)
    np.testing.assert_allclose(plain.equilibrium(costs)["price"], TODAY, rtol=2e-4)
    merged = plain.equilibrium(owners={"a": "firm", "b": "firm"})
    pd.testing.assert_frame_equal(merged, plain.equilibrium(costs, {"a": "firm", "b": "firm"}))
    assert (merged["price"] > TODAY).all() and merged.attrs["consumer_surplus"] < 0
    joint = plain.equilibrium(owners_before={"firm": ["a", "b"]}, prices={"c": 1.4})
    np.testing.assert_allclose(joint["price"], [*TODAY[:2], 1.4], rtol=2e-4)


@pytest.mark.slow
def test_costs_are_implied_by_the_market_before_a_change_and_no_change_is_no_gain():
    run = logit_at(SLOPE, x=["price", "display"])
    costs = run.implied_costs()["cost"]
    for change in ({"without": "c"}, {"set": {"display": {"a": 1}}}):
        result = run.equilibrium(**change)
        pd.testing.assert_frame_equal(result, run.equilibrium(costs, **change))
        assert result["price"]["a"] > 1.02 * TODAY[0]
    same = run.equilibrium()
    assert (
        not same[["profit_change", "probability_of_gain"]].any(axis=None)
        and same.attrs["consumer_surplus"] == 0
    )


def test_demand_that_rises_with_the_price_is_warned_of_within_bounds():
    notes = logit_at(0.5).best_prices("a", COSTS, bounds="data").attrs["notes"]
    assert any(note.startswith("WARNING: in 100% of the draws, a loses no share") for note in notes)


def test_diversion_is_in_proportion_to_the_other_shares(plain):
    every = softmax(utilities(TODAY))
    result = plain.diversion_ratios().loc["a", "diversion"]
    assert list(result.index) == ["b", "c", "no purchase"]
    np.testing.assert_allclose(result, every[1:] / (1 - every[0]), rtol=1e-6)


def test_the_price_maximises_the_mean_profit_over_the_draws_and_the_intervals_are_theirs():
    run = logit_at(SLOPE, sd=0.2)
    alpha, beta = (run.posterior[name].values.reshape(40, -1) for name in ("intercept", "beta"))

    def profits(price):
        return (price - 1) * softmax(np.c_[alpha + beta * np.r_[price, TODAY[1:]], np.zeros(40)], axis=1)[
            :, 0
        ]

    best, result = (
        minimize(lambda p: -profits(p[0]).mean(), [2.0], tol=1e-12).x[0],
        run.best_prices("a", {"a": 1}),
    )
    gains = profits(result["price"]["a"]) - profits(TODAY[0])
    assert result["price"]["a"] == pytest.approx(best, rel=3e-4) and 0 < (gains > 0).mean() < 1
    assert result["probability_of_gain"]["a"] == (gains > 0).mean()
    limits = result.loc["a", ["profit_change_lower_95", "profit_change_upper_95"]]
    np.testing.assert_allclose(limits.astype(float), np.quantile(gains, [0.025, 0.975]))
    assert result.loc["b"][["cost", "profit_after", "probability_of_gain"]].isna().all()


def mixed(**settings):
    values = {
        "household_raw": np.random.default_rng(1).normal(size=(12, 4)),
        "household_sd_standardised": 0.7,
    }
    values |= {
        "intercept_standardised": INTERCEPTS if settings else 0.0,
        "beta_standardised": -0.1 if settings else -0.5,
    }
    settings |= {"x": ["price"], "outside_good": True, "state_dependence": False}
    return run_at("hierarchical-logit", table(), values, 1, **settings)


@pytest.mark.slow
def test_in_a_mixed_logits_equilibrium_no_owner_gains_by_any_deviation():
    run = mixed(negative="price")
    own = run.posterior["household_coefficients"].values[0, 0]
    result = run.equilibrium(COSTS, {"firm": ["a", "c"]})
    grid = np.geomspace(0.7, 30, 400)
    for brands in ([0, 2], [1]):
        prices = np.tile(result["price"].values, (len(grid) ** len(brands), 1))
        prices[:, brands] = np.stack(np.meshgrid(*[grid] * len(brands)), axis=-1).reshape(-1, len(brands))
        odds = np.exp(own[:, :3] + own[:, 3:] * prices[:, None])
        profits = ((odds / (1 + odds.sum(axis=2, keepdims=True))).mean(axis=1) * (prices - COST))[
            :, brands
        ].sum(axis=1)
        assert profits.max() == pytest.approx(result["profit_after"].values[brands].sum(), rel=1e-3)
        assert profits.max() <= result["profit_after"].values[brands].sum() * (1 + 1e-7)
        np.testing.assert_allclose(prices[profits.argmax()], result["price"], rtol=0.01)


@pytest.mark.slow
def test_profit_without_a_maximum_is_refused_with_a_remedy_that_works():
    closed, rising = logit_at(SLOPE, outside=False), mixed()
    assert (rising.posterior["household_coefficients"].sel(term="price") > 0).any()
    for ask, reason in (
        (lambda **own: closed.best_prices(BRANDS, COSTS, **own), "one owner has every brand.*--outside-good"),
        (lambda **own: closed.equilibrium(COSTS, {"all": BRANDS}, **own), "one owner has every brand"),
        (lambda **own: rising.best_prices("a", COSTS, **own), "positive.*--negative price"),
        (lambda **own: rising.equilibrium(COSTS, **own), "positive.*--negative price"),
        (lambda **own: logit_at(-0.8, log="price").best_prices("a", COSTS, **own), r"log\(price\) above -1"),
    ):
        with pytest.raises(panelzoo.Refused, match=f"no maximum.*{reason}.*bounds"):
            ask()
        assert not ask(bounds="data")["outside_data"].any()
    assert "upper bound, and not the model" in str(closed.best_prices(BRANDS, COSTS, bounds=(None, 4)).attrs)
    assert closed.best_prices(["a", "b"], COSTS)["price"].max() < 4


def test_a_price_beyond_the_data_is_said_to_be(plain):
    result = plain.best_prices("a", {"a": 3.0})
    assert result["outside_data"].tolist() == [True, False, False]
    assert "for a lies outside the range of the data" in result.attrs["notes"][0]
    assert "outside the range" not in str(plain.best_prices("a", COSTS).attrs)


def test_the_search_finds_the_edge_of_a_threshold(tmp_path):
    line = 'Choice("choice"'
    term = 'utility += 2.0 * (data.panel["marketing"].values[:, :, 0] < 1.7) * [1, 1, 1, 0]'
    file = Edit("logit", {line: f"{term}\n        {line}"}).write(tmp_path / "mine.py")
    price = logit_at(SLOPE, model=file).best_prices("a", COSTS, draws=1)["price"]["a"]
    assert 1.7 * 0.99 < price < 1.7


@pytest.mark.slow
def test_other_conditions_enter_the_market():
    run = logit_at(SLOPE, x=["price", "display"])
    result = run.best_prices("a", {"a": 1}, set={"display": {"a": 1, "b": 0}}, without="c", prices={"b": 2.5})
    prices = {"price": result["price"].to_dict(), "display": {"a": 1, "b": 0}}
    np.testing.assert_allclose(
        result["share_after"], run.what_if(set=prices, without="c")["scenario"][["a", "b"]]
    )
    assert result["price"]["b"] == 2.5 and result["price"]["a"] > run.best_prices("a", {"a": 1})["price"]["a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"brands": "A1"}, "Unknown brand in brands 'A1'"),
        ({"brands": "no purchase"}, "Unknown brand"),
        ({"brands": []}, "Name the brands"),
        ({"costs": {"b": 1}}, "costs lacks a"),
        ({"costs": 1.0}, "a number for each brand"),
        ({"costs": {"a": "cheap"}}, "a in costs must be a finite number"),
        ({"costs": {"a": -1}}, "negative"),
        ({"bounds": (3, 2)}, "allow no positive price"),
        ({"bounds": {"a": 3}}, "lowest, highest"),
        ({"prices": {"b": 0}}, "must be positive"),
        ({"price": "cost"}, "Unknown price covariate"),
        ({"horizon": "long run"}, "Unknown setting"),
        ({"set": {"price": 2}}, "in `prices`"),
    ],
)
def test_bad_settings_are_named(plain, arguments, message):
    with pytest.raises(panelzoo.InputError, match=message):
        plain.best_prices(**{"brands": "a", "costs": {"a": 1}} | arguments)


@pytest.fixture(scope="module")
def markets(markets_table):
    values = {
        "short_run_trait_effect_standardised": -0.5,
        "long_run_trait_effect_standardised": -0.8,
        "carryover": 0.6,
    }
    return run_at("attraction-ecm", markets_table, values, 1, x=["price"], thesis_traits=False)


@pytest.mark.parametrize("horizon", ["short run", "long run"])
def test_a_share_models_prices_follow_the_lerner_rule(markets, horizon):
    effect = markets.posterior[horizon.replace(" ", "_")].values[0, 0, 0, 0]
    implied = markets.implied_costs(market="market1", horizon=horizon)
    elasticities = markets.elasticities(draws=1)[0].sel(horizon=horizon, x="price").to_series()
    own = np.array([elasticities[f"market1/{brand}", f"market1/{brand}"] for brand in implied.index])
    np.testing.assert_allclose(implied["margin"], -1 / own, rtol=1e-4)

    costs = (0.6 * implied["price"]).add_prefix("market1/")
    nash = markets.equilibrium(costs, horizon=horizon)
    after = nash["share_before"] * (nash["price"] / nash["price_before"]) ** effect
    np.testing.assert_allclose(nash["share_after"], after / after.sum(), rtol=1e-6)
    np.testing.assert_allclose(
        1 - costs / nash["price"], -1 / (effect * (1 - nash["share_after"])), rtol=1e-3
    )

    share, today, cost = nash.iloc[0][["share_before", "price_before", "cost"]]
    best = brentq(
        lambda p: 1 - cost / p + (1 + share * (p / today) ** effect / (1 - share)) / effect, cost, 99
    )
    assert markets.best_prices(costs.index[0], costs, horizon=horizon)["price"].iloc[0] == pytest.approx(
        best, 3e-4
    )


def test_a_share_model_needs_one_market_and_a_rival(markets):
    with pytest.raises(panelzoo.InputError, match="one market at a time"):
        markets.equilibrium()
    with pytest.raises(panelzoo.Refused, match="one owner has every brand"):
        markets.equilibrium(owners={"market7/brand1": "firm", "market7/brand2": "firm"})


@pytest.mark.slow
def test_the_commands_give_the_same_tables(plain, tmp_path):
    folder = plain.save(tmp_path / "run")
    for words, expected in {
        "best-prices --cost a=1 --cost b=0.9 --brand a --bounds a=:2.1": plain.best_prices(
            "a", {"a": 1, "b": 0.9}, bounds={"a": (None, 2.1)}
        ),
        "equilibrium --owner a=x --owner b=x --prices c=1.5": plain.equilibrium(
            owners={"x": ["a", "b"]}, prices={"c": 1.5}
        ),
        "implied-costs --without c": plain.implied_costs(without="c"),
        "diversion-ratios": plain.diversion_ratios(),
        "long-run --scale price:a=0.9 --periods 2": plain.long_run(scale={"price": {"a": 0.9}}, periods=2),
    }.items():
        command, *flags = words.split()
        result = CliRunner().invoke(main, [command, str(folder), *flags, "--out", str(tmp_path / "out.csv")])
        assert result.exit_code == 0, result.output
        saved = pd.read_csv(tmp_path / "out.csv", index_col=expected.index.names)
        pd.testing.assert_frame_equal(saved, expected, check_dtype=False, check_index_type=False)


def test_implied_costs_say_when_a_jump_would_pay(plain, tmp_path):
    line = 'Choice("choice"'
    term = 'utility += 2.0 * (data.panel["marketing"].values[:, :, 0] < 1.7) * [1, 0, 0, 0]'
    run = logit_at(SLOPE, model=Edit("logit", {line: f"{term}\n        {line}"}).write(tmp_path / "mine.py"))
    assert "no costs make today's prices an equilibrium" in run.implied_costs(draws=1).attrs["notes"][0]
    assert "WARNING" not in str(plain.implied_costs().attrs) + str(plain.equilibrium().attrs)


def test_buyers_without_a_rival_on_the_shelf_are_the_reason_given():
    data = table(outside=False)
    data = data[(data["brand"] != "c") | (data["occasion"] < 6) | (data["chosen"] == 1)]
    run = logit_at(SLOPE, outside=False, data=data)
    share = (~run.fitted_panel["available"].sel(brand="c")).mean().item()
    with pytest.raises(
        panelzoo.Refused, match=f"every brand that is on the shelf on {share:.1%}.*outside-good"
    ):
        run.best_prices(["a", "b"], COSTS)
    assert run.best_prices("a", COSTS)["price"]["a"] < 4


def test_owners_that_may_not_be_what_was_meant_are_spelled_out(plain):
    def notes(**owners):
        return " ".join(plain.equilibrium(COSTS, **owners).attrs["notes"])

    before = {"a": "X", "b": "X"}
    assert "WARNING: `owners` breaks up a + b" in notes(owners_before=before, owners={"c": "X"})
    assert "owner called b does not have the brand b" in notes(owners={"b": "a", "c": "b"})
    merger = notes(owners_before=before, owners=before | {"c": "X"})
    assert "before: a + b. After: a + b + c." in merger and "breaks up" not in merger


@pytest.mark.slow
def test_a_price_that_rests_on_a_fixed_sign_is_warned_of():
    def notes(log_size, sd):
        run = logit_at(negative="price", values={"beta_standardised": log_size}, sd=sd)
        return str(run.best_prices("a", COSTS, bounds="data").attrs)

    assert "uncertain whether the price of a matters" in notes(-3.0, 1.0)
    assert "uncertain" not in notes(0.0, 0.05)


def test_setting_a_price_that_varies_is_said_to_end_its_variation():
    run = logit_at(SLOPE, x=["price", "display"])
    for ask in (run.what_if, lambda **change: run.long_run(periods=1, **change)):
        assert "ups and downs" in str(ask(set={"price": {"a": 2}}).attrs)
        assert "ups and downs" not in str(ask(set={"display": 1}, scale={"price": 0.9}).attrs)
