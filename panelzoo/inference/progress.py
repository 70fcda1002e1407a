"""What a fit tells the user while it runs, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn


class Reporter:
    def __init__(self, enabled: bool = True) -> None:
        self.console = Console(stderr=True, quiet=not enabled, markup=False, highlight=False, soft_wrap=True)

    def say(self, message: str) -> None:
        self.console.print(message)

    @contextmanager
    def bar(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yields a function that takes the number of iterations done."""
        if self.console.quiet or not (self.console.is_terminal or self.console.is_jupyter):
            self.say(f"{label}: {total:,} iterations")
            yield lambda done: None
            return
        columns = label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        with Progress(*columns, console=self.console, refresh_per_second=2) as progress:
            task = progress.add_task(label, total=total)
            yield lambda done: progress.update(task, completed=done)
