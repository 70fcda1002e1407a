"""Every sampler's variance against a grid, with one and with two parameters.

A path whose length depends on where it starts narrows the posterior most where there are few. Tight priors hold all
other parameters still.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import z_limit
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.diagnostics.convergence import summarise
from panelzoo.inference import nuts
from panelzoo.inference.density import Density
from panelzoo.inference.graphs import interpreted, parameters_of

STILL = 1e-4
PLAIN = {"intercepts": False, "state_dependence": False}


def choices(count):
    rng, shape = np.random.default_rng(0), (20, 8, 2)
    x = rng.normal(size=(*shape, count))
    chosen = (x @ [-1.0, 0.5][:count] + rng.gumbel(size=shape)).argmax(axis=2)
    household, occasion, brand = np.indices(shape).reshape(3, -1)
    table = {"household": household, "occasion": occasion, "brand": np.array(["a", "b"])[brand]}
    columns = dict(zip(("price", "quality"), x.reshape(-1, count).T, strict=False))
    return pd.DataFrame(table | columns | {"chosen": 1 * (chosen[household, occasion] == brand)})


def logit(sampler):
    return lambda count, _: ("logit", choices(count), PLAIN | {"sampler": sampler}, ["beta_standardised"])


def hierarchical(**options):
    def case(count, _):
        priors = {"spread_scale": STILL, "intercept_sd": STILL}
        settings = {"state_dependence": False, "first_purchase": "given", "priors": priors} | options
        return "hierarchical-logit", choices(count), settings, ["beta_standardised"]

    return case


def mixture(count, folder):
    """Its centre cannot move while the spreads are held, so the effects are fixed ones."""
    return hierarchical(components=2, fixed=["price", "quality"][:count])(count, folder)


def added_term(count, folder):
    line, x = 'Choice("choice"', f"data.marketing[:, :, :{count}]"
    term = f'utility += ({x} * pm.math.sinh(pm.Normal("added", shape={count}))).sum(axis=2)'
    file = Edit("hierarchical-logit", {line: f"{term}\n        {line}"}).write(folder / "added.py")
    _, data, settings, _ = hierarchical()(count, folder)
    return file, data, settings | {"priors": settings["priors"] | {"beta_sd": STILL}}, ["added"]


def probit(count, _):
    priors = dict.fromkeys(("intercept_sd", "preference_spread_scale", "response_spread_scale"), STILL)
    settings = {"state_dependence": False, "first_purchase": "given", "priors": priors}
    return "probit", choices(count), settings, ["beta_standardised"]


def error_correction(count, _):
    table, _ = panelzoo.simulate("attraction-ecm", markets=2, weeks=40)
    priors = dict.fromkeys(("intercept_sd", "effect_spread_scale"), STILL) | {
        "error_dof": 1e7,
        "error_scale": 1e6,
    }
    priors |= (
        {"mean_effect_sd": STILL} if count == 1 else {"carryover_lower": 0.5, "carryover_upper": 0.5 + STILL}
    )
    free = (
        ["carryover"] if count == 1 else [f"{own}_run_trait_effect_standardised" for own in ("short", "long")]
    )
    settings = {"market": "market1", "x": ["price"], "thesis_traits": False, "priors": priors}
    return "attraction-ecm", table, settings, free


def decision_rules(count, _):
    table, _ = panelzoo.simulate("observation-heterogeneity", households=30)
    x = list(panelzoo.load_offers(table)["x"].values[:count])
    settings = {"structure": "single", "intercept": "rule", "x": x, "priors": {"spread_scale": STILL}}
    return "observation-heterogeneity", table, settings, ["beta_standardised"]


def learning(count, _):
    table = choices(count).rename(columns={"price": "size"})
    table["chosen"] *= table["occasion"] % 4 != 3
    priors = dict.fromkeys(("beta_scale", "error_log_sd"), STILL)
    priors |= {"beta_sd": [1.5] * count + [STILL], "error_lkj_shape": 1e6}
    settings = {"fixed_carryover": 0.0, "utility_error": False, "intercepts": False, "priors": priors}
    return "learning", table, settings, ["beta_standardised"]


def learning_density(run, density):
    """Without carry-over, utilities are independent normals around the drift. The best is bought if positive."""
    model, (nodes, weights) = run.model, np.polynomial.legendre.leggauss(40)
    drift = model.replace_rvs_by_values([parameters_of(model["utility_path"])[2]])
    evaluate = interpreted(model.value_vars, [*drift, model.logp([model["beta_standardised"]])])
    choice, utility = run.fitted_panel["choice"].values, 5 * (nodes + 1)

    def logp(point):
        mean, prior = evaluate(point)
        own, bought = mean[choice < 2], choice[choice < 2]
        chosen, rival = (own[np.arange(len(own)), k, None] for k in (bought, 1 - bought))
        best = norm.pdf(utility - chosen) * ndtr(utility - rival) @ weights
        return prior + np.log(best).sum() + log_ndtr(-mean[choice == 2]).sum()

    return logp


CASES = {
    "nuts": logit("nuts"),
    "nuts with plain leapfrog": logit("nuts"),
    "pooled logit": logit("gibbs"),
    "hierarchical logit": hierarchical(),
    "mixture": mixture,
    "added term": added_term,
    "probit": probit,
    "error correction": error_correction,
    "decision rules": decision_rules,
    "learning": learning,
}


def assert_exact_variance(name, count, draws, folder, monkeypatch):
    if name == "nuts with plain leapfrog":
        monkeypatch.setattr(nuts, "_MOST_MISFIT", 0.0)
    model, data, settings, free = CASES[name](count, folder)
    run = panelzoo.fit(
        model, data, chains=2, cores=1, draws=draws, progress=False, **{"sampler": "gibbs"} | settings
    )
    assert ("engine" in run.record["samplers"]) == (name in ("hierarchical logit", "added term", "probit"))
    density = Density(run.model, run.specification.graph(run.fitted_panel)[0].unit_of_row)
    places = np.concatenate(
        [density.positions[run.model.rvs_to_values[run.model[own]].name].ravel() for own in free]
    )
    positions, places = density.unconstrained(run.posterior), places[:count]
    sample, position = positions[..., places], positions[0, -1].copy()

    graph = interpreted(density.values, [density.logp])
    logp = learning_density(run, density) if name == "learning" else lambda point: graph(point)[0]
    steps = np.stack(np.meshgrid(*[np.linspace(-7, 7, 21)] * count), axis=-1).reshape(-1, count)
    grid, heights = sample.mean(axis=(0, 1)) + steps * sample.std(axis=(0, 1)), []
    for position[places] in grid:
        heights.append(logp(density.unflatten(position)))
    weights = np.exp(heights - np.max(heights))
    mean = np.average(grid, axis=0, weights=weights)
    variance = np.average((grid - mean) ** 2, axis=0, weights=weights)

    ratios = summarise(xr.Dataset({"ratio": (("chain", "draw", "k"), (sample - mean) ** 2 / variance)}))
    print(name, count, "variance ratios", ratios[["mean", "mcse_mean"]].round(3).values.tolist())
    assert (ratios["mcse_mean"] < 3.5 / np.sqrt(draws)).all()
    assert (abs(ratios["mean"] - 1) < z_limit(3 * len(CASES)) * ratios["mcse_mean"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", ["nuts", "pooled logit", "hierarchical logit"])
def test_the_variance_is_exact(name, count, tmp_path, monkeypatch):
    assert_exact_variance(name, count, 4000, tmp_path, monkeypatch)


@pytest.mark.validation
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_every_samplers_variance_is_exact(name, count, tmp_path, monkeypatch):
    assert_exact_variance(name, count, 10_000, tmp_path, monkeypatch)
