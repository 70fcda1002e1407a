"""The engine and the general step report divergences: they reject those moves, and so cut off a tail."""

import numpy as np
import pytest
from checks import FEW

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.inference.engine.chain import EngineChain
from panelzoo.inference.steps.compound import CompoundChain
from panelzoo.inference.steps.hamiltonian import Hamiltonian
from tests.edits.table import above

SETTINGS = FEW | {"chains": 1, "tune": 60, "draws": 60}
# Too steep for any step that suits the rest of the posterior. Chains start within one of zero, and so below it.
CLIFF = 'pm.Potential("cliff", -1e12 * pm.math.maximum(abs(pm.Normal("extra")) - 1, 0) ** 2)'


# The model, its simulation and settings, the line before which an edit goes, and its chain's step size.
SAMPLERS = {
    EngineChain: (
        ("hierarchical-logit", {"households": 8, "purchases": 60}, {}),
        'Choice("choice"',
        lambda chain: np.exp(chain.steps[-1]) * chain._shrunk,
    ),
    CompoundChain: (
        ("attraction-ecm", {"markets": 2, "weeks": 20}, {"thesis_traits": False}),
        "observe_shares(data, last",
        lambda chain: chain.general.step_size,
    ),
}


@pytest.fixture(params=SAMPLERS)
def kind(request):
    return request.param


@pytest.fixture
def fit(kind, tmp_path, monkeypatch):
    """Returns the run, and the step size in each iteration after warm-up."""
    (model, size, own), anchor, step_size = SAMPLERS[kind]
    table, advance = panelzoo.simulate(model, **size)[0], kind.advance

    def fit(line, **settings):
        sizes = []

        def watched(chain, rng, tune):
            sizes.extend([] if tune else [step_size(chain)])
            return advance(chain, rng, tune)

        monkeypatch.setattr(kind, "advance", watched)
        file = Edit(model, above(anchor, line)).write(tmp_path / "mine.py")
        return panelzoo.fit(file, table, sampler="gibbs", **SETTINGS | own | settings), sizes

    return fit


@pytest.mark.parametrize(("step_size", "diverged"), [(0.5, False), (50.0, True), (1e60, True)])
def test_a_path_diverges_where_its_steps_are_unstable(step_size, diverged):
    moves = Hamiltonian(1, np.arange(1), np.zeros((0, 0), int), span=8 * step_size, most_leaps=8)
    moves.step_size, moves.diverged = step_size, not diverged
    moves.propose(lambda x: (-float(x @ x) / 2, -x), np.ones(1), np.random.default_rng(0))
    assert moves.diverged == diverged


def test_a_cliff_diverges_in_the_verdict_and_gets_one_more_try_with_smaller_steps(fit):
    run, sizes = fit(CLIFF, until_converged=True, max_draws=120)
    assert run.verdict.divergences > 0 and "counts as warm-up" in run.record["notice"]
    assert sizes == [sizes[0]] * 60 + [sizes[0] / 2] * 60 and run.verdict.draws == 60


@pytest.mark.slow
def test_a_normal_does_not_diverge_and_its_steps_follow_target_accept(fit):
    (bold, large), (careful, small) = (fit('pm.Normal("extra")', target_accept=aim) for aim in (0.7, 0.99))
    assert bold.verdict.divergences == careful.verdict.divergences == 0
    assert small[0] < large[0]


@pytest.mark.slow
def test_a_resumed_run_keeps_the_smaller_steps_of_its_second_try(fit, kind, tmp_path, monkeypatch):
    sizes = fit(CLIFF, until_converged=True, max_draws=120, out=tmp_path / "run", report=False)[1]
    shrink, drawn = kind.take_smaller_steps, []
    monkeypatch.setattr(kind, "take_smaller_steps", lambda chain: drawn.append(len(sizes)) or shrink(chain))
    for draws in (70, 80):
        saved = panelzoo.load_run(tmp_path / "run", trust=True)
        run = panelzoo.extend(saved, draws=draws, until_converged=False, progress=False, report=False)
    assert drawn == [120, 130]  # once each time, before its first draw
    assert "counts as warm-up" in run.record["notice"]
