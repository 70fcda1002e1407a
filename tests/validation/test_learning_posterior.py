"""The learning model's sampler, at length."""

import numpy as np
import pytest
import xarray as xr
from checks import SMALL_LEARNING, assert_recovered, assert_same_posterior

import panelzoo
from panelzoo.diagnostics.convergence import population, summarise
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.steps.learning import LearningTarget
from panelzoo.inference.steps.learning.choices import Choices
from panelzoo.likelihoods.learning import choices_from

pytestmark = pytest.mark.validation
MEANS = ["carryover", "beta"]


@pytest.mark.parametrize("options", [{}, {"utility_error": False, "updating": "always"}])
def test_geweke(options):
    """Alternating the steps with fresh data from the model must leave the parameters with their prior."""
    table = panelzoo.simulate("learning", **SMALL_LEARNING | {"households": 2, "weeks": 5})[0]
    table["chosen"] = np.eye(4, 3)[[0, 3, 2, 3, 1] * 2].ravel()
    model = panelzoo.build_model("learning", table, priors={"beta_sd": 0.7}, **options)
    target, rng = LearningTarget(model), np.random.default_rng(0)
    target.compile()
    chain, layout = target.new_chain(), target.graph.layout
    chain.set_point(model.initial_point(0))
    chain.hamiltonian.step_size, chain.hamiltonian.span = 0.1, 1.0
    for step in (chain.collapsed, chain.centred):
        step.step_size, step.span = 0.1, 0.5
    simulate = interpreted(
        layout.values,
        model.replace_rvs_by_values([model["utility_path"].owner.clone().default_output()]),
        rng,
    )
    positions = []
    for _ in range(12_000):
        (chain.utility,) = simulate(layout.unflatten(chain.position))
        chain.choices = Choices(target.graph, choices_from(chain.utility, target.graph.available))
        chain.advance(rng, tune=False)
        positions.append(chain.position)

    transforms = [model.rvs_to_transforms[rv] for rv in layout.variables]
    unconstrained = [
        t.forward(rv, *rv.owner.inputs) if t else rv
        for rv, t in zip(layout.variables, transforms, strict=True)
    ]
    from_prior = interpreted([], unconstrained, rng)
    prior = [np.concatenate([value.ravel() for value in from_prior({})]) for _ in range(4000)]
    one, other = (
        xr.Dataset({"position": (("chain", "draw", "k"), np.array([draws]))}) for draws in (positions, prior)
    )
    assert_same_posterior(one, other, ["position"])


def test_steps_agree_with_nuts_on_a_small_panel():
    table = panelzoo.simulate("learning", **SMALL_LEARNING)[0]
    settings = {"chains": 2, "progress": False, "tune": 300}
    steps = panelzoo.fit("learning", table, sampler="gibbs", draws=1500, **settings)
    nuts = panelzoo.fit("learning", table, sampler="nuts", draws=3000, target_accept=0.97, **settings)
    print(steps, nuts, sep="\n")
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))
    gap = (steps.valuations()["mean"] - nuts.valuations()["mean"]) / steps.valuations()["sd"]
    assert float(abs(gap).max()) < 4.5 / np.sqrt(nuts.verdict.min_ess)


def test_recovered_at_the_papers_size(tmp_path):
    table, truth = panelzoo.simulate("learning")
    run = panelzoo.fit("learning", table, intercepts=False, out=tmp_path / "run", progress=False)
    assert_recovered(run, truth)
    assert run.verdict.converged


def test_recovered_tightly_with_ten_times_the_households():
    table, truth = panelzoo.simulate("learning", households=690)
    run = panelzoo.fit("learning", table, intercepts=False, chains=2, draws=750, tune=150, progress=False)
    table = assert_recovered(run, truth, MEANS)
    print(summarise(run.posterior, MEANS)[["ess_bulk", "r_hat"]].round(3))
    assert table["sd"].max() < 0.06


def test_four_variants_and_a_logit_on_real_data(tmp_path):
    settings = {"holdout": "last:8", "max_households": 60, "progress": False}
    runs = panelzoo.compare_variants("learning", "yogurt-weekly", out=tmp_path, **settings).attrs["runs"]
    runs = {**runs, "hierarchical-logit": panelzoo.fit("hierarchical-logit", "yogurt-weekly", **settings)}
    table = panelzoo.compare(runs)
    print(table.round(3).to_string(), *table.attrs["notes"], *runs.values(), sep="\n")
    assert table.attrs["converged"]
