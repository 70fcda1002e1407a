"""`steps_for` where `pm.sample` has to pickle its step, as on macOS and Windows."""

import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from checks import SMALL_LEARNING

import panelzoo
from benchmarks.edited_models import EDITS

ONE_MOVE = """
import pickle, sys
step, start = pickle.load(sys.stdin.buffer)
pickle.dump(step.step(start)[0], sys.stdout.buffer)
"""


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("logit", {"households": 10, "purchases": 80}),
        pytest.param("observation-heterogeneity", {"households": 10}, marks=pytest.mark.slow),
        pytest.param("learning", SMALL_LEARNING, marks=pytest.mark.slow),
        pytest.param("attraction-ecm", {"markets": 3, "weeks": 30}, marks=pytest.mark.slow),
    ],
)
def test_a_step_makes_the_same_move_in_a_new_process(name, size):
    model = panelzoo.build_model(name, panelzoo.simulate(name, **size)[0])
    (step,), start = panelzoo.steps_for(model), model.initial_point(0)
    child = subprocess.run(
        [sys.executable, "-c", ONE_MOVE], input=cloudpickle.dumps((step, start)), capture_output=True
    )
    assert child.returncode == 0, child.stderr.decode()
    ours, theirs = step.step(start)[0], pickle.loads(child.stdout)
    assert any((ours[variable] != start[variable]).any() for variable in start)
    for variable in start:
        np.testing.assert_allclose(ours[variable], theirs[variable], rtol=1e-6, atol=1e-9)


@pytest.mark.validation
def test_an_edited_model_samples_in_spawned_processes(small_table, tmp_path):
    with panelzoo.build_model(EDITS["smoothed loyalty"].write(tmp_path / "mine.py"), small_table) as model:
        tree = pm.sample(
            10, tune=10, chains=2, cores=2, step=panelzoo.steps_for(model), mp_ctx="spawn", progressbar=False
        )
    assert len(np.unique(tree.posterior["beta"].sel(x="price"))) > 10
