"""Fixed, signed and mixed coefficients, the households' own, and learning from new choices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from checks import SMALL_HOUSEHOLDS, run_at
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

import panelzoo
from panelzoo.blocks.tastes import Normals, moments
from panelzoo.errors import UnreliableUpdate
from panelzoo.families.choice.households import component_probabilities
from panelzoo.families.choice.reading import scored_rows
from panelzoo.families.choice.scores import held_out_rows, holdout_scores
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.segments import relabel
from panelzoo.likelihoods.mixtures import NormalMixture
from tests.edits.table import close
from tests.families.choice.test_terms import H, T, survey, with_none

SAMPLES = 200_000
STATIC = {"x": "price,size", "state_dependence": False, "base": "a"}


def mean_and_error(samples):
    return samples.mean(axis=0), samples.std(axis=0) / np.sqrt(len(samples))


@pytest.mark.parametrize("money", [None, 1])
def test_the_moments_of_signed_coefficients_match_simulation(money):
    rng, signs = np.random.default_rng(0), np.array([0.0, -1, 1, 0])
    shares, means, roots = np.array([0.3, 0.7]), rng.normal(0, 0.5, (2, 4)), rng.normal(0, 0.2, (2, 4, 4))
    label = rng.choice(2, SAMPLES, p=shares)
    latent = means[label] + (roots[label] @ rng.normal(size=(SAMPLES, 4, 1)))[:, :, 0]
    own = np.where(signs, signs * np.exp(latent), latent)
    if money:
        own[:, [0, 2, 3]] *= -own[:, [1]]
    normals = Normals(shares, pt.as_tensor(means), pt.as_tensor(roots @ roots.mT))
    mean, covariance = interpreted([], moments(normals, signs, money))({})
    close(mean, *mean_and_error(own))
    close(covariance, *mean_and_error((own - mean)[:, :, None] * (own - mean)[:, None]))


def test_the_mixture_has_the_density_and_the_draws_of_its_components():
    rng = np.random.default_rng(0)
    shares, means = np.tile([0.2, 0.8], (4000, 1)), np.tile(rng.normal(size=(2, 3)), (4000, 1, 1))
    roots, values = np.tril(rng.uniform(0.3, 1, (2, 3, 3))), rng.normal(size=(4000, 3))
    with pm.Model():
        mixture = NormalMixture("m", shares, means, pt.as_tensor(roots))
    parts = [stats.multivariate_normal(means[0, c], roots[c] @ roots[c].T).logpdf(values) for c in range(2)]
    close(interpreted([], [pm.logp(mixture, values)])({})[0], logsumexp(np.log(shares.T) + parts, axis=0))
    drawn = interpreted([], [mixture], rng)({})[0]
    close(shares[0] @ (means[0] ** 2 + (roots**2).sum(axis=2)), *mean_and_error(drawn**2))


def scattered(model, table, width=0.3, **settings):
    """A run at one random point."""
    start, rng = run_at(model, table, {}, **settings), np.random.default_rng(2)
    graph = start.model
    free = {name: own + width * rng.normal(size=own.shape) for name, own in graph.initial_point(0).items()}
    values = interpreted(graph.value_vars, graph.replace_rvs_by_values([v.copy() for v in graph.free_RVs]))(
        free
    )
    return run_at(
        model, table, {v.name: own for v, own in zip(graph.free_RVs, values, strict=True)}, **settings
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("hierarchical-logit", {"fixed": "size,b", "negative": "price", "w": "income"}),
        ("hierarchical-logit", {"wtp_space": True, "positive": "size", "correlation": "none"}),
        ("hierarchical-logit", {"components": 2, "negative": "price", "fixed": "size"}),
        ("probit", {"kernel": "logit", "negative": "price", "fixed": "size"}),
    ],
)
def test_the_households_coefficients_give_their_choices_likelihood(model, options):
    table = with_none(survey())
    run = scattered(model, table, outside_good=True, **STATIC | {"base": None} | options)
    own = run.households().pivot(index="household", columns="term", values="mean")
    assert (own["price"] < 0).all() and own.index.tolist() == list(range(H))
    assert (own["size"].std() < 1e-6) == ("fixed" in options)
    rows = own.loc[table["household"]].reset_index()
    utility = (rows[["price", "size"]] * table[["price", "size"]]).sum(axis=1).to_numpy().reshape(-1, 3)
    utility = np.pad(utility + rows[["a", "b", "c"]].to_numpy()[::3], [(0, 0), (0, 1)])
    expected = log_softmax(utility, axis=1)[np.arange(H * T), run.panel["choice"].values]
    np.testing.assert_allclose(run.log_likelihood()[0, 0], expected, atol=1e-4)


def newcomers(run, names, count=400):
    """(sample, ...) of each variable, for new households like the fitted ones."""
    fixed = [v for v in run.model.free_RVs if not {"household", "member"} & set(run.posterior[v.name].dims)]
    draw = interpreted(fixed, [run.model[name].copy() for name in names], np.random.default_rng(0))
    point = {v.name: run.posterior[v.name].values[0, 0] for v in fixed}
    return [np.concatenate(own) for own in zip(*(draw(point) for _ in range(count)), strict=True)]


@pytest.mark.parametrize(
    "options",
    [
        {"negative": "price"},
        {"wtp_space": True},
        {"components": 3},
        {"components": 2, "state_dependence": True},
    ],
)
def test_the_reported_moments_are_those_of_the_population(options):
    run = scattered("hierarchical-logit", survey(), 0.2, **STATIC | options)
    if "first_brand_share_raw" in run.posterior:  # as in the sample, which is what `newcomers` repeats
        values = {v.name: run.posterior[v.name].values[0, 0] for v in run.model.free_RVs}
        values["first_brand_share_raw"] = run.specification.design.first_purchases["household"]["shares"]
        run = run_at("hierarchical-logit", survey(), values, **STATIC | options)
    (own,), draw = newcomers(run, ["household_coefficients"]), run.posterior.isel(chain=0, draw=0)
    mean = np.r_[draw["intercept"], draw["beta"], draw.get("state_dependence", [])]
    close(mean, *mean_and_error(own))
    close(draw["household_sd"] ** 2, *mean_and_error((own - mean) ** 2))
    if "wtp" in draw:
        close(draw["wtp"], *mean_and_error(-own[:, [0, 1, 3]] / own[:, [2]]))
        close(run.willingness_to_pay()["median"], draw["wtp"].values)
    if "log_beta" in draw:
        close(draw["log_beta"], *mean_and_error(np.log(-own[:, 2])))
    if "segment_mean" in draw:
        close(draw["segment_share"].values @ draw["segment_mean"].values, mean)
        close(component_probabilities(run).sum(axis=1), 1.0)
    curve = run.distribution().query("term == 'size'")
    below = (curve["density"].cumsum() * np.diff(curve["value"])[0]).to_numpy()[::20]
    close(
        below,
        (own[:, 3, None] < curve["value"].to_numpy()[::20]).mean(axis=0),
        0.5 / np.sqrt(len(own)) + 0.005,
    )


def test_members_share_the_households_part_of_a_signed_effect():
    table = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)[0]
    settings = {
        "outside_good": True,
        "negative": "price",
        "member_effects": "everyone",
        "first_purchase": "given",
    }
    run = scattered("intra-household", table, 0.1, **settings)
    draw, rng = run.posterior.isel(chain=0, draw=0), np.random.default_rng(0)
    between, within = (
        float(draw[f"{level}_sd_standardised"].sel(term="price")) for level in ("household", "member")
    )
    logs = float(draw["beta_standardised"][0]) + between * rng.normal(size=(SAMPLES, 1))
    pairs = -np.exp(logs + within * rng.normal(size=(SAMPLES, 2))) / run.specification.design.x_scale[0]
    close(draw["beta"][0], *mean_and_error(pairs[:, 0]))
    close(draw["member_sd"].sel(term="price") ** 2, *mean_and_error(np.diff(pairs)[:, 0] ** 2 / 2))


def chances(own, table):
    """(sample, occasion, brand) from coefficients (sample, 4)."""
    x = table[["price", "size"]].to_numpy().reshape(-1, 3, 2)
    return softmax(
        np.pad(own[:, None, :2], [(0, 0), (0, 0), (1, 0)]) + np.einsum("sk,tjk->stj", own[:, 2:], x), axis=2
    )


def of_the_choices(each, table):
    return each[:, np.arange(each.shape[1]), table["chosen"].to_numpy().reshape(-1, 3).argmax(axis=1)]


def assert_held_out_households_are_integrated_over(run, table, chances):
    (own,) = newcomers(run, ["household_coefficients"], 5000)
    rows = held_out_rows(run, scored_rows(run.panel), np.ones(H * T, bool))
    scores = holdout_scores(run, rows, np.random.default_rng(0)).to_dataframe()
    for household, ours in scores.groupby("cluster"):
        history = table[table["household"] == int(household)]
        each = of_the_choices(chances(own, history), history)
        joint, error = mean_and_error(each.prod(axis=1))
        errors = np.hypot(np.linalg.norm(ours["log_score_mcse"]), error / joint)
        close(ours["log_score"].sum(), np.log(joint / each[:, 0].mean()), errors)


@pytest.mark.slow
def test_a_held_out_household_is_integrated_over_the_mixture():
    run = scattered("hierarchical-logit", survey(), components=2, holdout="households:0.25", **STATIC)
    assert_held_out_households_are_integrated_over(run, survey(), chances)


@pytest.fixture(scope="module")
def learner():
    """Its draws of the households are new ones from the population, and so as varied as a posterior's."""
    run = scattered("hierarchical-logit", survey(), draws=1000, **STATIC)
    raw, own = (
        values.reshape(2, 1000, H, 4)
        for values in newcomers(run, ["household_raw", "household_coefficients"], 2000)
    )
    run.tree["posterior"]["household_raw"].values[:] = raw
    return run, own.reshape(-1, H, 4)


@pytest.mark.slow
@pytest.mark.parametrize("household", [3, 99])
def test_new_choices_update_later_predictions_by_bayes_rule(household, learner):
    run, own = learner
    new = survey(5).head(15).assign(household=household, occasion=lambda table: table["occasion"] + T)
    samples = own[:, 3] if household == 3 else own.reshape(-1, 4)
    each = chances(samples, new)
    weights = np.c_[np.ones(len(samples)), of_the_choices(each, new).cumprod(axis=1)[:, :-1]]
    expected = (weights[:, :, None] * each).sum(axis=0) / weights.sum(axis=0)[:, None]
    table = run.predict(new.assign(chosen=new["chosen"].where(new["occasion"] < T + 4)), update=True)
    error = table["probability_sd"] * np.sqrt(1.5 / table["effective_samples"]) * (household == 99)
    close(table["probability"], expected.ravel(), error)
    assert np.abs(table["probability"] - run.predict(new)["probability"]).max() > 0.1


def test_an_update_counts_no_choice_twice_and_warns_where_it_is_unreliable(learner):
    run, table = learner[0], survey()
    again = run.predict(table, update=True)
    assert again["probability"].equals(
        run.predict(table)["probability"]
    ) and "96 choice(s) are in the fit" in str(again.attrs)
    long = survey(1).assign(household=3, occasion=np.repeat(np.arange(H * T), 3) + T)
    with pytest.warns(UnreliableUpdate, match=r"1 household\(s\) \(3\)"):
        run.predict(long, update=True)


@pytest.mark.slow
def test_components_are_relabelled_with_all_that_belongs_to_them():
    run = scattered("hierarchical-logit", survey(), components=2, **STATIC | {"state_dependence": True})
    swapped = run.posterior.isel(segment=[1, 0]).assign_coords(segment=[1, 2])
    both = relabel(xr.concat([run.posterior, swapped], "chain"))
    xr.testing.assert_equal(both.isel(chain=0, drop=True), both.isel(chain=3, drop=True))
    assert replace(run, tree=xr.DataTree.from_dict({"posterior": both})).has_density_of(run.model)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("hierarchical-logit", {"fixed": "intercepts,price,size"}, "Fit the model logit"),
        ("hierarchical-logit", {"components": 0}, "from 1 to"),
        (
            "hierarchical-logit",
            {"correlation": "none", "covariance_prior": "inverse-wishart"},
            "has correlations",
        ),
        ("probit-cross", {"negative": "price", "w": "income"}, "cannot keep an effect's sign"),
        ("probit", {"fixed": "b"}, "Choose from: price, size"),
    ],
)
def test_options_that_do_not_go_together_are_refused(model, options, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.build_model(model, survey(), **STATIC | options)


@pytest.mark.slow
def test_a_conjoint_study_is_reported_with_its_households(tmp_path):
    table = with_none(survey()).drop(columns="brand")
    settings = {"x": "price", "categorical": "pack", "intercepts": False, "state_dependence": False}
    settings |= {"components": 2, "negative": "price", "outside_good": True, "holdout": "last:2"}
    run = panelzoo.fit(
        "hierarchical-logit", table, out=tmp_path / "run", chains=2, draws=30, tune=30, **settings
    )
    run.report(name_households=True)
    saved = pd.read_csv(tmp_path / "run" / "tables" / "households.csv")
    pd.testing.assert_frame_equal(saved, run.households(), atol=1e-4, rtol=1e-4, check_dtype=False)
    page = (tmp_path / "run" / "report.html").read_text()
    assert run.record["sampler"] == "gibbs" and "Left out" not in page
    assert all(
        part in page for part in ("Part-worths", "distributed over households", "segment_mean", "hit_rate")
    )


@pytest.mark.parametrize("options", [{"outside_good": True, "base": None}, {"by_brand": "price"}])
def test_fixed_intercepts_are_the_same_for_all_households_whatever_their_slopes(options):
    table = with_none(survey()) if options.get("outside_good") else survey()
    run = scattered("hierarchical-logit", table, fixed="intercepts", **STATIC | options)
    spread = run.households().groupby("term")["mean"].std()
    assert spread[["b", "c"]].max() < 1e-6 < spread["size"]


def test_with_a_sign_a_traits_effect_on_an_intercept_is_at_zero_too():
    settings = STATIC | {"base": None, "outside_good": True, "negative": "price", "w": "income"}
    table = with_none(survey())
    run = run_at("hierarchical-logit", table, {"trait_effect_standardised": 0.2}, **settings)
    slope = np.polyfit(table["income"][:: 3 * T], run.households().query("term == 'a'")["mean"], 1)[0]
    close(run.posterior["trait_effect"][0, 0].sel(term="a"), slope)


def test_a_column_of_levels_can_be_fixed_in_new_data_too():
    run = scattered("hierarchical-logit", survey(), categorical="pack", fixed="pack", **STATIC)
    chosen = run.predict(survey(), draws=2)["probability"][survey()["chosen"] == 1]
    close(np.log(chosen), run.log_likelihood()[0, 0].values)


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("hierarchical-logit", {"interact": "price:income"}),
        ("hierarchical-logit", {"by_brand": "income"}),
        ("probit-cross", {"interact": "price:income"}),
    ],
)
def test_a_trait_that_would_enter_twice_is_named(model, terms):
    with pytest.raises(panelzoo.InputError, match=r"income.*collinear with the effects of --w"):
        panelzoo.check(model, survey(), w="income", **STATIC | terms)
    assert panelzoo.check(
        "hierarchical-logit", survey(), w="income", fixed="price,intercepts", **STATIC | terms
    )
