"""Files that are written whole or not at all."""

import hashlib
import itertools
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LONGEST_STEM = 50  # of a name that is made from another, which may already be as long as names can be


def as_path(path: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder, which only a shell would otherwise expand."""
    return Path(os.path.expanduser(path))


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:LONGEST_STEM]}.partial-{uuid.uuid4().hex[:8]}")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing_file(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def set_aside(path: Path) -> None:
    """Free the name of a file that is the user's."""
    names = (
        path.with_name(f"{path.stem}.yours{k if k > 1 else ''}{path.suffix}") for k in itertools.count(1)
    )
    path.rename(next(name for name in names if not name.exists()))
