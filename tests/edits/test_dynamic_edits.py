"""Edits of the timing, learning and offer models.

Each edit restates a built-in model at other values, and the families' own tests hold that one to its equations.
"""

import numpy as np
import pytest
import xarray as xr
from checks import SMALL_LEARNING, run_at

import panelzoo
from panelzoo.data_loaders.purchases.spells import held_out_spells
from panelzoo.families import learning, offers, timing
from panelzoo.families.learning.prediction import LearningDraws
from panelzoo.families.timing import scores as timing_scores
from panelzoo.inference.paths import GROUP
from panelzoo.likelihoods.learning import simulate_utilities
from tests.edits.table import Row, above, assert_complete, check_cells, close, group, rows_of

DRAWS, _PRIOR = 200, "prior predictive checks"


def _effects(count):
    return np.random.default_rng(0).normal(size=count)


def _same(ask):
    return lambda ours, twin: close(np.asarray(ask(ours)), np.asarray(ask(twin)))


def _prior_checks(ours, twin):
    assert group(ours, "checks")["prior"].notnull().all()


def _held_out(ours, twin):
    scores = [group(run, "holdout") for run in (ours, twin)]
    error = np.sqrt(sum((own["log_score_mcse"] ** 2).sum() for own in scores))
    close(scores[0]["log_score"].sum(), float(scores[1]["log_score"].sum()), float(error))


def _chances(ask):
    """A mean of DRAWS probabilities, whose sd the interval bounds."""

    def check(ours, twin):
        one, other = ask(ours), ask(twin)
        close(
            one["probability"],
            other["probability"].values,
            (other["upper_95"] - other["lower_95"]).values / 2 / DRAWS**0.5,
        )

    return check


def _run_table(row, cells, runs):
    """`runs` gives the edited run and its twin, with the last rows held out or else whole households."""
    pairs = {whole: runs(whole) for whole in (False, True)}
    bound = {
        answer: [lambda check=check, pair=pairs["households" in answer]: check(*pair) for check in checks]
        for answer, checks in cells.items()
    }
    check_cells(row, pairs[False][0], bound)


SPELLS = panelzoo.simulate("duration", households=8, spells=70)[0]
_LEVEL = "level = intercept.own[household] +"
_RESPONSES = "responses, promotion"
_NORMAL = {"heterogeneity": "normal", "varying": ["intercept"], "dynamics": "static"}
TIMING_ROWS = {
    "centred effect": Row(
        {
            _LEVEL: 'level = pm.Normal("own", intercept.population, 0.3, '
            'shape=len(data.coords["household"]))[household] +'
        },
        refused=(_RESPONSES,),
        naming="own",
    ),
    "potential on households": Row(
        {
            _LEVEL: 'own = pm.Normal("own", intercept.population + 0.3, 0.3 * 2**0.5, dims="household")\n'
            '        pm.Potential("pull", -((own - intercept.population + 0.3) ** 2) / 0.36)\n'
            "        level = own[household] +"
        },
        refused=(_RESPONSES, _PRIOR),
        naming="own|pull",
    ),
    "earlier spell from the panel": Row(
        above(
            "first, first_effect =",
            'length = np.log((data.panel["stop"] - data.panel["start"]).values)',
            "before = np.arange(len(length)) - (np.diff(data.unit_of_spell, prepend=-1) == 0)",
            'later += pm.Normal("echo") * (length[before] - level)',
        ),
        {"echo": 0.4},
        ("hold-out scores", "forecast, predict", "curves", _RESPONSES),
        "echo",
    ),
}


def _spell_scores(ours, twin):
    scores = [
        timing_scores.holdout_scores(run, held_out_spells(run.panel), np.random.default_rng(0))
        for run in (ours, twin)
    ]
    error = np.sqrt(sum((own["log_score_mcse"] ** 2).sum() for own in scores))
    close(scores[0]["log_score"].sum(), float(scores[1]["log_score"].sum()), float(error))


def _curves(ours, twin):
    one, other = (run.curves(weeks=4, draws=40)["survival"] for run in (ours, twin))
    close(one.mean("draw"), other.mean("draw").values, one.std("draw").values / 40**0.5)


TIMING_CELLS = {
    "in-sample scores": [_same(lambda run: run.log_likelihood()[0, 0])],
    "hold-out scores": [_spell_scores],
    "held-out households": [_spell_scores],
    _PRIOR: [_prior_checks],
    "forecast, predict": [
        _chances(lambda run: run.forecast(draws=DRAWS)),
        _chances(lambda run: run.predict(SPELLS, draws=DRAWS)),
    ],
    "curves": [_curves],
    _RESPONSES: [
        _same(lambda run: run.responses()["permanent"]),
        _same(lambda run: run.promotion("price", draws=2, households=100)["with"]),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", rows_of(TIMING_ROWS, "centred effect"))
def test_timing_answers_follow_the_edit_or_are_refused(name, tmp_path):
    row = TIMING_ROWS[name]

    def runs(whole):
        settings = {"holdout": "households:0.25" if whole else "last", "draws": 4, "first_spell": "long-run"}
        raw, values = _effects(6 if whole else 8), {"intercept_standardised": 1.2}
        if "echo" in row.values:
            twin = (
                values | {"carryover_standardised": np.arctanh(0.4)},
                {"segments": 1, "dynamics": "common-factor"},
            )
        else:
            twin = values | {"household_raw": raw[:, None], "household_sd_standardised": 0.3}, _NORMAL
        values = values | row.values | {"own": 1.2 + 0.3 * raw}
        ours = run_at(
            row.file("duration", tmp_path), SPELLS, values, segments=1, dynamics="static", **settings
        )
        return ours, run_at("duration", SPELLS, twin[0], **twin[1], **settings)

    _run_table(row, TIMING_CELLS, runs)


OFFERS = panelzoo.simulate("observation-heterogeneity", households=8, decisions=60)[0]
_GAMMA = 'index += sd * pm.Normal("household_gamma_raw", dims=("household", "nonbase_rule"))'
OFFER_ROWS = {
    "effect by shape": Row(
        {_GAMMA: 'index += pm.Normal("own", 0, sd, shape=len(data.coords["household"]))[:, None]'}
    ),
    "households in a random walk": Row(
        {
            _GAMMA: 'index += pm.GaussianRandomWalk("own", init_dist=pm.Normal.dist(), dims="household")[:, None]'
        },
        refused=("held-out households", "predict, new households"),
        naming="own",
    ),
}
_STRANGERS = OFFERS.assign(household="new " + OFFERS["household"]).head(12)
OFFER_CELLS = {
    "in-sample scores": [_same(lambda run: run.log_likelihood()[0, 0])],
    "hold-out scores": [_held_out],
    "held-out households": [_held_out],
    _PRIOR: [_prior_checks],
    "predict, rank": [
        _same(lambda run: run.predict(OFFERS, draws=2)["probability"]),
        _same(lambda run: run.rank({"apr": 12, "fee": 10}, draws=2)["probability"]),
    ],
    "predict, new households": [_chances(lambda run: run.predict(_STRANGERS, draws=DRAWS))],
    "rule_probabilities": [_same(lambda run: run.rule_probabilities(draws=2)["after"])],
    "rule_response": [_same(lambda run: run.rule_response("balance", draws=2))],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", rows_of(OFFER_ROWS, "households in a random walk"))
def test_offer_answers_follow_the_edit_or_are_refused(name, tmp_path):
    row, model = OFFER_ROWS[name], "observation-heterogeneity"

    def runs(whole):
        settings = {"holdout": "households:0.25" if whole else "last", "draws": DRAWS // 2, "w": ["balance"]}
        raw = _effects(6 if whole else 8)
        values = {
            "gamma_sd": 0.8,
            "gamma_standardised": 0.5,
            "beta_standardised": [[-1.0, -0.5], [0.3, -2.0]],
        }
        values |= {"beta_sd_standardised": 0.3, "own": 0.8 * raw, "household_gamma_raw": raw[:, None]}
        return [run_at(own, OFFERS, values, **settings) for own in (row.file(model, tmp_path), model)]

    _run_table(row, OFFER_CELLS, runs)


WEEKS = panelzoo.simulate("learning", **SMALL_LEARNING | {"households": 8})[0]
_PASSING = "passing = None  # (obs, brand): a term of this period's utilities that the valuations do not keep"
LEARNING_ROWS = {
    "price from the panel": Row(
        above(
            _PASSING,
            'price = data.panel["marketing"].values[:, :-1, 0]  # zero for the composite brand',
            "price = np.log(np.where(price > 0, price, 1)) / np.hypot(data.design.mean, data.design.sd)[0]",
            'dynamics = dynamics._replace(drift=dynamics.drift + error * pm.Normal("extra") * price)',
        ),
        {"extra": -0.5},
    ),
    "potential": Row(above(_PASSING, 'pm.Potential("pull", -(initial**2).sum())'), {}, (_PRIOR,), "pull"),
}


def _valuations(run):
    """They are the graph's own variables, whose moments the sampler keeps."""
    graph = LearningDraws(run, run.fitted_panel)
    start = run.model.initial_point(0)
    names = ["valuation_path", "valuation_variance_path"]
    evaluate = panelzoo.inference.graphs.interpreted(run.model.free_RVs, [run.model[name] for name in names])
    point = next(graph.draws(1, np.random.default_rng(0))) | {"utility_path": start["utility_path_cone__"]}
    paths = {
        name: (("moment", "obs", "brand"), [own, 0 * own])
        for name, own in zip(names, evaluate(point), strict=True)
    }
    run.tree[GROUP] = xr.Dataset(paths)
    return run.valuations()["mean"]


LEARNING_CELLS = {
    "in-sample scores, valuations, discounting": [
        _same(lambda run: run.log_likelihood()[0, 0]),
        _same(_valuations),
        _same(lambda run: run.discounting(draws=2)),
    ],
    "hold-out scores, predict": [_held_out, _same(lambda run: run.predict(WEEKS, draws=2)["probability"])],
    "held-out and new households": [_held_out],
    _PRIOR: [_prior_checks],
    "what_if, long_run": [
        _same(lambda run: run.what_if(scale={"price": 0.5}, draws=2)["scenario"]),
        _same(lambda run: run.long_run(scale={"price": 0.5}, draws=2)["scenario"]),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", rows_of(LEARNING_ROWS, "price from the panel"))
def test_learning_answers_follow_the_edit_or_are_refused(name, tmp_path):
    row = LEARNING_ROWS[name]

    def runs(whole):
        settings = {"holdout": "households:0.25" if whole else "last:2", "draws": 2, "x": ["price"]}
        settings |= {"first_valuation": "independent", "intercepts": False}
        beta = np.array([0.2, 0.1, 0.05])  # price, trend and elapsed time
        ours = run_at(
            row.file("learning", tmp_path), WEEKS, row.values | {"beta_standardised": beta}, **settings
        )
        return ours, run_at(
            "learning",
            WEEKS,
            {"beta_standardised": beta + np.r_[row.values.get("extra", 0), 0, 0]},
            **settings,
        )

    _run_table(row, LEARNING_CELLS, runs)


def test_a_passing_term_moves_this_periods_utilities_alone(tmp_path):
    row = Row({_PASSING: 'passing = pm.Normal("glance") * data.panel["marketing"].values[:, :-1, 0]'})
    utilities = []
    for model in (row.file("learning", tmp_path), "learning"):  # without waiting, a purchase changes nothing
        run = run_at(
            model, WEEKS, {"glance": 0.05, "carryover_standardised": 0.8}, updating="always", x=["price"]
        )
        dynamics = next(LearningDraws(run, run.fitted_panel).dynamics(1, np.random.default_rng(0)))
        utilities.append(simulate_utilities(dynamics, np.random.default_rng(0))[0])
    close(utilities[0] - utilities[1], 0.05 * run.fitted_panel["marketing"].values[:, :-1, 0])


def test_a_term_that_the_learning_households_cannot_see_is_refused_before_sampling(tmp_path):
    row = Row(
        {'BestOrNothing("choice", utility,': 'BestOrNothing("choice", utility + pm.HalfNormal("lift", 0.1),'}
    )
    with pytest.raises(panelzoo.Refused, match=r"lift.*passing"):
        panelzoo.fit(row.file("learning", tmp_path), WEEKS)


def test_every_answer_has_a_cell():
    assert_complete(panelzoo.TimingRun, timing, TIMING_CELLS)
    assert_complete(panelzoo.OfferRun, offers, OFFER_CELLS)
    assert_complete(panelzoo.LearningRun, learning, LEARNING_CELLS)


@pytest.mark.parametrize(
    ("model", "data", "change", "name"),
    [
        ("learning", WEEKS, {"cholesky = sd[:, None]": "cholesky = sd[0].set(0)[:, None]"}, "household"),
        ("observation-heterogeneity", OFFERS, {"spread[k][:, None]": "spread[k][0].set(0)[:, None]"}, "beta"),
    ],
)
def test_a_spread_set_to_zero_leaves_no_parameter_undefined(model, data, change, name, tmp_path):
    posterior = run_at(Row(change).file(model, tmp_path), data, {}).posterior
    assert posterior[f"{name}_sd"].values.flat[0] == 0 == posterior[f"{name}_correlation"].values.flat[0]
    assert all(np.isfinite(values).all() for values in posterior.values())
