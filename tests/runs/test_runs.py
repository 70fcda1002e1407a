"""Fitting, settings, and saved runs."""

import json
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from checks import QUICK, SAVED

import panelzoo
from panelzoo import InputError, writing
from panelzoo.blocks import heterogeneity
from panelzoo.inference.graphs import interpreted
from panelzoo.models import responsiveness
from panelzoo.runs import storage
from panelzoo.workflows.fitting import prepare


@pytest.mark.slow
def test_a_saved_run_reloads_whole(saved_run, small_table):
    loaded = panelzoo.load_run(saved_run.folder)
    xr.testing.assert_equal(loaded.tree, saved_run.tree)
    xr.testing.assert_identical(loaded.panel, saved_run.panel)
    assert (loaded.specification, loaded.sampling) == (saved_run.specification, saved_run.sampling)
    pd.testing.assert_frame_equal(
        loaded.predict(small_table, draws=5), saved_run.predict(small_table, draws=5)
    )
    manifest = json.loads((saved_run.folder / "run.json").read_text())
    assert manifest["format_version"] == storage.FORMAT_VERSION
    assert {"versions", "data_hash"} <= set(manifest["record"])


def test_the_posterior_opens_with_arviz_under_the_users_labels(saved_run):
    posterior = az.from_netcdf(saved_run.folder / "posterior.nc").posterior
    assert posterior["beta"]["x"].values.tolist() == ["price", "feature"]
    assert posterior["gamma"]["w"].values.tolist() == ["intercept", "income"]
    assert posterior["state_dependence"]["state"].values.tolist() == ["unresponsive", "responsive"]
    assert posterior["household_beta"]["household"].values[9] == "h10"
    assert not any("obs" in values.dims for values in posterior.values())


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(SAVED.glob("*/")), ids=lambda f: f.name)
def test_runs_saved_by_earlier_releases_open_and_predict(folder):
    run = panelzoo.load_run(folder / "run")
    pd.testing.assert_series_equal(
        run.summary()["mean"], pd.read_csv(folder / "run/summary.csv", index_col=0)["mean"]
    )
    expected = pd.read_csv(folder / "predictions.csv").select_dtypes(float)
    predicted = run.predict(folder / "simulated.csv")
    pd.testing.assert_frame_equal(predicted[expected.columns], expected, atol=1e-4, check_dtype=False)


def test_an_existing_run_or_other_folder_is_not_overwritten(saved_run, small_table, tmp_path):
    with pytest.raises(InputError, match="--overwrite"):
        panelzoo.fit("probit", small_table, out=saved_run.folder)
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match="not a panelzoo run"):
        panelzoo.fit("probit", small_table, out=tmp_path, overwrite=True)


def test_a_failed_save_leaves_the_old_run_and_no_litter(saved_run, tmp_path, monkeypatch):
    run = panelzoo.load_run(saved_run.folder)
    run.save(tmp_path / "run")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(writing, "write_text", full_disk)
    with pytest.raises(OSError, match="No space"):
        run.save(tmp_path / "run", overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_newer_or_damaged_runs_are_refused(saved_run, tmp_path):
    folder = shutil.copytree(saved_run.folder, tmp_path / "run")
    (folder / "posterior.nc").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"posterior\.nc is missing or damaged"):
        panelzoo.load_run(folder)
    (folder / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        panelzoo.load_run(folder)


def test_a_run_refuses_to_predict_from_a_graph_that_changed(saved_run, monkeypatch):
    original = heterogeneity.normal_population
    monkeypatch.setattr(heterogeneity, "normal_population", lambda *args, **kw: 2 * original(*args, **kw))
    with pytest.raises(InputError, match="another graph"):
        panelzoo.load_run(saved_run.folder).what_if(without="brand1")


@pytest.mark.slow
def test_an_edited_model_file_reaches_the_posterior_and_the_predictions(small_table, tmp_path):
    source = Path(responsiveness.__file__).read_text()
    source = source.replace("gamma_sd: float | list[float] | None = None", "gamma_sd: float = 0.01")
    term = 'unresponsive += pm.Normal("reflex", -3, 0.01) * data.instrument("price")\n        TwoStateChoice('
    path = tmp_path / "mine.py"
    path.write_text(source.replace("TwoStateChoice(", term))
    panelzoo.fit(
        path,
        small_table,
        out=tmp_path / "run",
        report=False,
        priors={"beta_sd": 0.01, "response_scale": 0.001},
        **QUICK | {"max_depth": 5, "chains": 1},
    )
    path.unlink()
    run = panelzoo.load_run(tmp_path / "run")
    assert abs(run.summary().loc["gamma[intercept]", "mean"]) < 0.05
    assert run.summary().loc["reflex", "mean"] == pytest.approx(-3, abs=0.05)
    assert run.what_if(scale={"price": {"brand1": 1.1}}).loc["brand1", "change"] < -0.05


def test_an_error_in_a_model_file_names_its_line(small_table, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from panelzoo.models.probit import Options, Priors\ndef build(*_):\n    oops\n"
    )
    with pytest.raises(InputError, match=r"mine\.py, line 3: NameError"):
        panelzoo.fit(tmp_path / "mine.py", small_table)


def test_arguments_override_the_toml_file(small_table, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text(
        'seed = 5\n[options]\nkernel = "logit"\n[priors]\nbeta_sd = [0.5, 2]\nintercept_sd = 3\n'
    )
    specification, _, sampling = prepare("probit", small_table, {"intercept_sd": 4}, config, seed=6)
    assert (specification.priors.beta_sd, specification.priors.intercept_sd) == ([0.5, 2.0], 4.0)
    assert (specification.options.kernel, sampling.seed) == ("logit", 6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernal": "logit"}, "Did you mean 'kernel'"),
        ({"kernel": "tobit"}, r"probit \| logit"),
        ({"priors": {"beta_std": 1}}, "Did you mean 'beta_sd'"),
        ({"priors": {"beta_sd": -1}}, "must be positive"),
        ({"priors": {"beta_sd": [1, 2, 3]}}, "one value per covariate"),
        ({"chains": 0}, "at least 1"),
        ({"draws": 2.5}, "whole number"),
        ({"segments": 2, "preferences": "normal"}, "does not go with"),
        ({"sampler": "gibbs", "segments": 2}, "not for segments"),
    ],
)
def test_bad_settings(small_table, settings, message):
    with pytest.raises(InputError, match=message):
        panelzoo.fit("probit", small_table, progress=False, **settings)


def test_steps_cannot_be_asked_of_a_model_without_any(markets_table):
    with pytest.raises(InputError, match="declares no population"):
        panelzoo.fit(
            "attraction", markets_table.query("market == 'market7'"), sampler="gibbs", progress=False
        )


def test_the_interpreters_shortcuts_give_pytensors_own_results():
    x, n = pt.dvector("x"), pt.bvector("n")
    outputs = [
        pt.exp(x) * n - pt.sqrt(x) / (n + 1),
        n / (n + 100),
        pt.softplus(-x) + x**n + 1,
        pt.log1mexp(-x),
        pt.outer(x, n)[np.array([[2, -3], [0, 0]])].sum(axis=-1),
        pt.outer(x, n)[:, np.array([2, 0])].sum(axis=0),
        x[x > 1].sum(),
    ]
    point = {"x": np.array([1e-3, 1.5, 700.0]), "n": np.array([1, 2, 27], np.int8)}
    expected = pytensor.function([x, n], outputs, mode="FAST_COMPILE")(*point.values())
    for ours, theirs in zip(interpreted([x, n], outputs)(point), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def test_a_run_resumes_after_a_release_has_reworded_its_model_file(saved_run, small_table, tmp_path):
    def resume(old, new):
        folder = shutil.copytree(saved_run.folder, tmp_path / str(len(new)))
        (folder / "model.py").write_text((folder / "model.py").read_text().replace(old, new))
        return panelzoo.fit(
            "responsiveness", small_table, out=folder, resume=True, report=False, progress=False, trust=True
        )

    assert resume("in the units of the data", "unscaled").posterior.sizes["draw"] == QUICK["draws"]
    with pytest.raises(InputError, match="another graph"):
        resume("priors.gamma_mean,", "9.0,")
