"""Share tables that would give a wrong answer without a word, and ones that should raise no doubt."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import QUICK, run_at
from scipy import signal, stats

import panelzoo
from panelzoo.data_loaders.shares.history import still_on_market
from panelzoo.diagnostics.scores import unreproduced
from panelzoo.families.shares.entry_shifts import likelihood_ratio_tests
from panelzoo.families.shares.scores import predictive_checks
from panelzoo.workflows.fitting import prepare
from tests.families.shares.test_attraction_effects import tensors
from tests.families.shares.test_share_holes import market, sold_nothing


def without_effects(carryover, weeks=80):
    rng, swings = np.random.default_rng(0), np.zeros((weeks, 4))
    for week in range(1, weeks):
        swings[week] = carryover * swings[week - 1] + rng.normal(0, 0.1, 4)
    return market(weeks, 4).assign(share=np.exp(swings).ravel())


@pytest.mark.slow
@pytest.mark.parametrize("carryover", [0.0, 0.7])
def test_an_entry_model_without_the_lag_that_the_shares_have_is_doubted(carryover):
    table = without_effects(carryover).query("brand != 'D' or week > 40")
    run = panelzoo.fit("brand-entry", table, shifts="intercepts", paper=True, **QUICK | {"chains": 1})
    assert any("Fit with --lags 1" in warning for warning in run.warnings) == (carryover > 0)


@pytest.mark.slow
def test_shares_that_carry_over_show_no_false_shift_at_an_entry():
    rejected = {False: [], True: []}
    for seed in range(1, 21):  # 0 made the prices
        swings = signal.lfilter([1], [1, -0.7], np.random.default_rng(seed).normal(0, 0.1, (80, 4)), axis=0)
        table = market(80, 4).assign(share=np.exp(swings).ravel()).query("brand != 'D' or week > 40")
        for paper, own in rejected.items():
            tests = likelihood_ratio_tests(*tensors("brand-entry", table, shifts="intercepts", paper=paper))
            own.append(tests.loc["intercepts", "p_value"] < 0.05)
    assert sum(rejected[False]) <= stats.binom.isf(0.002, 20, 0.05) < sum(rejected[True])


def test_stock_outs_fail_no_predictive_check():
    table = without_effects(0.0).query("brand != 'A' or week % 5 != 0")
    run = run_at("attraction", table, {"error_diagonal_raw": 100.0}, draws=100, zeros="absent")
    checks = predictive_checks(run, run.fitted_panel, np.random.default_rng(0))
    assert not unreproduced(xr.DataTree.from_dict({"checks": checks}))


@pytest.mark.parametrize(("last_sale", "stays"), [(19, False), (20, True)])
def test_an_absence_is_counted_in_weeks_across_missing_ones(last_sale, stays):
    table = market(40, absent=f"20 < week < 39 or (brand == 'C' and week > {last_sale})")
    assert still_on_market(prepare("attraction", table)[1]).tolist() == [[True, True, stays]]


def test_a_floor_under_a_brand_that_has_left_is_doubted():
    run = run_at("attraction", sold_nothing(market(), "brand == 'C' and week > 30"), {}, zeros="floor")
    assert any("keeps C on the market" in warning for warning in run.warnings)


def test_a_latecomer_in_one_of_many_markets_costs_only_its_own_rows():
    first, second = market(30, 4, "brand == 'B' and week < 28"), market(30, 3, seed=1)
    table = pd.concat([first.assign(market="one"), second.assign(market="two")])
    late, never = (
        run_at("attraction-ecm", own, {}, holdout="last:4")
        for own in (table, table.query("market == 'two' or brand != 'B'"))
    )
    xr.testing.assert_allclose(late.panel, never.panel)
    assert any("one/B and 3 brand-week(s)" in warning for warning in late.warnings)
