"""What this machine offers."""

import gc
import math
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in either version. Each may set a limit."""
    with suppress(OSError):
        lines = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
        groups = {name: PurePosixPath(path) for _, names, path in lines for name in names.split(",")}
        for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = line.partition(" - ")
            (root, point), (kind, *_, options) = mount.split()[3:5], system.split()
            key = "" if kind == "cgroup2" else controller
            if key in groups and (kind == "cgroup2" or (kind == "cgroup" and key in options.split(","))):
                # A container may see only its own part of the tree.
                own = groups[key].relative_to(root) if groups[key].is_relative_to(root) else PurePosixPath()
                yield from (Path(point, group) for group in (own, *own.parents))


def _limit(folder: Path, *files: str) -> list[int]:
    """Empty unless the files hold only counts: no limit is written as 'max' or -1."""
    with suppress(OSError):
        words = [word for name in files for word in (folder / name).read_text().split()]
        return list(map(int, words)) if all(map(str.isdecimal, words)) else []
    return []


def machine_memory() -> float:
    """In bytes, within the limit of the job or container if there is one."""
    import psutil

    files = ("memory.max", "memory.limit_in_bytes")
    limits = [own for folder in _cgroups("memory") for name in files for own in _limit(folder, name)]
    return min([psutil.virtual_memory().total, *limits])


def usable_cores() -> int:
    """Those that the process may run on, and no more than its quota of CPU time keeps busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        if quota := _limit(folder, "cpu.max") or _limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def _is_writable(folder: str) -> bool:
    """By trying, since permissions do not show a read-only or virtual file system."""
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _private_folder() -> str:
    """The same one each time, so that compiled code is kept; but never one that somebody else could write code into."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"panelzoo-{os.getuid()}")
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return str(folder)
    return tempfile.mkdtemp(prefix="panelzoo-")


def trim_overheads() -> None:
    """For a process of our own. Building graphs makes millions of objects, and PyTensor notes where each was made."""
    gc.set_threshold(50_000)
    if "traceback__limit" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},traceback__limit=0".lstrip(",")


def use_double_precision() -> None:
    """For a process of our own, whatever the user has set for other work. The last flag counts."""
    os.environ["PYTENSOR_FLAGS"] = f"{os.environ.get('PYTENSOR_FLAGS', '')},floatX=float64".lstrip(",")


def use_writable_caches() -> None:
    """Without a home folder to write to, send the libraries' caches to a temporary one. The user's settings stay."""
    if _is_writable(os.path.expanduser("~")):
        return
    folder, flags = _private_folder(), os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={os.path.join(folder, 'pytensor')}".lstrip(
            ","
        )
    os.environ.setdefault("XDG_CACHE_HOME", folder)
    os.environ.setdefault("XDG_STATE_HOME", folder)
    os.environ.setdefault("MPLCONFIGDIR", os.path.join(folder, "matplotlib"))
    if not _is_writable(os.path.dirname(__file__)):
        os.environ.setdefault("NUMBA_CACHE_DIR", os.path.join(folder, "numba"))
