"""What this machine offers."""

import gc
import math
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def machine_memory() -> float:
    """In bytes, within a container's limit if there is one."""
    import psutil

    limits = [math.inf, psutil.virtual_memory().total]
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    os.environ.setdefault("MPLCONFIGDIR", os.path.join(folder, "matplotlib"))
    if not _is_writable(os.path.dirname(__file__)):
        os.environ.setdefault("NUMBA_CACHE_DIR", os.path.join(folder, "numba"))
