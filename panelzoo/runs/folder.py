"""A run's folder. Its manifest records each file that panelzoo wrote there, with a checksum.

It has one writer at a time. The lock of a process that dies ends with it, or on some network disks soon after.

A save writes its files into a draft inside the folder. One rename of that draft makes it count, and its files then
move into place. Readers look in it first, so they find one whole run at any moment, also after a kill.
"""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path, PurePosixPath
from typing import Any
from zlib import crc32

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from panelzoo import writing
from panelzoo.errors import InputError
from panelzoo.inference.interrupts import finishing_first
from panelzoo.runs.migrations import migrated
from panelzoo.runs.storage import FORMAT_VERSION, MANIFEST, to_json
from panelzoo.writing import LONGEST_STEM

LOCK = ".panelzoo-lock"
_LEASE = 15.0  # seconds without a sign of life, after which a holder counts as dead
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_holders: dict[Path, int] = {}  # the thread that holds each lock, and may take it again
type Manifest = dict[str, Any]

_DRAFT, _SAVED = ".panelzoo-draft", ".panelzoo-saved"
_PARTS = ("priors", "options", "reading", "design", "sampling", "record", "files")
_MOST_READINGS = 50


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


def _open_latest(folder: Path, name: str) -> BufferedReader:
    try:
        return (folder / _SAVED / name).open("rb")
    except FileNotFoundError:
        return (folder / name).open("rb")


def is_run(folder: Path) -> bool:
    return os.path.isfile(folder / _SAVED / MANIFEST) or os.path.isfile(folder / MANIFEST)


def _is_inside(name: str) -> bool:
    return not (Path(name).anchor or ".." in Path(name).parts)


def _manifest_in(folder: Path, open_it: Callable[[], BufferedReader]) -> Manifest:
    try:
        with open_it() as file:
            manifest = json.load(file)
        is_newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is not a panelzoo run: it has no readable {MANIFEST}.") from error
    if is_newer:
        raise InputError(
            f"{folder} has format {manifest['format_version']}; this panelzoo reads up to {FORMAT_VERSION}. Upgrade it."
        )
    manifest = migrated(manifest, folder)
    if not (
        isinstance(manifest.get("model"), str)
        and all(isinstance(manifest.get(part), dict) for part in _PARTS)
        and all(map(_is_inside, manifest["files"]))
    ):
        raise InputError(f"{folder / MANIFEST} is damaged.")
    return manifest


def read_manifest(folder: Path) -> Manifest:
    return _manifest_in(folder, lambda: _open_latest(folder, MANIFEST))


@dataclass(frozen=True)
class RecordedFile:
    """Opens only if it is the very file that the manifest records."""

    folder: Path
    name: str
    manifest: Manifest

    def __str__(self) -> str:
        return str(self.folder / self.name)

    @contextmanager
    def open(self, mode: str, /) -> Iterator[BufferedReader]:
        with _open_latest(self.folder, self.name) as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != self.manifest["files"].get(self.name):
                raise OSError(
                    f"its checksum is not the one in {MANIFEST}. Restore it from a copy, or fit again."
                )
            file.seek(0)
            yield file

    def text(self) -> str:
        """Whether or not it has been changed."""
        try:
            with _open_latest(self.folder, self.name) as file:
                return file.read().decode("utf-8", errors="replace").replace("\r\n", "\n")
        except OSError as error:
            raise InputError(f"{self} is missing, and the run cannot be rebuilt without it.") from error


def read_whole[T](folder: Path, read: Callable[[Manifest], T]) -> T:
    """What `read` gets from the files of one save. It starts again if another save has replaced any of them."""
    for _ in range(_MOST_READINGS):
        manifest = read_manifest(folder)
        try:
            return read(manifest)
        except InputError:
            if read_manifest(folder) == manifest:
                raise
    raise InputError(f"{folder} is being saved faster than it can be read. Try again in a moment.")


def _recorded(folder: Path) -> dict[str, str]:
    """By the manifest that is in place. A damaged one records nothing."""
    try:
        return _manifest_in(folder, lambda: (folder / MANIFEST).open("rb"))["files"]
    except InputError:
        return {}


def _within(folder: Path, name: str) -> Path:
    if not (folder / name).parent.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"{(folder / name).parent} is a link that leads out of the run's folder. Remove the link."
        )
    return folder / name


def _is_ours(path: Path, recorded: str | None) -> bool:
    """A table or a model file that has changed since was edited. Draws that have changed are damaged."""
    return bool(recorded) and path.is_file() and (path.suffix == ".nc" or writing.checksum(path) == recorded)


def _retire(folder: Path, names: Iterable[str], recorded: dict[str, str]) -> None:
    for name in names:
        if _is_ours(path := _within(folder, name), recorded.get(name)):
            path.unlink()
        elif path.exists():
            writing.set_aside(path)
        with suppress(OSError):
            for parent in PurePosixPath(name).parents[:-1]:
                (folder / parent).rmdir()


def _files_in(draft: Path) -> list[str]:
    return sorted(path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file())


def _move_into_place(folder: Path) -> None:
    """Whoever writes next finishes this, wherever it was stopped."""
    saved = _within(folder, f"{_SAVED}/{MANIFEST}").parent
    if (saved / MANIFEST).is_file():
        old, new = _recorded(folder), read_manifest(folder)["files"]
        _retire(folder, {*old, "scores.nc"} - new.keys(), old)
        for name in new.keys() & _files_in(saved):
            path = _within(folder, name)
            if path.exists() and not (_is_ours(path, old.get(name)) or _is_ours(path, new[name])):
                writing.set_aside(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            (saved / name).replace(path)
        (saved / MANIFEST).replace(folder / MANIFEST)
    shutil.rmtree(saved, ignore_errors=True)


@contextmanager
def saving(folder: Path, manifest: Manifest, kept: dict[str, str]) -> Iterator[Path]:
    """Yields a folder to write files into. Of the files recorded so far, all but those in `kept` go."""
    is_new, draft = not folder.exists(), folder / _DRAFT
    with sole_writer(folder):
        try:
            _move_into_place(folder)
            shutil.rmtree(draft, ignore_errors=True)  # of a save that was killed
            draft.mkdir(parents=True)
            yield draft
            written = {name: writing.checksum(draft / name) for name in _files_in(draft)}
            for name in [*written, *_recorded(folder)]:
                _within(folder, name)
            manifest["files"] = kept | written
            writing.write_text(draft / MANIFEST, to_json(manifest))
            with finishing_first():
                draft.rename(folder / _SAVED)
                _move_into_place(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            if is_new:
                with suppress(OSError):
                    folder.rmdir()


@contextmanager
def adding(folder: Path, keep: Callable[[str], bool] = lambda name: True) -> Iterator[Path]:
    """As `saving`, for what is derived from the draws that are there."""
    with sole_writer(folder):
        manifest = read_manifest(folder)
        kept = {name: own for name, own in manifest["files"].items() if keep(name)}
        with saving(folder, manifest, kept) as draft:
            yield draft


def has(folder: Path, name: str) -> bool:
    """Whether panelzoo wrote this file for the draws that are there now, and it still exists."""
    return is_run(folder) and name in read_manifest(folder)["files"] and (folder / name).is_file()


def remove_run(folder: Path) -> None:
    """And its folder, unless somebody has put something else there."""
    with suppress(OSError, InputError):
        _retire(folder, recorded := _recorded(folder), recorded)
        (folder / MANIFEST).unlink(missing_ok=True)
        folder.rmdir()


def is_occupied(folder: Path) -> bool:
    """A new volume has `lost+found`."""
    return os.path.exists(folder) and not (
        folder.is_dir()
        and all(path.name.startswith((LOCK, _DRAFT, "lost+found")) for path in folder.iterdir())
    )


def require_writable(folder: Path) -> None:
    """By doing what a save does, since permissions do not show what a file system allows."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        place = folder.resolve()
        existing = place if place.exists() else place.parent
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=existing) as trial:
            (draft := Path(trial, _DRAFT)).mkdir()
            (draft / MANIFEST).touch()
            draft.rename(Path(trial, place.name))
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another --out."
        ) from error
    for name in (f"{_SAVED}/{MANIFEST}", "tables/summary.csv", *_recorded(folder)):
        _within(folder, name)


def check_destination(folder: Path, overwrite: bool) -> None:
    """Fail before sampling, rather than after it."""
    if is_occupied(folder):
        if not is_run(folder):
            raise InputError(f"{folder} exists and is not a panelzoo run. Choose another --out.")
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another --out, or pass --resume or --overwrite."
            )
    require_writable(folder)
