"""The attraction graphs against the thesis's base-brand equations, and the ECM's Gibbs steps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from checks import assert_same_posterior, z_limit
from scipy import special, stats
from scipy.linalg import helmert

import panelzoo
from panelzoo.families.shares.forecasts import unbiased_and_naive
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.guard import Guard, data_of
from panelzoo.inference.steps.ecm.chain import EcmTarget
from panelzoo.inference.steps.ecm.weeks import Weeks
from panelzoo.likelihoods.half_t_covariance import half_t_cholesky
from panelzoo.likelihoods.shares import draw_errors
from panelzoo.models import attraction_ecm
from panelzoo.workflows.fitting import prepare
from tests.models.test_choice_models import density_of

SHORT = {"chains": 2, "draws": 500, "tune": 50, "progress": False}


def covariance_of(draw, brands, name="error"):
    correlation = np.eye(len(brands)) - (1 - np.eye(len(brands)))
    for pair, value in draw[f"{name}_correlation"].to_series().items():
        if set(pair.split(" & ")) <= set(brands):
            i, j = map(brands.index, pair.split(" & "))
            correlation[i, j] = correlation[j, i] = value
    sd = draw[f"{name}_sd"].sel(brand=brands).values
    return correlation * np.outer(sd, sd)


def relative_to_base(log_share, attraction, covariance, base):
    """The density of (2.7), and the constant that turns it into one of orthonormal contrasts."""
    on_sale = np.flatnonzero(np.isfinite(log_share + attraction))
    if len(on_sale) < 2:
        return 0.0
    to_base = np.delete(np.eye(len(on_sale)) - np.eye(len(on_sale))[base], base, axis=0)
    errors = to_base @ (log_share - attraction)[on_sale]
    spread = to_base @ covariance[np.ix_(on_sale, on_sale)] @ to_base.T
    return stats.multivariate_normal(cov=spread).logpdf(errors) + 0.5 * np.log(len(on_sale))


def weekly(table, brands):
    """Log shares (week, brand) and instruments (week, brand, x), NaN where missing."""
    weeks = range(1, table["week"].max() + 1)
    share, price, feature = (
        table.pivot(index="week", columns="brand", values=v).reindex(weeks)[brands]
        for v in ("share", "price", "feature")
    )
    return np.log(share.div(share.sum(axis=1), axis=0)).to_numpy(), np.dstack([np.log(price), feature])


def at_a_random_point(model, table, **options):
    density, rng = density_of(model, table, **options), np.random.default_rng(0)
    position = density.flatten(density.start) + rng.normal(size=density.size) / 5
    draw, graph = density.posterior(position[None, None], rng).isel(chain=0, draw=0), density.model
    function = density.compile(with_numba=False)
    for direction in rng.normal(size=(5, density.size)):
        numeric = reference.differences(
            lambda step, d=direction: function(position + step * d)[0], np.zeros(1)
        )
        assert function(position)[1] @ direction == pytest.approx(numeric[0], rel=1e-6)
    logp = pm.logp(graph["log_share"], graph.rvs_to_values[graph["log_share"]], warn_rvs=False).sum()
    return draw, interpreted(graph.free_RVs, [logp])(draw)[0]


@pytest.mark.slow
def test_error_correction_equals_the_distributed_lag_form_for_any_base(markets_table):
    draw, logp = at_a_random_point("attraction-ecm", markets_table)
    for base in (0, -1):
        total = 0.0
        for market, table in markets_table.groupby("market"):
            labels = sorted(set(table["brand"]))
            brands, (log_share, x) = [f"{market}/{label}" for label in labels], weekly(table, labels)
            own = draw.sel(market=market, brand=brands)
            rho, alpha = float(own["carryover"]), own["short_run"].values
            lagged = (1 - rho) * own["long_run"].values - alpha
            means = (
                own["intercept"].values + (x[1:] * alpha + x[:-1] * lagged).sum(axis=2) + rho * log_share[:-1]
            )
            covariance = covariance_of(draw, brands)
            total += sum(
                relative_to_base(*week, covariance, base) for week in zip(log_share[1:], means, strict=True)
            )
        assert logp == pytest.approx(total)


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 2, "effects": "NR", "dynamics": "NR"},
        {
            "effects": "price=RC,feature=RE",
            "lagged_effects": "feature=none",
            "dynamics": "RD",
            "covariance": "RCM",
        },
        {"lags": 0, "effects": "RE"},
    ],
)
def test_attraction_matches_the_equations_in_its_log_centred_parameters(options):
    table = panelzoo.simulate("attraction", weeks=25)[0].drop(columns="coupon")
    draw, logp = at_a_random_point("attraction", table, **options)
    brands, lags = draw["brand"].values.tolist(), options.get("lags", 1)
    log_share, x = weekly(table, brands)
    total = 0.0
    for t in range(lags, 25):
        mean = draw["intercept"].values + sum(
            np.einsum("kij,jk->i", draw["log_centred_effect"][p], x[t - p]) for p in range(lags + 1)
        )
        mean = mean + sum(
            draw["log_centred_dynamics"].values[p - 1] @ log_share[t - p] for p in range(1, lags + 1)
        )
        total += relative_to_base(log_share[t], mean, covariance_of(draw, brands), 0)
    assert logp == pytest.approx(total)
    if options.get("covariance") == "RCM":
        centring = np.eye(4) - 1 / 4
        np.testing.assert_allclose(
            covariance_of(draw, brands), centring / draw["error_precision_raw"].values @ centring
        )
        assert not draw["log_centred_effect"].sel(lag=1, x="feature").any()


@pytest.mark.parametrize("leaves", [False, True])
def test_entry_and_exit_match_the_equations(leaves):
    table = panelzoo.simulate("brand-entry", brands=4, weeks_before=10, weeks_after=10)[0].assign(feature=0)
    table = table.assign(week=21 - table["week"]) if leaves else table
    draw, logp = at_a_random_point("brand-entry", table, x="price", lags=0)
    brands, total = draw["brand"].values.tolist(), 0.0
    log_share, x = weekly(table, brands)
    before, after = (draw[name].values[:, 0] for name in ("short_run", "short_run_after"))
    # The shifts are at each brand's mean log price.
    shift = draw["intercept_shift"].values + (after - before) * (x[:, :, 0] - np.nanmean(x[:, :, 0], axis=0))
    for t in range(20):
        mean = draw["intercept"].values + before * x[t, :, 0] + (t >= 10) * shift[t]
        total += relative_to_base(
            log_share[t], mean, covariance_of(draw, brands, "error_after" if t >= 10 else "error"), 0
        )
    assert logp == pytest.approx(total) and before[-1] == pytest.approx(after[-1])


def test_the_error_prior_is_an_inverse_wishart(markets_table):
    graph = panelzoo.build_model(
        "attraction", markets_table, market="market11", priors={"error_dof": 6, "error_scale": 2}
    )
    draw, rng = interpreted([], [graph["error_sd"]], np.random.default_rng(0)), np.random.default_rng(1)
    expected = np.sqrt(stats.invwishart(7, 2 * np.eye(2)).rvs(5000, random_state=rng)[:, 0, 0] * 2 / 3)
    for brand in np.transpose([draw({})[0] for _ in range(600)]):
        assert stats.ks_2samp(brand, expected).pvalue > 0.002 / 3


@pytest.mark.slow
def test_the_spreads_are_half_t_unless_an_inverse_wishart_is_asked_for(markets_table):
    for priors, law in (
        ({}, stats.t(4, scale=0.25).cdf),
        ({"effect_scale": 0.5}, lambda sd: 0.5 + stats.invgamma(1, scale=0.25).cdf(sd**2) / 2),
    ):
        specification, panel, _ = prepare("attraction-ecm", markets_table, priors)
        graph = specification.graph(specification.model.family.fitted(panel, specification.options))[1]
        draw = interpreted([], [graph["long_run_sd"]], np.random.default_rng(0))
        for sd in np.transpose([draw({})[0] * specification.design.x_scale for _ in range(400)]):
            assert stats.kstest(2 * law(sd) - 1, "uniform").pvalue > 0.002 / 4


def test_the_half_t_covariance_has_the_density_of_its_mixture():
    with pm.Model() as graph:
        cholesky = half_t_cholesky("spread", 2, 0.3)
    packed, rng = np.array([-1.0, -1.5, 0.7]), np.random.default_rng(0)
    outputs = [cholesky, pm.logp(graph["spread_packed"], packed)]
    root, logp = interpreted(graph.free_RVs, outputs)({"spread_packed": packed})
    mixed = stats.invgamma(0.5, scale=0.3**-2).rvs((2000, 2), random_state=rng)
    densities = [stats.invwishart(5, np.diag(8 / a)).pdf(root @ root.T) for a in mixed]
    jacobian = 4 * root[0, 0] ** 3 * root[1, 1] ** 3
    assert abs(np.exp(logp) / jacobian - np.mean(densities)) < z_limit(1) * stats.sem(densities)


@pytest.mark.slow
def test_the_error_prior_follows_the_size_of_a_markets_moves(markets_table):
    """Shares that move a hundredth as much get a prior that is a hundredth as wide."""
    table, draws = markets_table.query("market == 'market11'"), []
    for power in (1, 0.01):
        graph = panelzoo.build_model("attraction", table.assign(share=table["share"] ** power))
        draws.append(interpreted([], [graph["error_sd"]], np.random.default_rng(0))({})[0] / power)
    np.testing.assert_allclose(*draws)


def test_the_example_of_equation_2_46():
    mean, covariance = np.array([2.0, -1.0, 1.0]), np.array([[2, 0.5, -0.5], [0.5, 1, -0.5], [-0.5, -0.5, 1]])
    whitener = np.linalg.inv(np.linalg.cholesky(helmert(3) @ covariance @ helmert(3).T))
    paths = special.log_softmax(
        mean + draw_errors(np.tile(whitener, (1_000_000, 1, 1)), np.random.default_rng(0)), axis=1
    )
    # The thesis prints three decimals, and a share's sd is below 0.4.
    np.testing.assert_allclose(
        unbiased_and_naive(paths),
        [[0.616, 0.048, 0.336], [0.705, 0.035, 0.260]],
        atol=1e-3 + z_limit(6) * 4e-4,
    )


@pytest.mark.slow
def test_the_posterior_does_not_depend_on_the_order_of_the_brands(markets_table):
    table = markets_table.query("market != 'market1'")
    reversed_labels = {"brand1": "z", "brand2": "y", "brand3": "x"}
    one = panelzoo.fit("attraction-ecm", table, base="brand1", **SHORT).posterior
    other = panelzoo.fit("attraction-ecm", table.replace(reversed_labels), seed=1, **SHORT).posterior
    other = other.sel(
        brand=[f"{b.split('/')[0]}/{reversed_labels[b.split('/')[1]]}" for b in one["brand"].values]
    )
    assert_same_posterior(
        one,
        other.assign_coords(brand=one["brand"]),
        ["short_run", "long_run", "carryover", "intercept", "error_sd"],
    )
    assert not one["intercept_vs_base"].sel(brand="market7/brand1").any()


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.validation
def test_the_steps_leave_the_joint_distribution_of_parameters_and_shares_alone(markets_table, holes):
    """Geweke's test, on a graph whose lagged shares are held fixed. With holes, under the default families."""
    priors = {
        "effect_dof": 8,
        "effect_scale": 1.0,
        "trait_effect_sd": 0.3,
        "error_dof": 6,
        "error_scale": 20.0,
        "intercept_sd": 0.5,
    }
    priors |= {"carryover_lower": -0.5, "carryover_upper": 0.9}
    table = markets_table.query("12 < week < 18")
    if holes:  # in market1, brand3 leaves before brand2 enters, and brand1 runs out; so does one in market11
        absent = "brand == 'brand1' and week == 18 or market == 'market1' and brand == 'brand3' and week > 14"
        table = markets_table.query(f"11 < week < 21 and not ({absent})")
        priors |= {
            "effect_dof": None,
            "effect_scale": None,
            "effect_spread_scale": 1.0,
            "intercept_sd": None,
            "error_scale": None,
            "error_dof": None,
            "level_scale": 2.0,
        }
    graph = panelzoo.build_model("attraction-ecm", table, priors=priors, thesis_traits=False, zeros="absent")
    rng, target = np.random.default_rng(0), Guard(graph, EcmTarget).target
    rvs = [(rv, graph.rvs_to_transforms[rv]) for rv in graph.free_RVs]
    values = [transform.forward(rv, *rv.owner.inputs) if transform else rv for rv, transform in rvs]
    joint, names = (
        interpreted([], [graph["log_share"], *values], rng),
        [value.name for value in graph.value_vars],
    )
    data, before, after = data_of(graph["log_share"]), [], []
    for _ in range(1500):
        log_share, *point = joint({})
        read = Weeks(data, log_share).fields(len(graph.coords["brand"]))
        target.markets = target.markets._replace(**dict(zip(target.markets._fields, read, strict=False)))
        chain = target.new_chain()
        chain.set_point(dict(zip(names, point, strict=True)))
        chain.advance(rng, tune=False)
        for draws, values in ((before, dict(zip(names, point, strict=True))), (after, chain.point())):
            draws.append(
                {name: np.ravel(values[name]) for name in names} | {"density": [target.log_density(values)]}
            )

    def dataset(draws):
        return xr.Dataset(
            {n: (("chain", "draw", f"{n}_k"), np.array([d[n] for d in draws])[None]) for n in draws[0]}
        )

    assert bool(len(target.markets.rows)) == bool(len(target.markets.strangers)) == holes
    assert_same_posterior(dataset(before), dataset(after), list(before[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        ('pm.Normal(f"{name}_raw",', 'pm.StudentT(f"{name}_raw", nu=30,'),
        ("(now - before)", "(now - 0.99 * before)"),
    ],
)
def test_the_guard_detects_an_edit(edit, markets_table, tmp_path):
    source = Path(attraction_ecm.__file__).read_text()
    assert edit[0] in source
    (tmp_path / "mine.py").write_text(source.replace(*edit))
    with pytest.raises(panelzoo.InputError, match="do not fit this graph"):
        panelzoo.fit(tmp_path / "mine.py", markets_table, sampler="gibbs")


@pytest.mark.slow
def test_on_short_series_the_estimated_prior_overstates_the_errors_precision_far_less_than_a_fixed_one():
    """Every interval narrows with it. Some excess remains, since a precision is convex in the variance."""
    rng, shape = np.random.default_rng(0), (30, 12, 4)
    table = pd.DataFrame(
        dict(zip(("market", "week", "brand"), np.indices(shape).reshape(3, -1), strict=True))
    )
    table["sales"], table["price"] = np.exp(rng.normal(0, 0.1, (2, len(table))))
    settings = {"thesis_traits": False, "chains": 1, "draws": 100, "tune": 30, "progress": False}
    estimated, fixed = (
        panelzoo.fit("attraction-ecm", table, priors=priors, **settings).posterior["error_sd"]
        for priors in ({}, {"error_dof": 2})
    )
    limit = z_limit(2) * np.sqrt(2 / (30 * 11 * 3))
    excess = [float((0.75 * 0.1**2 / sd**2).mean()) - 1 for sd in (estimated, fixed)]
    assert -limit < excess[0] < excess[1] / 2 - limit
