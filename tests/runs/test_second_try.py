"""NUTS takes smaller steps after the first round, and discards that round if it diverged."""

import nutpie
import pytest
from checks import FEW, POOLED_LOGIT

import panelzoo
from panelzoo.inference.nuts import Nuts

OPEN_ENDED = FEW | {"chains": 2, "draws": 10, "until_converged": True, "max_draws": 20, "report": False}


@pytest.fixture
def fit(small_table, tmp_path, monkeypatch):
    """Makes the given rounds diverge. Returns the saved run, each round's draws and the acceptance aimed at."""
    (tmp_path / "pooled.py").write_text(POOLED_LOGIT)
    advance, launch = Nuts.advance, nutpie.sample

    def fit(diverging, **settings):
        rounds, aims, latest = [], [], {}

        def marked(*arguments):
            draws = advance(*arguments)
            draws.statistics["diverging"].values[:] = False
            draws.statistics["diverging"].values[0, 0] = len(rounds) in diverging
            rounds.append(draws.posterior.copy(deep=True))
            aims.append(latest["target_accept"])
            return draws

        monkeypatch.setattr(Nuts, "advance", marked)
        monkeypatch.setattr(nutpie, "sample", lambda model, **own: latest.update(own) or launch(model, **own))
        settings = OPEN_ENDED | {"out": tmp_path / "run", "save_every": 0} | settings
        panelzoo.fit(tmp_path / "pooled.py", small_table.head(120), **settings)
        return panelzoo.load_run(tmp_path / "run", trust=True), rounds, aims

    return fit


def starts_with(run, draws):
    return all((run.posterior[name].values[:, :10] == own.values).all() for name, own in draws.items())


@pytest.mark.slow
def test_a_first_round_that_diverges_is_warm_up_and_the_run_says_so(fit):
    run, rounds, aims = fit({0})
    assert aims == [0.8, 0.9, 0.9] and starts_with(run, rounds[1])
    assert (run.verdict.divergences, run.verdict.draws) == (0, 20)
    assert "1 divergence(s)" in run.record["notice"] and run.has_density_of(run.model)


def test_there_is_no_third_try(fit):
    run, rounds, _ = fit({0, 1})
    assert starts_with(run, rounds[1]) and run.verdict.divergences == 1


@pytest.mark.parametrize(
    ("diverging", "settings", "expected_aims"),
    [
        ({1}, {}, [0.8, 0.9]),
        ({0}, {"target_accept": 0.95}, [0.95, 0.95]),
        ({0}, {"until_converged": False}, [0.8]),
        ({0}, {"max_draws": 10}, [0.8]),
    ],
)
def test_other_divergences_stay_in_the_verdict(fit, diverging, settings, expected_aims):
    run, rounds, aims = fit(diverging, **settings)
    assert aims == expected_aims and starts_with(run, rounds[0])
    assert run.verdict.divergences == 1 and "notice" not in run.record


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_run_that_diverged_is_not_offered_for_resuming_and_warns_if_it_is(
    fit, tmp_path, monkeypatch, capsys, saved_again
):
    fit({0}, until_converged=False)

    def interrupted(sampler, *arguments):
        if saved_again:
            sampler.watch(lambda: None, True)
        raise KeyboardInterrupt

    monkeypatch.setattr(Nuts, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        panelzoo.extend(tmp_path / "run", draws=20, progress=True)
    assert "have 1 divergence(s), so this run cannot converge" in capsys.readouterr().err
    (advice,) = stop.value.__notes__
    assert "--overwrite --target-accept 0.95" in advice and "--resume" not in advice


@pytest.mark.slow
@pytest.mark.parametrize(("diverging", "advice"), [({0}, "--target-accept 0.95"), ({0, 1}, "small already")])
def test_advice_after_resuming_with_smaller_steps_is_about_the_draws_that_diverged(fit, diverging, advice):
    run, *_ = fit(diverging, until_converged=False)
    settings = {"until_converged": False, "progress": False, "report": False}
    run = panelzoo.extend(run, draws=20, target_accept=0.99, **settings)
    assert advice in str(panelzoo.load_run(run.folder, trust=True).verdict)
