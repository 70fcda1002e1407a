"""What a fit tells the user while it runs, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta

from numba.core.event import Listener, install_listener
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

_SECONDS_PER_LINE = 10


class _Compiled(Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self.tell = tell

    def on_start(self, event: object) -> None:
        pass

    def on_end(self, event: object) -> None:
        self.tell()


class Reporter:
    def __init__(self, enabled: bool = True) -> None:
        self.console = Console(stderr=True, quiet=not enabled, markup=False, highlight=False, soft_wrap=True)

    def say(self, message: str) -> None:
        self.console.print(message)

    @contextmanager
    def compiling(self, label: str) -> Iterator[None]:
        """Counts the functions that numba compiles meanwhile: beside a spinner, or in a line now and then."""
        is_live = not self.console.quiet and (self.console.is_terminal or self.console.is_jupyter)
        self.say(f"{label}.")
        status, began, count, lines = self.console.status(label), time.monotonic(), 0, 0

        def one_more() -> None:
            nonlocal count, lines
            count, seconds = count + 1, time.monotonic() - began
            text = f"Compiling for the first time: {count} functions in {seconds:.0f} s so far."
            if is_live:
                status.update(text)
            elif seconds > _SECONDS_PER_LINE * (lines + 0.5):
                lines += 1
                self.say(text)

        with install_listener("numba:compile", _Compiled(one_more)), status if is_live else nullcontext():
            yield

    def _lines(self, label: str, total: int) -> Callable[[int], None]:
        """For a log: the time left, ever less often."""
        began, due = time.monotonic(), 3.0 * _SECONDS_PER_LINE

        def show(done: int) -> None:
            nonlocal due
            if (seconds := time.monotonic() - began) >= due and 0 < done < total:
                due, left = 1.5 * seconds, timedelta(seconds=round(seconds * (total / done - 1)))
                self.say(f"{label}: {done / total:.0%} done, about {left} left.")

        return show

    @contextmanager
    def bar(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yields a function that takes the number of iterations done."""
        if self.console.quiet or not (self.console.is_terminal or self.console.is_jupyter):
            self.say(f"{label}: {total:,} iterations")
            yield self._lines(label, total)
            return
        columns = label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        with Progress(*columns, console=self.console, refresh_per_second=2) as progress:
            task = progress.add_task(label, total=total)
            yield lambda done: progress.update(task, completed=done)
