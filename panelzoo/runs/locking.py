"""One writer for a folder. The operating system drops the lock of a process that dies."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from panelzoo.errors import InputError

_holders: dict[Path, int] = {}  # the thread that writes to each folder, and may lock it again


def _lock_file(folder: Path) -> Path:
    """Beside the folder, which a save replaces; inside it only where nothing can be put beside it."""
    if folder.is_dir() and not os.access(folder.parent, os.W_OK):
        return folder / ".lock"
    return folder.parent / f".{folder.name}.lock"


@contextmanager
def sole_writer(folder: Path | None) -> Iterator[None]:
    """Refuses at once if another process or thread is writing to `folder`."""
    if folder is None or _holders.get(place := folder.resolve()) == threading.get_ident():
        yield
        return
    lock = FileLock(_lock_file(place), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is being written by another panelzoo. Wait until that has ended, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    _holders[place] = threading.get_ident()
    try:
        yield
    finally:
        del _holders[place]
        with suppress(OSError):  # removed while held, so that no rival can lock a file that is about to go
            Path(lock.lock_file).unlink()
        lock.release()
