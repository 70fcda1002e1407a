"""Where a study's tasks run: in this process, on a local cluster or on a Dask scheduler."""

import ast
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from panelzoo.errors import InputError
from panelzoo.machine import usable_cores

PATIENCE = 60.0  # seconds without any worker, after which a study gives up
_FETCHING = 10.0  # seconds that fetching a finished result may always take
_GLANCE, _POLL = 0.02, 1.0  # seconds between looks at the tasks, and at the workers


class Task(NamedTuple):
    tag: Any  # comes back with the result
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


# Yields each tag with its result or its error, and also takes the tasks that are added while it runs.
type Runner = Callable[[list[Task]], Iterator[tuple[Any, Any]]]


class NoWorkers(InputError):
    pass


def _serially(tasks: list[Task]) -> Iterator[tuple[Any, Any]]:
    while tasks:
        tag, function, arguments = tasks.pop(0)
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
        yield tag, result


def _is_guarded(script: str) -> bool:
    """Whether the script's statement that is now running asks for `__name__`."""
    lines = [frame.lineno or 0 for frame in traceback.extract_stack() if frame.filename == script]
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.parse(Path(script).read_bytes()).body if lines else ():
            if node.lineno <= lines[0] <= (node.end_lineno or 0):
                return isinstance(node, ast.If) and "__name__" in ast.unparse(node.test)
    return not lines


@contextmanager
def _without_unguarded_script() -> Iterator[None]:
    """A new worker imports the main script, which without a guard would start the study again."""
    main = vars(sys.modules["__main__"])
    hidden = {name: main[name] for name in ("__file__", "__spec__") if main.get(name)}
    if "__file__" in hidden and not _is_guarded(hidden["__file__"]):
        main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)


def _finished(client: Any, futures: list[Any], patience: float) -> list[Any]:
    """Waits for some of the futures, but not for ever where nobody works on them.

    Dask's own `wait` would tie them to the user's default client, after which a lost result cannot be awaited.
    """
    asked = staffed = time.monotonic()
    while not (done := [future for future in futures if future.done()]):  # also if it failed or was cancelled
        time.sleep(_GLANCE)
        if time.monotonic() < asked + _POLL:
            continue
        with suppress(Exception):  # a scheduler that does not answer has no workers for us
            if client.status == "running" and client.nthreads():
                staffed = time.monotonic()
        if (asked := time.monotonic()) > staffed + patience:
            raise NoWorkers(f"No worker has been connected to the scheduler for {patience:g} seconds.")
    return done


def _local_cluster(stack: ExitStack, workers: int) -> Any:
    from distributed import LocalCluster

    stack.enter_context(_without_unguarded_script())
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            death_timeout=PATIENCE,
        )
    except (RuntimeError, OSError) as error:
        raise InputError(
            f"The local workers did not start ({error}). Pass --workers 0 to do without."
        ) from None
    return stack.enter_context(cluster)


@contextmanager
def runner(scheduler: str | None, workers: int | None, patience: float) -> Iterator[Runner]:
    if scheduler and workers is not None:
        raise InputError("--workers sizes a local cluster, and does not go with --scheduler.")
    if workers == 0:
        yield _serially
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A study runs on Dask. Run: pip install distributed. Or pass --workers 0."
        ) from error

    def on_cluster(tasks: list[Task]) -> Iterator[tuple[Any, Any]]:
        tags = dict[Any, Any]()
        while tasks or tags:
            while tasks:
                tag, function, arguments = tasks.pop(0)
                tags[client.submit(function, *arguments, pure=False)] = tag
            for future in _finished(client, list(tags), patience):
                try:
                    # If its worker is lost first, the scheduler has it computed again.
                    result = future.result(timeout=max(patience, _FETCHING))
                except Exception as error:
                    result = error
                yield tags.pop(future), result

    with ExitStack() as stack:
        address = scheduler or _local_cluster(stack, workers or usable_cores())
        try:
            client = stack.enter_context(Client(address, set_as_default=False, timeout=20))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        yield on_cluster
