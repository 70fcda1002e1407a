"""One writer for a folder. The lock of a process that dies ends with it, or on some network disks soon after."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from zlib import crc32

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from panelzoo.errors import InputError
from panelzoo.writing import LONGEST_STEM

LOCK = ".panelzoo-lock"
_LEASE = 15.0  # seconds without a sign of life, after which a holder counts as dead
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_holders: dict[Path, int] = {}  # the thread that holds each lock, and may take it again


def _lock_files(folder: Path) -> list[Path]:
    """Beside the folder, which may not exist yet; and in it, for containers that share it but not its parent."""
    beside = folder.parent / f"{LOCK}-{folder.name[:LONGEST_STEM]}-{crc32(os.fsencode(folder.name)):x}"
    if not os.path.isdir(folder):
        return [beside]
    return [*[beside] * os.access(folder.parent, os.W_OK), folder / LOCK]


def _acquired(path: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        with suppress(OSError):
            path.unlink()
        lock = SoftFileLease(f"{path}-lease", lease_duration=_LEASE, heartbeat_interval=_LEASE / 10)
        lock.acquire(timeout=1.2 * _LEASE)
    return lock


@contextmanager
def _holding(path: Path, folder: Path) -> Iterator[None]:
    try:
        lock = _acquired(path)
    except Timeout:
        raise InputError(
            f"{folder} is being written by another panelzoo. Wait until that has ended, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    _holders[path] = threading.get_ident()
    try:
        yield
    finally:
        del _holders[path]
        with suppress(OSError):  # removed while held, so that no rival can lock a file that is about to go
            path.unlink()
        lock.release()


@contextmanager
def sole_writer(folder: Path | None) -> Iterator[None]:
    """Refuses if another process or thread is writing to `folder`."""
    with ExitStack() as stack:
        for path in _lock_files(folder.resolve()) if folder else ():
            if folder and _holders.get(path) != threading.get_ident():
                stack.enter_context(_holding(path, folder))
        yield
