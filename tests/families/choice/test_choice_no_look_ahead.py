"""In the choice models, nothing earlier depends on later or held-out rows, and nothing depends on names."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import run_at, z_limit
from hypothesis import given, settings
from hypothesis import strategies as st

from bias.choice_panels import Shoppers
from panelzoo.families.choice.reading import read_new
from panelzoo.families.choice.targeting import next_trips
from panelzoo.inference.graphs import log_density
from panelzoo.workflows.fitting import prepare
from tests.families.choice.test_first_purchases import repeated

TRIPS, CUT = 12, 8
DERIVED = {"outside_good": True, "x": ["price"], "inventory": "units"}
MODELS = {
    "responsiveness": DERIVED,
    "probit": DERIVED | {"segments": 2, "instruments": ["cost"]},
    "probit-cross": DERIVED | {"w": ["spend"]},
    "hierarchical-logit": DERIVED | {"unit": "member"},
    "intra-household": DERIVED,
    "shopper": {"outside_good": True},
}


def trips(seed, households=12):
    rng = np.random.default_rng(seed)
    shoppers = Shoppers(
        households, (TRIPS, TRIPS), 0.5, taste_sd=1.0, no_purchase=1.0, members=2, member_sd=1.0
    )
    table = shoppers.table(rng)
    # In a third of the households the second member turns up late, or never.
    alone = (table["household"] % 3 == 0) & (table["occasion"] < CUT)
    return table.assign(
        member=table["member"].where(~alone, 0),
        units=table["chosen"] * rng.integers(1, 4, len(table)),
        cost=table["price"] + rng.normal(size=len(table)),
        spend=np.repeat(rng.normal(size=len(table) // 3), 3),
    )


def with_other_rows(table, changed, seed):
    return pd.concat([table[~changed], trips(seed)[changed]])


def at_random(model, table, **more):
    """A run at one arbitrary point, which depends on the variables' shapes alone."""
    run = run_at(model, table, {}, **MODELS[model], **more)
    values = {
        variable.name: np.random.default_rng(0).normal(0, 0.4, run.posterior[variable.name].shape[2:])
        for variable in run.model.free_RVs
        if type(variable.owner.op).__name__ == "NormalRV"
    }
    return run_at(model, table, values, **MODELS[model], **more)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=3)
@given(seed=st.integers(1, 2**32 - 1), by_household=st.booleans())
def test_held_out_rows_change_nothing_that_is_fitted(model, seed, by_household):
    table, holdout = trips(0), "households:0.25" if by_household else f"last:{TRIPS - CUT}"
    marked = prepare("probit", table, outside_good=True, x=["price"], holdout=holdout)[1]
    strangers = marked["household"].values[marked["held_out"].values].astype(int)
    held_out = table["household"].isin(strangers) if by_household else table["occasion"] >= CUT
    (one, first, _), (other, second, _) = (
        prepare(model, own, holdout=holdout, **MODELS[model])
        for own in (table, with_other_rows(table, held_out, seed))
    )
    assert one.design == other.design
    xr.testing.assert_equal(
        *(one.model.family.fitted(own, one.options).drop_vars("position") for own in (first, second))
    )


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(1, 2**32 - 1), cut=st.integers(2, TRIPS - 1))
def test_later_rows_change_no_earlier_stock_lag_or_first_purchase(seed, cut):
    table = trips(0)
    panels = [
        prepare("intra-household", own, **DERIVED)[1]
        for own in (table, with_other_rows(table, table["occasion"] >= cut, seed))
    ]
    # Who belongs to a household is read from all of its fitted rows.
    earlier = [
        own.isel(obs=own["order"].values < cut).drop_vars(["several_members", "later_members"])
        for own in panels
    ]
    xr.testing.assert_equal(*earlier)
    assert earlier[0]["marketing"].sel(x="inventory").max() > 0 or cut < 4


@pytest.mark.slow
@pytest.mark.parametrize("model", ["responsiveness", "hierarchical-logit", "intra-household"])
def test_later_rows_change_no_earlier_prediction(model):
    """Half of the households are new. With every spread at zero, no difference can come from random draws."""
    table = trips(0)
    fitted = table.query(f"occasion < {CUT - 2} and household < 6")
    run = at_random(model, fitted)
    for name, values in run.tree["posterior"].items():
        if name.endswith("_sd_standardised"):
            values.values[:] = 1e-9
        elif name.endswith("_first_effect_standardised"):
            values.values[:] *= 1e9
    new = table.query(f"occasion >= {CUT - 2}")
    other = with_other_rows(table, table["occasion"] >= CUT, 1).query(f"occasion >= {CUT - 2}")
    one, two = (
        repeated(run, 40).predict(own).query(f"occasion in {[CUT - 2, CUT - 1]}") for own in (new, other)
    )
    error = np.hypot(one["probability_sd"], two["probability_sd"]) / np.sqrt(40)
    assert (abs(one["probability"] - two["probability"]) < 1e-6 + z_limit(len(one)) * error).all()
    assert (error < 1e-6).mean() > 0.25


@pytest.mark.parametrize("model", MODELS)
def test_names_change_nothing_but_labels(model):
    table = trips(0)
    renamed = table.assign(
        household=99 - table["household"],
        member=table["member"].map({0: "zoe", 1: "bob"}),
        brand=table["brand"].map({"a": "z", "b": "y", "c": "x"}),
    )
    values = {"beta_standardised": -0.4, "state_dependence": 0.6, "member_state_dependence": 0.8}
    runs = [run_at(model, own, values, **MODELS[model]) for own in (table, renamed)]
    densities = [log_density(run.model, run.posterior.isel(chain=0, draw=0)) for run in runs]
    assert np.isfinite(densities[0]) and densities[0] == pytest.approx(densities[1], abs=1e-3)
    moments = [run.specification.design.first_purchases["household"]["covariance"] for run in runs]
    np.testing.assert_allclose(*map(np.linalg.eigvalsh, moments), atol=1e-7)


def test_a_held_out_households_primary_shopper_comes_from_its_earlier_trips():
    table = Shoppers(40, (TRIPS, TRIPS), 0.0).table(np.random.default_rng(0))
    main = np.repeat(np.random.default_rng(1).random(len(table) // 3) < 0.85, 3)
    panels = [
        prepare("shopper", table.assign(member=np.where(main, name, "bob")), holdout="households:0.5")[1]
        for name in ("ann", "zoe")
    ]
    xr.testing.assert_equal(*(panel.drop_vars("member") for panel in panels))
    assert (panels[0]["choice"][panels[0]["held_out"]] == 0).mean() > 0.7


def test_a_tie_for_the_base_brand_is_not_settled_by_name():
    table = pd.DataFrame(
        {"household": 1, "choice": ["a", "b", "b", "a"], "price.a": [1, 2, 3, 1], "price.b": 4}
    )
    swapped = table.replace({"a": "b", "b": "a"}).rename(columns={"price.a": "price.b", "price.b": "price.a"})
    assert [prepare("probit", own)[0].design.base for own in (table, swapped)] == ["a", "b"]


def test_unknown_purchases_refill_the_stock():
    table = trips(0).drop(columns="member")
    values = {"beta_standardised": [0.0, -1.5], "intercept_standardised": -1.0}
    run = run_at("hierarchical-logit", table, values, state_dependence=False, **DERIVED)
    new = trips(1).query("occasion < 2").drop(columns="member").eval(f"occasion = occasion + {TRIPS}")
    first, amounts = new["occasion"] == TRIPS, table.query("units > 0").groupby("household")["units"].mean()

    def buying(data, draws=1):
        predicted = repeated(run, draws).predict(data).query("brand == 'no purchase'")
        return 1 - predicted["probability"].to_numpy().reshape(-1, 2), predicted["probability_sd"].to_numpy()[
            1::2
        ]

    bought = first & (new["brand"] == "a")
    usual = new["household"].map(amounts).fillna(table.query("units > 0")["units"].mean())
    without, after = (buying(new.assign(chosen=k * bought, units=k * bought * usual))[0] for k in (0, 1))
    expected = without[:, 0] * after[:, 1] + (1 - without[:, 0]) * without[:, 1]
    simulated, sd = buying(new.drop(columns=["chosen", "units"]), 150)
    assert (abs(simulated[:, 1] - expected) < 1 / 150 + z_limit(12) * sd / np.sqrt(150)).all()
    assert (without[:, 1] - expected).max() > 0.05


def test_coupons_go_by_each_households_own_stock():
    run = run_at("hierarchical-logit", trips(0).drop(columns="member"), {}, **DERIVED)
    following = trips(1).query("occasion == 0").drop(columns="member").assign(occasion=TRIPS)
    expected = read_new(run, following)["marketing"].sel(x="inventory")
    np.testing.assert_allclose(next_trips(run.panel)["marketing"].sel(x="inventory"), expected)
    assert np.ptp(expected.values[:, 0]) > 0.5


def test_a_planned_price_cut_is_no_demand_shock():
    table = trips(0).drop(columns="member")
    settings = {"outside_good": True, "x": ["price"], "instruments": ["cost"], "state_dependence": False}
    run = repeated(run_at("hierarchical-logit", table, {"beta_standardised": [-1.0, 1.2]}, **settings), 50)
    cut = table.assign(price=table["price"] * np.where(table["brand"] == "a", 0.8, 1))

    def change(**settings):
        before, after = (
            run.predict(own, **settings).query("brand == 'a'")["probability"] for own in (table, cut)
        )
        return (after - before).mean()

    planned = change()
    draw, shocks = run.posterior.isel(chain=0, draw=0), run.panel["marketing"].values[:, :3, 1]

    def share(prices):
        """Over every pair of a shelf and a fitted demand shock."""
        utility = draw["intercept"].values + draw["beta"].values[0] * prices.to_numpy().reshape(-1, 1, 3)
        weight = np.exp(utility + draw["beta"].values[1] * shocks)
        return (weight[..., 0] / (1 + weight.sum(axis=2))).mean()

    # The same seed draws the same shocks for both, independently for 144 shelves in 50 draws.
    assert abs(planned - share(cut["price"]) + share(table["price"])) < z_limit(1) * 0.5 / np.sqrt(144 * 50)
    assert change(prices="observed") < 0 < planned
    assert any("planned" in note for note in run.predict(table.drop(columns="cost").head(3)).attrs["notes"])
