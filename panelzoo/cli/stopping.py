"""Ending the process within seconds of Ctrl-C or SIGTERM, whatever it is doing."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterable
from types import FrameType

from panelzoo.inference import interrupts

_GRACE = 2.0  # seconds for the command to stop by itself
_STOPS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []
_said = threading.Event()


def was_stopped() -> bool:
    """Libraries may turn the interrupt into an error of their own."""
    return bool(_received)


def farewell(notes: Iterable[str | None]) -> int:
    """Says it once, and returns the exit status."""
    if not (_received and _said.is_set()):
        _said.set()
        print("Interrupted.", *filter(None, notes), sep="\n", file=sys.stderr, flush=True)
    return 128 + (_received[0] if _received else signal.SIGINT)


def _stop(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    interrupts.interrupt(number, frame)


def _watch(wakeups: socket.socket, written_to: socket.socket) -> None:
    """Python runs a handler only between its own instructions, and one compiled call can take minutes.

    `written_to` is only kept open.
    """
    while (number := wakeups.recv(1)[0]) not in _STOPS:
        pass
    _received.append(number)  # the handler may never get to
    time.sleep(_GRACE)
    with interrupts.finishing_first():
        try:
            if sys.stderr.isatty():
                sys.stderr.write("\x1b[?25h\n")  # a progress bar has hidden the cursor
            farewell(words() for words in interrupts.last_words)
        finally:
            os._exit(128 + number)


def stop_promptly() -> None:
    """For a process of our own. A signal that it was told to ignore stays ignored."""
    wakeups, written_to = socket.socketpair()
    written_to.setblocking(False)
    signal.set_wakeup_fd(written_to.fileno())
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    threading.Thread(target=_watch, args=(wakeups, written_to), daemon=True).start()
