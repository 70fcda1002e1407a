"""The long measurements run seldom, so a fault in what records them would go unnoticed."""

import click
import numpy as np
import pytest

import panelzoo
from benchmarks import measure
from benchmarks.cases import GROWTH, growth_panel
from benchmarks.fits import Sample
from bias.replication import is_named, summary
from measurements.ledger import Ledger, Unavailable, git
from measurements.tables import outdated_pages


@pytest.mark.parametrize("case", GROWTH)
def test_each_model_accepts_its_growth_panel(case):
    model, _, truth = GROWTH[case]
    fit = growth_panel(model, 20, **truth)
    graph = panelzoo.build_model(model, fit.table(), **fit.settings)
    # Only households with several members have a shopper to choose.
    assert len(graph.coords["household"]) == (10 if model == "shopper" else 20)


def test_the_manuals_tables_are_those_of_the_results_files():
    assert not list(outdated_pages()), "Run make docs."


def test_a_ledger_goes_on_where_it_stopped_and_measures_other_code_anew(tmp_path):
    calls = []

    def case(seeds):
        calls.append(seeds)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return {"value": len(calls)}

    def absent(seeds):
        raise Unavailable("no data")

    ledger, cases = Ledger("own", folder=tmp_path), {"a:1": case, "a:2": case, "b": absent}
    with pytest.raises(KeyboardInterrupt):
        ledger.run(cases, [], False, seeds=3)
    found = ledger.run(cases, [], False, seeds=3)
    assert {name: own["value"] for name, own in found.items()} == {"a:1": 1, "a:2": 3}
    assert git("rev-parse", "HEAD").startswith(found["a:1"]["commit"].rstrip("+")) and found["a:1"]["machine"]
    assert ledger.run(cases, ["a:1"], True, seeds=3)["a:1"]["value"] == 4
    assert ledger.run(cases, ["*2"], False, seeds=1)["a:2"]["value"] == 5
    assert Ledger("own", "bias", folder=tmp_path).run(cases, ["a:1"], False, seeds=3)["a:1"]["value"] == 6
    with pytest.raises(click.UsageError, match="Choose from: a:1"):
        ledger.run(cases, ["c"], False, seeds=3)


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_faster_sampler_meets_its_target_only_on_the_same_posterior(shift):
    def sampler(labels, seconds, mean):
        return lambda seed: Sample(
            labels, np.random.default_rng([seed, seconds]).normal(mean, size=(4, 500, 2)), seconds
        )

    found = measure.speed("", sampler(["a", "b"], 1, [shift, 9]), sampler(["b", "a"], 5, [9, 0]), (4, 10), 3)
    assert found["ratio"] == pytest.approx(5, rel=0.15) and found["met"] == found["agree"] == (not shift)


def test_a_warning_counts_only_for_the_quantity_that_it_names():
    assert is_named("beta[price]", "The priors move beta[feature], beta[price].")
    assert is_named("household_sd[a]", "The prior holds household_sd up.")
    assert is_named("state_dependence", "State dependence may be too high.")
    assert not any(
        is_named("beta[price]", f"The priors move {own}.") for own in ("beta[feature]", "beta_sd[price]")
    )
    assert not is_named("state_dependence", "The priors move member_state_dependence.")
    rows = [
        {"default": {"beta": {"truth": 1.0, "error": error, "covered": covered, "warned": warned}}}
        for error, covered, warned in ((0.0, True, True), (1.0, False, True), (2.0, False, False))
    ]
    expected = {"bias": 1.0, "se": 3**-0.5, "fits": 3, "covered": 1, "warned": 2, "safe": 2}
    assert summary(rows)["beta"]["default"] == pytest.approx(expected)
