"""One writer for a folder, no draws lost to a failed write, and runs in other people's hands."""

import copy
import errno
import itertools
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr
from checks import FEW, POOLED_LOGIT, SAVED
from click.testing import CliRunner

import panelzoo
from panelzoo import InputError, writing
from panelzoo.cli import main
from panelzoo.errors import FailedWrite
from panelzoo.runs.folder import sole_writer
from panelzoo.runs.job import Job

TINY = FEW | {"chains": 1, "draws": 4}
FLAGS = ["--chains", "1", "--draws", "4", "--tune", "10", "--no-compile"]


@pytest.fixture(scope="module")
def files(small_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    (folder / "pooled.py").write_text(POOLED_LOGIT)
    small_table.head(120).to_csv(folder / "data.csv", index=False)
    return str(folder / "pooled.py"), str(folder / "data.csv")


@pytest.fixture(scope="module")
def finished(files, tmp_path_factory):
    return panelzoo.fit(*files, out=tmp_path_factory.mktemp("done") / "run", **TINY)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_is_killed(files, folder):
    hold = "import sys, pathlib; from panelzoo.runs.folder import sole_writer\n"
    hold += "with sole_writer(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, folder], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        for command in (["fit", *files, "--overwrite", "--out"], ["extend"], ["report"]):
            result = CliRunner().invoke(main, [*command, str(folder)])
            assert result.exit_code == 2 and "being written by another" in result.output
        writer.kill()
    assert panelzoo.extend(folder, draws=6, report=False, progress=False).posterior.sizes["draw"] == 6
    assert [path.name for path in folder.parent.iterdir()] == ["run"]
    with sole_writer(folder), ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="being written"):
        pool.submit(panelzoo.extend, folder).result()


@pytest.mark.slow
def test_no_failed_write_loses_the_draws(files, finished, tmp_path, monkeypatch):
    monkeypatch.setattr(Job, "_with_best_sampler", lambda *_: copy.copy(finished))
    flush, failures = writing._flush, set()
    for failing in itertools.count():
        writes = itertools.count()

        def failing_once(path, failing=failing, writes=writes):
            if next(writes) == failing:
                failures.add(path.name.split(".partial")[0])
                raise OSError(errno.ENOSPC, "No space left on device")
            flush(path)

        monkeypatch.setattr(writing, "_flush", failing_once)
        with pytest.warns(FailedWrite, match="No space left") as caught:
            run = panelzoo.fit(*files, out=tmp_path / str(failing), **TINY)
        assert str(caught[-1].message).endswith(str(run.folder))
        xr.testing.assert_equal(panelzoo.load_run(run.folder).posterior, finished.posterior)
        if any(name.endswith(".tex") for name in failures):  # the report's further tables fail alike
            break
    assert failures >= {".panel.nc", ".model.py", ".posterior.nc", ".run.json", ".summary.csv", ".scores.nc"}


def test_the_caller_gets_the_run_even_if_no_disk_takes_it(files, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writing, "_flush", full)
    with pytest.warns(FailedWrite, match="No other place"):
        run = panelzoo.fit(*files, out=tmp_path / "run", **TINY)
    assert run.posterior.sizes["draw"] == 4 and run.folder is None and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_somebodys_file_stays(files, folder, tmp_path, monkeypatch):
    (folder / "tables" / "notes.txt").write_text("mine")
    (folder / "notes.txt").write_text("mine")
    panelzoo.fit(*files, out=folder, overwrite=True, report=False, **TINY)
    assert len(list(folder.rglob("notes.txt"))) == 2 and not list(folder.rglob("*.tex"))

    sample, out = Job._with_best_sampler, tmp_path / "new"

    def intruded(*arguments):
        shutil.copytree(folder / "tables", out)
        return sample(*arguments)

    monkeypatch.setattr(Job, "_with_best_sampler", intruded)
    result = CliRunner().invoke(main, ["fit", *files, "--out", str(out), *FLAGS])
    assert result.exit_code == 2 and [path.name for path in out.iterdir()] == ["notes.txt"]
    assert panelzoo.load_run(result.output.split()[-1]).posterior.sizes["draw"] == 4


def test_a_run_does_not_write_into_the_one_that_replaced_it(files, folder):
    stale = panelzoo.load_run(folder)
    panelzoo.fit(*files, out=folder, overwrite=True, report=False, priors={"beta_sd": 3}, **TINY)
    with pytest.warns(FailedWrite, match="holds another run"):
        panelzoo.extend(stale, draws=6, report=False, progress=False)
    assert panelzoo.load_run(folder).posterior.sizes["draw"] == 4


@pytest.mark.slow
def test_without_trust_the_model_file_is_not_executed(finished, folder, files, tmp_path):
    (folder / "model.py").write_text(f"open({str(tmp_path / 'executed')!r}, 'w')\n{POOLED_LOGIT}")
    run = pickle.loads(pickle.dumps(panelzoo.load_run(folder, trust=False)))
    assert run.summary().equals(finished.summary()) and "not executed" in run.warnings[-1]
    xr.testing.assert_equal(run.scores, finished.scores)
    commands = {
        "summary": 0,
        "report": 0,
        f"compare {finished.folder}": 0,
        "extend --draws 9": 2,
        "what-if": 2,
    }
    for command, status in commands.items():
        assert CliRunner().invoke(main, [*command.split(), str(folder), "--no-trust"]).exit_code == status
    with pytest.raises(InputError, match="--trust"):
        run.predict(files[1])
    assert not (tmp_path / "executed").exists()


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*/")), ids=lambda f: f.name)
def test_older_runs_open_without_trust_and_pickle(saved):
    run = panelzoo.load_run(saved / "run")
    untrusted = panelzoo.load_run(saved / "run", trust=False)
    assert type(untrusted) is type(run) and untrusted.posterior.equals(run.posterior)
    assert pickle.loads(pickle.dumps(run)).specification.manifest() == run.specification.manifest()


def test_a_used_run_of_ones_own_model_pickles_and_copies(finished, files):
    expected = finished.predict(files[1], draws=3)
    for twin in (pickle.loads(pickle.dumps(finished)), copy.deepcopy(finished)):
        assert twin.predict(files[1], draws=3).equals(expected)


@pytest.mark.slow
def test_fit_and_report_without_a_home_folder(files, tmp_path):
    kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH", "SYSTEMROOT") if name in os.environ}
    nowhere = str(Path(files[0], "home"))  # below a file, so that not even root can make it
    result = subprocess.run(
        [sys.executable, "-m", "panelzoo", "fit", *files, "--out", tmp_path / "run", *FLAGS],
        env=kept | {"HOME": nowhere, "USERPROFILE": nowhere, "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 3 and (tmp_path / "run" / "report.html").is_file(), result.stderr
    assert nowhere not in result.stderr
