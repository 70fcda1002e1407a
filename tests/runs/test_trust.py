"""Which saved model files are executed, and the files that a model imports from beside it."""

import json
import pickle
import shutil
import sys

import pytest
import xarray as xr
from checks import FEW, POOLED_LOGIT, SAVED
from click.testing import CliRunner

import panelzoo
from panelzoo import InputError
from panelzoo.catalogue import MODELS
from panelzoo.cli import main
from panelzoo.registry import find_model
from panelzoo.runs.code import is_released
from panelzoo.runs.folder import read_manifest

TINY = FEW | {"chains": 1, "draws": 4}


@pytest.fixture(scope="module")
def data(small_table, tmp_path_factory):
    small_table.head(120).to_csv(path := tmp_path_factory.mktemp("data") / "data.csv", index=False)
    return path


@pytest.fixture(scope="module")
def mine(data):
    (path := data.with_name("pooled.py")).write_text(POOLED_LOGIT)
    run = panelzoo.fit(path, data, out=data.with_name("mine"), report=False, **TINY)
    run.report()
    return run


@pytest.fixture
def marker(tmp_path):
    return tmp_path / "executed"


def marking(folder, marker):
    with (folder / "model.py").open("a") as file:
        file.write(f"\nopen({str(marker)!r}, 'w').close()\n")
    return folder


@pytest.fixture
def theirs(mine, tmp_path, marker):
    return marking(shutil.copytree(mine.folder, tmp_path / "theirs"), marker)


def invoke(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_somebody_elses_run_gives_its_draws_summary_and_scores(mine, theirs, marker, tmp_path):
    run = pickle.loads(pickle.dumps(panelzoo.load_run(theirs)))
    assert not run.is_trusted and run.summary().equals(mine.summary())
    xr.testing.assert_equal(run.scores, mine.scores)
    for words in (["summary"], ["report"], ["compare", mine.folder]):
        assert invoke(*words, theirs).exit_code == 0
    assert not panelzoo.load_run(run.save(tmp_path / "copy")).is_trusted and not marker.exists()


def test_all_else_asks_for_trust(theirs, data, marker):
    for words in (
        ["extend", theirs, "--draws", 9],
        ["fit", data.with_name("pooled.py"), data, "--out", theirs, "--resume"],
        ["fit", data.with_name("pooled.py"), data, "--out", theirs, "--until-converged"],
        ["predict", theirs, data],
        ["what-if", theirs, "--without", "brand1"],
        ["best-prices", theirs, "--cost", "brand1=50"],
    ):
        result = invoke(*words)
        assert result.exit_code == 2 and "pass --trust" in result.output, result.output
    assert not marker.exists()


def test_trust_executes_it_that_once(theirs, data, marker):
    assert invoke("extend", theirs, "--draws", 6, "--no-report", "--trust").exit_code == 3 and marker.exists()
    assert not panelzoo.load_run(theirs).is_trusted


def test_ones_own_run_is_trusted_on_this_machine_only(mine, data, tmp_path, monkeypatch):
    assert panelzoo.load_run(mine.folder).is_trusted
    assert not panelzoo.load_run(mine.folder, trust=False).is_trusted
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another user"))
    assert not panelzoo.load_run(folder := shutil.copytree(mine.folder, tmp_path / "moved")).is_trusted
    quiet = {"report": False, "progress": False}
    assert panelzoo.fit(data.with_name("pooled.py"), data, out=folder, resume=True, **quiet).is_trusted


def test_variants_resume_nobody_elses_file(data, tmp_path, marker):
    theirs = shutil.copytree(SAVED / "format-3-mixture" / "run", tmp_path / "state_dependence-true")
    marking(theirs, marker)
    with pytest.raises(InputError, match="--trust"):
        panelzoo.compare_variants(
            "logit", data, out=tmp_path, vary={"state_dependence": "true,false"}, resume=True
        )
    assert not marker.exists()


@pytest.mark.slow
def test_a_study_executes_no_file_that_was_put_into_a_cell(data, tmp_path, marker):
    plan = f"models = ['logit']\ndata = ['{data}']\n[settings]\nchains = 1\ndraws = 4\ntune = 10\ncompile = false\n"
    (tmp_path / "plan.toml").write_text(plan)
    first = panelzoo.study(tmp_path / "plan.toml", workers=0, progress=False)
    marking(next(tmp_path.rglob("run.json")).parent, marker)
    assert panelzoo.study(tmp_path / "plan.toml", workers=0, progress=False).equals(first)
    assert not marker.exists()


def test_trust_in_a_run_does_not_extend_to_its_shopper_run(theirs, marker):
    run = panelzoo.load_run(SAVED / "format-3-intra-household" / "run", trust=True)
    with pytest.raises(InputError, match="shopper model"):
        run.target(run.panel["brand"].values[0], who_shops="shopper-model", shopper=theirs, draws=4)
    assert not marker.exists()


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*/")), ids=lambda folder: folder.name)
def test_an_earlier_releases_built_in_is_known(saved):
    assert is_released(panelzoo.load_run(saved / "run", trust=False).specification.model.code)


def test_todays_built_in_models_will_be_known_to_later_releases():
    unknown = [name for name in MODELS if not is_released(find_model(name).code)]
    assert not unknown, "Run: python scripts/record_models.py"


def project(folder, scale):
    """Its prior comes from a module that takes it from a package, and is imported only once `build` runs."""
    (folder / "parts").mkdir(parents=True)
    (folder / "parts" / "__init__.py").write_text("from .sizes import SCALE\n")
    (folder / "parts" / "sizes.py").write_text(f"SCALE = {scale}\n")
    (folder / "helper.py").write_text("import parts.sizes\nSCALE = parts.SCALE\n")
    (folder / "unused.py").write_text("raise SystemExit\n")
    source = POOLED_LOGIT.replace("    with pm.Model", "    from helper import SCALE\n\n    with pm.Model")
    (folder / "edit.py").write_text(source.replace("0, priors.beta_sd", "SCALE, 0.001"))
    return folder / "edit.py"


def test_a_run_keeps_the_files_that_its_model_imports(data, tmp_path, marker):
    for scale in (1, 2):
        panelzoo.fit(
            project(tmp_path / "project", scale), data, out=tmp_path / str(scale), report=False, **TINY
        )
        shutil.rmtree(tmp_path / "project")
    runs = {scale: pickle.loads(pickle.dumps(panelzoo.load_run(tmp_path / str(scale)))) for scale in (1, 2)}
    for scale, run in runs.items():
        assert run.model.initial_point()["beta"].tolist() == [scale, scale]
    assert len(list((tmp_path / "1" / "imports").rglob("*.py"))) == 3 and "helper" not in sys.modules
    with pytest.raises(InputError, match="differs in the model file"):
        panelzoo.fit(project(tmp_path / "project", 3), data, out=tmp_path / "1", resume=True)

    (tmp_path / "1" / "imports" / "helper.py").write_text(f"open({str(marker)!r}, 'w')")
    assert not panelzoo.load_run(tmp_path / "1").is_trusted and not marker.exists()


def test_a_built_ins_text_brings_no_trust_to_files_beside_it(tmp_path, marker):
    folder = shutil.copytree(SAVED / "format-3-mixture" / "run", tmp_path / "run")
    for place in (folder, folder / "imports"):
        place.mkdir(exist_ok=True)
        (place / "pymc.py").write_text(f"open({str(marker)!r}, 'w')")
    assert panelzoo.load_run(folder).model.free_RVs and not marker.exists()
    manifest = (folder / "run.json").read_text()
    listed = read_manifest(folder)["files"] | {"imports/pymc.py": ""}
    (folder / "run.json").write_text(manifest.replace("{", f'{{"files": {json.dumps(listed)},', 1))
    assert not panelzoo.load_run(folder).is_trusted and not marker.exists()
