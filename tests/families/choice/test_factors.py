"""A covariance of a few factors, for many brands."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from checks import SMALL_HOUSEHOLDS, assert_recovered, run_at
from pytensor.graph import graph_inputs

import panelzoo
from panelzoo.blocks.declared import populations_of
from panelzoo.diagnostics.convergence import population
from panelzoo.families.choice.market import Market
from panelzoo.families.choice.scenarios import scenario
from panelzoo.inference.density import threadsafe_function
from panelzoo.inference.engine.target import Engine
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.guard import Guard
from tests.edits.table import close
from tests.families.choice.test_tastes import STATIC, mean_and_error, newcomers, scattered
from tests.families.choice.test_terms import survey


def shelf(brands):
    settings = {"households": 60, "purchases": 500, "intercept": (0.0,) * (brands - 1), "beta": (-1.0,)}
    return panelzoo.simulate("hierarchical-logit", **settings)[0]


def declared(run, *parts):
    own = populations_of(run.model)[0]
    point = {v.name: run.posterior[v.name].values[0, 0] for v in run.model.free_RVs}
    return interpreted(run.model.free_RVs, [getattr(own, part).copy() for part in parts])(point)


@pytest.mark.parametrize(
    ("model", "brands", "options", "factors"),
    [
        ("hierarchical-logit", 10, {}, 0),
        ("hierarchical-logit", 11, {}, 3),
        ("probit", 11, {}, 3),
        ("hierarchical-logit", 11, {"factors": 0}, 0),
        ("hierarchical-logit", 11, {"paper": True}, 0),
        ("hierarchical-logit", 11, {"correlation": "none"}, 0),
        ("hierarchical-logit", 11, {"fixed": "intercepts"}, 0),
        ("hierarchical-logit", 11, {"covariance_prior": "inverse-wishart"}, 0),
    ],
)
def test_factors_are_the_default_where_many_intercepts_are_correlated(model, brands, options, factors):
    graph = panelzoo.build_model(model, shelf(brands), **options)
    assert len(graph.coords.get("factor", ())) == factors


@pytest.mark.slow
def test_what_is_judged_and_shown_grows_with_the_brands_and_not_with_their_pairs():
    run = scattered("hierarchical-logit", shelf(30))
    judged = population(run.posterior, internal=True)
    assert "household_common_share" in judged and not any("loading" in name for name in judged)
    assert sum(run.posterior[name][0, 0].size for name in judged) < 7 * 31


@pytest.mark.parametrize("model", ["hierarchical-logit", "probit"])
def test_the_covariance_is_diagonal_plus_low_rank_and_does_not_turn_with_the_factors(model):
    table, name = shelf(6), "preference" if model == "probit" else "household"
    run = scattered(model, table, 0.8, factors=2, first_purchase="given")
    draw, (roots,) = run.posterior.isel(chain=0, draw=0), declared(run, "roots")
    loadings, sd = draw[f"{name}_loading_unidentified"].values, draw[f"{name}_sd_standardised"].values
    correlation = loadings @ loadings.T + np.diag(1 - draw[f"{name}_common_share"].values)
    close(np.diag(correlation), 1.0)
    close(roots[0] @ roots[0].T, correlation * np.outer(sd, sd))
    close(draw[f"{name}_correlation"], correlation[np.triu_indices(len(sd), 1)])

    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    values = {v.name: draw[v.name].values for v in run.model.free_RVs}
    values |= {own: values[own] @ turn for own in values if own.endswith("_unidentified")}
    close(declared(run_at(model, table, values, factors=2, first_purchase="given"), "roots")[0], roots)


def test_a_first_purchase_raises_the_taste_for_its_own_brand():
    values = {"household_first_effect_standardised": 1.5, "household_sd_standardised": 2.0}
    run = run_at("hierarchical-logit", shelf(6), values, factors=1)  # with loadings of zero
    first = run.fitted_panel["first_brand"].values[
        np.unique(run.graph(run.fitted_panel)[0].unit_of_row, return_index=True)[1]
    ]
    brands, (mean,) = run.panel["brand"].values, declared(run, "mean")
    dummies = np.eye(6)[first] - run.specification.design.first_purchases["household"]["shares"]
    close(mean[:, :5], 3.0 * dummies[:, brands != run.specification.design.base])
    close(mean[:, 5:], 0.0)


def test_an_early_first_purchase_raises_the_taste_for_every_brand():
    values = {"household_first_effect_standardised": [0.0, 1.0], "household_sd_standardised": 1.0}
    table = survey().eval("chosen = chosen * (occasion > household % 3)")
    run = run_at("hierarchical-logit", table, values, x="price", outside_good=True, factors=1)
    wait = run.graph(run.fitted_panel)[0].own_starts("household")[1]
    (mean,) = declared(run, "mean")
    assert (mean[wait.argmin(), :3] > mean[wait.argmax(), :3]).all()


def test_the_reported_spreads_hold_the_first_purchases_part():
    run = scattered("hierarchical-logit", shelf(6), 0.6, factors=2)
    values = {v.name: run.posterior[v.name].values[0, 0] for v in run.model.free_RVs}
    changes = {"household_first_mean_raw": 0.0, "household_first_effect_standardised": 2.0}
    run = run_at("hierarchical-logit", shelf(6), values | changes, factors=2)
    (own,), draw = newcomers(run, ["household_coefficients"]), run.posterior.isel(chain=0, draw=0)
    mean = np.r_[draw["intercept"], draw["beta"], draw["state_dependence"]]
    close(mean, *mean_and_error(own))
    close(draw["household_sd"] ** 2, *mean_and_error((own - mean) ** 2))


@pytest.mark.slow
def test_households_and_members_each_have_factors_and_an_independent_habit():
    table = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)[0]
    run = scattered("intra-household", table, outside_good=True, factors=1)
    assert run.posterior["household_tilt"].values.tolist() == ["first brand", "later members"]
    for level in ("household", "member"):
        shares = run.posterior[f"{level}_common_share"].values[0, 0]
        assert shares[:-1].all() and not shares[-1]
    assert np.isfinite(run.log_likelihood()).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("hierarchical-logit", {"factors": 4}, "below the 4 correlated"),
        ("hierarchical-logit", {"factors": -1}, "below the 4 correlated"),
        ("hierarchical-logit", {"factors": 1, "correlation": "none"}, "does not go with"),
        ("hierarchical-logit", {"factors": 1, "components": 2}, "does not go with"),
        ("hierarchical-logit", {"factors": 1, "covariance_prior": "inverse-wishart"}, "does not go with"),
        ("probit", {"factors": 1, "segments": 2}, "for normal preferences"),
        ("probit", {"factors": 1, "paper": True}, "inverse Wishart"),
    ],
)
def test_factors_are_refused_where_they_would_do_nothing(model, options, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.build_model(model, survey(), **STATIC | options)


def test_many_brands_give_the_same_answers_without_their_dummies(monkeypatch):
    def answers():
        values = {"beta_standardised": -1.0, "state_dependence": 0.7}
        values["household_raw"] = np.random.default_rng(0).normal(size=(60, 12))
        run = run_at("hierarchical-logit", shelf(11), values)
        market = Market(run, 1)
        changed = market.shares(scenario(market.panel, add={"price": {"brand2": 0.5}}))
        chain = Guard(run.model, Engine).target.new_chain()
        chain.set_point(run.model.initial_point(0))
        sizes = [own.get_value().size for own in graph_inputs([run.model["choice"]]) if own.name == "terms"]
        return sizes[0], changed, chain.seen.density, chain.seen.gradient

    size, *short = answers()
    monkeypatch.setattr("panelzoo.blocks.choice_data._MOST_DUMMIES", 99)
    whole_size, *whole = answers()
    assert whole_size == 6 * size
    for ours, theirs in zip(short, whole, strict=True):
        close(ours, theirs)


@pytest.mark.slow
def test_the_gradient_is_played_from_a_tape():
    graph = panelzoo.build_model("hierarchical-logit", shelf(11))
    rng = np.random.default_rng(0)
    point = {name: own + rng.normal(0, 0.3, own.shape) for name, own in graph.initial_point(0).items()}
    outputs = [logp := graph.logp(), *pt.grad(logp, graph.value_vars)]
    taped = threadsafe_function(graph.value_vars, outputs, False)
    taped(*(graph.initial_point(0)[value.name] for value in graph.value_vars))
    played = taped(*(point[value.name] for value in graph.value_vars))
    for ours, theirs in zip(played, interpreted(graph.value_vars, outputs)(point), strict=True):
        close(ours, theirs)
    assert not taped.reason


@pytest.mark.validation
def test_habit_is_recovered_from_short_histories_of_many_brands():
    """The households were shopping long before the panel, so their first purchases reveal their tastes."""
    rng, households, brands, trips = np.random.default_rng(0), 300, 20, []
    taste = rng.normal(size=(households, 2)) @ rng.normal(0, 0.6, (2, brands))
    taste += np.linspace(-1, 1, brands) + rng.normal(0, 1.2, taste.shape)
    slope, bought = rng.normal(-2, 0.7, (households, 1)), np.zeros(taste.shape)
    household, brand = np.indices(taste.shape).reshape(2, -1)
    for occasion in range(-30, 8):
        price = rng.normal(0, 0.3, taste.shape)
        bought = np.eye(brands)[
            (taste + slope * price + 0.5 * bought + rng.gumbel(size=taste.shape)).argmax(axis=1)
        ]
        columns = {"household": household, "occasion": occasion, "brand": brand}
        trips.append(pd.DataFrame(columns | {"chosen": bought.ravel(), "price": 2 + price.ravel()}))
    run = panelzoo.fit("hierarchical-logit", pd.concat(trips[30:]), chains=2, draws=400, progress=False)
    assert_recovered(run, {"state_dependence": 0.5, "beta": [-2.0]})
