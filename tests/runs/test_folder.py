"""A run's folder under damage, kills, rival saves and odd disks, with the user's own files in it."""

import errno
import fcntl
import itertools
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr
from checks import FEW, POOLED_LOGIT, SAVED

import panelzoo
from panelzoo import InputError
from panelzoo.reports.page import Section, TableBlock, write_page
from panelzoo.runs import storage
from panelzoo.runs.folder import sole_writer
from panelzoo.runs.job import Job

TINY = FEW | {"chains": 1, "draws": 4}
QUIET = {"report": False, "progress": False}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / "pooled.py").write_text(POOLED_LOGIT)
    return path


@pytest.fixture(scope="module")
def data(small_table):
    return small_table.head(120)


@pytest.fixture(scope="module")
def first(model, data):
    return panelzoo.fit(model, data, out=model.with_name("first"), **TINY)


@pytest.fixture(scope="module")
def second(model, small_table):
    return panelzoo.fit(model, small_table.head(180), **TINY | {"draws": 5})


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first.folder, tmp_path / "run")


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(Job, "_sample", lambda *_: pytest.fail("it sampled"))


def texts_in(folder):
    return [path.read_bytes() for path in folder.rglob("*") if path.is_file()]


def sizes(run):
    return run.panel.sizes["obs"], run.posterior.sizes["draw"], run.sampling.draws


@pytest.mark.parametrize("action", ["extend", "resume", "overwrite", "report"])
def test_only_recorded_and_unchanged_files_are_deleted(model, data, folder, action):
    own = ["tables/thesis.tex", "tables/mine.csv", "summary.html", ".notes.partial-1"]
    edited = ["tables/estimates.tex", "summary.csv"]
    for name in own + edited:
        (folder / name).write_text(f"my {name}")
    match action:
        case "extend":
            panelzoo.extend(folder, draws=6, **QUIET)
        case "report":
            panelzoo.load_run(folder).report()
        case _:
            panelzoo.fit(model, data, out=folder, **TINY | QUIET | {"draws": 6, action: True})
    assert all((folder / name).read_text() == f"my {name}" for name in own)
    assert all(f"my {name}".encode() in texts_in(folder) for name in edited)
    assert (folder / "tables/estimates.csv").exists() == (action == "report")


def test_an_older_runs_tables_are_known_from_its_report(folder):
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["files"]
    (folder / "run.json").write_text(json.dumps(manifest | {"format_version": 3}))
    (folder / "report.html").write_text(
        re.sub('<meta name="tables/.*', "", (folder / "report.html").read_text())
    )
    (folder / "tables" / "mine.csv").write_text("mine")
    panelzoo.extend(folder, draws=6, **QUIET)
    assert [path.name for path in (folder / "tables").iterdir()] == ["mine.csv"]
    assert not list(folder.rglob("*yours*")) and not (folder / "report.html").exists()


def test_a_page_in_any_folder_replaces_only_its_own_tables(tmp_path):
    def write(*names):
        tables = [TableBlock(name, "", pd.DataFrame({"count": [len(names)]})) for name in names]
        write_page(tmp_path / "report.html", "", "", True, [Section("", tables)])

    (tmp_path / "tables").mkdir()
    for name in ("report.html", "tables/kept.tex"):
        (tmp_path / name).write_text("mine")
    write("kept", "dropped", "edited")
    (tmp_path / "tables" / "edited.csv").write_text("mine")
    write("kept")
    files = {path.name: path.read_text() == "mine" for path in tmp_path.rglob("*.*")}
    assert files == {name: "yours" in name for name in files} and set(files) == {
        *("report.html", "kept.csv", "kept.tex"),
        *("report.yours.html", "kept.yours.tex", "edited.yours.csv"),
    }


def test_a_manifest_cannot_have_files_outside_its_folder_deleted(second, folder, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (thesis := tmp_path / "elsewhere" / "thesis.nc").write_text("mine")
    (folder / "link").symlink_to(thesis.parent)
    manifest = json.loads((folder / "run.json").read_text())

    def record(name):
        (folder / "run.json").write_text(json.dumps(manifest | {"files": manifest["files"] | {name: ""}}))

    record("link/thesis.nc")
    with pytest.raises(InputError, match="leads out"):
        second.save(folder, overwrite=True)
    for name in ("../elsewhere/thesis.nc", str(thesis)):
        record(name)
        with pytest.raises(InputError, match="damaged"):
            panelzoo.load_run(folder)
        second.save(folder, overwrite=True)
    assert thesis.read_text() == "mine"


@pytest.mark.parametrize("name", ["scores.nc", "posterior.nc", "panel.nc"])
def test_a_save_between_a_readers_files_gives_the_later_run_whole(second, folder, name, monkeypatch):
    read, saves = storage.read_netcdf, []

    def after_a_save(path):
        if path.name == name and not saves:
            saves.append(second.save(folder, overwrite=True))
        return read(path)

    monkeypatch.setattr(storage, "read_netcdf", after_a_save)
    run = panelzoo.load_run(folder)
    assert sizes(run) == sizes(second) and not run.is_scored


@pytest.mark.slow
def test_a_save_that_stops_at_any_rename_leaves_one_whole_run(first, second, tmp_path, monkeypatch):
    found = set()
    for last in itertools.count():
        folder, renames = shutil.copytree(first.folder, tmp_path / str(last)), itertools.count()

        def stopping(move, renames=renames, last=last):
            return lambda *paths: sys.exit() if next(renames) >= last else move(*paths)

        with monkeypatch.context() as patch:
            for name in ("rename", "replace"):
                patch.setattr(Path, name, stopping(getattr(Path, name)))
            try:
                second.save(folder, overwrite=True)
                break
            except SystemExit:
                pass
        found.add(sizes(panelzoo.load_run(folder)))
        second.save(folder, overwrite=True)
        assert len(list(folder.iterdir())) == 5
    assert found == {sizes(first), sizes(second)}


@pytest.mark.slow
def test_an_open_run_neither_takes_nor_gives_the_scores_of_later_draws(folder):
    (folder / "scores.nc").unlink()
    earlier = panelzoo.load_run(folder)
    later = panelzoo.extend(folder, draws=8, progress=False)
    assert not earlier.scores.equals(later.scores)
    with pytest.raises(InputError, match="more draws"):
        earlier.report()


def damage(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["posterior.nc", "panel.nc"])
def test_damaged_draws_and_data_are_refused(folder, name):
    damage(folder / name)
    with pytest.raises(InputError, match=f"{name} is missing or damaged"):
        panelzoo.load_run(folder)


@pytest.mark.slow
def test_damaged_scores_are_computed_again(first, folder):
    damage(folder / "scores.nc")
    run = panelzoo.load_run(folder)
    assert run.is_scored
    xr.testing.assert_allclose(run.scores["loo"].dataset, first.scores["loo"].dataset)
    run.report()
    assert panelzoo.load_run(folder, trust=False).is_scored


def test_an_older_runs_unreadable_scores_do_not_stop_it(tmp_path):
    folder = shutil.copytree(SAVED / "format-2-probit-cross" / "run", tmp_path / "run")
    (folder / "scores.nc").write_bytes(b"\x89HDF\r\n")
    assert len(panelzoo.load_run(folder).summary())


def with_labels(model, tmp_path, dim, labels):
    term = f"import pandas as pd; model.add_coord({dim!r}, {labels}); pm.Normal('extra', dims={dim!r})"
    (tmp_path / "labels.py").write_text(
        model.read_text().replace("        Choice(", f"        {term}\n        Choice(")
    )
    return tmp_path / "labels.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "first_label"),
    [
        ("pd.date_range('2020-01-01', periods=2).date", "2020-01-01"),
        ("pd.period_range('2020-01', periods=2, freq='M')", "2020-01"),
        ("pd.interval_range(0, 2)", "(0, 1]"),
        ("[('a', 'b'), ('a', 'c')]", "('a', 'b')"),
        ("[None, 'a']", "None"),
    ],
)
def test_any_label_that_pymc_takes_is_saved(model, data, tmp_path, labels, first_label):
    panelzoo.fit(with_labels(model, tmp_path, "band", labels), data, out=tmp_path / "run", **TINY | QUIET)
    assert panelzoo.extend(tmp_path / "run", draws=5, **QUIET).posterior["band"].values[0] == first_label


def test_a_name_that_cannot_be_saved_is_refused_by_check(model, data, tmp_path):
    with pytest.raises(InputError, match=r"could not be saved.*model's variables"):
        panelzoo.check(with_labels(model, tmp_path, "price/unit", "[1, 2]"), data)


def test_a_folder_that_cannot_be_written_is_refused_before_sampling(model, data, tmp_path, no_sampling):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file" / "run", tmp_path / ("long" * 70)):
        with pytest.raises(InputError, match="Cannot write"):
            panelzoo.fit(model, data, out=out, **TINY)


def test_a_small_shortage_of_disk_is_told_in_small_units(model, data, tmp_path, monkeypatch, no_sampling):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"need 3\.2 kB of disk.* 1\.0 kB free"):
        panelzoo.fit(model, data, out=tmp_path / "run", **TINY | {"draws": 100})


def test_the_folder_itself_stays_as_a_mount_point_or_working_directory_must(
    first, second, tmp_path, monkeypatch
):
    (volume := tmp_path / "volume" / "lost+found").mkdir(parents=True)
    monkeypatch.chdir(volume.parent)
    inode = volume.parent.stat().st_ino
    for run in (panelzoo.load_run(first.folder), second):
        assert sizes(panelzoo.load_run(run.save(".", overwrite=True))) == sizes(run)
    assert volume.parent.stat().st_ino == inode and volume.exists()


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_has_one_writer_and_outlives_a_killed_one(tmp_path, code, monkeypatch):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    killed = f"""
import fcntl, os, pathlib, socket
def flock(*_): raise OSError({code}, "")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from panelzoo.reports.page import Section, TableBlock, write_page
from panelzoo.runs import folder
folder._LEASE = 1.0
with folder.sole_writer(pathlib.Path({str(tmp_path / "run")!r})): os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", killed]).returncode == 9
    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr("panelzoo.runs.folder._LEASE", 1.0)
    with sole_writer(tmp_path / "run"), ThreadPoolExecutor(1) as pool:
        assert "being written" in str(pool.submit(sole_writer(tmp_path / "run").__enter__).exception())
    assert not list(tmp_path.iterdir())
