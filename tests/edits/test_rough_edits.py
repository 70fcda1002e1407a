"""Edits that break what a shortcut takes for granted: smoothness, a zero that means zero, labels and the shelf."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from checks import run_at
from scipy.special import softmax

import panelzoo
from panelzoo.families.choice.recorded import savage_dickey
from panelzoo.families.shares.entry_shifts import bayes_factors
from panelzoo.inference.density import Density
from tests.edits import test_choice_edits as choice
from tests.edits import test_share_edits as shares
from tests.edits.table import Row, above, close

VALUES = {"beta_standardised": choice.BETA, "intercept_standardised": choice.INTERCEPT[1:], "g": 0.8}
TABLE = choice.frame(range(choice.H), range(choice.T))
_PRICE = 'p = data.panel["marketing"].values[:, :, 0]'


def choice_run(changes, folder, table=TABLE, **settings):
    return run_at(Row(changes).file("probit", folder), table, VALUES, **choice.SETTINGS | settings)


def share_run(term, folder):
    file = Row(above("observe_shares(data, last", f'change += pm.Normal("g") * {term}[:, :, 0]')).file(
        "attraction-ecm", folder
    )
    settings = {"x": ["price"], "thesis_traits": False}
    table = shares.frame(range(shares.WEEKS))
    return (
        run_at(model, table, shares.VALUES | {"g": -0.3}, **settings) for model in (file, "attraction-ecm")
    )


def test_a_response_to_rises_alone_leaves_the_long_run_as_it_is(tmp_path):
    ours, built_in = share_run("pt.maximum(now - before, 0)", tmp_path)
    close(*(run.elasticities(draws=2).sel(horizon="long run").values for run in (ours, built_in)))
    gap = (ours.responses(weeks=4, draws=2) - built_in.responses(weeks=4, draws=2))["log_ratio"][0].sel(
        change="permanent"
    )
    close(gap[:, 0, 0], -0.3 / ours.specification.design.x_scale[0] * 0.5 ** np.arange(4))
    assert any("lets price act in other ways" in doubt for doubt in ours.family.doubts(ours))


@pytest.mark.slow
def test_shares_that_jump_have_no_elasticity(tmp_path):
    with pytest.raises(panelzoo.Refused, match="term with g jumps"):
        next(share_run("(now > before)", tmp_path)).elasticities()


def test_a_bonus_for_the_cheapest_brand_has_an_elasticity_over_one_percent_and_no_worth(tmp_path):
    edit = above('Choice("choice"', _PRICE, 'utility += pm.Normal("g") * (p == p.min(axis=1, keepdims=True))')
    table = TABLE.round({"price": 1})
    run, x = choice_run(edit, tmp_path, table), table[["price", "display"]].to_numpy().reshape(-1, 3, 2)

    def market(factor):
        moved = x * np.c_[[1, factor, 1], np.ones(3)]
        cheapest = moved[..., 0] == moved[..., 0].min(axis=1, keepdims=True)
        return softmax(
            choice.INTERCEPT + moved @ run.posterior["beta"].values[0, 0] + 0.8 * cheapest, 1
        ).mean(axis=0)

    elasticities = run.elasticities("price", draws=2)
    close(elasticities[0, 0, :, 1], np.log(market(1.01) / market(1.0)) / np.log(1.01))
    assert "just 1%" in elasticities.attrs["notes"][0]
    with pytest.raises(panelzoo.Refused, match="term with g jumps"):
        run.willingness_to_pay()


@pytest.mark.parametrize("factor", ["data.bought_last * p", "data.earlier(p)", "(p > 2.3)"])
def test_a_price_effect_that_an_average_shelf_hides_is_named(factor, tmp_path):
    run = choice_run(above('Choice("choice"', _PRICE, f'utility += pm.Normal("g") * ({factor})'), tmp_path)
    assert any(doubt.startswith("beta[price] is not") for doubt in run.family.doubts(run))
    assert "none was bought last" in run.willingness_to_pay().attrs["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("options", "moved"), [({}, False), ({"negative": "price"}, True)])
def test_heavy_tails_leave_beta_the_mean_effect_unless_it_has_a_sign(options, moved, tmp_path):
    line = "coefficients = varying_coefficients(tastes, options.unit, mean, root, priors"
    stretch = 'stretch = pm.Gamma("tail_raw", 2.5, 2.5, dims=options.unit) ** -0.5'
    file = Row({line: f"{stretch}\n        {line}, stretch"}).file("hierarchical-logit", tmp_path)
    run = run_at(file, TABLE, {"household_raw": 0.5, "tail_raw": 0.4}, **options)
    assert [doubt[:18] for doubt in run.family.doubts(run) if "whole mean effect" in doubt] == [
        "beta[price] is not"
    ] * moved


def test_a_bayes_factor_is_refused_where_zero_is_not_no_effect(tmp_path):
    run = choice_run(above("own = preferences_and_responses", "beta = beta - 1"), tmp_path)
    with pytest.raises(panelzoo.Refused, match="beta is then not zero"):
        savage_dickey(run)
    file = Row({'"intercept_shift", contrasts @': '"intercept_shift", (contrasts + 1) @'}).file(
        "brand-entry", tmp_path
    )
    with pytest.raises(panelzoo.Refused, match="intercept_shift is then not zero"):
        bayes_factors(run_at(file, panelzoo.simulate("brand-entry")[0], {}))


def test_a_likelihood_without_the_shelf_cannot_drop_a_brand(tmp_path):
    edit = {
        'Choice("choice", utility, data.available, kernel=options.kernel,': 'pm.Categorical("choice", logit_p=utility,'
    }
    run = choice_run(edit, tmp_path)
    assert run.what_if(scale={"price": 0.9}, draws=2)["scenario"].sum() == pytest.approx(1)
    for ask in (
        lambda: run.what_if(without="c"),
        lambda: run.predict(TABLE.query("brand != 'c'").iloc[:, [0, 1, 2, 4, 5]]),
    ):
        with pytest.raises(panelzoo.Refused, match=r"ignores `data\.available`"):
            ask()


def test_effects_by_week_need_their_labels(tmp_path):
    lines = 'weeks, at = np.unique(data.panel["order"].values, return_inverse=True)'
    run = choice_run(
        above('Choice("choice"', lines, 'utility += pm.Normal("week", shape=(len(weeks), 3))[at]'),
        tmp_path,
        holdout="last",
    )
    assert "loo" in run.scores and "week, which needs `dims`" in run.scores.attrs["refused"]
    with pytest.raises(panelzoo.Refused, match="week, which needs `dims`"):
        run.predict(TABLE.head(3))


@pytest.mark.slow
def test_check_names_a_variable_that_is_never_used(tmp_path):
    file = Row(above('Choice("choice"', 'pm.Normal("g") * data.bought_last')).file("probit", tmp_path)
    assert "WARNING: g never reaches the likelihood, so it would keep its prior." in panelzoo.check(
        file, TABLE
    )


def test_a_gradient_that_cannot_be_evaluated_gets_a_plain_error(monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    density, length = Density(model, np.zeros(0, int)), pytensor.shared(2)
    monkeypatch.setattr(
        pt, "grad", lambda _, values, **__: [pt.specify_shape(pt.repeat(values[0], length), 1)]
    )
    with pytest.raises(panelzoo.InputError, match="its gradient cannot: SpecifyShape"):
        density.compile(with_numba=False)


@pytest.mark.parametrize(
    "arguments", ["[0.2, 0.5, 0.8], memory=3", 'pm.Beta("carry", 2, 2, dims="brand")', "0.5, memory=0"]
)
def test_smoothing_takes_one_carry_and_some_memory(arguments, tmp_path):
    with pytest.raises(panelzoo.InputError, match="needs one number as `carry`"):
        choice_run(choice._edit(f"utility += data.smoothed(data.bought_last, {arguments})"), tmp_path)


def test_smoothing_takes_a_carry_whose_one_label_is_known_only_from_the_coordinates(tmp_path):
    def log_likelihood(carry, folder):
        folder.mkdir()
        edit = choice._edit(f"utility += data.smoothed(data.bought_last, {carry})")
        return choice_run(edit, folder).scores["loo"]["elpd_loo"]

    labelled = 'pm.modelcontext(None).add_coord("one", ["a"]) or pm.Data("carry", [0.4], dims="one")'
    np.testing.assert_allclose(
        log_likelihood(labelled, tmp_path / "a"), log_likelihood("0.4", tmp_path / "b")
    )
