"""Nothing in a share model knows later or held-out weeks, or the names of brands and markets."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at

from panelzoo.blocks.share_data import ShareData
from panelzoo.inference.graphs import log_density
from tests.families.shares.test_share_holes import market, sold_nothing, unsampled

LAST_FITTED = 24
CASES = {
    "attraction-ecm": {"w": "size", "zeros": "absent"},
    "attraction": {"market": "north", "zeros": "floor", "lags": 2},
    "brand-entry": {"market": "north", "zeros": "absent"},
}
COMMON = {"x": "price,feature", "holdout": "last:6", "accept": "outlier"}  # the changed weeks are wild
# They treat all brands alike, so that they mean the same in any order.
VALUES = {"effect_raw": -0.3, "dynamics_raw": 0.3, "carryover": 0.5, "error_diagonal_raw": 50.0}
VALUES |= {f"{run}_trait_effect_standardised": -0.2 for run in ("short_run", "long_run")}
NAMES = {"A": "z", "B": "y", "C": "x", "D": "w", "north": "upper", "south": "lower"}
# The three graphs share the code that predicts, and each is slow to build.
GRAPHS = ["attraction-ecm", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]


@pytest.fixture(scope="module")
def table():
    north = sold_nothing(market(30, 4, "brand == 'D' and week < 12"), "brand == 'B' and week in (6, 23)")
    both = pd.concat([north.assign(market="north"), market(30, 3, seed=1).assign(market="south")])
    return both.reset_index(drop=True).assign(size=np.random.default_rng(0).random(len(both)))


def changed_after(table, week, seed):
    """Later rows get other sales, marketing and traits, and in the last six weeks one brand runs out."""
    rng, later, table = np.random.default_rng(seed), table["week"] > week, table.copy()
    for column in ("share", "price", "feature", "size"):
        table.loc[later, column] *= rng.lognormal(0, 1.5, later.sum())
    return sold_nothing(table, f"week > {LAST_FITTED} and brand == '{rng.choice(['A', 'C'])}'")


def tensors_of(run, design, before=np.inf):
    """All the data that a graph reads, for the fitted weeks before a period."""
    panel = run.fitted_panel
    data = ShareData(panel.isel(obs=panel["period"].values < before), design)
    return {name: own.get_value() for name, own in vars(data).items() if hasattr(own, "get_value")}


def renamed(model):
    return CASES[model] | COMMON | ({"market": "upper"} if "market" in CASES[model] else {})


def relabel(label):
    return "/".join(NAMES.get(part, part) for part in label.split("/"))


@pytest.mark.parametrize("model", CASES)
def test_later_weeks_change_no_earlier_covariate_and_held_out_ones_no_design_value(model, table):
    run = unsampled(model, table, **CASES[model], **COMMON)
    design = run.specification.design
    held, later = (
        unsampled(model, changed_after(table, week, seed=week), **CASES[model], **COMMON)
        for week in (LAST_FITTED, 20)
    )
    assert held.specification.design == design != later.specification.design
    np.testing.assert_array_equal(held.panel["share_variance"], run.panel["share_variance"])
    np.testing.assert_equal(tensors_of(held, design), tensors_of(run, design))
    np.testing.assert_equal(tensors_of(later, design, before=20), tensors_of(run, design, before=20))


@pytest.mark.slow
@pytest.mark.parametrize("model", GRAPHS)
def test_held_out_weeks_change_no_fitted_density_and_no_earlier_prediction(model, table):
    tables = table, changed_after(table, LAST_FITTED, seed=0)
    runs = [run_at(model, own, VALUES, **CASES[model], **COMMON) for own in tables]
    densities = [log_density(run.model, run.posterior.isel(chain=0, draw=0)) for run in runs]
    assert np.isfinite(densities[0]) and densities[0] == densities[1]
    # The second plan also differs after its first week.
    plans = [
        own.query(f"week > {LAST_FITTED}") for own in (table, changed_after(table, LAST_FITTED + 1, seed=1))
    ]
    first = [run.predict(plan, draws=3).query("week == 25") for run, plan in zip(runs, plans, strict=True)]
    assert len(first[0])
    pd.testing.assert_frame_equal(*first)


@pytest.mark.parametrize("model", CASES)
def test_names_change_no_design_value(model, table):
    """The new names reverse the order of the brands and of the markets."""
    one, other = (
        unsampled(model, table, **CASES[model], **COMMON),
        unsampled(model, table.replace(NAMES), **renamed(model)),
    )
    order = other.panel.indexes["brand"].get_indexer([relabel(label) for label in one.panel["brand"].values])
    assert order.tolist() != sorted(order)
    for name, value in vars(one.specification.design).items():
        moved = getattr(other.specification.design, name)
        if name in ("log_share_mean", "x_mean", "traits"):
            np.testing.assert_allclose(np.array(moved)[order], value)
        else:
            assert moved == pytest.approx(value)


@pytest.mark.slow
@pytest.mark.parametrize("model", CASES)
def test_names_change_no_density_and_no_elasticity(model, table):
    runs = (
        run_at(model, table, VALUES, **CASES[model], **COMMON),
        run_at(model, table.replace(NAMES), VALUES, **renamed(model)),
    )
    densities = [log_density(run.model, run.posterior.isel(chain=0, draw=0)) for run in runs]
    assert densities[0] == pytest.approx(densities[1])
    first, second = (run.elasticities(draws=1).to_series() for run in runs)
    first = first.rename(relabel, level="brand").rename(relabel, level="changed_brand")
    pd.testing.assert_series_equal(first.sort_index(), second.sort_index(), atol=1e-6)
