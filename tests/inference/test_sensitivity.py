"""Prior sensitivity, `--paper` and the warnings that gather doubts."""

import shutil
from dataclasses import asdict

import numpy as np
import pymc as pm
import pytest
from checks import POOLED_LOGIT, SAVED, run_at, z_limit
from scipy import stats

import panelzoo
from bias.choice_panels import Shoppers
from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.panels import notes_of
from panelzoo.diagnostics.sensitivity import PULLED, WEAK, prior_influence
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.prior_check import _log_prior
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky, lkj_cholesky
from panelzoo.likelihoods.half_t_covariance import half_t_cholesky
from panelzoo.registry import find_model
from panelzoo.runs.specification import settings_behind
from panelzoo.workflows.fitting import prepare
from tests.models.test_every_model import EXAMPLES


@pytest.mark.parametrize(
    ("prior_sd", "estimate", "diagnosis"), [(10.0, 2.0, ""), (2.0, 8.0, PULLED), (0.3, 0.0, WEAK)]
)
def test_shift_and_share_match_a_conjugate_normal(prior_sd, estimate, diagnosis):
    """The data alone say N(estimate, 1), and the prior N(0, prior_sd)."""
    share, count = 1 / (1 + prior_sd**2), 8000
    mean, sd = (1 - share) * estimate, np.sqrt(1 - share)
    draws = np.random.default_rng(0).normal(mean, sd, (4, count // 4, 1))
    density = -0.5 * (draws[:, :, 0] / prior_sd) ** 2
    row = prior_influence(["mean"], draws, {"flat": 0 * density, "normal": density}).loc["mean"]
    error = z_limit(6) * 3 * density.std() / np.sqrt(count)  # a product's sd is under three times theirs
    assert row["shift"] == pytest.approx(-share * mean / sd, abs=error)
    assert row["prior_share"] == pytest.approx(share, abs=error)
    assert (row["diagnosis"], row["most_influential"]) == (diagnosis, "normal")


@pytest.mark.slow
def test_a_prior_that_makes_the_answer_is_named_in_the_warnings_and_the_report(tmp_path):
    (tmp_path / "mine.py").write_text(POOLED_LOGIT)
    table = Shoppers(100, (4, 4), 0.0, taste_sd=0.0, intercept=(0, 0)).table(np.random.default_rng(0))
    settings = {"chains": 2, "draws": 300, "tune": 50, "compile": False, "progress": False}
    wide, tight = (
        panelzoo.fit(tmp_path / "mine.py", table, priors={"beta_sd": sd}, **settings) for sd in (5, 0.1)
    )
    assert set(wide.warnings) <= {str(wide.verdict)}
    (warning,) = set(tight.warnings) - {str(tight.verdict)}
    assert "beta[price]" in warning and "--prior (beta_sd)" in warning
    assert wide.sensitivity()["prior"].item() < 0.05 < tight.sensitivity()["prior"].item()
    assert tight.sensitivity()["likelihood"].item() > 0.05
    page = tight.report(tmp_path / "report").read_text()
    assert page.index("beta[price] by up to") < page.index(">Data</h2>")


def test_the_prior_on_correlations_is_scaled_without_its_jacobian():
    """LKJ(3) is proportional to the squared determinant."""
    with pm.Model() as model:
        root = lkj_cholesky("r", 3, 3.0)
    evaluate = interpreted(model.free_RVs, [_log_prior(model, model["r_packed"]), root @ root.T])
    values = [evaluate({"r_packed": own}) for own in np.random.default_rng(0).normal(size=(5, 3))]
    assert np.ptp([density - 2 * np.linalg.slogdet(matrix)[1] for density, matrix in values]) < 1e-9


@pytest.mark.parametrize("model", MODELS)
def test_paper_sets_each_models_own_values_and_yields_to_the_users(model):
    module, (simulator, size, settings) = find_model(model).module, EXAMPLES[model]
    name = next(name for name, value in asdict(module.Priors()).items() if name.endswith("_sd") and value)
    data = panelzoo.simulate(simulator, **size)[0]
    specification = prepare(model, data, {name: 0.123}, paper=True, **settings)[0]
    assert asdict(specification.priors) == asdict(module.PAPER_PRIORS) | {name: 0.123}
    assert specification.options == getattr(module, "PAPER_OPTIONS", module.Options())


def test_paper_is_a_toml_key_and_says_when_it_changes_nothing(small_table, tmp_path):
    (tmp_path / "settings.toml").write_text("paper = true")
    (tmp_path / "mine.py").write_text(POOLED_LOGIT)
    assert prepare("probit", small_table, config=tmp_path / "settings.toml")[0].priors.response_scale == 10
    assert any(
        "changes nothing" in note
        for note in notes_of(prepare(tmp_path / "mine.py", small_table, paper=True)[1])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["format-1-responsiveness", "format-1-intra-household", "format-2-probit-cross"]
)
def test_an_older_run_keeps_its_meaning_and_paper_gives_the_same_density(name, tmp_path):
    run = panelzoo.load_run(shutil.copytree(SAVED / name / "run", tmp_path / "run"))
    data, reading = SAVED / name / "simulated.csv", asdict(run.specification.reading)
    assert any("taken as given" in warning for warning in run.warnings)
    quick = {"draws": run.posterior.sizes["draw"] + 4, "compile": False, "tune": 10, "max_depth": 2}
    if run.name == "probit-cross":  # its stock looked ahead, so the file no longer gives its panel
        with pytest.raises(panelzoo.InputError, match=r"column inventory.*panelzoo extend"):
            panelzoo.fit(run.name, data, out=run.folder, resume=True, progress=False, **quick)
        longer = panelzoo.extend(run, report=False, progress=False, **quick)
    else:
        assert run.has_density_of(panelzoo.build_model(run.name, data, paper=True, **reading))
        longer = panelzoo.fit(
            run.name, data, out=run.folder, resume=True, report=False, progress=False, **quick
        )
    assert longer.specification.manifest() == run.specification.manifest()
    assert set(longer.posterior) == set(run.posterior) and run.has_density_of(longer.model)


def test_a_prior_that_the_graph_does_not_read_is_reported(small_table):
    priors = {"response_spread_scale": 0.01, "beta_sd": 3.0}
    default, paper = (run_at("probit", small_table, {}, priors=priors, paper=own) for own in (False, True))
    assert not any("had no effect" in warning for warning in default.warnings)
    assert sum(own.startswith("Setting response_spread_scale had no effect") for own in paper.warnings) == 1


def test_a_covariances_prior_is_scaled_as_a_density_of_spreads_and_correlations():
    packed = np.random.default_rng(0).normal(size=(5, 3))
    with pm.Model() as model:
        roots = [half_t_cholesky("t", 2, 0.7), inverse_wishart_cholesky("w", 2, 5.0, 2.0)]
    for variable, root in zip(model.free_RVs, roots, strict=True):
        evaluate, gaps = interpreted([variable], [_log_prior(model, variable), root @ root.T]), []
        for density, covariance in (evaluate({variable.name: own}) for own in packed):
            if variable.name == "w_packed":
                expected = stats.invwishart(5, 2 * np.eye(2)).logpdf(covariance)
            else:  # Huang and Wand (2013), with 4 degrees of freedom
                mixed = np.log(4 * np.diag(np.linalg.inv(covariance)) + 0.7**-2).sum()
                expected = -4 * np.linalg.slogdet(covariance)[1] - 3 * mixed
            gaps.append(density - expected - np.log(np.diag(covariance)).sum())
        assert np.ptp(gaps) < 1e-8


def test_a_warning_names_the_settings_that_the_graph_gives_that_prior():
    """By their names, `beta_sd` and `gamma_sd` would seem to set these spreads. They are for the means."""
    model = "observation-heterogeneity"
    run = run_at(model, panelzoo.simulate(model, households=16, decisions=130)[0], {})
    expected = {
        "beta_standardised": ["beta_mean", "beta_sd"],
        "beta_sd_standardised": ["spread_scale"],
        "gamma_intercept_standardised": ["gamma_sd"],
        "gamma_sd": ["gamma_spread_scale"],
    }
    settings = ["beta_mean", "beta_sd", "gamma_sd", "spread_scale", "gamma_spread_scale"]
    point = dict(run.posterior.isel(chain=0, draw=0).items())
    assert settings_behind(run.specification, run.fitted_panel, settings, list(expected), point) == expected
