"""Files and folders that are written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

LONGEST_STEM = 50  # of a name that is made from another, which may already be as long as names can be


def as_path(path: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder, which only a shell would otherwise expand."""
    return Path(os.path.expanduser(path))


def _beside(path: Path, role: str) -> Path:
    return path.with_name(f".{path.name[:LONGEST_STEM]}.{role}-{uuid.uuid4().hex[:8]}")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path, "partial")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _carry_over(old: Path, new: Path, own: Sequence[str]) -> None:
    """Whatever cannot be moved stays in `old`."""
    for path in [path for pattern in own for path in old.glob(pattern) if not path.is_dir()]:
        path.unlink(missing_ok=True)
    with suppress(OSError):
        for path in list(old.iterdir()):
            if path.is_dir() and not path.is_symlink() and not any(path.iterdir()):
                path.rmdir()
            elif not (new / path.name).exists():
                path.rename(new / path.name)
        old.rmdir()


@contextmanager
def replacing_folder(folder: Path, own: Sequence[str] = ("**/*",)) -> Iterator[Path]:
    """As `replacing_file`. Of the old folder, only files that match a pattern in `own` go; the rest move over."""
    folder = folder.resolve()
    draft, old = _beside(folder, "partial"), _beside(folder, "old")
    draft.mkdir()
    try:
        yield draft
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
        if old.exists():
            _carry_over(old, folder, own)
