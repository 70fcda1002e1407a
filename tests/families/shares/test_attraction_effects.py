"""Forecasts, responses, SUR and the tests built on it."""

import io
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import QUICK, z_limit
from linearmodels.system import SUR
from scipy import optimize, signal, special, stats

import panelzoo
from panelzoo.blocks.share_data import ShareData
from panelzoo.families.shares.entry_shifts import MOST_LAGS, break_test, likelihood_ratio_tests
from panelzoo.families.shares.sur import iterated_sur, system_of
from panelzoo.workflows.fitting import prepare
from tests.cli.test_command_line import call
from tests.families.choice.test_choice_effects import one_draw
from tests.models.test_attraction_models import covariance_of, weekly

SHORT = {"chains": 2, "draws": 100, "tune": 30, "progress": False}


@pytest.fixture(scope="module")
def run(markets_table, tmp_path_factory):
    return panelzoo.fit(
        "attraction-ecm", markets_table, holdout="last:4", out=tmp_path_factory.mktemp("s") / "run", **SHORT
    )


def tensors(model, table, **settings):
    specification, panel, _ = prepare(model, table, **settings)
    return ShareData(
        specification.model.family.fitted(panel, specification.options), specification.design
    ), specification.options


def test_the_report_has_the_thesis_tables_and_the_baseline_forecasts(run):
    tables = {path.stem: pd.read_csv(path, index_col=0) for path in (run.folder / "tables").glob("*.csv")}
    assert {"trait_effects", "short_and_long_run", "elasticities", "scores"} <= set(tables)
    errors = tables["forecast_errors"].loc["all"]
    assert 0 < errors["unbiased"] < errors["last week"] and errors["naive transform"] > 0
    assert tables["trait_effects"]["two_step"].notna().all()


@pytest.mark.slow
def test_the_cumulative_response_is_the_long_run_effect(run):
    run = one_draw(panelzoo.load_run(run.folder))
    draw, paths = (
        run.posterior.squeeze(("chain", "draw")),
        run.responses(weeks=600)["log_ratio"].squeeze("draw"),
    )
    np.testing.assert_allclose(paths.sel(change="temporary", week=0), draw["short_run"], atol=1e-6)
    np.testing.assert_allclose(paths.sel(change="temporary").sum("week"), draw["long_run"], atol=1e-5)
    np.testing.assert_allclose(paths.sel(change="permanent", week=599), draw["long_run"], atol=1e-5)


def test_elasticities_follow_equations_2_16_and_4_9(run, markets_table):
    run, table = one_draw(run), markets_table.query("market == 'market11' and week <= 36")
    own, means = (
        run.posterior.squeeze(("chain", "draw")).sel(brand="market11/brand2"),
        table.groupby("brand").mean(numeric_only=True),
    )
    xr.testing.assert_equal(run.elasticities("price"), run.elasticities(400).sel(x=["price"]))
    result = run.elasticities().squeeze("draw").sel(changed_brand="market11/brand2")
    for horizon, name in (("short run", "short_run"), ("long run", "long_run")):
        expected = np.outer(
            own[name] * [1, means["feature"]["brand2"]], np.eye(3)[1] - means["share"]["brand2"]
        )
        np.testing.assert_allclose(result.sel(horizon=horizon), expected, atol=1e-6)


@pytest.mark.slow
def test_a_three_step_forecast_matches_its_closed_form(run, markets_table):
    table, brands = markets_table.query("market == 'market11'"), ["brand1", "brand2", "brand3"]
    forecast = (
        one_draw(run).predict(table.query("week > 37").drop(columns="share"), draws=1500).query("week == 40")
    )
    draw, labels = run.posterior.isel(chain=0, draw=0), [f"market11/{brand}" for brand in brands]
    own, (log_share, x) = draw.sel(market="market11", brand=labels), weekly(table, brands)
    rho, mean = float(own["carryover"]), log_share[36]
    for t in (37, 38, 39):
        effects = own["short_run"].values * (x[t] - x[t - 1]) + (1 - rho) * own["long_run"].values * x[t - 1]
        mean = own["intercept"].values + rho * mean + effects.sum(axis=1)
    spread = covariance_of(draw, labels) * (1 + rho**2 + rho**4)
    shares = special.softmax(np.random.default_rng(0).multivariate_normal(mean, spread, 200_000), axis=1)
    assert (
        abs(forecast["share"] - shares.mean(axis=0)) < z_limit(3) * shares.std(axis=0) / np.sqrt(1500)
    ).all()
    assert (
        abs((shares < forecast["upper_95"].to_numpy()).mean(axis=0) - 0.975)
        < z_limit(3) * 0.156 / np.sqrt(1500)
    ).all()
    with pytest.raises(panelzoo.InputError, match="without a gap"):
        run.predict(table.query("week == 40").assign(week=45))


@pytest.mark.slow
def test_forecasts_under_simulated_marketing_add_up(run):
    table = pd.read_csv(io.StringIO(call(f"forecast {run.folder} --weeks 3 --draws 50").stdout))
    assert table.groupby(["market", "week"])["share"].sum().tolist() == pytest.approx([1] * 9)
    assert (table["lower_95"] < table["share"]).all() and (table["share"] < table["upper_95"]).all()


@pytest.mark.slow
def test_a_backtest_refits_at_each_origin(markets_table):
    table = markets_table.query("market == 'market11'")
    result = panelzoo.backtest("attraction-ecm", table, origins=2, horizon=2, **SHORT)
    shares = table.pivot(index="week", columns="brand", values="share")
    one_ahead = [shares.loc[origin + 1] - shares.loc[origin] for origin in (36, 38)]
    assert result.loc["1", "last week"] == pytest.approx(100 * np.sqrt(np.mean(np.square(one_ahead))))


def test_sur_agrees_with_linearmodels():
    table = panelzoo.simulate("attraction", price=(-2, -3, -4))[0].drop(columns="coupon")
    data, options = tensors("attraction", table, x="price", lagged_effects="none")
    ours = iterated_sur(system_of(data, options.restrictions(["price"])))
    log_share, x = weekly(table, ["brand1", "brand2", "brand3"])
    ratio = log_share[:, :2] - log_share[:, 2:]
    columns = [
        pd.DataFrame({"one": 1.0, "own": x[1:, i, 0], "base": -x[1:, 2, 0], "lag": ratio[:-1, i]})
        for i in (0, 1)
    ]
    model = SUR({f"brand{i}": (pd.Series(ratio[1:, i], name="y"), columns[i]) for i in (0, 1)})
    model.add_constraints(pd.DataFrame(np.eye(8)[[2, 3]] - np.eye(8)[[6, 7]]))
    theirs = model.fit(iterate=True, tol=1e-12, iter_limit=1000, method="gls")
    estimated = np.r_[ours.coefficients[2:5] / data.x_scale, ours.coefficients[5]]
    np.testing.assert_allclose(estimated, theirs.params.to_numpy()[[1, 5, 2, 3]], atol=1e-5)
    residuals = theirs.resids.to_numpy()
    expected = stats.multivariate_normal(cov=residuals.T @ residuals / 122).logpdf(
        residuals
    ).sum() + 61 * np.log(3)
    assert ours.log_likelihood == pytest.approx(expected) and ours.parameters == 6 + 3


@pytest.mark.slow
def test_restricted_covariance_and_entry_reach_the_maximum_of_a_general_optimiser():
    table = panelzoo.simulate("brand-entry", weeks_before=20, weeks_after=30)[0].assign(feature=0)
    data, options = tensors("brand-entry", table, x="price", paper=True)
    system = system_of(data, options.restrictions(["price"]))
    log_share, x = weekly(table, data.coords["brand"])

    def loss(parameters, independent):
        residuals = log_share - np.r_[0, parameters[:4]] - parameters[4:9] * x[:, :, 0]
        residuals, root = residuals[:, 1:] - residuals[:, :1], np.eye(4)
        root[np.tril_indices(4)] += np.resize(parameters[9:], 10)
        covariance = (
            np.diag(np.exp(parameters[10:14])) + np.exp(parameters[9]) if independent else root @ root.T
        )
        sides = [(residuals[:20, :3], covariance[:3, :3]), (residuals[20:], covariance)]
        return -sum(
            stats.multivariate_normal(cov=c).logpdf(r).sum() + len(r) / 2 * np.log(len(c) + 1)
            for r, c in sides
        )

    for independent, size in ((True, 14), (False, 19)):
        ours = iterated_sur(replace(system, independent=independent))
        assert ours.log_likelihood == pytest.approx(
            -optimize.minimize(loss, np.zeros(size), (independent,)).fun, abs=1e-4
        )
        assert ours.parameters == size


def test_entry_tests_count_their_restrictions_and_find_a_large_shift():
    table, _ = panelzoo.simulate("brand-entry", error_sd=0.1, price_shift_sd=1.5, variance_ratio=4)
    tests = likelihood_ratio_tests(*tensors("brand-entry", table))
    assert tests["dof"].to_dict() == {"intercepts": 3, "price": 4, "covariance": 6}
    assert (tests["p_value"][["price", "covariance"]] < 1e-3).all()


def test_search_writes_settings_that_fit_accepts(tmp_path):
    call(f"simulate attraction --weeks 400 --out {tmp_path}/market.csv")
    call(f"search {tmp_path}/market.csv --level 0.001 --out {tmp_path}/choice.toml")
    chosen = tomllib.loads((tmp_path / "choice.toml").read_text())
    assert (chosen["lags"], chosen["dynamics"], chosen["covariance"]) == (1, "CD", "RCM")
    assert chosen["effects"] == ["price=RC", "coupon=RE", "feature=RE"]
    assert chosen["lagged_effects"] == ["price=RC", "coupon=none", "feature=none"]
    assert (
        "Ready to fit"
        in call(f"check attraction {tmp_path}/market.csv --config {tmp_path}/choice.toml").output
    )


@pytest.mark.slow
def test_entry_report(tmp_path):
    table, _ = panelzoo.simulate("brand-entry", brands=3, weeks_before=20, weeks_after=25)
    settings = QUICK | {"chains": 1, "draws": 30, "tune": 10}
    panelzoo.fit("brand-entry", table, holdout="last:2", out=tmp_path / "run", **settings)
    shifts = pd.read_csv(tmp_path / "run/tables/shifts.csv", index_col="shift")
    assert shifts.index.tolist() == ["intercepts", "price", "covariance"] and shifts.notna().all().all()
    assert pd.read_csv(tmp_path / "run/tables/instrument_breaks.csv")["test"].tolist() == ["Chow"] * 2
    long, matrix = (
        pd.read_csv(tmp_path / f"run/tables/{name}.csv", index_col=list(range(levels)))
        for name, levels in (("elasticities", 4), ("elasticity_matrix", 3))
    )
    assert matrix.stack().to_dict() == long["median"].to_dict()


@pytest.mark.parametrize(
    ("name", "observe"),
    [("Chow", lambda z: z), ("logit", lambda z: 1.0 * (z > 0)), ("Tobit", lambda z: np.maximum(z, 0))],
)
def test_instrument_break_tests_have_their_size_and_some_power(name, observe):
    rng, after = np.random.default_rng(0), np.arange(201) > 90

    def p_value(shift):
        result = break_in(observe(rng.normal(size=201) + shift * after), after)
        assert result["test"] == name
        return result["p_value"]

    assert stats.kstest([p_value(0.0) for _ in range(60)], "uniform").pvalue > 0.002 / 3
    assert p_value(1.5) < 0.001


def break_in(series, after):
    earlier = np.column_stack([pd.Series(series).shift(lag) for lag in range(1, MOST_LAGS + 1)])
    return break_test(series[1:], earlier[1:], after[1:])


def test_a_price_that_remembers_two_weeks_has_no_false_breaks():
    rng, after = np.random.default_rng(0), np.arange(200) > 90
    series = signal.lfilter([1], [1, -0.1, -0.6], rng.normal(size=(200, 300)))[:, 100:]
    results = pd.DataFrame([break_in(own, after) for own in series])
    assert results["lags"].median() == 2
    # With one lag, about a quarter are rejected.
    assert (results["p_value"] < 0.05).mean() < 0.05 + z_limit(1) * np.sqrt(0.05 * 0.95 / 200)
