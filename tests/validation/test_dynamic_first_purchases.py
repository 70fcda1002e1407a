"""The timing and learning models on simulated households that were buying before the panel began."""

import numpy as np
import pytest
from checks import z_limit

import panelzoo
from bias import learning, timing

pytestmark = pytest.mark.validation


def errors(run, truth):
    """In posterior standard deviations."""
    table = run.summary().loc[list(truth), ["mean", "sd"]].assign(truth=list(truth.values()))
    print(run, table.round(3).to_string(), sep="\n")
    return (table["mean"] - table["truth"]) / table["sd"]


def test_a_first_spell_in_equilibrium_invents_a_long_run_effect_and_the_default_does_not():
    data, truth = timing.spells(np.random.default_rng(0), 1.0, 0.0, 0.3, spread=0.0, households=2500)
    default, paper = (
        errors(panelzoo.fit("duration", data, segments=1, same_day="keep", paper=p, progress=False), truth)
        for p in (False, True)
    )
    assert default.abs().max() < z_limit(len(truth)) < paper["long_run[price]"]


def test_lasting_differences_between_households_do_not_pass_for_carryover():
    data, truth = timing.spells(np.random.default_rng(0), 1.0, 0.0, 0.0, spread=0.4, households=2500)
    run = panelzoo.fit("duration", data, same_day="keep", chains=2, draws=400, progress=False)
    assert errors(run, truth).abs().max() < z_limit(len(truth))


@pytest.mark.parametrize("state_dependence", [0.0, 1.0])
@pytest.mark.parametrize("tastes", ["history", "normal"])
def test_state_dependence_is_told_from_tastes_in_short_histories(tastes, state_dependence):
    data, truth = timing.purchases(np.random.default_rng(0), state_dependence, 1.5, households=1000)
    run = panelzoo.fit("purchase-timing", data, time="discrete", tastes=tastes, draws=500, progress=False)
    found = errors(run, truth).abs()
    if tastes == "history":  # its beta is an average over tastes, and it says so
        assert any("--tastes normal" in warning for warning in run.warnings)
        found = found.drop("beta[price]")
    assert found.max() < z_limit(10)


def test_a_high_carryover_is_recovered_from_short_histories():
    data, truth = learning.choices(np.random.default_rng(0), 0.7, 0.4, 0.05, households=1000, lengths=(3, 8))
    run = panelzoo.fit("learning", data, x=["price"], chains=2, draws=500, progress=False)
    truth = {**truth, "household_sd[a (intercept)]": 0.4, "household_sd[b (intercept)]": 0.4}
    assert errors(run, truth).abs().max() < z_limit(len(truth))
