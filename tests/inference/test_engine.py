"""The engine against exact posteriors, and its kernels against plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from checks import QUICK, z_limit
from scipy import special, stats

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.blocks import normal_population
from panelzoo.diagnostics.convergence import summarise
from panelzoo.inference.density import Density
from panelzoo.inference.driver import Driver
from panelzoo.inference.engine.adaptation import window_lengths
from panelzoo.inference.engine.recentring import Recentre
from panelzoo.inference.engine.sites import Sites
from panelzoo.inference.engine.target import Engine
from panelzoo.inference.engine.warps import Spreads
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.guard import Guard
from panelzoo.inference.panel_logit import FusedLogit
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, with_first_round
from panelzoo.inference.targets import first_that_fits
from panelzoo.likelihoods.choice import ChoiceLogp
from panelzoo.likelihoods.household_dot import household_dot


def panel(households, rows):
    return SimpleNamespace(coords={"household": range(households), "obs": range(len(rows))}, unit_of_row=rows)


def sampled(model, rows, draws):
    settings, density = Sampling(chains=2, cores=1), Density(model, rows)
    driver = Driver(density, Guard(model, Engine), settings, Reporter(False))
    return driver, *driver.advance(draws, 1, np.random.default_rng(0))


def assert_mean(draws, expected, comparisons):
    row = summarise(xr.Dataset({"value": (("chain", "draw"), np.asarray(draws, float))})).iloc[0]
    assert row["ess_bulk"] > 150 and abs(row["mean"] - expected) < z_limit(comparisons) * row["mcse_mean"]


# The true spread, its prior, whether it is centred, and the weight of a penalty that ties the households together.
HIERARCHIES = {
    "plain": (1.2, "halfnorm", False, 0.0),
    "centred": (1.2, "halfnorm", True, 0.0),
    "no spread": (0.0, "halfnorm", False, 0.0),
    "spiked prior": (0.3, "gamma", False, 0.0),
    "tied households": (1.2, "halfnorm", False, 30.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIERARCHIES)
def test_the_posterior_of_a_normal_hierarchy_is_the_exact_one(name):
    (spread, prior, centred, tie), rng = HIERARCHIES[name], np.random.default_rng(0)
    counts = rng.integers(1, 9, 40)
    rows = np.repeat(np.arange(40), counts)
    y, data = 0.5 + spread * rng.normal(size=40)[rows] + rng.normal(size=len(rows)), panel(40, rows)
    with pm.Model(coords=data.coords | {"term": [0]}) as model:
        mean, sd = (
            pm.Normal("mean", 0, 2),
            pm.Gamma("sd", 0.5, 0.5) if prior == "gamma" else pm.HalfNormal("sd"),
        )
        own = normal_population(data, "own", mean[None], sd[None, None], ("household", "term"), centred)[:, 0]
        pm.Normal("y", own[rows], 1, observed=y, dims="obs")
        pm.Potential("tie", -tie * own.mean() ** 2 / 2)
    driver, posterior, statistics = sampled(model, rows, 2000)
    assert driver.chains[0].independent == (not tie) and not statistics["diverging"].any()

    means, logs = np.meshgrid(np.linspace(-1.5, 2, 200), np.linspace(-25, 1.2, 1500))
    variance, averages = np.exp(2 * logs)[..., None] + 1 / counts, np.bincount(rows, y) / counts
    height = (stats.gamma(0.5, scale=2) if prior == "gamma" else stats.halfnorm).logpdf(np.exp(logs)) + logs
    height += stats.norm.logpdf(averages, means[..., None], np.sqrt(variance)).sum(axis=2) - means**2 / 8
    pull = 1 - 1 / (counts * variance)  # of each household toward its own average
    centre = (means[..., None] + pull * (averages - means[..., None])).mean(axis=2)
    widening = 1 + tie * (pull / counts).sum(axis=2) / 40**2
    weights = special.softmax(height - (tie * centre**2 / widening + np.log(widening)) / 2)
    for values, draws in ((means, posterior["mean"]), (np.exp(logs / 2), np.sqrt(posterior["sd"]))):
        middle = (weights * values).sum()
        assert_mean(draws, middle, 20)
        assert_mean((draws - middle) ** 2, (weights * (values - middle) ** 2).sum(), 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_second_try_enters_a_funnels_neck_without_bias():
    """Steps too long for the neck, on a funnel whose margin is known."""
    data = panel(2, rows := np.arange(2))
    with pm.Model(coords=data.coords) as model:
        depth = pm.Normal("depth", 0, 1)
        pm.Normal("width", 0, pt.exp(depth))
        pm.Normal(
            "y", normal_population(data, "own", 0.0, 1.0, "household"), 1, observed=[0.0, 0.0], dims="obs"
        )
    (chain,), rng, draws, retried = sampled(model, rows, 4)[0].chains[:1], np.random.default_rng(1), [], 0
    chain.steps[:], chain.independent = np.log(0.56), False
    for _ in range(25_000):
        before = chain.system.gradients[0]
        chain.advance(rng, tune=False)
        retried += chain.system.gradients[0] - before > 6  # more than the longest first try
        draws.append(chain.seen.population[0])
    assert retried > 300
    assert_mean([draws], 0.0, 2)
    assert_mean([np.less(draws, -1.5)], stats.norm.cdf(-1.5), 2)


def test_recentring_matches_the_equations_and_differences():
    (size, units), rng = (5, 19), np.random.default_rng(0)
    factor, cross, linear = (rng.normal(size=(units, size, k)) for k in (3, 2, 1))
    sites, order = Sites(size, units, 2), rng.permutation(size)
    sites._set(order, curvature := factor @ factor.mT, cross, linear[:, :, 0])
    shapes = {"u": (size, units), "mean": (size, units), "root": (size, size), "given": (2, units)}
    u, mean, root, given = inputs = [pt.tensor(name, shape=shape) for name, shape in shapes.items()]
    point, weights = {name: rng.normal(size=shape) for name, shape in shapes.items()}, rng.normal(size=units)
    values, own, _ = Recentre()(u, mean, root @ root.T + np.eye(size), given, *sites.tensors)
    total = pt.sin(values).sum() + own @ weights
    evaluate = interpreted(inputs, [values, own, total, *pt.grad(total, inputs)])

    precision, (values, own, _, *slopes) = point["root"] @ point["root"].T + np.eye(size), evaluate(point)
    for i in range(units):
        both = (precision + curvature[i])[np.ix_(order, order)]
        pull = linear[i, :, 0] - curvature[i] @ point["mean"][:, i] - cross[i] @ point["given"][:, i]
        lower, deviation = np.linalg.cholesky(both), np.empty(size)
        deviation[order] = np.linalg.solve(both, pull[order]) + np.linalg.solve(lower.T, point["u"][:, i])
        np.testing.assert_allclose(values[:, i], point["mean"][:, i] + deviation, atol=1e-10)
        squares = point["u"][:, i] @ point["u"][:, i] - deviation @ precision @ deviation
        assert own[i] == pytest.approx(squares / 2 - np.log(np.diag(lower)).sum())
    for name, slope in zip(shapes, slopes, strict=True):
        numeric = reference.differences(lambda own, name=name: evaluate(point | {name: own})[2], point[name])
        np.testing.assert_allclose(slope, numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("intercepts", [0, 2, 4])
def test_the_fused_logit_is_the_plain_one(intercepts):
    """With missing brands, a history longer than one product of denominators, members and further terms."""
    rng = np.random.default_rng(0)
    household = np.repeat(np.arange(21), [150, *rng.integers(1, 6, 20)])
    count, member = len(household), rng.integers(5, size=len(household))
    dummies = np.broadcast_to(np.eye(4)[:, :intercepts], (count, 4, intercepts))
    design = np.concatenate([dummies, rng.normal(size=(count, 4, 2))], axis=2)
    of_members = (
        np.concatenate([design[:, :, :-1], rng.normal(size=(count, 4, 1))], axis=2)
        * (member > 0)[:, None, None]
    )
    choice = rng.integers(4, size=count)
    available = (rng.random((count, 4)) < 0.7) | np.eye(4, dtype=bool)[choice]
    shapes = {"own": (21, intercepts + 2), "members": (5, intercepts + 2), "further": (count, 4)}
    own, members, further = inputs = [pt.tensor(name, shape=shape) for name, shape in shapes.items()]
    utility = (
        household_dot(pytensor.shared(design), own, household)
        + further
        + household_dot(of_members, members, member)
        - further**2
    )
    plain, weights = ChoiceLogp("logit")(utility, available, choice)[0], rng.normal(size=21)
    assert FusedLogit.fits(plain)
    fused, point = (
        FusedLogit(plain, household),
        {name: 3 * rng.normal(size=shape) for name, shape in shapes.items()},
    )
    totals = plain @ weights[household], fused.logp @ weights[fused.household]
    expected, found = (interpreted(inputs, [total, *pt.grad(total, inputs)])(point) for total in totals)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_an_undeclared_household_effect_keeps_the_engine_and_a_longer_run_goes_on_with_it(tmp_path):
    own = 'pm.LogNormal("own", pm.Normal("centre"), 0.3, dims="household")'
    line = f'utility += {own}[data.household, None] * data.instrument("price") ** 2'
    file = Edit("probit", {'Choice("choice"': f'{line}\n        Choice("choice"'}).write(tmp_path / "mine.py")
    table = panelzoo.simulate("hierarchical-logit", households=40, purchases=300)[0]
    run = panelzoo.extend(panelzoo.fit(file, table, **QUICK | {"draws": 5}), draws=9, progress=False)
    assert list(run.record["samplers"]) == ["engine"] and "notice" not in run.record
    assert run.posterior.sizes["draw"] == 9 and run.posterior["own"].std("draw").all()


@pytest.mark.parametrize("options", [{}, {"components": 2}])
def test_a_probit_without_intercepts_needs_no_nuts(options, small_table):
    model = panelzoo.build_model("probit", small_table, intercepts=False, state_dependence=False, **options)
    assert first_that_fits(model, ()).target.name == ("custom steps" if options else "engine")


def test_a_density_that_overflows_far_from_the_start_keeps_the_engine():
    data = panel(40, rows := np.repeat(np.arange(40), 2))
    with pm.Model(coords=data.coords) as model:
        own = pt.exp(normal_population(data, "own", 0.0, 4 * pm.HalfNormal("sd"), "household"))
        pm.Normal("y", own[rows] * [[1.0], [-1.0]], 1, observed=np.ones((2, 80)))
    assert Guard(model, Engine).target.name == "engine"


def test_a_spread_of_exactly_zero_goes_to_nuts(small_table, tmp_path):
    file = Edit("hierarchical-logit", {"return sd[:, None]": "return (sd * (np.arange(size) > 0))[:, None]"})
    run = panelzoo.fit(
        file.write(tmp_path / "mine.py"), small_table.head(200), **QUICK | {"draws": 4, "tune": 10}
    )
    assert run.record["sampler"] == "nuts" and "to be above zero" in run.record["notice"]


@pytest.mark.slow
def test_a_mixture_of_households_that_depend_on_each_other_is_refused(small_table, tmp_path):
    line = "utility += coefficients[np.where(data.unit_of_row == 17, 1, data.unit_of_row), :1] * data.bought_last"
    file = Edit("hierarchical-logit", {'Choice("choice"': f'{line}\n        Choice("choice"'}).write(
        tmp_path / "mine.py"
    )
    with pytest.raises(panelzoo.InputError, match="not independent given the population"):
        panelzoo.fit(file, small_table, components=2, sampler="gibbs", **QUICK)


@pytest.mark.parametrize("iterations", [10, 11, 30, 300, 5000])
def test_the_windows_fill_the_warm_up(iterations):
    lengths = window_lengths(iterations)
    assert sum(lengths) == iterations and min(lengths) >= 2


def test_a_large_fit_looks_at_its_convergence_early_unless_its_length_is_given():
    assert with_first_round(Sampling(), 1000) == Sampling()
    assert with_first_round(Sampling(draws=700), 10**6) == Sampling(draws=700)
    assert (early := with_first_round(Sampling(), 10**6)).open_ended and early.draws < 1000


def test_a_log_shows_the_time_left(capsys, monkeypatch):
    clock = iter([0.0, 1.0, 60.0, 61.0])
    monkeypatch.setattr("panelzoo.inference.progress.time", SimpleNamespace(monotonic=lambda: next(clock)))
    with Reporter().bar("Sampling", 100) as show:
        for done in (1, 25, 26):
            show(done)
    assert capsys.readouterr().err.splitlines()[1:] == ["Sampling: 25% done, about 0:03:00 left."]


def test_a_spreads_coordinate_is_about_normal_and_has_the_right_jacobian():
    rng, warp = np.random.default_rng(0), Spreads(slice(0, 3))
    logs = np.log([abs(rng.normal(size=2000)), rng.gamma(2, size=2000), rng.lognormal(3, 0.1, 2000)]).T
    y = warp.inverse(logs, settings := warp.fitted(logs))
    assert abs(stats.skew(logs[:, 0])) > 1 and (abs(stats.skew(y)) < 0.25).all()
    own = pt.vector("y", shape=(3,))
    value, jacobian = warp.value(own, pt.as_tensor(settings))
    evaluate = interpreted([own], [value, jacobian, pt.grad(value.sum(), own)])
    for wanted in (logs[0], np.full(3, -30.0), np.full(3, 12.0)):
        found, logs_of_slopes, slopes = evaluate({"y": warp.inverse(wanted[None], settings)[0]})
        np.testing.assert_allclose(found, wanted, atol=1e-10)
        assert logs_of_slopes == pytest.approx(np.log(slopes).sum())
