"""Which saved model files may be executed unasked. Nothing in a run's folder has a say in that."""

from contextlib import suppress
from pathlib import Path

from platformdirs import user_state_path

from panelzoo.runs.code import Code

RELEASED = Path(__file__).with_name("released_models.txt")


def _mark_of(code: Code) -> Path:
    return user_state_path("panelzoo") / "fitted" / code.digest


def is_released(code: Code) -> bool:
    return code.digest in RELEASED.read_text(encoding="utf-8").split()


def is_known(code: Code) -> bool:
    """Whether it is a release's built-in model, or this user has fitted these very texts on this machine."""
    with suppress(OSError):
        return is_released(code) or _mark_of(code).is_file()
    return False


def remember(code: Code) -> None:
    """Where that cannot be written, the run will ask for --trust, which is no reason to lose it."""
    with suppress(OSError):
        _mark_of(code).parent.mkdir(parents=True, exist_ok=True)
        _mark_of(code).touch()
