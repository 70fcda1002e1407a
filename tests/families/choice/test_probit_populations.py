"""The probits and `responsiveness` with one population of preferences and responses, against their equations."""

from functools import partial

import numpy as np
import pytest
from checks import SMALL_HOUSEHOLDS
from scipy.special import expit, softmax

import panelzoo
from panelzoo.blocks.declared import populations_of
from panelzoo.inference.graphs import interpreted
from panelzoo.runs.edits import a_draw
from tests.edits.table import close
from tests.families.choice.test_tastes import (
    STATIC,
    assert_held_out_households_are_integrated_over,
    mean_and_error,
    newcomers,
    of_the_choices,
    scattered,
)
from tests.families.choice.test_terms import H, T, survey, with_none

LOGIT = STATIC | {"kernel": "logit"}
slow = partial(pytest.param, marks=pytest.mark.slow)
CASES = [
    slow("probit", {"joint": True, "fixed": "b"}),
    ("probit", {"wtp_space": True}),
    slow("probit", {"trait_effects": True, "w": "income", "negative": "price"}),
    slow("probit-cross", {"components": 2, "w": "income"}),
    ("responsiveness", {"components": 2, "negative": "price"}),
    slow("responsiveness", {"trait_effects": True, "w": "income", "factors": 1}),
]
cases = pytest.mark.parametrize(
    ("model", "options"), CASES, ids=lambda own: " ".join(own) if isinstance(own, dict) else own
)


def chances(run, own, table):
    """(sample, occasion, brand) from coefficients (sample, occasion or 1, 4) and the reported parameters."""
    draw = run.posterior.isel(chain=0, draw=0)
    x, income = table[["price", "size"]].to_numpy().reshape(-1, 3, 2), table["income"].to_numpy()[::3]
    intercept, beta = own[..., :2], own[..., 2:]
    if "cross_effect" in draw:
        beta = beta + (income - run.specification.design.w_mean[0])[:, None] * draw["cross_effect"].values
    with_base = [(0, 0), (0, 0), (1, 0)]
    responsive = softmax(np.pad(intercept, with_base) + (beta[:, :, None] * x).sum(axis=3), axis=2)
    if "gamma" not in draw:
        return responsive
    share = expit(np.polyval(draw["gamma"].values[::-1], income))[:, None]
    gap = draw["intercept"].values[0] - draw["intercept"].values[1]
    return share * responsive + (1 - share) * softmax(np.pad(intercept + gap, with_base), axis=2)


@pytest.mark.slow
@cases
def test_the_households_coefficients_give_the_likelihood_and_the_scenarios(model, options):
    run, table = scattered(model, survey(), **LOGIT | options), survey()
    own = run.households().pivot(index="household", columns="term", values="mean")[
        ["b", "c", "price", "size"]
    ]
    own = own.to_numpy().repeat(T, axis=0)[None]
    close(run.log_likelihood()[0, 0], np.log(of_the_choices(chances(run, own, table), table))[0])
    cheaper = table.assign(price=table["price"] * np.tile([1, 0.8, 1], H * T))
    close(
        run.what_if(scale={"price": {"b": 0.8}}, draws=2)["scenario"],
        chances(run, own, cheaper)[0].mean(axis=0),
    )


@pytest.mark.slow
@cases
def test_the_reported_moments_and_a_new_households_choices_are_the_populations(model, options):
    run = scattered(model, survey(), 0.2, draws=300, **LOGIT | options)
    (own,), draw = newcomers(run, ["household_coefficients"]), run.posterior.isel(chain=0, draw=0)
    if "trait_effects" in options:  # the moments hold at the mean traits
        shift = survey()["income"].to_numpy()[:: 3 * T] - run.specification.design.w_mean[0]
        shift = np.resize(shift, len(own))[:, None] * draw["trait_effect"].values
        own = np.where([0, 0, "negative" in options, 0], own * np.exp(-shift), own - shift)
    mean = np.r_[draw["intercept"].values.reshape(-1, 2)[-1], draw["beta"]]
    close(mean, *mean_and_error(own))
    varies = np.isin(["b", "c", "price", "size"], draw["term"])
    close(draw["household_sd"] ** 2, *mean_and_error((own - mean)[:, varies] ** 2))
    worth = -own[:, [0, 1, 3]] / own[:, [2]] if "wtp" in draw else -mean[None, [0, 1, 3]] / mean[2]
    close(run.willingness_to_pay()["median"], *mean_and_error(worth))

    new = survey(5).head(3).assign(household=99, income=survey()["income"].mean())
    expected, error = mean_and_error(chances(run, own[:, None], new)[:, 0])
    table = run.predict(new.drop(columns="chosen"), draws=600)
    close(table["probability"], expected, np.hypot(error, table["probability_sd"] / np.sqrt(600)))


@pytest.mark.slow
def test_a_held_out_household_is_integrated_over_the_mixture_and_both_states():
    table = survey()
    run = scattered("responsiveness", table, components=2, holdout="households:0.25", **LOGIT)
    assert_held_out_households_are_integrated_over(
        run, table, lambda own, rows: chances(run, own[:, None], rows)
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"wtp_space": True}, {"components": 2, "negative": "price"}])
def test_against_an_outside_good_the_mean_intercepts_are_at_zero(options):
    run = scattered(
        "probit", with_none(survey()), 0.2, **LOGIT | {"base": None, "outside_good": True} | options
    )
    (own,), draw = newcomers(run, ["household_coefficients"]), run.posterior.isel(chain=0, draw=0)
    close(np.r_[draw["intercept"], draw["beta"]], *mean_and_error(own))
    if "wtp" in draw:
        worth = -own[:, [0, 1, 2, 4]] / own[:, [3]]
        close(draw["wtp"], *mean_and_error(worth))
        close(draw["wtp_sd"] ** 2, *mean_and_error((worth - draw["wtp"].values) ** 2))


@pytest.mark.parametrize("options", [{"joint": True, "fixed": "intercepts"}, {"wtp_space": True}])
def test_against_an_outside_good_the_intercepts_vary_at_zero_and_have_their_prior_at_the_mean(options):
    settings = LOGIT | {"base": None, "outside_good": True} | options
    run = scattered("probit", with_none(survey()), **settings)
    draw, means = run.posterior.isel(chain=0, draw=0), run.specification.design.column_moments[0]
    own = draw["household_coefficients"].values
    if "wtp" in draw:
        roots = populations_of(run.model)[0].roots
        root = interpreted(run.model.free_RVs, [roots])(a_draw(run))[0][0]
        close(-own[:, :3] / own[:, [3]], draw["wtp"].values[:3] + _in_money(run, draw, root))
        at_mean = draw["wtp"][:3] + means @ [-1, draw["wtp"][3]]
        close(at_mean, draw["intercept_standardised"] * run.specification.design.x_scale[0])
    else:
        close(own[:, :3], draw["intercept"].values)
        close(draw["intercept"] + means @ draw["beta"].values, draw["intercept_standardised"].values)
        assert own[:, 3].std() > 0.01


def _in_money(run, draw, root):
    """The households' deviations in the brands' worths, whose spreads must be `wtp_sd`."""
    root = root[:3] * run.specification.design.x_scale[0]
    close(draw["wtp_sd"][:3], np.linalg.norm(root, axis=1))
    return draw["household_raw"].values @ root.T


@pytest.mark.slow
def test_in_money_the_common_habit_is_valued_at_the_mean_price_effect():
    run = scattered("probit", survey(), wtp_space=True, **STATIC | {"state_dependence": True})
    draw, worth = run.posterior.isel(chain=0, draw=0), run.willingness_to_pay()["median"]
    close(worth, np.r_[draw["wtp"], -draw["state_dependence"] / draw["beta"][0]])


@pytest.mark.slow
def test_members_have_their_own_coefficients_and_last_brand():
    table = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)[0]
    run = scattered("probit", table, kernel="logit", unit="member", outside_good=True)
    draw, panel = run.posterior.isel(chain=0, draw=0), run.fitted_panel
    shoppers = np.char.add(
        np.char.add(panel["household"].values.astype(str), "/"), panel["member"].values.astype(str)
    )
    own = draw["member_coefficients"].sel(member=shoppers).values
    utility = own[:, :2] + np.einsum("nk,njk->nj", own[:, 2:], panel["marketing"].values[:, :2])
    utility += float(draw["state_dependence"]) * (panel["member_previous"].values[:, None] == [0, 1])
    expected = softmax(np.pad(utility, [(0, 0), (0, 1)]), axis=1)[np.arange(len(own)), panel["choice"].values]
    close(run.log_likelihood()[0, 0], np.log(expected))


def test_traits_of_the_trip_may_set_the_state_beside_a_mixture_but_cannot_shift_a_household(small_table):
    assert (
        "segment_share"
        in panelzoo.build_model("responsiveness", small_table, w="recency", components=2).named_vars
    )
    with pytest.raises(panelzoo.InputError, match="must not change within a household"):
        panelzoo.build_model("responsiveness", small_table, w="recency", trait_effects=True)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            "probit",
            {"components": 2, "segments": 2},
            "--components gives preferences and responses one population",
        ),
        ("probit", {"wtp_space": True, "responses": "homogeneous"}, "Use --fixed"),
        ("probit", {"joint": True, "paper": True}, "inverse Wishart"),
        ("probit", {"trait_effects": True}, "needs traits"),
        ("probit", {"components": 2, "unit": "member"}, "member"),
        ("probit-cross", {"wtp_space": True, "w": "income"}, "cannot keep an effect's sign"),
        ("probit-cross", {"trait_effects": True, "w": "income"}, "shift the responses already"),
        ("responsiveness", {"wtp_space": True}, "Unknown setting 'wtp_space'"),
    ],
)
def test_options_without_a_meaning_are_refused(model, options, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.build_model(model, survey(), **STATIC | options)
