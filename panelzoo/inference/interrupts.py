"""Ctrl-C at a place where it is safe, and what has to be finished before the process may end."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_CALLED_BY_COMPILED_CODE = ("numba.core.serialize", "llvmlite.binding", "namedtuple_")

unfinished_saves = threading.RLock()
last_words: list[Callable[[], str | None]] = []  # what to tell the user if the process has to end abruptly


@contextmanager
def finishing_first() -> Iterator[None]:
    """The command line waits for this before it ends an interrupted process."""
    with unfinished_saves:
        yield


def _is_called_back(frame: FrameType | None) -> bool:
    """Whether compiled code waits for this frame, as a kernel does to build its result. An exception would crash it."""
    while frame and not str(frame.f_globals.get("__name__")).startswith(_CALLED_BY_COMPILED_CODE):
        frame = frame.f_back
    return frame is not None


def _raise_once_safe(frame: FrameType, event: str, argument: Any) -> None:
    if not _is_called_back(frame):
        raise KeyboardInterrupt  # which also removes this hook


def interrupt(number: int, frame: FrameType | None) -> None:
    """A signal handler that raises `KeyboardInterrupt` as soon as that is safe."""
    if not _is_called_back(frame):
        raise KeyboardInterrupt
    sys.setprofile(_raise_once_safe)


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """In the place of Python's own handler only."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
