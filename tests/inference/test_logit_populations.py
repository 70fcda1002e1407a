"""The hierarchical logits' graphs, their samplers, and the guard between the two."""

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from checks import assert_same_posterior, z_limit
from pytensor.graph import ancestors
from scipy import special, stats

import panelzoo
from panelzoo.inference.engine.target import Engine
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.guard import GraphMismatch, Guard
from panelzoo.inference.steps.integrator import new_path
from panelzoo.inference.steps.mixture import interweaving as weaving
from panelzoo.inference.steps.pooled import PooledTarget
from panelzoo.inference.targets import first_that_fits
from panelzoo.likelihoods.covariance import lkj_cholesky
from tests.models.test_choice_models import density_of

VARIANTS = [
    ("hierarchical-logit", {}),
    ("hierarchical-logit", {"covariance_prior": "inverse-wishart", "w": ["income"]}),
    ("hierarchical-logit", {"unit": "member", "w": ["income"]}),
    ("intra-household", {"w": ["income"]}),
    ("intra-household", {"member_effects": "everyone", "state_dependence": False}),
]
SIGNED = [
    (
        "hierarchical-logit",
        {"wtp_space": True, "fixed": "state_dependence", "positive": "feature", "w": "income"},
    ),
    ("hierarchical-logit", {"fixed": "price", "intercepts": False, "covariance_prior": "inverse-wishart"}),
    ("intra-household", {"fixed": "state_dependence,brand1", "negative": "price", "correlation": "none"}),
]
MIXTURES = [
    ("hierarchical-logit", {"components": 2, "fixed": "feature", "w": "income"}),
    (
        "hierarchical-logit",
        {"components": 3, "covariance_prior": "inverse-wishart", "state_dependence": False},
    ),
    ("hierarchical-logit", {"components": 2, "correlation": "none", "negative": "price"}),
]
SHORT = {"chains": 2, "draws": 50, "tune": 30, "progress": False, "outside_good": True}


def log_likelihood_from_the_equations(model, options, table, draw):
    total, means = 0.0, table[["price", "feature"]].mean().to_numpy()
    for household, history in table.groupby("household"):
        last, own_last = None, {}
        has_deviation = history["member"].nunique() > 1 or options.get("member_effects") == "everyone"
        for _, shelf in history.groupby("occasion"):
            member, brands = f"{household}/{shelf['member'].iloc[0]}", shelf["brand"].to_numpy()
            parts = [("household_coefficients", {"household": household}, last)]
            if options.get("unit") == "member":
                parts = [("member_coefficients", {"member": member}, own_last.get(member))]
            elif model == "intra-household" and has_deviation:
                parts.append(("member_deviation", {"member": member}, own_last.get(member)))
            chosen = shelf["chosen"].argmax() if shelf["chosen"].any() else len(brands)
            if all(lag is not None for *_, lag in parts) or not options.get("state_dependence", True):
                utility = level = 0.0
                for name, unit, lag in parts:
                    own = draw[name].sel(unit).to_series()
                    beta = own[["price", "feature"]].to_numpy()
                    utility += own[brands].to_numpy() + shelf[["price", "feature"]].to_numpy() @ beta
                    utility += own.get("state_dependence", 0.0) * (brands == lag)
                    level += own[["brand1", "brand2"]].mean() + means @ beta
                nesting = 1.0
                if options.get("nested"):
                    nesting = float(
                        draw["nesting"] + draw["nesting_sd"] * draw["nesting_raw"].sel(household=household)
                    )
                incidence = level + nesting * special.logsumexp(utility - level)
                buying = special.log_expit(incidence) + special.log_softmax(utility)
                total += np.r_[buying, special.log_expit(-incidence)][chosen]
            if chosen < len(brands):
                last = own_last[member] = brands[chosen]
    return total


@pytest.fixture(scope="module")
def table(family_table):
    table = family_table[family_table["household"].isin([f"h{k}" for k in range(1, 9)])]
    return table[(table["chosen"] == 1) | (np.arange(len(table)) % 9 > 0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [*VARIANTS, pytest.param("intra-household", {"nested": True}, marks=pytest.mark.slow)],
)
def test_graph_matches_the_equations_and_differences(model, options, table):
    density, rng = density_of(model, table, outside_good=True, **options), np.random.default_rng(0)
    position = rng.normal(size=density.size) / 2
    draw, graph = density.posterior(position[None, None], rng).isel(chain=0, draw=0), density.model
    logp = pm.logp(graph["choice"], graph.rvs_to_values[graph["choice"]], warn_rvs=False).sum()
    expected = log_likelihood_from_the_equations(model, options, table, draw)
    assert interpreted(graph.free_RVs, [logp])(draw)[0] == pytest.approx(expected, abs=1e-3)
    function = density.compile(with_numba=False)
    np.testing.assert_allclose(
        function(position)[1], reference.differences(lambda p: function(p)[0], position), atol=1e-5
    )


def test_lkj_matches_its_density_and_its_beta_marginals():
    with pm.Model() as model:
        root = lkj_cholesky("r", 4, shape=1.5)
    packed, pairs = model["r_packed"], np.tril_indices(4, -1)
    correlation, rng = interpreted([packed], [root @ root.T]), np.random.default_rng(0)
    for point in rng.normal(size=(2, 6)):
        entries = zip(*pairs, strict=True)
        jacobian = [
            reference.differences(lambda p, at=at: correlation({"r_packed": p})[0][at], point)
            for at in entries
        ]
        # Lewandowski, Kurowicka and Joe (2009), equation (16).
        constant = sum(
            (1 + 4 - k) * (4 - k) * np.log(2) + (4 - k) * special.betaln(*[1.5 + (3 - k) / 2] * 2)
            for k in (1, 2, 3)
        )
        expected = 0.5 * np.linalg.slogdet(correlation({"r_packed": point})[0])[1] - constant
        assert interpreted([], [pm.logp(packed, point)])({})[0] == pytest.approx(
            expected + np.linalg.slogdet(jacobian)[1]
        )
    draw = interpreted([], [(root @ root.T)[pairs]], rng)
    for column in np.transpose([draw({})[0] for _ in range(400)]):
        assert stats.kstest(column, stats.beta(2.5, 2.5, loc=-1, scale=2).cdf).pvalue > 0.002 / 6


def warmed_chain(guard, rng, iterations):
    chain = guard.target.new_chain()
    chain.set_point(guard.start)
    for length in guard.target.warm_up([chain], iterations):
        for _ in range(length):
            chain.advance(rng, tune=True)
    return chain


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), VARIANTS + SIGNED)
def test_the_guard_passes_and_the_engines_gradient_matches_differences(model, options, table):
    """After some warm-up, so that the sites and the warps' settings are not the plain ones."""
    guard, rng = (
        Guard(panelzoo.build_model(model, table, outside_good=True, **options), Engine),
        np.random.default_rng(1),
    )
    chain, graph = warmed_chain(guard, rng, 20), guard.target.graph
    guard.verify([chain.point()])
    position, settings = chain.unwhitened(), chain.settings
    numeric = reference.differences(lambda own: graph.evaluate(own, settings).density.sum(), position)
    np.testing.assert_allclose(graph.evaluate(position, settings).gradient, numeric, rtol=1e-4, atol=1e-4)
    assert len(graph.function.tape.stretches) == 1  # so it needs no Python


@pytest.mark.parametrize(("model", "options"), MIXTURES + SIGNED[:1])
def test_the_steps_pass_the_guard_and_keep_a_household_that_never_varies(model, options, table):
    table = table.assign(chosen=table["chosen"].where(table["household"] != "h1", 0))
    table.loc[(table["household"] == "h1") & (table["brand"] == "brand1"), "chosen"] = 1
    guard = first_that_fits(panelzoo.build_model(model, table, outside_good=True, **options), ())
    # A shorter warm-up leaves too few iterations to tune the engine's step.
    chain, points = warmed_chain(guard, rng := np.random.default_rng(0), 80), []
    for _ in range(25):
        chain.advance(rng, tune=False)
        points.append(chain.point())
    guard.verify(points[-2:])
    name = "household_deviation_raw" if "components" in options else "household_raw"
    assert np.diff([point[name] for point in points[::6]], axis=0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"), [("hierarchical-logit", {"factors": 0}), ("intra-household", {})]
)
def test_forty_brands_keep_the_engine_unless_the_graph_differs(model, options):
    rng, brands = np.random.default_rng(0), [f"b{j}" for j in range(40)]
    table = pd.DataFrame(rng.normal(size=(480, 40)), columns=[f"price.{brand}" for brand in brands])
    table = table.assign(
        household=np.arange(480) // 8, member=np.arange(480) % 2, choice=rng.choice(brands, 480)
    )
    graph = panelzoo.build_model(model, table, **options)
    assert isinstance(Guard(graph, Engine).target, Engine)

    class OffFarOut(Engine):
        def log_density(self, point):
            return super().log_density(point) + (point["household_raw"].std() > 0.3)

    with pytest.raises(GraphMismatch):
        Guard(graph, OffFarOut)


@numba.njit
def mixture_density(function, level, mixture, position):
    weave, path = weaving.weave_of(level, mixture), new_path(len(position), 1)
    path.position[:, 0] = position
    weaving.move_to((function, level, mixture, weave), path)
    level.values[:] = weave.values
    return path.logp[0], path.force[:, 0].copy()


@pytest.mark.slow
def test_the_gradient_of_a_mixtures_interweaving_matches_differences(family_table):
    graph = panelzoo.build_model("hierarchical-logit", family_table, outside_good=True, **MIXTURES[0][1])
    guard, rng = first_that_fits(graph, ()), np.random.default_rng(0)
    chain = guard.target.new_chain()
    chain.set_point({name: value + rng.normal(size=value.shape) / 4 for name, value in guard.start.items()})
    chain.mixture.label[:] = np.arange(len(chain.mixture.label)) % 2

    def density(change):
        return mixture_density(chain._function.native, chain.level, chain.mixture, change)

    chain._learn_curvature(1.0)
    position = rng.normal(0, 0.1, len(guard.target.graph.others) + 2 * 2 * 4)
    numeric = reference.differences(lambda p: density(p)[0], position)
    np.testing.assert_allclose(density(position)[1], numeric, atol=1e-4)


def test_the_plain_logits_gradient_matches_differences(table):
    graph = panelzoo.build_model("logit", table, outside_good=True, weights="income", state_dependence=True)
    target = Guard(graph, PooledTarget).target
    position = np.random.default_rng(0).normal(size=target.layout.size)
    numeric = reference.differences(lambda p: target.density(p)[0], position)
    np.testing.assert_allclose(target.density(position)[1], numeric, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        VARIANTS[1],
        *(pytest.param(*own, marks=pytest.mark.validation) for own in (VARIANTS[3], *SIGNED, *MIXTURES)),
    ],
)
def test_without_information_the_steps_sample_the_prior(model, options, table):
    graph = panelzoo.build_model(
        model, table, outside_good=True, priors={"beta_mean": [-1, 2], "beta_sd": 0.5}, **options
    )
    inputs = {variable.name: variable for variable in ancestors([graph["choice"]])}
    chosen = graph.rvs_to_values[graph["choice"]].eval(mode="FAST_COMPILE")
    inputs["available"].set_value(np.eye(3, dtype=bool)[chosen])
    guard, rng = first_that_fits(graph, ()), np.random.default_rng(2)
    chain, points = warmed_chain(guard, rng, 200), []
    for _ in range(3000):
        chain.advance(rng, tune=False)
        points.append(chain.point())
    transforms = [(rv, graph.rvs_to_transforms[rv]) for rv in graph.free_RVs]
    prior = interpreted([], [transform.forward(rv) if transform else rv for rv, transform in transforms], rng)
    direct = [
        dict(zip((value.name for value in graph.value_vars), prior({}), strict=True)) for _ in range(3000)
    ]

    def dataset(draws):
        flat = {name: np.array([np.ravel(draw[name])[:12] for draw in draws])[None] for name in draws[0]}
        return xr.Dataset(
            {name: (("chain", "draw", f"{name}_k"), np.arctan(values)) for name, values in flat.items()}
        )

    assert_same_posterior(dataset(points), dataset(direct), list(direct[0]))


@pytest.mark.slow
def test_a_changed_prior_value_is_honoured_by_the_steps(family_table):
    priors = {"beta_mean": [-2, 1], "beta_sd": 0.01, "member_scale": 0.001, "lkj_shape": 500}
    run = panelzoo.fit("intra-household", family_table, priors=priors, **SHORT | {"tune": 100})
    assert run.record["sampler"] == "gibbs"
    assert np.abs(run.posterior["beta_standardised"] - [-2, 1]).max() < 0.01 * z_limit(200) + 0.01
    assert run.posterior["member_sd_standardised"].median() < 0.01
    assert np.abs(run.posterior["household_correlation_packed"]).median() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("sd", [1e-3, 1e-12])
def test_a_mean_pinned_by_its_prior_does_not_stall_the_mean_of_first_purchases(sd):
    """Of its prior's variance of 1, a draw that was independent of the last would move by 2 in the square."""
    table = panelzoo.simulate("hierarchical-logit", households=25, purchases=400)[0]
    run = panelzoo.fit(
        "hierarchical-logit", table, priors={"beta_sd": sd}, **SHORT | {"outside_good": False, "tune": 100}
    )
    assert run.record["sampler"] == "gibbs"
    moves = np.diff(run.posterior["household_first_mean_raw"], axis=1)
    slowest = np.linalg.eigvalsh(np.cov(moves.reshape(-1, moves.shape[-1]).T))[0]
    assert slowest > 0.1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.validation
def test_the_steps_work_inside_pm_sample(family_table):
    with panelzoo.build_model("intra-household", family_table, outside_good=True) as model:
        settings = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
        tree = pm.sample(
            400, tune=100, step=panelzoo.steps_for(model), compile_kwargs={"mode": "FAST_COMPILE"}, **settings
        )
    run = panelzoo.fit("intra-household", family_table, **SHORT | {"draws": 400, "tune": 100})
    assert_same_posterior(
        tree["posterior"].to_dataset(), run.posterior, ["beta", "household_sd", "member_sd"]
    )


@pytest.mark.slow
def test_same_seed_gives_the_same_draws_on_any_number_of_cores(table):
    one, two = (panelzoo.fit("hierarchical-logit", table, cores=cores, **SHORT).posterior for cores in (1, 2))
    xr.testing.assert_identical(one, two)
