"""Conditioning on first purchases: what is reported, predicted and scored."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import run_at, z_limit
from scipy import special

import panelzoo
from bias.choice_panels import Shoppers
from panelzoo.data_loaders.choices.first_purchases import Starts
from panelzoo.data_loaders.panels import numbered
from panelzoo.families.choice.scenarios import market_of, share_draws
from panelzoo.families.choice.scores import holdout_scores
from panelzoo.models import hierarchical_logit
from panelzoo.workflows.fitting import prepare

SHORT = {"chains": 2, "draws": 100, "tune": 60, "progress": False}


def repeated(run, draws):
    return replace(run, tree=run.tree.isel(chain=[0], draw=[0] * draws))


def shelf(household, occasions=1):
    one = pd.DataFrame({"household": household, "brand": ["a", "b", "c"], "price": [1.8, 2.0, 2.3]})
    return pd.concat([one.assign(occasion=100 + k) for k in range(occasions)], ignore_index=True)


@pytest.fixture(scope="module")
def table():
    return Shoppers(60, (1, 6), habit=1.0, off_shelf=0.1).table(np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("habit", [0.0, 1.0])
def test_state_dependence_is_recovered_from_short_histories_and_overstated_by_the_paper(habit):
    table = Shoppers(600, (1, 4), habit, off_shelf=0.1).table(np.random.default_rng(1))
    ours, papers = (
        panelzoo.fit("hierarchical-logit", table, paper=paper, **SHORT) for paper in (False, True)
    )
    z = [
        (run.posterior["state_dependence"].mean() - habit) / run.posterior["state_dependence"].std()
        for run in (ours, papers)
    ]
    assert abs(z[0]) < z_limit(2) < z[1]
    assert ours.record["sampler"] == "gibbs"
    assert [any("taken as given" in warning for warning in run.warnings) for run in (ours, papers)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("model", "effect", "own", "mean", "spread"),
    [
        ("hierarchical-logit", "household", "household_coefficients", None, "household_sd"),
        ("probit", "preference", "preference", 0.0, "preference_sd"),
    ],
)
def test_means_and_spreads_are_over_all_first_brands(model, effect, own, mean, spread):
    """With z = 0, the households' own values have the reported mean, and all but L L' of the variance."""
    table = Shoppers(50, (2, 5), habit=1.0).table(np.random.default_rng(0))
    size = 4 if model == "hierarchical-logit" else 2
    effects = np.random.default_rng(1).normal(size=(2, size))
    values = {f"{effect}_first_effect_standardised": effects, f"{effect}_sd_standardised": 0.7}
    draw = run_at(model, table, values, base="c").posterior.isel(chain=0, draw=0)
    households = draw[own].values[:, :2]
    np.testing.assert_allclose(
        households.mean(axis=0), draw["intercept"] if mean is None else mean, atol=1e-6
    )
    np.testing.assert_allclose(households.var(axis=0) + 0.7**2, draw[spread][:2] ** 2, atol=1e-6)
    assert len(np.unique(households.round(6), axis=0)) == 3


def test_households_with_one_purchase_or_none_count_in_the_population():
    table = Shoppers(80, (1, 5), habit=1.0, no_purchase=2.0).table(np.random.default_rng(0))
    specification, panel, _ = prepare("hierarchical-logit", table, outside_good=True)
    starts = Starts(**specification.design.first_purchases["household"])
    first = table.query("chosen == 1").sort_values("occasion").groupby("household")["brand"].first()
    assert (
        starts.units
        == 80
        > len(first)
        > len(set(specification.model.family.fitted(panel, specification.options)["household"].values))
    )
    np.testing.assert_allclose(starts.shares[:3], first.value_counts(normalize=True).sort_index(), atol=1e-8)
    eagerness = starts.features(np.array([0, 0, -1]), np.array([0, 4, 4]))[:, -1]
    assert eagerness[0] > eagerness[1] > eagerness[2]


@pytest.mark.slow
def test_a_traits_effect_is_not_absorbed_by_the_first_brand(table):
    first = table.query("chosen == 1 and occasion == 0").set_index("household")["brand"]
    table = table.assign(income=table["household"].map((first == "a") + first.index % 3))
    table = table[table.groupby("household")["occasion"].transform("max") > 0]
    effects = {"household_first_effect_standardised": 1.0}
    run = run_at("hierarchical-logit", table, effects, w="income")
    own = run.posterior["household_coefficients"].isel(chain=0, draw=0, term=0).to_series()
    income = table.groupby(table["household"].astype(str))["income"].first()
    assert own.std() > 0.1 and abs(own.corr(income)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("preferences", [{}, {"segments": 2}])
def test_a_household_without_a_purchase_is_a_mixture_over_first_brands(table, preferences):
    values = {"preference_sd_standardised": 1e-6, "state_dependence": 1.0, "beta_standardised": -0.5}
    values |= {"preference_first_effect_standardised": [[2e6, 0], [-1e6, 1e6]]}
    values |= {
        "segment_share_given_first_raw": np.eye(2)[[0, 1, 1]] * (1 - 2e-9) + 1e-9,
        "segment_preference_raw": [[2, 0], [-1, 1]],
    }
    run = run_at("probit", table, values, kernel="logit", responses="homogeneous", **preferences)
    history = [shelf("new", 2).assign(chosen=[*np.eye(3)[j], None, None, None]) for j in range(3)]
    given = [repeated(run, 1).predict(own)["probability"].to_numpy()[3:] for own in history]
    # On a full shelf, the shares that give each first brand its count on the shelves that were seen.
    shares = np.array(run.specification.design.first_purchases["household"]["attractions"])
    first = table.query("occasion == 0").pivot(index="household", columns="brand", values="chosen")
    chances = first.notna().to_numpy() * shares
    np.testing.assert_allclose((chances / chances.sum(axis=1, keepdims=True)).sum(axis=0), first.sum())
    assert np.ptp(given, axis=0).max() > 0.3
    # Its first purchase is predicted alike whether or not the file goes on to say what it was.
    for new in (shelf("new"), history[2]):
        predicted = repeated(run, 300).predict(new)
        np.testing.assert_allclose(predicted["probability"][:3], shares @ np.array(given), atol=3 / 300)
    assert any("mixture over first brands" in note for note in predicted.attrs["notes"])


@pytest.mark.slow
def test_a_static_model_sees_a_held_out_households_first_purchase():
    table = Shoppers(40, (4, 4), habit=0.0).table(np.random.default_rng(0))
    settings = {"kernel": "logit", "responses": "homogeneous", "base": "c", "holdout": "households:0.25"}
    values = {"preference_sd_standardised": 2.0, "beta_standardised": -0.5}
    run = repeated(run_at("probit", table, values, state_dependence=False, **settings), 2000)
    rows = run.panel.assign(scored=run.panel["previous"] >= 0)
    scores = holdout_scores(
        run, numbered(rows).isel(obs=run.panel["held_out"].values), np.random.default_rng(0)
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    taste = np.pad(2 * np.dstack(np.meshgrid(nodes, nodes)).reshape(-1, 1, 2), [(0, 0), (0, 0), (0, 1)])
    weights, exact, errors = np.outer(weights, weights).ravel(), [], []
    for household in pd.unique(scores["cluster"].values):
        own = table[table["household"] == int(household)].sort_values(["occasion", "brand"])
        price, chosen = (own[name].to_numpy().reshape(4, 3) for name in ("price", "chosen"))
        chance = special.softmax(taste + run.posterior["beta"].values[0, 0] * price, axis=2)
        of_choice = (chance * chosen).sum(axis=2)
        given_first = weights * of_choice[:, 0] / (weights @ of_choice[:, 0])
        exact.append(np.log(given_first @ of_choice[:, 1:].prod(axis=1)))
        errors += list(np.abs(np.tensordot(given_first, chance[:, 1:], 1) - chosen[1:]).mean(axis=1))
    error = np.sqrt((scores["log_score_mcse"] ** 2).sum())
    assert abs(scores["log_score"].sum() - sum(exact)) < z_limit(1) * error < 1.5
    # A probability's sd is at most a half, and the weights leave at least a quarter of the draws.
    np.testing.assert_allclose(scores["mad"], errors, atol=z_limit(30) * 0.5 / np.sqrt(500))


@pytest.mark.slow
def test_members_first_purchases_only_start_their_lags():
    table = Shoppers(20, (6, 6), habit=0.5, members=2, member_sd=1.0).table(np.random.default_rng(0))
    for paper, unit in ((False, ["household", "member"]), (True, ["household"])):
        model = panelzoo.build_model("intra-household", table, paper=paper)
        assert len(model.coords["obs"]) == 120 - table.groupby(unit).ngroups
        assert ("member_first_effect_standardised" in model.named_vars) != paper


@pytest.mark.slow
def test_a_brand_that_was_not_on_the_shelf_was_not_rejected():
    table = Shoppers(900, (4, 4), 0.0, intercept=(1.0, 0.0), regional=0.3).table(np.random.default_rng(0))
    run = panelzoo.fit("hierarchical-logit", table, base="c", **SHORT)
    intercept = run.posterior["intercept"].sel(nonbase_brand="a")
    assert abs(intercept.mean() - 1.0) < z_limit(1) * intercept.std()
    data = run.graph(run.fitted_panel)[0]
    features, stocked = data.first_purchases("household").get_value(), data.own_shelves("household")[:, 0]
    assert stocked.sum() == 270
    for group in (features[stocked], features[~stocked]):
        assert (abs(group.mean(axis=0)) < z_limit(4) * group.std(axis=0) / np.sqrt(len(group)) + 1e-9).all()


@pytest.mark.slow
def test_scenarios_include_the_households_that_have_not_bought_yet():
    table = Shoppers(300, (10, 10), 0.5, no_purchase=3.0).table(np.random.default_rng(0))
    run = panelzoo.fit("hierarchical-logit", table, outside_good=True, **SHORT)
    buying, seen = 1 - run.what_if(draws=50)["baseline"].iloc[-1], table["chosen"].sum() / 3000
    sd = share_draws(run, [market_of(run)], 50, np.random.default_rng(0))[0, :, -1].std()
    assert abs(buying - seen) < z_limit(1) * sd < (run.fitted_panel["choice"] < 3).mean() - seen
    given = run_at("hierarchical-logit", table, {}, outside_good=True, paper=True)
    assert "overstate buying" in given.what_if(draws=2).attrs["notes"][0]


@pytest.mark.parametrize(
    ("trips", "settings", "doubt"),
    [
        (4, {}, None),
        (4, {"preferences": "homogeneous"}, "every lasting difference in taste"),
        (4, {"segments": 2}, "within segments"),
        (2, {"accept": "support"}, "is not identified"),
    ],
)
def test_state_dependence_is_doubted_where_it_stands_in_for_taste(trips, settings, doubt):
    run = run_at("probit", Shoppers(30, (trips, trips), 0.0).table(np.random.default_rng(0)), {}, **settings)
    found = [warning for warning in run.warnings if warning.startswith("state_dependence")]
    assert [doubt in warning for warning in found] == [True] * bool(doubt)


def test_an_own_model_needs_only_the_option_first_purchase(table, tmp_path):
    source = Path(hierarchical_logit.__file__).read_text().replace("    state_dependence: bool = True\n", "")
    (tmp_path / "mine.py").write_text(source)
    (own, panel, _), (built_in, _, _) = (
        prepare(model, table) for model in (tmp_path / "mine.py", "hierarchical-logit")
    )
    assert not hasattr(own.options, "state_dependence")
    assert own.model.family.fitted(panel, own.options).equals(
        own.model.family.fitted(panel, built_in.options)
    )
