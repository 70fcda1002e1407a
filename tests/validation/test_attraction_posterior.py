import numpy as np
import pytest
from checks import assert_recovered, assert_same_posterior, z_limit

import panelzoo
from panelzoo.blocks.share_data import ShareData
from panelzoo.diagnostics.convergence import population
from panelzoo.families.shares.entry_shifts import bayes_factors, likelihood_ratio_tests
from panelzoo.families.shares.scores import error_table
from panelzoo.workflows.fitting import prepare
from tests.families.shares.test_share_holes import STOCK_OUTS, SWAP, market

pytestmark = pytest.mark.validation


def test_ecm_recovers_a_simulation_of_the_thesis_size():
    table, truth = panelzoo.simulate("attraction-ecm")
    run = panelzoo.fit("attraction-ecm", table)
    assert run.verdict.converged and run.posterior.sizes["brand"] == 50
    assert_recovered(run, truth)


def test_ecm_steps_agree_with_nuts(markets_table):
    gibbs, nuts = (
        panelzoo.fit(
            "attraction-ecm",
            markets_table,
            sampler=sampler,
            draws=2000,
            target_accept=0.99,  # at 0.95, NUTS can diverge on this small panel
            thesis_traits=False,
        )
        for sampler in ("gibbs", "nuts")
    )
    assert gibbs.verdict.converged and nuts.verdict.converged
    assert_same_posterior(gibbs.posterior, nuts.posterior, population(gibbs.posterior))


def test_ecm_steps_agree_with_nuts_across_an_exit_an_entry_and_stock_outs():
    table = market(40, 5, f"{SWAP} or {STOCK_OUTS}")
    settings = {"zeros": "absent", "thesis_traits": False, "draws": 2000, "priors": {"level_scale": 1.0}}
    gibbs = panelzoo.fit("attraction-ecm", table, sampler="gibbs", **settings)
    nuts = panelzoo.fit("attraction-ecm", table, sampler="nuts", target_accept=0.95, **settings)
    assert gibbs.verdict.converged
    assert_same_posterior(gibbs.posterior, nuts.posterior, population(gibbs.posterior))


def test_short_series_do_not_pull_the_carryovers_down():
    """With the prior on the intercepts, each estimate is too low, however many markets are pooled."""
    table, truth = panelzoo.simulate("attraction-ecm", markets=60, weeks=20)
    errors = []
    for priors in ({}, {"intercept_sd": 2.0}):
        run = panelzoo.fit("attraction-ecm", table, priors=priors, chains=1, draws=300, tune=100)
        draws = run.posterior["carryover"].mean("market")
        errors.append(float((draws.mean() - truth["carryover"].mean()) / draws.std()))
    print(errors)
    assert errors[1] < -z_limit(1) < errors[0] < z_limit(1)


def test_ecm_converges_on_real_categories(tmp_path):
    run = panelzoo.fit("attraction-ecm", "categories", holdout="last:8", out=tmp_path / "run")
    print(run, dict(run.panel.sizes), run.summary().head(8), run.record["seconds"], sep="\n")
    print(error_table(run.scores["forecasts"].to_dataset()))
    assert run.verdict.converged and run.panel.sizes["market"] >= 20


def test_the_searched_specification_recovers_its_parameters():
    table, truth = panelzoo.simulate("attraction")
    run = panelzoo.fit("attraction", table, **panelzoo.search(table).settings)
    assert run.verdict.converged
    assert_recovered(run, truth)


def test_entry_recovers_its_shifts():
    table, truth = panelzoo.simulate("brand-entry", error_sd=0.1, price_shift_sd=1.0, variance_ratio=3)
    run = panelzoo.fit("brand-entry", table)
    assert run.verdict.converged
    assert_recovered(run, truth)
    print(factors := bayes_factors(run))
    assert (factors[["price", "covariance"]] > 1).all()


@pytest.mark.parametrize(("variance_ratio", "shifts"), [(1.0, "none"), (2.0, "covariance")])
def test_size_of_the_entry_test_under_the_design_of_table_3_1(variance_ratio, shifts):
    rejections, count = [], 1000
    for seed in range(count):
        table, _ = panelzoo.simulate("brand-entry", seed, variance_ratio=variance_ratio)
        specification, panel, _ = prepare("brand-entry", table, shifts=shifts, paper=True)
        data = ShareData(
            specification.model.family.fitted(panel, specification.options), specification.design
        )
        rejections.append(likelihood_ratio_tests(data, specification.options)["p_value"] < 0.05)
    rates = sum(rejections) / count
    print(f"variance ratio {variance_ratio}: {rates.to_dict()}")
    true_nulls = rates.drop("covariance") if variance_ratio != 1 else rates
    assert (abs(true_nulls - 0.05) < z_limit(3) * np.sqrt(0.05 * 0.95 / count)).all()


def test_the_search_finds_simulated_restrictions():
    count, found = 100, []
    for seed in range(count):
        chosen = panelzoo.search(panelzoo.simulate("attraction", seed)[0]).settings
        effects, lagged = (
            [word.partition("=")[2] for word in chosen[name]] for name in ("effects", "lagged_effects")
        )
        found.append([chosen["lags"], chosen["dynamics"], chosen["covariance"], *effects, *lagged[1:]])
    truth = [1, "CD", "RCM", "RC", "RE", "RE", "none", "none"]
    right = np.array(found, object) == np.array(truth, object)
    print(f"right, by part {truth}: {right.mean(axis=0)}; all at once: {right.all(axis=1).mean()}")
    # A true restriction is lost to its own test or to the joint one, each at the 5% level.
    assert (right.mean(axis=0) > 0.9 - z_limit(len(truth)) * np.sqrt(0.9 * 0.1 / count)).all()
