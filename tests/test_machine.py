"""Limits of the job's own control group, and compiled code that several processes share."""

import os
import subprocess
import sys

import psutil
import pytest

from panelzoo import machine

GB = 10**9


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores", "memory"),
    [
        pytest.param(
            "0::/slurm/job/step",
            [("/", "", "cgroup2 cgroup2 rw")],
            {"slurm/job/cpu.max": "150000 100000", "slurm/job/step/cpu.max": "max 100000"}
            | {"slurm/memory.max": 3 * GB, "slurm/job/memory.max": GB, "slurm/job/step/memory.max": "max"}
            | {"slurm/other/memory.max": 1},
            2,
            GB,
            id="a batch job",
        ),
        pytest.param(
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/",
            [
                ("/docker/abc", "m", "cgroup cgroup rw,memory"),
                ("/docker/abc", "c", "cgroup cgroup rw,cpu,cpuacct"),
            ],
            {"m/memory.limit_in_bytes": 2 * GB, "c/cpu.cfs_quota_us": 50000, "c/cpu.cfs_period_us": 100000},
            1,
            2 * GB,
            id="a container of version 1",
        ),
        pytest.param(
            "2:cpu:/",
            [("/", "c", "cgroup cgroup rw,cpu")],
            {"c/cpu.cfs_quota_us": -1, "c/cpu.cfs_period_us": 100000},
            64,
            None,
            id="no limit",
        ),
    ],
)
def test_limits_are_the_tightest_of_the_group_and_its_parents(
    tmp_path, monkeypatch, groups, mounts, files, cores, memory
):
    lines = [f"1 0 0:1 {root} {tmp_path / point} rw shared:1 - {system}" for root, point, system in mounts]
    for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.usable_cores(), machine.machine_memory()) == (
        cores,
        memory or psutil.virtual_memory().total,
    )


def test_a_kernels_cache_survives_two_processes_that_save_at_once(tmp_path):
    """Each saw no index, and the first one's lands last."""
    script = """
from pathlib import Path
from panelzoo.likelihoods.kernels.jit import kernel

def define():
    def length(width):
        return len(width)
    return kernel(length)

define()((0,) * 3)
(index,) = Path().rglob("*.nbi")
first = index.read_bytes()
index.unlink()
define()((0,) * 4)
index.write_bytes(first)
print((third := define())((0,) * 3), len(third.stats.cache_hits))
"""
    (tmp_path / "race.py").write_text(script)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "race.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["3", "1"], done.stderr
