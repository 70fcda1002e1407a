"""Households and population in turn: against an exact posterior, and the graphs that it must hand to NUTS."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checks import QUICK, z_limit

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.blocks.choice_data import data_tensor
from panelzoo.diagnostics.convergence import summarise
from panelzoo.inference.steps.in_turn import InTurnTarget
from panelzoo.inference.steps.in_turn.graph import SplitGraph


@pytest.mark.parametrize("centred", [False, True])
def test_the_posterior_of_a_normal_hierarchy_is_the_exact_one(centred):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 9, 40)
    household = np.repeat(np.arange(40), counts)
    y = 0.5 + 1.2 * rng.normal(size=40)[household] + rng.normal(size=len(household))
    with pm.Model(coords={"household": range(40), "obs": range(len(y))}) as model:
        mean, sd = pm.Normal("mean", 0, 2), pm.HalfNormal("sd", 1)
        own = (
            pm.Normal("own", mean, sd, dims="household")
            if centred
            else mean + sd * pm.Normal("own", dims="household")
        )
        pm.Normal("y", own[data_tensor("household_of_obs", household)], 1, observed=y, dims="obs")
    chain, draws = InTurnTarget(model).new_chain(), []
    chain.set_point(model.initial_point(0))
    for iteration in range(-200, 1500):
        chain.advance(rng, iteration < 0)
        draws.append([chain.point()["mean"], np.exp(chain.point()["sd_log__"])])

    grid = np.meshgrid(np.linspace(-2, 3, 300), np.linspace(0.2, 3, 300))
    variance = grid[1][..., None] ** 2 + 1 / counts
    squares = (np.bincount(household, y) / counts - grid[0][..., None]) ** 2 / variance
    weights = np.exp(-(grid[0] ** 2) / 8 - grid[1] ** 2 / 2 - (squares + np.log(variance)).sum(axis=2) / 2)
    for values, sampled in zip(grid, np.transpose(draws[200:]), strict=True):
        centre = np.average(values, weights=weights)
        for view in (lambda own: own, lambda own, centre=centre: (own - centre) ** 2):
            row = summarise(xr.Dataset({"value": (("chain", "draw"), view(sampled)[None])})).iloc[0]
            assert row["ess_bulk"] > 300
            assert (
                abs(row["mean"] - np.average(view(values), weights=weights)) < z_limit(8) * row["mcse_mean"]
            )


def test_the_terms_add_up_to_the_graphs_density_and_have_its_gradient(small_table):
    model = panelzoo.build_model("responsiveness", small_table, w="income")
    graph, rng = SplitGraph(model), np.random.default_rng(0)
    position, direction = rng.normal(0, 0.4, (2, graph.layout.size))
    logp = panelzoo.inference.graphs.interpreted(model.value_vars, [model.logp()])
    here, up, down = (
        logp(graph.layout.unflatten(position + step * direction))[0] for step in (0, 1e-4, -1e-4)
    )
    assert graph.at(position).logp == pytest.approx(here, rel=1e-12)
    assert graph.at(position).gradient @ direction == pytest.approx((up - down) / 2e-4, rel=1e-3)


@pytest.mark.parametrize(
    "line",
    [
        'pm.Potential("tie", -(preference.sum() ** 2))',
        "utility += data.with_base(preference)[np.where(data.unit_of_row == 17, 1, data.unit_of_row)]",
    ],
    ids=["a sum over households", "one household's neighbour"],
)
def test_households_that_depend_on_each_other_are_refused(line, small_table, tmp_path):
    file = Edit("probit", {'Choice("choice"': f'{line}\n        Choice("choice"'}).write(tmp_path / "mine.py")
    with pytest.raises(panelzoo.InputError, match="not independent given the population"):
        panelzoo.fit(file, small_table, sampler="gibbs", **QUICK)


def test_an_edit_keeps_the_steps_and_a_longer_run_goes_on_with_them(tmp_path):
    own = 'pm.LogNormal("own", pm.Normal("centre"), 0.3, dims="household")'
    line = f'utility += {own}[data.household, None] * data.instrument("price") ** 2'
    file = Edit("probit", {'Choice("choice"': f'{line}\n        Choice("choice"'}).write(tmp_path / "mine.py")
    table = panelzoo.simulate("hierarchical-logit", households=40, purchases=300)[0]
    run = panelzoo.extend(
        panelzoo.fit(file, table, **QUICK | {"draws": 5, "sampler": "gibbs"}), draws=9, progress=False
    )
    assert (
        run.record["sampler"] == "gibbs" and run.posterior.sizes["draw"] == 9 and "notice" not in run.record
    )
    assert run.posterior["own"].std("draw").all() and run.posterior["centre"].std("draw").all()


def test_the_steps_are_used_only_when_asked_for(small_table):
    assert panelzoo.fit("probit", small_table, **QUICK | {"draws": 5}).record["sampler"] == "nuts"
    (step,) = panelzoo.steps_for(panelzoo.build_model("hierarchical-logit", small_table))
    assert type(step.target).__name__ == "LogitTarget"
