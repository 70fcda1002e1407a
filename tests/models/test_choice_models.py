"""The graphs against the papers' equations, evaluated on the table in its own units."""

import numpy as np
import pymc as pm
import pytest
import reference
from scipy.special import logsumexp

import panelzoo
from bias.choice_panels import Shoppers
from panelzoo.inference.density import Density
from panelzoo.inference.graphs import interpreted
from panelzoo.workflows.fitting import prepare

VARIANTS = [
    ("responsiveness", {}),
    ("responsiveness", {"kernel": "logit", "preferences": "homogeneous", "responses": "homogeneous"}),
    ("responsiveness", {"link": "logit", "segments": 3}),
    ("responsiveness", {"state_dependence": False, "outside_good": True}),
    ("probit", {}),
    ("probit", {"kernel": "logit", "outside_good": True}),
    ("probit-cross", {"kernel": "logit"}),
    ("probit-cross", {"kernel": "logit", "outside_good": True, "paper": True}),
]


def density_of(model, table, **settings):
    specification, panel, _ = prepare(model, table, **settings)
    data, graph = specification.graph(specification.model.family.fitted(panel, specification.options))
    return Density(graph, data.unit_of_row)


@pytest.fixture(scope="module")
def table(small_table):
    table = small_table[small_table["household"].isin(["h1", "h2", "h3", "h4"])]
    return table[(table["chosen"] == 1) | (np.arange(len(table)) % 7 > 0)]


def log_likelihood_from_the_equations(model, options, table, draw):
    kernel, outside = options.get("kernel", "probit"), options.get("outside_good", False)
    dynamic = options.get("state_dependence", True)
    incomes, total = table.groupby(["household", "occasion"])["income"].first(), 0.0

    def by_brand(values, brands):
        return values.to_series().reindex(brands, fill_value=0.0).to_numpy()

    for household, history in table.groupby("household"):
        own, last = draw.sel(household=household) if "household" in draw.dims else draw, None
        for _, shelf in history.groupby("occasion"):
            brands, x, income = (
                list(shelf["brand"]),
                shelf[["price", "feature"]].to_numpy(),
                shelf["income"].iloc[0],
            )
            chosen = shelf["chosen"].argmax() if shelf["chosen"].any() else len(brands)
            beta = own.get("household_beta", own["beta"]).values
            crossed = 0.0
            if model == "probit-cross":
                crossed = own["cross_effect"].values[0] * (income - incomes.mean())
            shared = by_brand(own["preference"], brands) if "preference" in own else 0.0
            if outside:  # centring price moves each household's intercepts by its own coefficients
                shared = shared - (beta - own["beta"].values) @ table[
                    ["price", "feature"]
                ].mean().to_numpy() * np.array([[0], [1]])
            utilities = []
            for k, state in enumerate(["unresponsive", "responsive"]):
                part = own.sel(state=state) if "state" in own.dims else own
                habit = float(part["state_dependence"]) * np.equal(brands, last or "") if dynamic else 0.0
                utility = (
                    by_brand(part["intercept"], brands)
                    + habit
                    + (shared[k] if outside else shared)
                    + k * x @ (beta + crossed)
                )
                utilities.append(np.r_[utility, [0.0] * outside])
            if last is not None or not dynamic:
                if model == "responsiveness":
                    index = own["gamma"].values @ [1, income]
                    total += reference.two_state_logp(
                        kernel, options.get("link", kernel), index, *utilities, chosen
                    )
                else:
                    total += reference.choice_logp(kernel, utilities[1], chosen)
            last = brands[chosen] if chosen < len(brands) else last
    return total


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), VARIANTS)
def test_likelihood_and_gradient(model, options, table):
    if options.get("outside_good"):
        table = table.assign(chosen=table["chosen"] * (table["occasion"] % 3 > 0))
    density, rng = density_of(model, table, w=["income"], **options), np.random.default_rng(0)
    position = rng.normal(size=density.size) / 2
    draw = density.posterior(position[None, None], rng).isel(chain=0, draw=0)
    graph = density.model
    logp = pm.logp(graph["choice"], graph.rvs_to_values[graph["choice"]], warn_rvs=False).sum()
    expected = log_likelihood_from_the_equations(model, options, table, draw)
    assert interpreted(graph.free_RVs, [logp])(draw)[0] == pytest.approx(expected, abs=1e-3)

    function = density.compile(with_numba=False)
    numeric = reference.differences(lambda point: function(point)[0], position)
    np.testing.assert_allclose(function(position)[1], numeric, atol=1e-3)


@pytest.mark.slow
def test_segments_are_summed_out_as_by_enumeration(table):
    density = density_of("probit", table, segments=2)
    position = np.random.default_rng(1).normal(size=density.size)
    point = {name: position[where] for name, where in density.positions.items()}
    joint = interpreted(density.model.value_vars, [density.model.logp()])
    terms = [joint(point | {"household_segment": labels})[0] for labels in np.ndindex(2, 2, 2, 2)]
    assert density.compile(with_numba=False)(position)[0] == pytest.approx(logsumexp(terms))


@pytest.mark.slow
def test_a_covariate_in_the_hundreds_of_thousands_gives_the_same_density(table):
    large = table.assign(price=table["price"] * 3000 + 200_000, income=table["income"] * 10_000)
    one, other = (density_of("responsiveness", data, w=["income"]) for data in (table, large))
    rng = np.random.default_rng(2)
    position = rng.normal(size=one.size)
    for a, b in zip(one.compile(False)(position), other.compile(False)(position), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)
    small, big = (
        density.posterior(position[None, None], rng)["beta"].values.ravel() for density in (one, other)
    )
    np.testing.assert_allclose(small / big, [3000, 1])


def test_fifteen_brands_get_a_proper_inverse_wishart_prior():
    table, _ = panelzoo.simulate("probit", households=10, purchases=200, intercept=[0.0] * 14)
    assert density_of("probit", table, paper=True).size == 2 + 14 + 105 + 3 + 10 * 16 + 1
    with pytest.raises(panelzoo.InputError, match="more than 13 degrees of freedom"):
        panelzoo.build_model("probit", table, priors={"preference_dof": 10})


@pytest.mark.parametrize(
    ("households", "taste_sd", "centred"), [(80, 3.0, True), (80, 0.0, False), (20, 3.0, False)]
)
def test_preferences_are_centred_only_where_their_spread_cannot_be_zero(households, taste_sd, centred):
    table = Shoppers(households, (25, 25), 0.5, taste_sd=taste_sd).table(np.random.default_rng(0))
    assert isinstance(panelzoo.build_model("probit", table)["preference_raw"].owner.op, pm.Normal) != centred
