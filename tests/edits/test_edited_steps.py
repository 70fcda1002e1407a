"""Which sampler takes an edit, and the guard over it."""

import numpy as np
import pytest
from checks import FEW
from scipy.signal import lfilter

import panelzoo
from benchmarks.edited_models import EDITS, Edit
from panelzoo.catalogue import MODELS
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.steps.compound import moves_per_draw
from panelzoo.inference.targets import first_that_fits
from tests.edits.table import above

_CHOICE = 'Choice("choice"'


def logit(changes):
    return Edit("hierarchical-logit", changes)


KEPT = EDITS | {
    "fixed term": logit(above(_CHOICE, 'utility += 0.01 * data.instrument("price") ** 2')),
    "heavy-tailed household effect": logit(
        above(
            _CHOICE,
            'utility += pm.Laplace("own", 0, 1, dims="household")[data.household, None] * data.bought_last',
        )
    ),
    "unused variable": logit(above(_CHOICE, 'pm.Normal("extra")')),
    "potential": logit(above(_CHOICE, 'pm.Potential("shrink", -0.001 * (mean**2).sum())')),
    "kernel": logit({'kernel="logit", observed': 'kernel="probit", observed'}),
    "fixed scale": logit(above(_CHOICE, "utility *= 1.001")),
    "free scale": logit(above(_CHOICE, 'utility *= pm.LogNormal("scale", 0, 0.01)')),
    "term with a built-in variable": logit(
        above(_CHOICE, 'utility += 0.01 * pm.Normal("extra") * mean[0] * data.instrument("price")')
    ),
    "potential on the households": logit(
        above(_CHOICE, 'pm.Potential("pull", -1e-3 * (model["household_raw"] ** 2).sum())')
    ),
    "no tape": logit(above(_CHOICE, 'utility += pt.sort(pm.Normal("extra", shape=2))[0] * data.bought_last')),
}
LEFT_TO_THE_GENERAL_STEP = {"share term": {"curvature"}, "Student-t errors, free dof": {"dof"}}
MISFITS = {
    "root that is not triangular": logit(
        {"options.unit, mean, root,": "options.unit, mean, root + 0.1 * root.T,"}
    ),
    "another lag in shares": Edit("attraction-ecm", {"(now - before)": "(now - 0.99 * before)"}),
}


@pytest.fixture(scope="module")
def tables():
    return {
        "hierarchical-logit": panelzoo.simulate("hierarchical-logit", households=8, purchases=60)[0],
        "attraction-ecm": panelzoo.simulate("attraction-ecm", markets=2, weeks=20)[0],
    }


def guard_of(edit, tables, folder, **settings):
    graph = panelzoo.build_model(edit.write(folder / "mine.py"), tables[edit.model], **settings)
    return first_that_fits(graph, [MODELS[edit.model].steps])


@pytest.mark.slow
@pytest.mark.parametrize("name", KEPT)
def test_the_steps_keep_what_they_fit(name, tables, tmp_path):
    guard, rng = guard_of(KEPT[name], tables, tmp_path), np.random.default_rng(0)
    assert {variable.name for variable in guard.target.rest} == LEFT_TO_THE_GENERAL_STEP.get(name, set())
    chain = guard.target.new_chain()
    start = {name: value + rng.uniform(-1, 1, value.shape) for name, value in guard.start.items()}
    chain.set_point(start)
    for length in guard.target.warm_up([chain], 12):
        for _ in range(length):
            chain.advance(rng, tune=True)
    guard.verify([chain.point()])
    assert all((chain.point()[name] != value).any() for name, value in start.items() if value.size > 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", MISFITS)
def test_the_guard_detects_an_edit_that_the_steps_cannot_take(name, tables, tmp_path):
    edit = MISFITS[name]
    with pytest.raises(panelzoo.InputError, match="do not fit this graph"):
        panelzoo.fit(edit.write(tmp_path / "mine.py"), tables[edit.model], sampler="gibbs", **FEW)


@pytest.mark.slow
def test_such_a_graph_goes_to_nuts_with_the_reason(tables, tmp_path, capsys):
    file = MISFITS["root that is not triangular"].write(tmp_path / "mine.py")
    run = panelzoo.fit(file, tables["hierarchical-logit"], **FEW | {"chains": 1, "progress": True})
    assert list(run.record["samplers"]) == ["nuts"]
    assert "from what the steps sample. All variables go to NUTS" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_says_what_the_general_step_takes(tables, tmp_path):
    file, out = EDITS["share term"].write(tmp_path / "mine.py"), tmp_path / "run"
    run = panelzoo.fit(file, tables["attraction-ecm"], thesis_traits=False, out=out, **FEW)
    assert run.record["samplers"]["general step"] == ["curvature"]
    assert "general gradient step takes curvature" in (out / "report.html").read_text()


@pytest.mark.slow
def test_an_edit_that_matters_only_near_the_posterior_is_caught_there(tables, tmp_path):
    edit = logit(above(_CHOICE, 'utility += (mean[0] > 30) * data.instrument("price")'))
    guard = guard_of(edit, tables, tmp_path, components=2)
    with pytest.raises(GraphMismatch):
        guard.verify([guard.start | {"intercept_standardised": 31 + guard.start["intercept_standardised"]}])


@pytest.mark.parametrize(
    ("autocorrelation", "moves"), [(0.0, 0.5), (0.25, 1.0), (0.25 ** (1 / 3), 3.0), (1.0, 5.0)]
)
def test_the_general_step_moves_as_often_as_its_slowest_parameter_needs(autocorrelation, moves):
    noise = np.random.default_rng(0).normal(size=(100_000, 2))
    history = np.c_[lfilter([1], [1, -autocorrelation], noise[:, 0]), 100 * noise[:, 1]]
    assert moves_per_draw(history, 1) == pytest.approx(moves, rel=0.03)


def test_the_general_step_keeps_its_moves_after_too_short_a_warm_up_and_adds_to_them_if_stuck():
    assert moves_per_draw(np.random.default_rng(0).normal(size=(20, 1)), 1) == 1
    assert moves_per_draw(np.zeros((150, 0)), 3) == 3
    assert moves_per_draw(np.full((150, 1), 0.1), 1) == 5
