"""Runs that are killed, interrupted, out of disk, extended, thinned or too large."""

import errno
import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from checks import FEW, POOLED_LOGIT, SAVED, assert_same_posterior
from click.testing import CliRunner

import panelzoo
from panelzoo.cli import main
from panelzoo.inference.progress import Reporter
from panelzoo.inference.turns import Turns
from panelzoo.runs import storage
from panelzoo.runs.saving import Saver

SHORT = ["--chains", "2", "--tune", "30", "--no-compile", "--no-report", "--save-every", "0"]
# The command line, but killed half-way through writing its second set of draws.
KILLED_IN_A_SAVE = """
import os, signal
from panelzoo.cli import main
from panelzoo import writing

def flush(path, saves=[]):
    saves += [path] * ("posterior" in path.name)
    if len(saves) == 2:
        os.truncate(path, path.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)

writing._flush = flush
main()
"""


@pytest.fixture(scope="module")
def files(small_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    small_table.to_csv(folder / "data.csv", index=False)
    (folder / "pooled.py").write_text(POOLED_LOGIT)
    return {
        "nuts": str(folder / "pooled.py"),
        "gibbs": "hierarchical-logit",
        "data": str(folder / "data.csv"),
    }


def once_saved(out, act):
    deadline = time.monotonic() + 300
    while not (out / "run.json").exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    act()


def assert_resumes(files, sampler, out):
    """What was saved opens, and comes first in the finished run."""
    before = panelzoo.load_run(out)
    saved = az.from_netcdf(out / "posterior.nc").posterior["beta"]
    assert (
        before.verdict.unfinished
        and "--resume" in str(before.verdict)
        and before.record["sampler"] == sampler
    )
    assert len(before.what_if(without="brand1", draws=3)) == 3
    draws = saved.sizes["draw"] + 20
    result = CliRunner().invoke(
        main,
        [
            "fit",
            files[sampler],
            files["data"],
            "--out",
            str(out),
            "--resume",
            "--draws",
            str(draws),
            "--no-report",
        ],
    )
    assert result.exit_code in (0, 3), result.output
    after = panelzoo.load_run(out)
    assert (
        not after.verdict.unfinished and after.posterior.sizes["draw"] == draws and after.sampling.chains == 2
    )
    np.testing.assert_array_equal(after.posterior["beta"][:, : saved.sizes["draw"]], saved)
    assert len(np.unique(after.posterior["beta"][:, -20:])) > 20
    assert (out / "summary.csv").exists() and not list(out.glob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "moment"),
    [
        ("nuts", "saving"),
        ("gibbs", "sampling"),
        pytest.param("nuts", "sampling", marks=pytest.mark.slow),
        pytest.param("gibbs", "saving", marks=pytest.mark.slow),
    ],
)
def test_a_killed_run_opens_and_resumes(files, sampler, moment, tmp_path):
    program = ["-m", "panelzoo"] if moment == "sampling" else ["-c", KILLED_IN_A_SAVE]
    out = tmp_path / "run"
    arguments = ["fit", files[sampler], files["data"], "--out", out, "--draws", "50000", *SHORT]
    with subprocess.Popen([sys.executable, *program, *arguments]) as process:
        try:
            if moment == "sampling":
                once_saved(out, process.kill)
            assert process.wait(300) == -signal.SIGKILL
        finally:
            process.kill()
    assert moment == "sampling" or list(out.rglob(".posterior.nc.partial-*"))
    assert_resumes(files, sampler, out)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_ctrl_c_saves_the_draws_and_says_how_to_go_on(files, sampler, tmp_path, request):
    out, callbacks = tmp_path / "run", gc.callbacks[:]
    gc.callbacks.clear()  # Hypothesis leaves one, and an interrupt that lands in it is lost
    request.addfinalizer(lambda: gc.callbacks.extend(callbacks))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    threading.Thread(
        target=once_saved, args=(out, lambda: os.kill(os.getpid(), signal.SIGINT)), daemon=True
    ).start()
    result = CliRunner().invoke(
        main, ["fit", files[sampler], files["data"], "--out", str(out), "--draws", "50000", *SHORT]
    )
    signal.signal(signal.SIGINT, handler)
    assert (
        result.exit_code == 130
        and "Carry on with --resume" in result.output
        and "Traceback" not in result.output
    )
    assert panelzoo.load_run(out).verdict.unfinished


@pytest.fixture(scope="module")
def finished(files, tmp_path_factory):
    return panelzoo.fit(
        files["nuts"], files["data"], out=tmp_path_factory.mktemp("done") / "run", report=False, **FEW
    )


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.mark.slow
def test_a_full_disk_keeps_the_earlier_draws(finished, copy, monkeypatch):
    def full(path, content):
        path.write_text("half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        result = CliRunner().invoke(main, ["extend", str(copy), "--draws", "120", "--save-every", "0"])
    assert (
        result.exit_code == 2
        and "No space left" in result.output
        and "Carry on with --resume" in result.output
    )
    xr.testing.assert_equal(panelzoo.load_run(copy).posterior, finished.posterior)
    assert panelzoo.extend(copy, draws=20, report=False, progress=False).posterior.sizes["draw"] == 20


@pytest.mark.slow
def test_until_converged_extends_up_to_its_limit_and_drops_stale_scores(files, copy):
    storage.write_netcdf(copy / "scores.nc", xr.Dataset())
    (copy / "my notes.txt").write_text("mine")
    quiet = {"out": copy, "until_converged": True, "report": False, "progress": False}
    assert panelzoo.fit(files["nuts"], files["data"], max_draws=30, **quiet).posterior.sizes["draw"] == 30
    assert not (copy / "scores.nc").exists() and (copy / "my notes.txt").exists()
    run = panelzoo.fit(files["nuts"], files["data"], max_draws=5000, **quiet)
    assert run.verdict.mixed and run.posterior.sizes["draw"] < 5000
    assert_same_posterior(
        run.posterior,
        panelzoo.fit(files["nuts"], files["data"], **FEW | {"draws": 200, "tune": 50}).posterior,
        ["beta"],
    )
    stamp = (copy / "posterior.nc").stat().st_mtime_ns
    panelzoo.fit(files["nuts"], files["data"], **quiet)
    assert (copy / "posterior.nc").stat().st_mtime_ns == stamp


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"priors": {"beta_sd": 3}}, "beta_sd"),
        ({"chains": 3}, "chains"),
        ({"x": "price"}, "x_mean"),
        ({"holdout": "last"}, "hold-out"),
        ({"overwrite": True}, "not together"),
    ],
)
def test_resuming_with_other_settings_is_refused(files, copy, change, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.fit(files["nuts"], files["data"], out=copy, resume=True, draws=50, **change)


@pytest.mark.slow
def test_a_run_of_format_1_can_be_extended(tmp_path):
    source = next(
        f for f in SAVED.glob("format-1-*") if panelzoo.load_run(f / "run").record["sampler"] == "gibbs"
    )
    old = panelzoo.load_run(shutil.copytree(source / "run", tmp_path / "run"))
    draws = old.posterior.sizes["draw"]
    panelzoo.extend(old.folder, draws=draws + 4, tune=10, compile=False, report=False, progress=False)
    new = panelzoo.load_run(old.folder)
    xr.testing.assert_equal(new.posterior.isel(draw=slice(draws)), old.posterior)
    assert new.model.free_RVs


@pytest.mark.slow
def test_thinning_households_keeps_the_same_draws_and_all_of_the_populations(files, tmp_path):
    settings = FEW | {"draws": 14, "report": False}
    whole = panelzoo.fit("hierarchical-logit", files["data"], **settings)
    panelzoo.fit("hierarchical-logit", files["data"], household_thin=4, out=tmp_path / "run", **settings)
    thinned = panelzoo.load_run(tmp_path / "run")
    xr.testing.assert_equal(thinned.tree["posterior"]["beta"], whole.posterior["beta"])
    xr.testing.assert_equal(thinned.posterior, whole.posterior.isel(draw=[3, 7, 11]))
    longer = panelzoo.extend(thinned, draws=21, report=False, progress=False)
    assert longer.posterior["draw"].values.tolist() == [3, 7, 11, 15, 19] and longer.verdict.draws == 21
    assert longer.scores["loo"].sizes["point"] == longer.fitted_panel.sizes["obs"]


def test_a_job_past_the_memory_limit_is_refused_at_once_with_the_remedy(files):
    assert any("GB of memory" in line for line in panelzoo.check("hierarchical-logit", files["data"]))
    with pytest.raises(
        panelzoo.InputError, match=r"needs about \d+\.\d GB.*limit is 4.0 GB.*--household-thin"
    ):
        panelzoo.fit("hierarchical-logit", files["data"], draws=10**7, household_thin=1, max_memory=4)
    with pytest.raises(panelzoo.InputError, match="--max-households"):
        panelzoo.check("hierarchical-logit", files["data"], max_memory=0.2)


def test_chains_take_turns_and_never_exceed_their_cores(monkeypatch):
    monkeypatch.setattr("panelzoo.inference.turns._SLICE", 0.0)
    turns, running, counts = Turns(2), set(), []

    def chain(number):
        for _ in range(30):
            turns.take(number)
            running.add(number)
            time.sleep(0.001)
            counts.append(len(running))
            running.remove(number)
        turns.leave(number)

    threads = [threading.Thread(target=chain, args=(k,)) for k in range(5)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert len(counts) == 150 and max(counts) == 2


def test_ctrl_c_at_the_end_of_the_first_save_leaves_the_folder_to_this_run(tmp_path):
    class Interrupted:
        def save(self, folder, overwrite):
            folder.mkdir()
            raise KeyboardInterrupt

    saver = Saver(tmp_path / "run", False, False, 0, Reporter(False))
    with pytest.raises(KeyboardInterrupt):
        saver.save(Interrupted())
    assert saver.own
