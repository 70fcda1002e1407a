"""Offers, their reference points, and the mixture of decision rules."""

from itertools import product

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from checks import FEW, run_at, z_limit
from scipy.integrate import quad
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm

import panelzoo
from bias.offers import decisions
from panelzoo.blocks.heterogeneity import NearlyLinear
from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.panels import notes_of, warnings_in
from panelzoo.diagnostics.criteria import newton_raftery
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.offers.report import two_signs
from panelzoo.inference.density import Density
from panelzoo.inference.graphs import interpreted
from panelzoo.likelihoods.rules import LogAdd, LogNormalCdf
from panelzoo.registry import find_model
from panelzoo.workflows.fitting import prepare

MODEL, W = "observation-heterogeneity", ["balance", "adopted"]


@pytest.fixture(scope="module")
def table():
    return panelzoo.simulate(MODEL, households=12, decisions=50)[0]


@pytest.mark.slow
def test_fused_ops_match_scipy_their_twins_and_differences_in_the_far_tails():
    z = np.r_[np.linspace(-37, 37, 501), -1e3, -1e6, 1e3]
    value, slope = LogNormalCdf().run(z)
    np.testing.assert_allclose(value, log_ndtr(z), rtol=1e-11, atol=1e-300)
    step = 1e-6 * np.maximum(-z, 1)
    np.testing.assert_allclose(
        slope, (log_ndtr(z + step) - log_ndtr(z - step)) / (2 * step), rtol=1e-6, atol=1e-300
    )
    pair = np.array([0.0, -1.0, -800.0, -np.inf, -3.0]), np.array([0.0, -4.0, -1.0, -2.0, -np.inf])
    np.testing.assert_allclose(LogAdd().run(*pair)[0], np.logaddexp(*pair), atol=1e-14)
    for op, inputs in ((LogNormalCdf(), [z[100:400]]), (LogAdd(), [side[:3] for side in pair])):
        twins = interpreted([], op.twin(*map(pt.as_tensor, inputs)))({})
        np.testing.assert_allclose(op.run(*inputs), twins, rtol=1e-8, atol=1e-14)
    assert np.isnan(LogAdd().run(np.array([np.nan, 0]), np.array([0, np.nan]))[0]).all()


def test_the_transform_of_the_spreads_inverts_and_has_its_jacobian():
    transform, y = NearlyLinear(2.5), np.linspace(-3, 6, 19)
    outputs = [
        transform.forward(transform.backward(y)),
        transform.log_jac_det(y),
        *(transform.backward(y + h) for h in (1e-6, -1e-6)),
    ]
    again, log_slope, up, down = interpreted([], outputs)({})
    np.testing.assert_allclose(again, y, atol=1e-9)
    np.testing.assert_allclose(np.exp(log_slope), (up - down) / 2e-6, rtol=1e-6)


def rule_chance(index, rule):
    """By integrating over the chosen rule's error."""
    utility = np.sqrt(2) * np.r_[index, 0]
    return quad(lambda e: norm.pdf(e) * norm.cdf(e + utility[rule] - np.delete(utility, rule)).prod(), -9, 9)[
        0
    ]


def likelihood_and_parameters(table, width, **options):
    specification, panel, _ = prepare(MODEL, table, w=W, **options)
    data, model = specification.graph(panel)
    density, rng = Density(model, data.unit_of_row), np.random.default_rng(0)
    point = {
        name: v + rng.normal(0, width, v.shape) if v.dtype == float else v
        for name, v in density.start.items()
    }
    named = [v for v in model.free_RVs + model.deterministics if v.name != "household_segment"]
    prior = model.logp([v for v in model.free_RVs if v.name != "household_segment"])
    logp, *values = interpreted(density.values, [density.logp - prior, *model.replace_rvs_by_values(named)])(
        point
    )
    return logp, {v.name: value for v, value in zip(named, values, strict=True)}, panel, density, point


VARIANTS = MODELS[MODEL].variants | {
    "paper's priors": {"covariance_prior": "inverse-wishart"},
    "response intercept": {"intercept": "response"},
    "paper's intercept": {"intercept": "rule"},
    "three rules": {"rules": "feature,item,fixed"},
}


@pytest.mark.parametrize("options", VARIANTS.values(), ids=list(VARIANTS))
def test_likelihood_matches_enumeration_over_rules(table, options):
    table = table[table["occasion"] <= 3]
    table = table.assign(apr_fixed=12.0, fee_fixed=0.1) if "rules" in options else table
    logp, p, panel, _, _ = likelihood_and_parameters(table, 0.5, **options)
    structure, expected = options.get("structure", "observation"), 0
    gap = panel["offer"].values[:, None] - panel["reference"].values
    gap = np.pad(gap, [(0, 0), (0, 0), (0, 1 * (options.get("intercept") == "response"))], constant_values=1)
    gap = gap[:, [int(options["rule"]) - 1]] if structure == "single" else gap
    for h, label in enumerate(pd.unique(panel["household"].values)):
        rows = panel["household"].values == label
        index = (gap[rows] * (p["household_beta"][h] if "household_beta" in p else p["beta"])).sum(axis=2)
        index = index.sum(axis=1, keepdims=True) if structure == "combined" else index
        index = index + (p["household_intercept"][h] if "household_intercept" in p else p.get("intercept", 0))
        own, (count, rules) = norm.logcdf(index * (2 * panel["choice"].values[rows, None] - 1)), index.shape
        if rules == 1:
            expected += own.sum()
        elif structure == "household":
            expected += logsumexp(own.sum(axis=0) + np.log(p["rule_share"]))
        else:
            shift = p["gamma_sd"] * p["household_gamma_raw"][h] if "gamma_sd" in p else 0
            indices = (
                np.c_[np.ones(count), panel["traits"].values[rows]] @ np.atleast_2d(p["gamma"]).T + shift
            )
            weights = (
                norm.cdf(indices * [1, -1])
                if rules == 2
                else [[rule_chance(i, k) for k in range(3)] for i in indices]
            )
            sequences = np.array(list(product(range(rules), repeat=count)))
            expected += logsumexp((np.log(weights) + own)[np.arange(count), sequences].sum(axis=1))
    assert logp == pytest.approx(expected, abs=1e-4 * len(gap) if "rules" in options else 1e-8)
    assert ("intercept" in p) == ("intercept" not in options)
    assert ("gamma_standardised" in p) == (structure == "observation" and "context" not in options)


@pytest.mark.slow
def test_likelihood_and_gradient_stay_finite_with_coefficients_of_minus_ten_on_dollars(table):
    in_dollars = table.assign(**{name: 100 * table[name] for name in ("fee", "fee_feature", "fee_item")})
    _, _, _, density, point = likelihood_and_parameters(in_dollars, 0.1)
    point["beta_standardised"] = np.full((2, 2), -10.0) * prepare(MODEL, in_dollars)[0].design.x_scale
    evaluate, position = density.compile(with_numba=False), density.flatten(point)
    (logp, gradient), direction = evaluate(position), np.random.default_rng(1).normal(size=len(position))
    assert -np.inf < logp < -1e4
    difference = (evaluate(position + 1e-5 * direction)[0] - evaluate(position - 1e-5 * direction)[0]) / 2e-5
    assert gradient @ direction == pytest.approx(difference, rel=1e-5)


def test_runs_with_other_references_are_not_compared(table):
    runs = (
        run_at(MODEL, own, {}) for own in (table, table.assign(apr_item=table["apr_item"][::-1].to_numpy()))
    )
    with pytest.raises(panelzoo.InputError, match="apr_item"):
        panelzoo.compare(*runs)


@pytest.fixture(scope="module")
def still(table):
    values = {
        "beta_standardised": [[-1.0, -2.0], [-0.3, 0.5]],
        "gamma_standardised": [0.8, 0],
        "household_raw": np.random.default_rng(0).normal(0, 0.2, (12, 2, 2)),
    }
    return run_at(MODEL, table, values, w=W)


def by_rule(run, panel):
    """Each row's chance of the first rule, and of a yes under each."""
    p = run.posterior.isel(chain=0, draw=0)
    beta = p["household_beta"].sel(household=panel["household"].values).values
    first = norm.cdf(np.c_[np.ones(len(beta)), panel["traits"].values] @ p["gamma"].values)
    return first, norm.cdf(((panel["offer"].values[:, None] - panel["reference"].values) * beta).sum(axis=2))


@pytest.mark.slow
def test_rule_probabilities_follow_bayes_rule(still):
    (first, yes), chances = by_rule(still, still.panel), still.rule_probabilities().sel(rule="feature")
    own = np.where(still.panel["choice"].values[:, None], yes, 1 - yes)
    np.testing.assert_allclose(chances["before"], first, atol=1e-10)
    np.testing.assert_allclose(
        chances["after"], first * own[:, 0] / (first * own[:, 0] + (1 - first) * own[:, 1]), atol=1e-6
    )
    response = still.rule_response("balance").mean("draw")
    gamma = still.posterior["gamma"].values[0, 0]
    np.testing.assert_allclose(
        response.sel(rule="feature"), norm.cdf(gamma[0] + gamma[1] * response["value"]), atol=1e-10
    )


def test_predictions_ranks_and_redraws_use_the_mixture(still, table):
    first, yes = by_rule(still, still.panel)
    chance = first * yes[:, 0] + (1 - first) * yes[:, 1]
    np.testing.assert_allclose(
        still.predict(table.drop(columns="response"))["probability"], chance, atol=1e-9
    )
    np.testing.assert_allclose(still.predict(table)["probability"], chance, atol=1e-9)
    ranking, last = (
        still.rank({"apr": 11, "fee": "0.2"}),
        table.groupby("household").tail(1).assign(apr=11, fee=0.2),
    )
    expected = still.predict(last).sort_values("probability", ascending=False)
    assert ranking["household"].tolist() == expected["household"].tolist()
    with pytest.raises(panelzoo.InputError, match="a number for each of apr, fee"):
        still.rank({"apr": 11})
    graph = ChoiceGraph(still, still.panel)
    draw, point = graph.function([graph.observed], rng := np.random.default_rng(2)), next(graph.draws(1, rng))
    error = np.mean([draw(point)[0] for _ in range(400)], axis=0) - chance
    assert (np.abs(error) <= z_limit(50) * np.sqrt(chance * (1 - chance) / 400) + 1 / 400).all()


@pytest.mark.slow
def test_a_researchers_rule_joins_the_mixture_and_must_be_a_likelihood(table, tmp_path):
    rule = """
def no_fee(decisions):
    index = pm.Normal("distaste", -1, 1) * (decisions.offer[:, 1] > 0.1)
    return -pt.softplus(-(2 * decisions.response - 1) * index)

RULES["cutoff"] = no_fee
"""
    (path := tmp_path / "mine.py").write_text(find_model(MODEL).source + rule)
    run = run_at(path, table, {}, rules="feature,cutoff")
    yes = 0.5 * 0.5 + 0.5 / (1 + np.exp(1.0 * (table["fee"] > 0.1)))
    np.testing.assert_allclose(run.predict(table)["probability"], yes)
    assert panelzoo.check(path, table, rules="feature,cutoff") and "distaste" in run.summary().index
    path.write_text(path.read_text().replace("return -pt.softplus", "return -2 * pt.softplus"))
    with pytest.raises(panelzoo.InputError, match="'cutoff' is no log likelihood"):
        panelzoo.check(path, table, rules="feature,cutoff")


def test_nearly_identical_references_give_a_warning(table):
    noise = np.random.default_rng(0).normal(0, 0.01, len(table))
    alike = table.assign(apr_item=table["apr_feature"] + 5 * noise, fee_item=table["fee_feature"] + noise)
    assert any("cannot be told apart" in line for line in panelzoo.check(MODEL, alike))
    assert not any("WARNING" in line for line in panelzoo.check(MODEL, table))


def test_unseen_offers_take_period_means_only_on_request_and_with_a_warning():
    table = pd.DataFrame(
        {
            "household": [1, 2, 3, 1],
            "occasion": [1, 1, 1, 2],
            "response": [1, 1, 0, 1],
            "fee": [2, 4, None, 9],
            "fee_old": 5,
        }
    )
    panel = panelzoo.load_offers(table, impute_offers=True)
    assert panel["offer"].values.ravel().tolist() == [2, 9, 4, 3] and "can leak the outcome" in " ".join(
        notes_of(panel)
    )
    with pytest.raises(panelzoo.InputError, match=r"column 'fee', row 3: .*--impute-offers"):
        panelzoo.load_offers(table)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: t.assign(response=t["response"].mask(t.index == 4, 2)), {}, "column 'response', row 5"),
        (lambda t: pd.concat([t, t.head(1)], ignore_index=True), {}, "column 'occasion', row 51"),
        (lambda t: t.drop(columns="fee_item"), {}, "Unknown column 'fee_item'"),
        (lambda t: t, {"rules": "feature,itme"}, "no column 'apr_itme'"),
        (lambda t: t.filter(regex="^[^_]*$"), {}, "no column holds a reference point"),
        (lambda t: t.assign(response=1), {}, "every response is the same"),
        (lambda t: t.assign(fee_item=t["fee"], fee_feature=t["fee"]), {}, "'fee'.*equals its references"),
        (lambda t: t, {"rules": "item"}, "needs two or more --rules"),
    ],
)
def test_bad_input_is_named(table, change, settings, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.check(MODEL, change(table), **settings)


def test_references_from_holdings():
    holdings = pd.DataFrame(
        [("a", 1, 10, 50, 5), ("a", 1, 14, 0, 9), ("a", 2, 18, 0, 1)],
        columns=["household", "occasion", "apr", "fee", "limit"],
    )
    offers = pd.DataFrame({"household": ["a", "a", "b"], "occasion": [1, 2, 1], "apr": 12})
    best = {"apr": "low", "fee": "low", "limit": "high"}
    table = panelzoo.holding_references(offers, holdings, best, weights={"apr": 1, "fee": 0.1, "limit": 0})
    assert table.filter(like="_feature").to_numpy().tolist() == [[10, 0, 9], [18, 0, 1]]
    assert table.filter(like="_item").to_numpy().tolist() == [[14, 0, 9], [18, 0, 1]]
    assert "Dropped 1 offer(s)" in table.attrs["notes"][-1]


def test_references_from_a_scanner_panel_use_the_past_only():
    choices = pd.DataFrame(
        {
            "household": 1,
            "choice": list("abca"),
            "price.a": [2, 4, 8, 1],
            "price.b": 3,
            "price.c": [1, 1, 5, 7],
        }
    )
    table = panelzoo.price_references(choices, "a")
    assert table[["response", "price", "price_remembered", "price_shelf"]].to_numpy().tolist() == [
        [0, 4, 2, 2],
        [0, 8, 4, 4],
        [1, 1, 8, 5],
    ]
    assert panelzoo.price_references(choices, "a", memory=0.5)["price_remembered"].tolist() == [2, 3, 5.5]
    assert panelzoo.load_offers(table)["rule"].values.tolist() == ["remembered", "shelf"]


def test_newton_raftery_is_right_where_the_prior_is_not_much_wider_than_the_likelihood():
    draws = np.random.default_rng(0).normal(
        0.1, np.sqrt(0.2), 20_000
    )  # prior N(0, 0.25), one y = 0.5 of variance 1
    inverse = 1 / norm.pdf(0.5, draws)
    error = inverse.std() / inverse.mean() / np.sqrt(len(draws))
    assert (
        abs(newton_raftery(-np.log(inverse)) - norm.logpdf(0.5, 0, np.sqrt(1.25)))
        < 4 * error + 0.01 * inverse.var() / inverse.mean() ** 2
    )


def doubts(run):
    return warnings_in(run.panel) + run.family.doubts(run)


def test_a_rule_that_is_seldom_used_is_a_doubt(table):
    even, uneven = (
        doubts(run_at(MODEL, table, {"gamma_intercept_standardised": index})) for index in (0.0, 2.5)
    )
    assert not even and len(uneven) == 1 and "The rule item explains 0.6%" in uneven[0]


def test_rules_with_close_references_are_a_doubt(table):
    close = {f"{x}_item": 0.7 * table[f"{x}_feature"] + 0.3 * table[f"{x}_item"] for x in ("apr", "fee")}
    (doubt,) = doubts(run_at(MODEL, table.assign(**close), {}))
    assert "trade places" in doubt


def test_an_effect_with_a_mode_on_either_side_of_zero_is_a_doubt():
    noise, sides = np.random.default_rng(0).normal(size=(2, 500)), np.where(np.arange(500) % 4, 4.0, -4.0)
    draws = np.stack([noise, noise + 1.6, noise + 5, noise + sides], axis=-1)
    (doubt,) = two_signs(xr.Dataset({"gamma": (("chain", "draw", "w"), draws)}, {"w": list("abcd")}))
    assert doubt.startswith("gamma[d] has two modes: near ") and "probability 75%" in doubt


def test_with_one_rule_per_household_the_shares_are_free_beside_response_intercepts(table):
    run = run_at(
        MODEL, table, {"gamma_intercept_standardised": 1.0}, structure="household", intercept="response"
    )
    np.testing.assert_allclose(run.posterior["rule_share"][0, 0], norm.cdf([1, -1]))


@pytest.mark.slow
def test_households_that_are_ready_to_accept_do_so_at_their_reference_point_too():
    table, truth = decisions(np.random.default_rng(0), readiness=1.0, households=150)
    settings = {"x": "fee", "rules": "held,rival", "chains": 1, "draws": 150, "tune": 100, "progress": False}
    found = panelzoo.fit(MODEL, table, w="balance", **settings).summary().loc[list(truth)]
    assert (abs(found["mean"] - list(truth.values())) < z_limit(len(truth)) * found["sd"]).all()
    level = table.assign(fee_held=table["fee"], fee_rival=table["fee"]).head(5)
    for paper, chance in ((False, norm.cdf(1.0)), (True, 0.5)):
        run = run_at(MODEL, table, {"intercept": 1.0}, x="fee", rules="held,rival", paper=paper)
        np.testing.assert_allclose(run.predict(level)["probability"], chance)


@pytest.mark.slow
def test_fits_saves_reports_and_compares(table, tmp_path):
    run = panelzoo.fit(
        MODEL, table, w=W, holdout="last", out=tmp_path / "run", **FEW | {"chains": 1, "draws": 4}
    )
    assert run.record["sampler"] == "gibbs"
    assert run.posterior["beta"].dims[2:] == ("rule", "x") and run.posterior["w"].values.tolist() == [
        "intercept",
        *W,
    ]
    page = (run.folder / "report.html").read_text()
    for part in (
        "Table 2",
        "beta_covariance",
        "Which rule",
        "Newton-Raftery marginal likelihood is UNSTABLE",
    ):
        assert part in page
    assert "median offer" not in page and "median offer" in run.report(name_households=True).read_text()
    xr.testing.assert_equal(panelzoo.load_run(run.folder).panel, run.panel)
    scores = panelzoo.compare(run, run_at(MODEL, table, {}, structure="household", holdout="last"))
    assert {"mad", "log_score", "elpd_loo", "newton_raftery_unstable"} <= set(scores.index.unique("score"))
