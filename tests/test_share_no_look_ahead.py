"""Nothing in a share model knows later or held-out weeks, or the names of brands and markets."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at
from test_share_holes import market, sold_nothing

from panelzoo.diagnostics.share_scores import log_likelihoods
from panelzoo.inference.fit import prepare
from panelzoo.inference.graphs import log_density

LAST_FITTED = 24
CASES = {
    "attraction-ecm": {"w": "size", "zeros": "absent"},
    "attraction": {"market": "north", "zeros": "floor", "lags": 2},
    "brand-entry": {"market": "north", "zeros": "absent"},
}
VALUES = {"effect_raw": -0.3, "dynamics_raw": 0.3, "carryover": 0.5, "error_diagonal_raw": 50.0}
VALUES |= {f"{run}_trait_effect_standardised": -0.2 for run in ("short_run", "long_run")}


@pytest.fixture(scope="module")
def table():
    north = sold_nothing(market(30, 4, "brand == 'D' and week < 12"), "brand == 'B' and week in (6, 23)")
    both = pd.concat(
        [north.assign(market="north"), market(30, 3, seed=1).assign(market="south")], ignore_index=True
    )
    return both.assign(size=np.random.default_rng(0).random(len(both)))


def changed_after(table, week, seed):
    """Later rows get other sales, marketing and traits, and one brand runs out."""
    rng, later, table = np.random.default_rng(seed), table["week"] > week, table.copy()
    for column in ("share", "price", "feature", "size"):
        table.loc[later, column] *= rng.lognormal(0, 1.5, later.sum())
    return sold_nothing(table, f"week > {week} and brand == '{rng.choice(['A', 'C'])}'")


def run_of(model, table, **settings):
    return run_at(model, table, VALUES, x="price,feature", holdout="last:6", **CASES[model] | settings)


@pytest.mark.parametrize("model", CASES)
def test_held_out_weeks_change_nothing_that_is_fitted(model, table):
    one, other = run_of(model, table), run_of(model, changed_after(table, LAST_FITTED, seed=0))
    assert one.specification.design == other.specification.design
    for name in ("brand", "recent_share", "recent_marketing", "counted", "traits"):
        np.testing.assert_array_equal(one.fitted_panel[name], other.fitted_panel[name])
    draw = one.posterior.isel(chain=0, draw=0)
    assert log_density(one.model, draw) == log_density(other.model, draw)
    np.testing.assert_array_equal(one.elasticities(draws=1), other.elasticities(draws=1))
    plan = table.query(f"week > {LAST_FITTED}")
    pd.testing.assert_frame_equal(one.predict(plan, draws=3), other.predict(plan, draws=3))


@pytest.mark.parametrize("model", CASES)
def test_later_weeks_change_no_earlier_covariate_likelihood_or_prediction(model, table):
    run, later = run_of(model, table), changed_after(table, 20, seed=1)
    specification, panel, _ = prepare(
        model,
        later,
        x="price,feature",
        **CASES[model] | {"break_week": "12"} if model == "brand-entry" else CASES[model],
    )
    samples = [
        own.isel(obs=own["period"].values < 20)
        for own in (run.fitted_panel, run.family.fitted(panel, specification.options))
    ]
    for name in ("recent_share", "recent_marketing"):
        by_brand = [
            {
                brand: own[name].values[own["market_of"].values == m][:, :, slot]
                for brand, (m, slot) in zip(
                    own["brand"].values, np.argwhere(own["brand_of"].values >= 0), strict=True
                )
            }
            for own in samples
        ]
        for brand, values in by_brand[0].items():
            np.testing.assert_allclose(values, by_brand[1][brand], rtol=1e-12)
    np.testing.assert_allclose(
        log_likelihoods(run, samples[0], 1),
        log_likelihoods(run, run.fitted_panel, 1)[:, run.fitted_panel["period"].values < 20],
    )
    plans = [own.query("week > 18") for own in (table, later)]
    pd.testing.assert_frame_equal(
        *(run.predict(plan, draws=3).query("week in ('19', '20')") for plan in plans)
    )


@pytest.mark.parametrize("model", CASES)
def test_names_change_nothing_but_labels(model, table):
    """The order of brands and markets is reversed. The parameters are those that treat all brands alike."""
    names = {"A": "z", "B": "y", "C": "x", "D": "w", "north": "upper", "south": "lower"}
    one = run_of(model, table)
    other = run_of(model, table.replace(names), **({"market": "upper"} if "market" in CASES[model] else {}))
    densities = [log_density(run.model, run.posterior.isel(chain=0, draw=0)) for run in (one, other)]
    assert densities[0] == pytest.approx(densities[1])

    def renamed(label):
        return "/".join(names.get(part, part) for part in label.split("/"))

    first, second = (
        run.elasticities(draws=1).to_series().rename(renamed, level="brand") for run in (one, other)
    )
    pd.testing.assert_series_equal(
        first.rename(renamed, level="changed_brand").sort_index(), second.sort_index(), atol=1e-6
    )
