"""Chains taking turns on the cores, so that all of them have draws to save at any moment."""

import threading
import time
from collections import deque

_SLICE = 0.5  # seconds


class Turns:
    def __init__(self, cores: int) -> None:
        self.cores, self.closed = cores, False
        self._queue: deque[int] = deque()  # the first `cores` of them may run
        self._since: dict[int, float] = {}
        self._changed = threading.Condition()

    def take(self, chain: int) -> None:
        """Call between iterations. Returns once the chain may go on, or all are to stop."""
        if time.monotonic() - self._since.get(chain, -_SLICE) < _SLICE:
            return
        with self._changed:
            self.leave(chain)
            self._queue.append(chain)
            self._changed.wait_for(lambda: self.closed or self._queue.index(chain) < self.cores)
        self._since[chain] = time.monotonic()

    def leave(self, chain: int) -> None:
        with self._changed:
            if chain in self._queue:
                self._queue.remove(chain)
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()
