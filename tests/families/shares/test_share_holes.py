"""Stock-outs, missing weeks, exits and entries cost only the information in them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import run_at, z_limit
from scipy import optimize, special

import panelzoo
from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.shares.history import ANY_BRANDS
from panelzoo.diagnostics.convergence import summarise
from panelzoo.diagnostics.stability import never_settles
from panelzoo.families.shares import scores as share_scores
from panelzoo.families.shares.entry_shifts import break_test, instrument_tests, likelihood_ratio_tests
from panelzoo.families.shares.forecasts import simulate_paths
from panelzoo.families.shares.sur import iterated_sur, system_of
from panelzoo.families.shares.warnings import unidentified
from panelzoo.inference.guard import Guard
from panelzoo.inference.steps.ecm.chain import EcmTarget
from panelzoo.reports.tables import estimates
from panelzoo.workflows.fitting import prepare
from tests.families.shares.test_attraction_effects import tensors
from tests.models.test_attraction_models import at_a_random_point, covariance_of, relative_to_base, weekly

BRANDS = list("ABCDEFGH")
KNOWN = {"effect_raw": -0.3, "dynamics_raw": 0.5, "error_diagonal_raw": 50.0}


def market(weeks=40, brands=3, absent="week < 0", seed=0, level=0.0):
    """A simulated static market, without the rows that the query `absent` picks."""
    rng = np.random.default_rng(seed)
    price, feature = rng.normal(0, 0.15, (weeks, brands)), rng.random((weeks, brands)) < 0.3
    sales = np.exp(level - 2 * price + 0.3 * feature + rng.normal(0, 0.05, price.shape))
    columns = {"share": sales.ravel(), "price": np.exp(price).ravel(), "feature": 1.0 * feature.ravel()}
    table = pd.DataFrame(
        {"week": np.repeat(np.arange(1, weeks + 1), brands), "brand": BRANDS[:brands] * weeks} | columns
    )
    return table.query(f"not ({absent})").reset_index(drop=True)


def sold_nothing(table, where):
    return table.assign(share=table["share"].mask(table.eval(where), 0.0))


def unsampled(model, table, **settings):
    specification, panel, sampling = prepare(model, table, **settings)
    return panelzoo.ShareRun(specification, panel, xr.DataTree(), sampling)


SWAP = "(brand == 'C' and week > 12) or (brand == 'D' and week < 17)"
STOCK_OUTS = "(brand == 'A' and week in (5, 22)) or (brand == 'B' and week in (5, 8, 25))"


@pytest.mark.slow
def test_error_correction_integrates_out_the_absent_brands():
    table = market(30, 5, f"{SWAP} or {STOCK_OUTS}")
    draw, logp = at_a_random_point("attraction-ecm", table, zeros="absent", thesis_traits=False)
    own, (log_share, x) = draw.sel(brand=BRANDS[:5]).squeeze("market"), weekly(table, BRANDS[:5])
    rho, alpha = float(own["carryover"]), own["short_run"].values
    effects = x[1:] * alpha + x[:-1] * ((1 - rho) * own["long_run"].values - alpha)
    means = own["intercept"].values + effects.sum(axis=2) + rho * log_share[:-1]
    covariance = covariance_of(draw, BRANDS[:5])
    expected = sum(relative_to_base(*week, covariance, 0) for week in zip(log_share[1:], means, strict=True))
    assert logp == pytest.approx(expected)


@pytest.mark.slow
def test_an_entry_model_integrates_them_out_on_both_sides_of_the_break():
    table = market(30, 5, f"{SWAP} or {STOCK_OUTS} or (brand == 'E' and week == 15)")
    draw, logp = at_a_random_point("brand-entry", table, x="price", zeros="absent", break_week="13", lags=0)
    own, (log_share, x) = draw.sel(brand=BRANDS[:5]), weekly(table, BRANDS[:5])
    before, after = (own[name].values[:, 0] for name in ("short_run", "short_run_after"))
    shift = own["intercept_shift"].values + (after - before) * (x[:, :, 0] - np.nanmean(x[:, :, 0], axis=0))
    means = own["intercept"].values + before * x[:, :, 0] + (np.arange(30) >= 12)[:, None] * shift
    covariances = [covariance_of(draw, BRANDS[:5], name) for name in ("error", "error_after")]
    expected = sum(relative_to_base(log_share[t], means[t], covariances[t >= 12], 0) for t in range(30))
    assert logp == pytest.approx(expected)
    assert (own["intercept_shift"] != 0).values.tolist() == [True, True, False, False, True]


def test_the_steps_fit_the_default_graph_of_many_markets_with_holes():
    tables = [market(30, 5, f"{SWAP} or {STOCK_OUTS}"), *(market(12, 2, seed=k) for k in range(1, 8))]
    table = pd.concat([own.assign(market=k) for k, own in enumerate(tables)])
    markets = Guard(panelzoo.build_model("attraction-ecm", table, zeros="absent"), EcmTarget).target.markets
    assert markets.on_levels and markets.half_t.all() and len(markets.rows) and len(markets.strangers) == 1


def test_scattered_zeros_cost_their_own_week_and_the_next():
    table = market(100, 8)
    table.loc[np.random.default_rng(1).random(len(table)) < 0.05, "share"] = 0
    sold = table.pivot(index="week", columns="brand", values="share") > 0
    specification, panel, _ = prepare("attraction-ecm", table, zeros="absent")
    modelled, usable = specification.model.family.fitted, (sold & sold.shift(fill_value=False)).sum().sum()
    assert modelled(panel, specification.options)["used"].sum() == usable
    assert any(
        note.startswith(f"{sold[1:].sum().sum() - usable} brand-week(s) after") for note in notes_of(panel)
    )
    # A run saved before holes were integrated out keeps the weeks' leading slots only.
    del panel.attrs[ANY_BRANDS]
    sold = sold[panel["brand"].values]
    leading = (sold & sold.shift(fill_value=False)).cumprod(axis=1).sum(axis=1)
    assert modelled(panel, specification.options)["used"].sum() == leading[leading > 1].sum() < 0.9 * usable


@pytest.mark.parametrize(
    ("independent", "size"), [pytest.param(True, 11, marks=pytest.mark.slow), (False, 13)]
)
def test_maximum_likelihood_with_holes_reaches_that_of_a_general_optimiser(independent, size):
    table = market(30, 4, f"{SWAP} or (brand == 'A' and week in (5, 22))")
    data, options = tensors("attraction", table, x="price", lags=0, zeros="absent")
    ours = iterated_sur(replace(system_of(data, options.restrictions(["price"])), independent=independent))
    log_share, x = weekly(table, BRANDS[:4])
    patterns = np.unique(np.isfinite(log_share), axis=0)

    def loss(parameters):
        errors, root = 20 * (log_share - np.r_[0, parameters[:3]] - parameters[3:7] * x[:, :, 0]), np.eye(4)
        root[np.diag_indices(4) if independent else np.tril_indices(4, -1)] += parameters[7:]
        total = 0.0
        for brands in patterns:
            to_first = np.eye(4)[brands][1:] - np.eye(4)[brands][0]
            own = np.nan_to_num(errors[(np.isfinite(log_share) == brands).all(axis=1)]) @ to_first.T
            spread = to_first @ root @ root.T @ to_first.T
            total += (own.T * np.linalg.solve(spread, own.T)).sum()
            total += len(own) * (np.linalg.slogdet(2 * np.pi * spread / 400)[1] - np.log(brands.sum()))
        return total / 2

    best = optimize.minimize(loss, np.r_[0, 0, 0, [-2] * 4, np.zeros(size - 7)])
    assert ours.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert ours.parameters == (11 if independent else 12)  # C and D never meet


def test_a_stock_out_leaves_an_incumbent_and_the_entry_tests_as_they_were():
    table = market(100, 4, "brand == 'D' and week <= 40")
    table.loc[table.eval("brand == 'C' and week > 40"), "share"] *= 0.6
    holed = sold_nothing(table, "brand == 'C' and week == 10")
    whole, (data, options) = tensors("brand-entry", table), tensors("brand-entry", holed, zeros="absent")
    assert (data.design.incumbents, data.design.break_period) == (3, whole[0].design.break_period)
    tests, expected = likelihood_ratio_tests(data, options), likelihood_ratio_tests(*whole)
    assert tests["dof"].tolist() == expected["dof"].tolist() and tests.loc["intercepts", "p_value"] < 1e-10
    breaks = [instrument_tests(unsampled("brand-entry", t, zeros="absent")) for t in (table, holed)]
    pd.testing.assert_frame_equal(*(own.loc[["A", "B"]] for own in breaks))


def test_an_entrant_that_sells_for_longer_than_an_incumbent_is_still_no_incumbent():
    table = market(40, 4, "(brand == 'A' and week < 8) or (brand == 'C' and 12 < week < 25)")
    specification, panel, _ = prepare("brand-entry", table, zeros="absent")
    assert panel["brand"].values.tolist() == ["B", "D", "C", "A"] and specification.design.incumbents == 3
    other = prepare("attraction", table, zeros="absent")[1]
    assert specification.model.family.fingerprint(panel) == specification.model.family.fingerprint(other)


@pytest.mark.parametrize(
    ("gap", "scored"),
    [
        (33, [35, 36, 37, 38, 39, 40]),
        pytest.param(40, [33, 34, 35, 36, 37, 38, 39], marks=pytest.mark.slow),
    ],
)
def test_a_missing_held_out_week_costs_itself_and_one_lag(gap, scored, monkeypatch):
    monkeypatch.setattr(share_scores, "_PATHS", 4)
    monkeypatch.setattr("panelzoo.families.common.scores.REPLICATES", 2)
    table = sold_nothing(market(), f"brand == 'C' and week == {gap}")
    run = run_at("attraction", table, KNOWN, zeros="drop-week", holdout="last:8")
    assert run.panel["week"][run.panel["held_out"]].values.astype(int).min() == 33 + (gap == 33)
    assert run.scores["holdout"]["week"].values.astype(int).tolist() == scored
    assert run.scores["forecasts"]["ahead"].values.tolist() == [k for k in range(1, 9) if k != gap - 32]
    assert any("no log score" in note for note in notes_of(run.panel)) == (gap < 40)


def test_a_stock_out_in_the_last_week_is_no_exit():
    table = sold_nothing(market(40, 4, "brand == 'D' and week > 20"), "brand == 'C' and week == 40")
    run = run_at("attraction", table, KNOWN, zeros="absent")
    forecast = run.forecast(2, draws=20)
    assert forecast["brand"].tolist() == ["A", "B", "C"] * 2 and forecast["share"].sum() == pytest.approx(2)
    assert "back: C" in forecast.attrs["notes"][0] and "left: D" in forecast.attrs["notes"][1]
    assert set(run.elasticities()["brand"].values) == {"A", "B", "C"}


@pytest.mark.slow
def test_a_forecast_from_a_stock_out_matches_its_closed_form():
    """C's unseen log share in week 40 follows from week 39, and from the errors of A and B."""
    table, values = market(41), KNOWN | {"dynamics_raw": 0.8, "error_below_raw": 9.0}
    run = run_at("attraction", table.query("week < 40 or week == 40 and brand != 'C'"), values)
    draw, (log_share, x) = run.posterior.isel(chain=0, draw=0), weekly(table, BRANDS[:3])
    x[39, 2], covariance = x[:39, 2].mean(axis=0), covariance_of(draw, BRANDS[:3])

    def mean(t, last):
        effects = sum(np.einsum("kij,jk->i", draw["log_centred_effect"][p], x[t - p]) for p in (0, 1))
        return draw["intercept"].values + effects + 0.8 * last

    to_a = np.array([[-1, 1, 0], [-1, 0, 1]])
    (b, c), spread = to_a @ mean(39, log_share[38]), to_a @ covariance @ to_a.T
    seen, slope = log_share[39, 1] - log_share[39, 0], spread[0, 1] / spread[0, 0]
    expected = to_a @ mean(40, np.array([0, seen, c + slope * (seen - b)]))
    variances = np.diag(spread) + np.array([0, 0.64 * (spread[1, 1] - slope * spread[0, 1])])
    future = panelzoo.load_shares(table.query("week == 41").drop(columns="share"), like=run.panel)
    paths = simulate_paths(run, run.panel, future, 800, np.random.default_rng(0))[:, 0] @ to_a.T
    assert (abs(paths.mean(axis=0) - expected) < z_limit(4) * np.sqrt(variances / 800)).all()
    assert (abs(paths.var(axis=0) / variances - 1) < z_limit(4) * np.sqrt(2 / 800)).all()


@pytest.mark.slow
def test_predictions_run_through_a_dropped_last_week():
    table = market(42)
    run = run_at(
        "attraction", sold_nothing(table, "brand == 'C' and week == 40")[:120], KNOWN, zeros="drop-week"
    )
    assert run.predict(table[120:], draws=5)["week"].tolist() == [41] * 3 + [42] * 3
    assert run.predict(table[123:], draws=5).attrs["notes"][0].startswith("1 skipped market-week")


def test_elasticities_and_traits_are_at_the_shares_since_the_entry():
    table = market(60, 3, "brand == 'C' and week <= 45", level=np.array([0, 0, 0.7]))
    shares = np.exp(weekly(table, BRANDS[:3])[0][45:]).mean(axis=0)
    run = run_at("brand-entry", table, {"effect_raw": -0.3}, x="price")
    slope = run.posterior["short_run_after"].values[0, 0, :, 0]
    result = run.elasticities().isel(draw=0).sel(horizon="short run", x="price").to_series().unstack()
    np.testing.assert_allclose(result, (np.eye(3) - shares) * slope, atol=1e-6)
    both = pd.concat([table.assign(market="entry"), *(market(seed=k).assign(market=str(k)) for k in (1, 2))])
    design = prepare("attraction-ecm", both, x="price")[0].design
    assert design.traits[-1][design.trait_names.index("concentration")] == pytest.approx(
        -special.entr(shares).sum()
    )


def test_oscillating_roots_are_unstable():
    lags = np.array([[0.5, 0.3], [-1.1, 0.0], [0.5, -1.1], [1.2, -0.5], [0.7, 0.4]])
    assert never_settles(lags[:, :, None, None]).tolist() == [False, True, True, False, True]
    run = run_at("attraction", market(), KNOWN | {"dynamics_raw": [0.5, -1.1]}, lags=2)
    result = run.elasticities()
    assert result.attrs["unstable"] == 1 and result.sel(horizon="long run").isnull().all()
    assert "in 100% of draws the shares never settle" in run.family.doubts(run)[0]


def test_a_long_run_effect_is_summarised_over_its_stable_draws():
    rho = np.random.default_rng(0).normal(0.95, 0.04, (2, 500))
    posterior = xr.Dataset(
        {
            "carryover": (("chain", "draw"), rho),
            "long_run": (
                ("chain", "draw", "brand", "x"),
                np.tile((-0.3 / (1 - rho))[:, :, None, None], (2, 1)),
            ),
            "log_centred_dynamics": (
                ("chain", "draw", "share_lag", "brand", "source"),
                rho[:, :, None, None, None] * (np.eye(2) - 0.5),
            ),
        },
        {"brand": ["A", "B"], "x": ["price"]},
    )
    expected = [*np.quantile(-0.3 / (1 - rho[rho < 1]), [0.5, 0.025, 0.975]), (rho >= 1).mean()]
    for table in (summarise(posterior), estimates(posterior, ["carryover", "long_run"])):
        row = table.loc["long_run[B, price]"]
        assert row[["median", "lower_95", "upper_95", "unstable"]].tolist() == pytest.approx(expected)
        assert np.isnan(row["mean"]) and table.loc["carryover", "mean"] == pytest.approx(rho.mean())


@pytest.mark.parametrize(
    ("model", "column", "doubt"),
    [
        ("attraction", "feature", None),
        ("attraction-ecm", "feature * (brand != 'B')", None),
        ("attraction", "week % 13 == 0", "of extra are not identified"),
        ("attraction-ecm", "week % 13 == 0", "of extra are not identified"),
        ("attraction", "feature * (brand != 'B')", "identify short_run[B, extra], long_run[B, extra], so"),
        ("attraction-ecm", "2 * log(price)", "identify short_run_mean[price], short_run_mean[extra], so"),
        (
            "brand-entry",
            "feature * (brand != 'B' or week < 20)",
            "intercept_shift, short_run_after[B, extra], so",
        ),
    ],
)
def test_what_the_data_cannot_identify_is_flagged(model, column, doubt):
    table = market(40, 4, "brand == 'D' and week < 20")
    run = unsampled(model, table.assign(extra=1.0 * table.eval(column, engine="python")), x="price,extra")
    doubts = unidentified(ShareData(run.fitted_panel, run.specification.design), run.specification.options)
    assert len(doubts) == (doubt is not None)
    assert all(doubt in sentence and sentence in notes_of(run.panel) for sentence in doubts)


@pytest.mark.slow
def test_a_carryover_at_its_bound_is_doubted():
    for carryover, count in ((0.5, 0), (0.97, 1)):
        run = run_at("attraction-ecm", market(), {"carryover": carryover})
        assert sum("`carryover` may well exceed" in doubt for doubt in run.family.doubts(run)) == count


def test_an_equal_effect_of_a_market_wide_instrument_is_refused():
    table = market(40, 4, "brand == 'D' and week < 20").eval("holiday = 1.0 * (week % 13 == 0)")
    with pytest.raises(panelzoo.InputError, match=r"'holiday'.*--effects holiday=RC"):
        prepare("attraction", table, effects="RE")


def test_break_tests_do_not_depend_on_the_unit():
    rng, after = np.random.default_rng(0), np.arange(100) >= 40
    price = np.where(rng.random(101) < 0.3, 1.0, rng.normal(1.29, 0.02, 101))
    wide, flag = np.maximum(rng.normal(1.1, 0.2, 101), 1.0), rng.random(101) < 0.3
    for one, other, logged, name in (
        (np.log(price), np.log(100 * price), False, "Chow"),
        (np.log(wide), np.log(100 * wide), True, "Chow"),
        (1.0 * flag, 100.0 * flag, False, "logit"),
    ):
        first, second = (break_test(series[1:], series[:-1], after, logged) for series in (one, other))
        assert first == pytest.approx(second) and first["test"] == name
