"""Members, derived covariates, information criteria and targeting."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import run_at, z_limit
from scipy import special, stats

import panelzoo
from panelzoo import InputError
from panelzoo.data_loaders.panels import notes_of
from panelzoo.families.choice.intra_household import classify, household_classes
from panelzoo.families.choice.reading import read_new
from panelzoo.families.choice.scores import gelfand_dey
from panelzoo.families.choice.targeting import Coupon, assign, coupon_response, fit_shopper_model, usage
from panelzoo.inference.engine.target import Engine
from panelzoo.inference.guard import Guard
from panelzoo.workflows.fitting import prepare
from tests.cli.test_command_line import call
from tests.families.choice.test_choice_effects import one_draw

SHORT = {"chains": 2, "draws": 100, "tune": 60, "progress": False, "outside_good": True}


@pytest.fixture(scope="module")
def run(family_table, tmp_path_factory):
    return panelzoo.fit(
        "intra-household", family_table, holdout="last", out=tmp_path_factory.mktemp("h") / "run", **SHORT
    )


def test_the_report_has_the_papers_tables(run):
    for name in (
        "household_classes",
        "spreads",
        "rho",
        "correlations",
        "policies",
        "policies_by_brand",
        "shopper_model",
    ):
        assert len(pd.read_csv(run.folder / f"tables/{name}.csv"))
    assert "Gelfand-Dey" in (run.folder / "report.html").read_text()
    assert "ratio if the recipient shops" in pd.read_csv(run.folder / "tables/policies_by_brand.csv")
    posterior = run.posterior
    xr.testing.assert_allclose(
        posterior["rho"], posterior["member_sd"] / np.hypot(posterior["member_sd"], posterior["household_sd"])
    )


def test_classes_of_household(run):
    cases = {
        "identical": [{1, 2}, {1, 2}],
        "included": [{1, 2}, {1}, {2}],
        "some in common": [{1, 2}, {2, 3}],
        "disjoint": [{1}, {2, 3}],
    }
    assert [classify(list(map(frozenset, sets))) for sets in cases.values()] == list(cases)
    assert household_classes(run.panel)["share"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_benchmarks_can_be_compared_also_on_unseen_households(family_table):
    settings = SHORT | {"holdout": "households:0.2"}
    runs = {
        unit: panelzoo.fit("hierarchical-logit", family_table, unit=unit, **settings)
        for unit in ("household", "member")
    }
    runs["both"] = panelzoo.fit("intra-household", family_table, **settings)
    table = panelzoo.compare(runs)
    assert {"log_score", "waic", "dic", "elpd_loo"} <= set(table.index.get_level_values("score"))
    assert np.isfinite(table["value"]).all() and any("Gelfand-Dey" in note for note in table.attrs["notes"])
    assert all(run.scores["holdout"]["importance_ess"].median() > 100 for run in runs.values())


def test_waic_and_dic_from_their_definitions(run):
    values = run.log_likelihood().values.reshape(200, -1)
    lppd = np.log(np.exp(values).mean(axis=0))
    np.testing.assert_allclose(run.scores["loo"]["waic"], -2 * (lppd - values.var(axis=0, ddof=1)), atol=1e-9)
    # The model is linear in these, so the graph at their means is the graph at the mean utilities.
    mean, panel = run.posterior.mean(("chain", "draw")), run.fitted_panel.isel(obs=0)
    utility = np.zeros(3)
    parts = [(mean["household_coefficients"].sel(household=panel["household"]), panel["previous"])]
    if panel["several_members"]:
        parts.append(
            (mean["member_deviation"].sel(member=f"h1/{panel['member'].item()}"), panel["member_previous"])
        )
    for own, last in parts:
        utility[:2] += (
            own.values[:2]
            + panel["marketing"].values[:2] @ own.values[2:4]
            + own.values[4] * (np.arange(2) == int(last))
        )
    deviance = -2 * special.log_softmax(utility)[int(panel["choice"])]
    assert run.scores["loo"]["dic"][0] == pytest.approx(2 * -2 * values[:, 0].mean() - deviance, abs=1e-4)


def test_gelfand_dey_matches_quadrature_where_it_is_stable():
    table, _ = panelzoo.simulate("probit", households=5, purchases=80, intercept=[0.3], beta=[-0.8])
    options = {
        "preferences": "homogeneous",
        "responses": "homogeneous",
        "state_dependence": False,
        "base": "brand2",
        "paper": True,
    }
    run = panelzoo.fit(
        "probit", table, chains=2, draws=500, tune=60, compile=False, progress=False, **options
    )
    result = gelfand_dey(run, run.model, np.zeros(80, int))
    price = ((table["price"] - table["price"].mean()) / table["price"].std(ddof=0)).to_numpy()
    grid, sign = np.linspace(-4, 4, 161), 2 * table["chosen"].to_numpy()[::2] - 1
    lead = grid[:, None, None] + np.outer(grid, price[::2] - price[1::2])
    terms = special.log_ndtr(sign * lead / np.sqrt(2)).sum(axis=2) + np.add.outer(
        *[stats.norm.logpdf(grid)] * 2
    )
    error = np.sqrt(1 / result["effective_draws"] - 1 / 500)
    assert (
        abs(result["log_marginal_likelihood"] - special.logsumexp(terms) - 2 * np.log(0.05))
        < z_limit(1) * error
    )


def next_shelf(run, household, member, occasions=1):
    prices = run.panel["marketing"].sel(x="price").mean("obs").values[:2]
    shelf = pd.DataFrame(
        {"brand": ["brand1", "brand2"], "price": prices, "feature": 0, "household": household}
    )
    return pd.concat(shelf.assign(member=member, occasion=1000 + k) for k in range(occasions))


def test_coupon_revenue_follows_from_predictions(run):
    run = one_draw(run)
    response = coupon_response(
        run, Coupon("brand1", promotion="feature", discounts=[0.2]), several_only=True
    ).isel(shopper=1)
    shelf = next_shelf(run, response["household"].item(), response["member"].item())
    price = shelf["price"].iloc[0]
    offer = shelf.assign(price=shelf["price"] * [0.8, 1], feature=[1, 0])
    regular, offered = (run.predict(table)["probability"].iloc[0] for table in (shelf, offer))
    assert response["revenue"].item() == pytest.approx(
        offered * price * 0.45 - regular * price * 0.65, abs=1e-6
    )
    assert response["cost"].item() == pytest.approx(offered * price * 0.2, abs=1e-6)


@pytest.mark.slow
def test_members_unknown_choices_are_simulated_forward(run):
    households = np.unique(run.panel["household"].values[run.panel["several_members"].values])
    chances = one_draw(run).predict(pd.concat(next_shelf(run, household, 1) for household in households))
    # The first choice must be in doubt for the second to depend on it.
    household = chances.query("brand != 'no purchase'").groupby("household")["probability"].min().idxmax()
    fixed = replace(run, tree=run.tree.isel(chain=[0], draw=[0] * 1000), folder=None)
    table = next_shelf(run, household, 1, occasions=2)
    predicted = fixed.predict(table, draws=1000).iloc[3:]
    first = one_draw(run).predict(table.head(2))["probability"].to_numpy()
    given = [
        one_draw(run).predict(table.assign(chosen=[*np.eye(3)[j, :2], None, None]))["probability"][3:]
        for j in range(3)
    ]
    assert (predicted["probability_sd"] > 0).all()
    assert (
        abs(predicted["probability"] - first @ given)
        < z_limit(3) * predicted["probability_sd"] / np.sqrt(1000)
    ).all()


def test_a_members_coupon_earns_only_on_the_trips_that_they_make(family_table):
    run = run_at(
        "intra-household",
        family_table,
        {"beta_standardised": [-1.5, 0.0], "member_sd_standardised": 1e-9, "household_sd_standardised": 1e-9},
        2,
        outside_good=True,
    )
    settings = {"margin": 0.0, "discounts": [0.1], "draws": 4}
    trips = pd.crosstab(run.panel["household"].values, run.panel["member"].values, normalize="index")
    response = coupon_response(run, Coupon("brand1", **settings))
    owners, if_used = response["household"].values, response["revenue"].values[0, :, 0]
    share = np.array([trips.loc[own] for own in zip(owners, response["member"].values, strict=True)])
    assert share.min() < 0.5 and if_used.min() > 0
    for campaign, revenue, total in (
        ({}, share * if_used, "max"),
        ({"level": "household"}, share * if_used, "sum"),
        ({"paper": True}, if_used, "max"),
    ):
        found = run.target("brand1", **campaign, **settings).set_index("household")["incremental_revenue"]
        np.testing.assert_allclose(
            found.sort_index(), pd.Series(revenue).groupby(owners).agg(total), rtol=1e-5
        )
    with pytest.raises(panelzoo.InputError, match="no single recipient"):
        run.target("brand1", level="household", who_shops="recipient")


@pytest.mark.slow
def test_under_paper_a_logits_state_dependence_is_independent_of_the_tastes(family_table):
    for paper in (False, True):
        model = panelzoo.build_model("hierarchical-logit", family_table, outside_good=True, paper=paper)
        assert any("state_dependence" in pair for pair in model.coords["term_pair"]) != paper
        assert model.initial_point(0)["household_correlation_packed"].size == len(model.coords["term_pair"])
    Guard(model, Engine)


def test_discounts_are_chosen_and_valued_on_different_draws():
    noise = np.random.default_rng(0).normal(size=(40, 2000, 10))
    dims, coords = (
        ("draw", "shopper", "discount"),
        {"household": ("shopper", np.arange(2000)), "discount": np.arange(10)},
    )
    values = assign(xr.Dataset({"revenue": (dims, noise), "cost": (dims, noise * 0 + 1)}, coords))[
        "revenue"
    ].values
    assert values.shape[1] > 1900 and abs(values.mean()) < z_limit(1) / np.sqrt(values.size)


def test_a_budget_is_spent_when_households_tie():
    dims, coords = (
        ("draw", "shopper", "discount"),
        {"household": ("shopper", np.arange(50)), "discount": [0.1, 0.2]},
    )
    alike = np.ones((2, 50, 1))
    coupons = assign(
        xr.Dataset({"revenue": (dims, alike * [2, 3]), "cost": (dims, alike * [1, 2])}, coords), 10.5
    )
    assert coupons["discount"].values.tolist() == [0.1] * 10
    coupons = assign(
        xr.Dataset({"revenue": (dims, alike * [2, 3]), "cost": (dims, alike * [1, 2])}, coords), 60
    )
    assert (float(coupons["cost"].sum()), float(coupons["revenue"][0].sum())) == (60, 110)


@pytest.mark.slow
def test_the_shopper_model_keeps_to_the_runs_cores(run):
    assert fit_shopper_model(replace(run, sampling=replace(run.sampling, cores=1))).sampling.cores == 1


@pytest.mark.slow
def test_who_shops_weights_add_up_in_each_household(run):
    response, shopper = coupon_response(run, Coupon("brand1", draws=4)), fit_shopper_model(run)
    for who_shops in ("trips", "equal", "shopper-model", "highest-utility"):
        weights = np.broadcast_to(usage(run, response, who_shops, shopper), response["revenue"].shape)
        np.testing.assert_allclose(
            pd.DataFrame(weights[0]).groupby(response["household"].values).sum(), 1, atol=1e-6
        )
    assert shopper.summary().loc["intercept[primary]", "mean"] > 0
    primary = shopper.fitted_panel["choice"] == 0
    repeats = shopper.scores["checks"]["observed"].sel(statistic="repeat purchases")
    assert float(repeats) == pytest.approx(float((shopper.fitted_panel["previous"][primary] == 0).mean()))


@pytest.mark.slow
def test_target_respects_the_budget(run):
    def target(flags=""):
        return pd.read_csv(
            io.StringIO(call(f"target {run.folder} --brand brand2 --margin 0.1 --draws 100 {flags}").stdout)
        )

    everyone = target()
    assert everyone["household"].is_unique and everyone["probability_of_loss"].between(0, 1).all()
    budget = everyone["expected_cost"].sum() / 3
    limited = target(f"--budget {budget}")
    assert 0.5 * budget < limited["expected_cost"].sum() <= budget
    assert 0 < limited["incremental_revenue"].sum() < everyone["incremental_revenue"].sum()
    assert "member" not in target("--level household") and target("--budget 0").empty
    assert "Unknown brand" in call(f"target {run.folder} --brand nothing", status=2).output


def test_willingness_to_pay_is_the_price_rise_that_offsets_a_term(run):
    draw = one_draw(run).posterior.squeeze(("chain", "draw"))
    table = one_draw(run).willingness_to_pay()
    assert table.loc["beta[feature]", "median"] * draw["beta"].sel(x="price") == pytest.approx(
        -draw["beta"].sel(x="feature").item()
    )


def test_inventory_by_hand_and_on_new_data():
    table = pd.DataFrame(
        {
            "household": 1,
            "occasion": [0, 2, 8, 10, 11],
            "choice": ["a", "none", "b", "a", "none"],
            "amount": [6, None, 4, 1, None],
            "price.a": [1, 2, 3, 1, 5],
            "price.b": [2, 2, 1, 4, 1],
        }
    )
    settings = {"outside_good": True, "inventory": "amount", "state_dependence": False}
    _, panel, _ = prepare("hierarchical-logit", table, **settings)
    # On day 10, its own 10 in 10 days and a usual 5 in 20/3 days make 0.9 a day. On day 11, 11 in 11 and 11/3 in 11/3.
    stock = [0, 0, 0, 2.2, 2.2]
    np.testing.assert_allclose(panel["marketing"].sel(x="inventory").T, [stock, stock, [0] * 5])
    run = run_at("hierarchical-logit", table, {}, **settings)
    later = table.tail(1).assign(occasion=12).drop(columns=["choice", "amount"])
    left = 2.2 - (11 + 11 / 3) / (12 + 11 / 3)
    np.testing.assert_allclose(read_new(run, later)["marketing"].sel(x="inventory"), [[left, left, 0]])


def test_the_control_function_is_the_first_stage_residual(family_table):
    table = family_table.assign(
        cost=family_table["price"] + np.random.default_rng(0).normal(0, 0.1, len(family_table))
    )
    run = run_at("hierarchical-logit", table, {}, outside_good=True, instruments="cost")
    assert run.panel["x"].values.tolist() == ["price", "feature", "price_residual"]
    own = table.query("brand == 'brand2'")
    regressors = np.c_[np.ones(len(own)), own[["feature", "cost"]]]
    residual = own["price"] - regressors @ np.linalg.lstsq(regressors, own["price"])[0]
    np.testing.assert_allclose(
        run.panel["marketing"].sel(x="price_residual", brand="brand2"), residual, atol=1e-9
    )
    xr.testing.assert_allclose(read_new(run, table)["marketing"], run.panel["marketing"])
    assert any("first-stage F" in note and "weak" not in note for note in notes_of(run.panel))


def test_london_trips_are_ordered_by_departure(tmp_path):
    table = pd.DataFrame(
        {
            "household_id": 5,
            "person_n": [0, 0, 1],
            "trip_n": [0, 1, 0],
            "travel_mode": ["drive", "walk", "pt"],
        }
        | {"travel_year": 2012, "travel_month": 4, "travel_date": 1, "start_time_linear": [8, 17, 9.5]}
        | {"dur_walking": 1, "dur_cycling": 0.4, "dur_pt_total": 0.3, "dur_driving": 0.2}
        | {"cost_transit": 1.5, "cost_driving_total": 0.5}
    )
    table.to_csv(tmp_path / "trips.csv", index=False)
    panel = panelzoo.load_choices(panelzoo.london_trips(tmp_path / "trips.csv"))
    assert panel["brand"].values[panel["choice"]].tolist() == ["drive", "pt", "walk"]
    assert panel["member_previous"].values.tolist() == [-1, -1, 1]
    assert panel["marketing"].sel(brand="pt").values[0].tolist() == [0.3, 1.5]


def test_models_that_need_members_say_so(small_table):
    with pytest.raises(InputError, match="--column member=NAME"):
        panelzoo.build_model("intra-household", small_table)
    with pytest.raises(InputError, match="no fitted household has several members"):
        panelzoo.build_model("intra-household", small_table.assign(member=1))
    with pytest.raises(InputError, match=r"'recency', household h1: .* must not change"):
        panelzoo.build_model("hierarchical-logit", small_table, w="recency")
