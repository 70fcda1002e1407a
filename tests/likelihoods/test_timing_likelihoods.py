"""The timing likelihoods against slow versions written from the thesis's equations."""

# ruff: noqa: B023 (each hazard is integrated before its loop moves on)
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from checks import z_limit
from scipy.integrate import quad
from scipy.special import expit, softmax
from scipy.stats import fisk, kstest

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.inference.graphs import interpreted
from panelzoo.likelihoods.purchases import ContinuousPurchase, DiscretePurchase
from panelzoo.likelihoods.spells import Path, SpellLogp, lengths_at
from panelzoo.workflows.fitting import prepare

MIXES = list(MODELS["purchase-timing"].variants)


def spell_inputs(rng, spells=90, weeks=40, changing=True):
    """Enough pieces to fill the kernel's buffer more than once."""
    covariates = rng.normal(size=(weeks, 2)) * changing + 0.3
    start, entry = rng.uniform(0, 20, spells), rng.uniform(0, 2, spells) * (rng.random(spells) < 0.3)
    length = np.minimum(entry + rng.exponential(10, spells), weeks - start)
    path = (
        np.r_[np.arange(1.0, weeks), np.inf],
        np.c_[start, entry, weeks - start],
        (start + entry).astype(int),
    )
    parameters = rng.normal(1.5, 1, spells), rng.normal(0, 0.4, (spells, 2)), rng.uniform(0.5, 4, spells)
    return [*parameters, covariates, *path, length]


def by_quadrature(hazard, start, entry, length, censored):
    changes = np.arange(np.ceil(start + entry), start + length) - start
    integral = sum(quad(hazard, a, b, epsabs=1e-11)[0] for a, b in pairwise([entry, *changes, length]))
    return (0 if censored else np.log(hazard(length))) - integral


def log_logistic(t, score, shape):
    return shape * t ** (shape - 1) * np.exp(-score * shape) / (1 + t**shape * np.exp(-score * shape))


def test_integrated_hazard_matches_numerical_integration():
    inputs = offset, effect, shape, covariates, _, times, _, length = spell_inputs(np.random.default_rng(0))
    expected = [
        by_quadrature(
            lambda t, n=n, start=start: log_logistic(
                t, offset[n] + covariates[int(start + t)] @ effect[n], shape[n]
            ),
            start,
            entry,
            length[n],
            length[n] == limit,
        )
        for n, (start, entry, limit) in enumerate(times)
    ]
    assert (length == times[:, 2]).any()
    np.testing.assert_allclose(SpellLogp(2).run(*inputs)[0], expected, atol=1e-7)


def test_constant_covariates_give_the_fisk_distribution():
    inputs = offset, effect, shape, covariates, _, times, _, length = spell_inputs(
        np.random.default_rng(1), changing=False
    )
    law = fisk(shape, scale=np.exp(offset + effect @ covariates[0]))
    expected = np.where(length < times[:, 2], law.logpdf(length), law.logsf(length))
    with np.errstate(divide="ignore"):
        expected -= law.logsf(times[:, 1])
    np.testing.assert_allclose(SpellLogp(2).run(*inputs)[0], expected, atol=1e-9, rtol=1e-10)


@pytest.mark.parametrize("shift", [0, -1000, 1000])
def test_spell_gradient_matches_differences_and_the_twin_even_in_the_tails(shift):
    inputs, op = spell_inputs(np.random.default_rng(2)), SpellLogp(2)
    inputs[0] += shift / inputs[2]
    fused = op.run(*inputs)
    for own, twin in zip(fused, interpreted([], op.twin(*map(pt.as_tensor, inputs)))({}), strict=True):
        np.testing.assert_allclose(own, twin, atol=1e-9)
    for k, direction in enumerate([1.0, np.array([1.0, -2.0]), 1.0]):
        up, down = (
            op.run(*inputs[:k], inputs[k] + h * direction, *inputs[k + 1 :])[0] for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(
            np.dot(fused[k + 1], direction), (up - down) / 2e-6, atol=1e-6 * (1 + abs(shift) / 50)
        )


def test_covariates_that_depend_on_a_parameter_get_a_gradient():
    inputs, factor = spell_inputs(np.random.default_rng(3), spells=10), pt.dscalar("factor")
    total = SpellLogp(2)(*inputs[:3], factor * inputs[3], *inputs[4:])[0].sum()
    evaluate = pytensor.function([factor], [total, pt.grad(total, factor)], mode="FAST_COMPILE")
    assert evaluate(0.7)[1] == pytest.approx((evaluate(0.700001)[0] - evaluate(0.699999)[0]) / 2e-6, rel=1e-6)


def test_drawn_lengths_have_the_hazard_of_the_likelihood():
    rng = np.random.default_rng(4)
    offset, effect, shape, covariates, ends, times, row, _ = spell_inputs(rng, spells=500)
    hazard = rng.exponential(size=500)
    length = lengths_at(hazard, offset, effect, shape, covariates, Path(ends, times, row))
    ended = length < times[:, 2]
    reached = -SpellLogp(2).run(
        offset, effect, shape, covariates, ends, np.c_[times[:, :2], length], row, length
    )[0]
    np.testing.assert_allclose(reached[ended], hazard[ended], rtol=1e-7)
    assert (~ended).any() and (reached[~ended] < hazard[~ended]).all()


def graph_at_random_point(model, data, **settings):
    """Each spell's log likelihood in the graph, the recorded parameters, and the panel."""
    specification, panel, _ = prepare(model, data, **settings)
    tensors, graph = specification.graph(panel := specification.model.family.fitted(panel, None))
    rng = np.random.default_rng(5)
    point = {name: v + rng.normal(0, 0.3, v.shape) for name, v in graph.initial_point(0).items()}
    if "household_segment" in point:
        point["household_segment"] = rng.integers(2, size=len(tensors.coords["household"]))
    named = graph.free_RVs + graph.deterministics
    outputs = [graph.logp(graph.observed_RVs, sum=False)[0], *graph.replace_rvs_by_values(named)]
    logp, *values = interpreted(graph.value_vars, outputs)(point)
    return (
        np.bincount(tensors.spell_of_row, logp),
        {v.name: a for v, a in zip(named, values, strict=True)},
        panel,
    )


@pytest.mark.parametrize("first_spell", ["free", "long-run"])
@pytest.mark.parametrize("dynamics", ["error-correction", "common-factor", "static"])
def test_duration_graph_follows_the_equations_in_the_units_of_the_data(dynamics, first_spell):
    purchases, calendar = data = panelzoo.simulate("duration", households=6, spells=25)[0]
    settings = {"w": ["income"], "dynamics": dynamics, "first_spell": first_spell, "same_day": "keep"}
    settings["segments"] = 2
    own, p, _ = graph_at_random_point("duration", data, **settings)
    design = prepare("duration", data, **settings)[0].design
    centre, scale = np.array(design.mean[:4]), np.array(design.scale[:4])
    free = first_spell == "free" and dynamics != "static"
    by_change = (p.get("first_effect_standardised", 0) / scale + p["short_run"] - p["long_run"]) * free
    by_start = p["first_lagged_standardised"] / scale if free else np.zeros((2, 4))
    origin, expected = calendar["date"].min(), []
    for segment, (_, rows) in zip(p["household_segment"], purchases.groupby("household"), strict=True):
        mix = calendar[calendar["brand"] == rows["brand"].iloc[0]][["price", "display", "feature"]].to_numpy()
        times = [*((rows["date"] - origin) / np.timedelta64(7, "D")), len(mix)]
        alpha, beta, rho = (p[name][segment] for name in ("short_run", "long_run", "carryover"))
        mu, volume = (
            p["intercept"][segment] + p["long_run_trait"][segment, 0] * rows["income"].iloc[0],
            rows["volume"],
        )
        for n, (start, stop) in enumerate(pairwise(times)):

            def hazard(t, n=n, start=start):
                x = np.r_[mix[int(start + t)], volume.iloc[n]]
                if n == 0:
                    at_start = np.r_[mix[int(start)], volume.iloc[0]]
                    shift = (x - centre) @ by_change[segment] + (at_start - centre) @ by_start[segment]
                    return log_logistic(
                        t, mu + p["first_shift"][segment] + x @ beta + shift, p["first_shape"][segment]
                    )
                before = np.r_[mix[int(start)], volume.iloc[n - 1]]
                change = (x - before) @ alpha + (rho - 1) * (
                    np.log(start - times[n - 1]) - mu - before @ beta
                )
                return log_logistic(t, np.log(start - times[n - 1]) + change, p["shape"][segment])  # (6.14)

            expected.append(by_quadrature(hazard, start, 0, stop - start, stop == len(mix)))
    np.testing.assert_allclose(own, expected, atol=1e-6)
    assert np.allclose(p["short_run"], p["long_run"]) == (dynamics != "error-correction")
    assert np.allclose(p["carryover"], 0) == (dynamics == "static")


def slow_purchase_timing(panel, spell, p, mix, discrete):
    """A spell's likelihood, under latent preferences by summing over every sequence of preferred brands."""
    start, stop, choice, previous, buyer = (
        panel[v].values[spell] for v in ("start", "stop", "choice", "previous", "buyer_of")
    )
    household = pd.factorize(panel["household"].values)[0]
    calendar, segment = panel["marketing"].values[:, 0], p["household_segment"][household[spell]]
    so_far = panel["previous"].values[: spell + 1][household[: spell + 1] == household[spell]]
    intercept = np.r_[p["intercept"][segment], 0]
    intercept += p.get("history_effect", 0) * (np.log1p(np.bincount(so_far, minlength=3)) - p["history_mean"])
    intercept += p.get("first_brand_effect", 0) * (np.eye(3)[so_far[0]] - p["first_brand_share"])
    intercept += p["taste_sd"] * p["taste_raw"][household[spell]] if "taste_sd" in p else 0
    weeks, edges = (
        np.arange(int(start), np.ceil(stop), dtype=int),
        [start, *range(int(start) + 1, int(np.ceil(stop))), stop],
    )
    preferences, factors = [], []
    for week, (a, b) in zip(weeks, pairwise(np.array(edges) - start), strict=True):
        x = calendar[week] - p["centre"]
        utility = intercept + x @ p["beta"] + p["state_dependence"] * (np.arange(3) == previous)
        preference, link = softmax(utility), expit if discrete else np.exp
        level = p["timing_intercept"][segment] + discrete * (p["shape"] - 1) * np.log(b)
        value = np.log(np.exp(utility).sum() / (1 + np.exp(p["intercept"][segment]).sum()))
        rate = (
            np.ones(3)
            * {
                "choice-shares": link(level + panel["brand_weight"].values[buyer] @ x @ p["short_run"]),
                "inclusive-value": link(level + p.get("inclusive_value", 0) * value),
                "weighted-mix": link(level + preference @ x @ p["short_run"]),
                "weighted-hazard": preference @ link(level + x @ p["short_run"]),
                "latent-preference": link(level + x @ p["short_run"]),
            }[mix]
        )
        bought = choice >= 0 and week == weeks[-1]
        if discrete:
            factor = rate if bought else 1 - rate
        else:
            exposure = quad(log_logistic, a, b, (p["log_median"], p["shape"]), epsabs=1e-12)[0]
            factor = np.exp(-rate * exposure) * (
                rate * log_logistic(b, p["log_median"], p["shape"]) if bought else 1
            )
        preferences.append(preference)
        factors.append(factor * (np.arange(3) == choice) if bought else factor)
    sequences = np.array(list(product(range(3), repeat=len(weeks))))
    return np.log((np.array(preferences) * factors)[np.arange(len(weeks)), sequences].prod(axis=1).sum())


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(
    ("mix", "tastes"), [*((mix, "history") for mix in MIXES), (MIXES[1], "normal"), (MIXES[-1], "none")]
)
def test_purchase_timing_matches_enumeration(mix, tastes, time):
    data, _ = panelzoo.simulate("purchase-timing", households=12, weeks=8, log_median=0.5)
    settings = {"mix": mix, "time": time, "segments": 2, "base": "brand3", "tastes": tastes}
    own, p, panel = graph_at_random_point("purchase-timing", data, **settings)
    design = prepare("purchase-timing", data, **settings)[0].design
    p |= {"centre": design.mean} | {n: getattr(design, n) or 0 for n in ("history_mean", "first_brand_share")}
    expected = [slow_purchase_timing(panel, n, p, mix, time == "discrete") for n in range(panel.sizes["obs"])]
    np.testing.assert_allclose(own, expected, atol=1e-7)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.slow
def test_purchase_draws_follow_the_likelihood(time):
    ones = np.ones(20_000)
    utility, index = np.outer(ones, [0.5, 0.0]), np.outer(ones, [-1.0, 1.0])
    with pm.Model():
        if time == "discrete":
            variable = DiscretePurchase("purchase", pt.as_tensor(utility), pt.as_tensor(index), 3 * ones)
        else:
            variable = ContinuousPurchase(
                "purchase", pt.as_tensor(utility), pt.as_tensor(index), 2.0, 1.0, ones, 3 * ones
            )
    weeks, brand = pm.draw(variable, random_seed=0, mode="FAST_COMPILE").T

    def density(values):
        return np.exp(pm.logp(variable, values).eval(mode="FAST_COMPILE"))

    grid = np.linspace(1, 3, len(ones))
    for outcome in (-1, 0, 1):
        chance = density(np.c_[3 * ones, outcome * ones])[0]
        if time == "continuous" and outcome >= 0:
            mass = np.cumsum(density(np.c_[grid, outcome * ones])) * (grid[1] - grid[0])
            chance = mass[-1]
            assert kstest(np.interp(weeks[brand == outcome], grid, mass / chance), "uniform").pvalue > 0.001
        assert abs(np.mean(brand == outcome) - chance) < z_limit(6) * np.sqrt(
            chance * (1 - chance) / len(ones)
        )
