"""Studies, in this process and on a scheduler."""

import os
import shutil
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
import xarray as xr
from checks import POOLED_LOGIT
from click.testing import CliRunner
from distributed import Client, LocalCluster

import panelzoo
from panelzoo.cli import main
from panelzoo.workflows.studies.runners import NoWorkers, Task, _finished, runner

STUDY = """
folds = 2
data = ["data.csv"]

[settings]
chains = 2
draws = 12
tune = 10
compile = false

[models.both]
model = "pooled.py"

[models.price-only]
model = "pooled.py"
x = ["price"]
priors = { beta_sd = 2 }
"""


@pytest.fixture(scope="module")
def folder(small_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    small_table.to_csv(folder / "data.csv", index=False)
    (folder / "pooled.py").write_text(POOLED_LOGIT)
    (folder / "grid.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def serial(folder):
    return panelzoo.study(folder / "grid.toml", workers=0, progress=False)


def test_folds_cover_every_household_once_and_add_up_in_one_report(folder, serial):
    runs = [panelzoo.load_run(folder / f"grid/data/fold-{k}-2/both") for k in (1, 2)]
    assert (runs[0].panel["held_out"] != runs[1].panel["held_out"]).all()
    total = sum(float(run.scores["holdout"]["log_score"].sum()) for run in runs)
    assert (
        serial.loc[("data", "both"), "log_score"] == pytest.approx(total)
        and serial["difference"].iloc[0] == 0
    )
    beta = runs[0].posterior["beta"]
    assert beta.shape[:2] == (2, 12) and not beta[0].variable.equals(beta[1].variable)
    assert "4 of 4 cell(s) have NOT CONVERGED" in (folder / "grid/comparison.html").read_text()


@pytest.mark.slow
def test_finished_cells_are_skipped_and_changed_ones_are_not_replaced_unasked(folder, serial, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    shutil.rmtree(copy / "grid/data/fold-2-2/both")
    result = CliRunner().invoke(main, ["study", str(copy / "grid.toml"), "--workers", "0"])
    assert (
        result.exit_code == 3
        and "of which 3 are finished" in result.output
        and result.output.count(" done.") == 3
    )
    assert (copy / "grid/tables/ranking.csv").read_text() == (folder / "grid/tables/ranking.csv").read_text()
    (copy / "grid.toml").write_text(STUDY.replace("beta_sd = 2", "beta_sd = 3"))
    with pytest.raises(panelzoo.InputError, match=r"price-only was fitted with other data or settings"):
        panelzoo.study(copy / "grid.toml", workers=0)


@pytest.mark.slow
def test_a_study_survives_a_killed_worker_and_equals_the_serial_one(folder, serial, tmp_path):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=0, protocol="tcp://", **settings) as cluster, Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [
            subprocess.Popen([*command, "--name", name], cwd=tmp_path) for name in ("doomed", "spared")
        ]
        lost = []

        def kill_when_busy():
            while not lost and workers[0].poll() is None:
                doomed = next(w for w in cluster.scheduler.workers.values() if w.name == "doomed")
                if doomed.processing and list((tmp_path / "out").rglob("*.nc")):
                    lost.append(len(doomed.processing))
                    workers[0].kill()
                time.sleep(0.01)

        try:
            client.wait_for_workers(2, timeout=120)
            threading.Thread(target=kill_when_busy, daemon=True).start()
            table = panelzoo.study(
                folder / "grid.toml",
                out=tmp_path / "out",
                scheduler=cluster.scheduler_address,
                progress=False,
            )
            assert lost and len(cluster.scheduler.workers) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    pd.testing.assert_frame_equal(table, serial, check_exact=True)
    for run in (folder / "grid").rglob("run.json"):
        twin = tmp_path / "out" / run.parent.relative_to(folder / "grid")
        xr.testing.assert_equal(panelzoo.load_run(twin).posterior, panelzoo.load_run(run.parent).posterior)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("folds = 2", "fold = 2", "Did you mean 'folds'"),
        ("folds = 2", "folds = 1", "number of household folds"),
        ("tune", "tuen", "both on data: Unknown setting 'tuen'"),
        ('["data.csv"]', '["gone.csv"]', "no such file"),
        ("[models.both]", '[models."../up"]', "names a folder"),
        ("chains = 2", 'holdout = "last"', "Set `folds`"),
    ],
)
def test_a_bad_study_is_refused_before_any_sampling(folder, old, new, message):
    (folder / "bad.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.study(folder / "bad.toml")
    assert not (folder / "bad").exists()


def test_a_study_whose_workers_never_arrive_or_all_die_ends(folder, tmp_path):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=0, protocol="tcp://", **settings) as cluster:
        with pytest.raises(panelzoo.InputError, match=r"No worker .* for 0\.5 seconds"):
            panelzoo.study(
                folder / "grid.toml", out=tmp_path, scheduler=cluster.scheduler_address, patience=0.5
            )
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
        ]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with subprocess.Popen(command, cwd=tmp_path), runner(cluster.scheduler_address, None, 0.5) as run:
            cluster.wait_for_workers(1, timeout=120)
            with pytest.raises(NoWorkers):
                list(run([Task("fatal", os._exit, (1,))]))


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    (tmp_path / "script.py").write_text(
        "from panelzoo.workflows.studies.runners import Task, runner\n"
        "print('started')\n"
        "with runner(None, 1, 60) as run:\n"
        "    print(*run([Task('sum', sum, ([1, 2],))]))\n"
    )
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert result.stdout == "started\n('sum', 3)\n", result.stderr


def test_a_task_can_be_awaited_again_beside_a_client_of_the_users(tmp_path):
    """That happens when a worker is lost with a result that was not yet fetched."""

    def fails_once(mark=tmp_path / "tried"):
        time.sleep(0.2)
        if not mark.exists():
            mark.touch()
            raise OSError
        return "done"

    settings = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", protocol="tcp://", **settings) as cluster,
        Client(cluster),
        Client(cluster.scheduler_address, set_as_default=False) as ours,
    ):
        future = ours.submit(fails_once)
        assert _finished(ours, [future], patience=30) == [future]
        future.retry()
        assert future.result(timeout=30) == "done"
