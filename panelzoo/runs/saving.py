"""Keeping a run's folder whole and current while the chains run."""

import time
from collections.abc import Callable
from pathlib import Path

from panelzoo.inference.progress import Reporter
from panelzoo.runs.run import Run

_OVERHEAD = 0.05  # the share of the time that saving may take


class Saver:
    """`own` says that the folder already holds this run's earlier draws."""

    def __init__(self, folder: Path, overwrite: bool, own: bool, seconds: float, reporter: Reporter) -> None:
        self.folder, self.overwrite, self.own, self.seconds, self.reporter = (
            folder,
            overwrite,
            own,
            seconds,
            reporter,
        )
        self.due, self.warned = time.monotonic() + seconds, False

    def _identity(self) -> int | None:
        return self.folder.stat().st_ino if self.folder.exists() else None

    def save(self, run: Run) -> None:
        if self.own:
            run.update(self.folder)
        else:
            before = self._identity()
            try:
                run.save(self.folder, self.overwrite)
                self.own = True
            except KeyboardInterrupt:  # it may have come just after the folder was put in place
                self.own = self._identity() != before
                raise

    def checkpoint(self, so_far: Callable[[], Run | None], now: bool = False) -> None:
        """A failure is no reason to stop sampling: the draws are in memory, and a later save may work."""
        began = time.monotonic()
        if not (now or began >= self.due) or (run := so_far()) is None:
            return
        try:
            self.save(run)
        except OSError as error:
            if not self.warned:
                self.reporter.say(
                    f"Warning: cannot save to {self.folder}: {error.strerror or error}. Sampling goes on."
                )
            self.warned = True
        self.due = time.monotonic() + (
            self.seconds and max(self.seconds, (time.monotonic() - began) / _OVERHEAD)
        )
