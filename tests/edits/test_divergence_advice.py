"""A run that diverges says so whichever sampler moved its added variables, and its advice can be followed."""

from dataclasses import replace

import numpy as np
import pytest
from checks import FEW, POOLED_LOGIT, SMALL_LEARNING

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.diagnostics.convergence import Verdict
from panelzoo.diagnostics.divergences import DIVERGED_SHARE, hard_bounds
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.steps.learning import LearningTarget
from panelzoo.inference.steps.learning.chain import LearningChain
from panelzoo.inference.steps.rules import RulesTarget
from panelzoo.inference.steps.rules.chain import RulesChain
from tests.edits.table import above

MIXED = Verdict(1.0, "a", 900.0, "a", 0, 4, 1000)
# Chains start within one of zero. From up the cliff, their steps would shrink until they stood still.
CLIFF = 'pm.Potential("cliff", -1e12 * pm.math.maximum(abs(pm.Normal("extra")) - 1, 0) ** 2)'
WALL = 'pm.Potential("wall", pm.math.switch(pm.math.all({} >= 0), 0.0, -float("inf")))'
FUNNEL = (
    'b = model["beta_standardised"]; '
    'pm.Potential("funnel", pm.logp(pm.Normal.dist(0, 0.05 * pt.exp(3 * (b[0] + 1))), b[1]))'
)
WITH_SEVERAL_MOVES = {
    "learning": ("passing = None", SMALL_LEARNING, LearningTarget),
    "observation-heterogeneity": ("likelihoods = []", {"households": 8, "decisions": 60}, RulesTarget),
}


@pytest.mark.parametrize(("used", "advice"), [(0.8, "accept 0.95"), (0.95, "accept 0.99"), (0.99, "tighten")])
def test_the_advice_never_repeats_or_lowers_the_target(used, advice):
    verdict = replace(MIXED, divergences=3, target_accept=used)
    assert advice in str(verdict) and (used < 0.99 or "--target-accept" not in str(verdict))


@pytest.mark.slow
@pytest.mark.parametrize("model", WITH_SEVERAL_MOVES)
def test_steps_with_several_moves_give_the_share_that_diverged_and_fail_on_it(model, tmp_path, capsys):
    line, sizes, _ = WITH_SEVERAL_MOVES[model]
    file = Edit(model, above(line, CLIFF)).write(tmp_path / "mine.py")
    settings = FEW | {"chains": 1, "tune": 20, "draws": 30, "sampler": "gibbs", "target_accept": 0.85}
    run = panelzoo.fit(file, panelzoo.simulate(model, **sizes)[0], **settings)
    assert run.verdict.diverged_share > 0.01 and "% of moves diverged" in str(run.verdict)
    assert "Divergent transitions" in str(run.verdict) and "--resume" not in str(run.verdict)

    # Draws that were saved without the statistic do not dilute it.
    new = DrawSet.of(run.tree)
    joined = new.after(DrawSet(new.posterior, new.statistics.drop_vars(DIVERGED_SHARE)))
    assert float(joined.statistics[DIVERGED_SHARE].mean()) == pytest.approx(run.verdict.diverged_share)

    panelzoo.extend(run, draws=30, progress=True)
    said = capsys.readouterr().err
    assert "% of moves diverged. They may miss" in said and "needs no more draws" not in said

    # The added draws diverge too, so the advice has to go beyond their target.
    longer = panelzoo.extend(run, draws=60, target_accept=0.95, progress=False)
    assert "--target-accept 0.99" in str(longer.verdict)


@pytest.mark.slow
@pytest.mark.parametrize("model", WITH_SEVERAL_MOVES)
def test_those_steps_try_once_more_at_half_their_size(model, tmp_path, monkeypatch):
    line, sizes, _ = WITH_SEVERAL_MOVES[model]
    kind, used = LearningChain if model == "learning" else RulesChain, []
    advance = kind.advance

    def watched(chain, rng, tune):
        size = chain.hamiltonian.step_size if model == "learning" else chain._moves.step_sizes[0]
        used.extend([] if tune else [size])
        return advance(chain, rng, tune)

    monkeypatch.setattr(kind, "advance", watched)
    file = Edit(model, above(line, CLIFF)).write(tmp_path / "mine.py")
    settings = FEW | {"chains": 1, "tune": 20, "draws": 30, "until_converged": True, "max_draws": 60}
    run = panelzoo.fit(file, panelzoo.simulate(model, **sizes)[0], sampler="gibbs", **settings)
    assert "% of moves diverged), so it counts as warm-up" in run.record["notice"]
    assert used == [used[0]] * 30 + [used[0] / 2] * 30 and run.verdict.draws == 30


@pytest.mark.parametrize(("share", "converged"), [(0.001, True), (0.003, False)])
def test_chains_that_mix_have_not_converged_if_many_moves_diverged(share, converged):
    verdict = replace(MIXED, diverged_share=share)
    assert verdict.converged == converged and f"{share:.1%} of moves diverged" in str(verdict)


@pytest.mark.slow
def test_a_funnel_among_a_logits_means_diverges(tmp_path):
    """In several chains, since one can stand still in the neck, which is for R-hat to show."""
    table = panelzoo.simulate("hierarchical-logit", households=8, purchases=60)[0]
    file = Edit("hierarchical-logit", above('Choice("choice"', FUNNEL)).write(tmp_path / "mine.py")
    settings = FEW | {"chains": 4, "tune": 60, "draws": 200, "sampler": "gibbs", "target_accept": 0.6}
    assert panelzoo.fit(file, table, **settings).verdict.diverged


@pytest.mark.slow
@pytest.mark.parametrize("model", WITH_SEVERAL_MOVES)
def test_those_steps_follow_the_target(model):
    _, sizes, target_type = WITH_SEVERAL_MOVES[model]
    target = target_type(panelzoo.build_model(model, panelzoo.simulate(model, **sizes)[0]))
    chains = [target.new_chain()]
    target.acceptance = 0.97
    chains.append(target.new_chain())
    usual, careful = (chain.hamiltonian if model == "learning" else chain.hamiltonians[0] for chain in chains)
    assert careful.target_acceptance == 0.97 and careful.most_leaps > 1.5 * usual.most_leaps


def test_the_verdict_of_a_run_whose_sampler_did_not_count_says_so():
    assert "divergences not counted" in str(replace(MIXED, counts_divergences=False))
    assert "0 divergences" in str(MIXED)


def test_a_start_on_a_hard_bound_fits_and_the_bound_is_named(small_table, tmp_path):
    added = WALL.format('pm.Normal("extra")')
    (tmp_path / "mine.py").write_text(POOLED_LOGIT.replace("utility = ", f"{added}\n        utility = "))
    settings = FEW | {"chains": 2, "draws": 30, "target_accept": 0.95}
    run = panelzoo.fit(tmp_path / "mine.py", small_table.head(120), **settings)
    assert np.all(run.posterior["extra"] >= 0) and "--target-accept 0.99" in str(run.verdict)
    assert sum("The potential wall can be minus infinity" in warning for warning in run.warnings) == 1


def test_a_soft_potential_is_no_bound_and_a_hard_one_is_why_the_steps_refuse(tmp_path):
    table = panelzoo.simulate("hierarchical-logit", households=8, purchases=60)[0]
    soft, hard = (
        Edit("hierarchical-logit", above('Choice("choice"', line)).write(tmp_path / name)
        for name, line in (("soft.py", CLIFF), ("hard.py", WALL.format('model["beta_standardised"]')))
    )
    assert hard_bounds(panelzoo.build_model(soft, table)) == []
    with pytest.raises(panelzoo.InputError, match="behind a hard bound"):
        panelzoo.fit(hard, table, **FEW | {"sampler": "gibbs"})
