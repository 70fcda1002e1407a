import os
import resource
import time

import numpy as np
import pandas as pd
import pytest
from checks import SMALL_HOUSEHOLDS, assert_recovered, assert_same_posterior

import panelzoo
from panelzoo.diagnostics.convergence import population

pytestmark = pytest.mark.validation
# Under vague priors a mixture has funnels, in which NUTS diverges and so is no reference.
ROUND = {"wishart_dof": 15, "wishart_scale": 8, "component_sd": 1.5, "beta_sd": 2, "intercept_sd": 2}


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("hierarchical-logit", {"covariance_prior": "inverse-wishart"}),
        ("hierarchical-logit", {"w": ["income"]}),
        ("hierarchical-logit", {"priors": {"beta_sd": 0.02, "state_dependence_sd": 0.02}}),
        ("intra-household", {}),
    ],
)
def test_steps_agree_with_nuts(model, settings):
    table, _ = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)
    table["income"] = table["household"].str[1:].astype(int) % 7
    settings = settings | {"outside_good": True, "draws": 6000, "target_accept": 0.95}
    gibbs, nuts = (panelzoo.fit(model, table, sampler=sampler, **settings) for sampler in ("gibbs", "nuts"))
    assert gibbs.verdict.converged and nuts.verdict.converged
    assert_same_posterior(gibbs.posterior, nuts.posterior, population(gibbs.posterior))


def test_recovers_a_panel_like_the_coffee_data(tmp_path):
    table, truth = panelzoo.simulate("intra-household")
    began = time.perf_counter()
    run = panelzoo.fit("intra-household", table, outside_good=True, out=tmp_path / "run")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{time.perf_counter() - began:.0f} s with the report; this process has peaked at {peak:.2f} GB on Linux"
    )
    assert run.verdict.converged
    assert_recovered(run, truth)


@pytest.mark.parametrize(
    ("model", "settings"), [("hierarchical-logit", {"base": "brand4"}), ("shopper", {"outside_good": True})]
)
def test_recovers_simulated_parameters(model, settings):
    table, truth = panelzoo.simulate(model)
    run = panelzoo.fit(model, table, **settings)
    assert run.verdict.converged
    assert_recovered(run, truth)


def test_recovers_nested_incidence():
    table, truth = panelzoo.simulate(
        "intra-household", **SMALL_HOUSEHOLDS | {"households": 100, "trips": 2000, "nesting": 0.4}
    )
    run = panelzoo.fit("intra-household", table, outside_good=True, nested=True, target_accept=0.95)
    assert "engine" in run.record["samplers"] and run.verdict.converged
    assert_recovered(run, truth | {"nesting": np.array(0.4)})


def test_tuna_converges(tmp_path):
    run = panelzoo.fit("hierarchical-logit", "tuna", out=tmp_path / "run")
    print(run, run.summary().head(8), run.record["seconds"], sep="\n")
    assert run.verdict.converged and run.summary().loc["beta[price]", "upper_95"] < 0


@pytest.mark.skipif(
    "LONDON_TRIPS" not in os.environ, reason="set LONDON_TRIPS to your copy of the London trips"
)
def test_london_converges(tmp_path):
    run = panelzoo.fit(
        "intra-household",
        f"london:{os.environ['LONDON_TRIPS']}",
        max_households=2300,  # a tenth have no trip after each member's first
        out=tmp_path / "run",
    )
    print(run, run.summary().to_string(), run.record["seconds"], sep="\n")
    assert run.posterior.sizes["household"] >= 2000
    assert run.verdict.converged and (run.summary().loc[["beta[time]", "beta[cost]"], "upper_95"] < 0).all()


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("logit", {"interact": "price:income"}),
        ("hierarchical-logit", {"wtp_space": True, "fixed": "feature", "priors": {"spread_scale": 0.7}}),
        (
            "hierarchical-logit",
            {"components": 2, "fixed": "feature", "covariance_prior": "inverse-wishart", "priors": ROUND},
        ),
    ],
    ids=["plain", "wtp-space", "components"],
)
def test_the_everyday_models_steps_agree_with_nuts(model, settings):
    size = {"households": 30, "purchases": 600, "intercept": (0.0, 0.5), "beta": (-1.0, 0.4)}
    table, settings = (
        panelzoo.simulate("hierarchical-logit", **size)[0],
        settings | {"state_dependence": False},
    )
    steps, nuts = (
        panelzoo.fit(model, table, sampler=sampler, target_accept=0.95, progress=False, **settings)
        for sampler in ("gibbs", "nuts")
    )
    print(steps.verdict, nuts.verdict, sep="\n")
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))
    assert steps.verdict.converged and nuts.verdict.converged


def two_kinds(households, trips, rng):
    """Simulated bargain hunters and brand lovers, who began to shop before the panel did."""
    kind = rng.random(households) < 0.35
    means = np.where(kind[:, None], [0.0, 2.0, -1.0, -0.3], [0.0, -1.0, 0.5, -3.0])
    tastes, last, rows = means + 0.3 * rng.normal(size=means.shape), np.zeros((households, 3)), []
    for trip in range(-10, trips):
        price = rng.uniform(1, 3, (households, 3))
        utility = tastes[:, :3] + tastes[:, 3:] * price + 0.5 * last + rng.gumbel(size=price.shape)
        last = np.eye(3)[utility.argmax(axis=1)]
        ids = {
            "household": np.repeat(np.arange(households), 3),
            "occasion": trip,
            "brand": list("abc") * households,
        }
        rows.append(pd.DataFrame(ids | {"chosen": last.ravel(), "price": price.ravel()}))
    return pd.concat(rows[10:]), kind


def test_two_components_find_two_kinds_and_beat_one_on_held_out_households():
    table, kind = two_kinds(400, 15, np.random.default_rng(0))
    runs = {
        str(count): panelzoo.fit(
            "hierarchical-logit", table, components=count, base="a", holdout="households:0.3", progress=False
        )
        for count in (1, 2)
    }
    print(runs["2"].verdict, scores := panelzoo.compare(runs).loc["log_score"], sep="\n")
    fitted = kind[runs["2"].posterior["household"].values.astype(int)].mean()
    truth = {
        "segment_share": [1 - fitted, fitted],
        "segment_mean": [[-1.0, 0.5, -3.0, 0.5], [2.0, -1.0, -0.3, 0.5]],
    }
    assert_recovered(runs["2"], truth)
    assert runs["2"].verdict.converged
    assert scores.loc["1", "difference"] < -2 * scores.loc["1", "difference_se"]
