"""A grid of models, data sets, folds and chains, on Dask or in this process. Only this process writes files."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.inference import paths
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.progress import Reporter
from panelzoo.machine import usable_cores
from panelzoo.runs import storage
from panelzoo.runs.record import total
from panelzoo.runs.run import FIRST_DENSITY, Folder, Run
from panelzoo.workflows.loading import load_run
from panelzoo.workflows.studies.plan import Cell, read_plan
from panelzoo.workflows.studies.report import write_study_report
from panelzoo.workflows.studies.tasks import Order, sample_chain, score


class Task(NamedTuple):
    tag: Any  # comes back with the result
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


type Runner = Callable[
    [list[Task]], Iterator[tuple[Any, Any]]
]  # yields each tag with its result or its error
_CHAINS = ".chains"  # where they wait for the rest of their cell


def _serially(tasks: list[Task]) -> Iterator[tuple[Any, Any]]:
    while tasks:
        tag, function, arguments = tasks.pop(0)
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
        yield tag, result


@contextmanager
def _runner(scheduler: str | None, workers: int | None) -> Iterator[Runner]:
    """The runner also takes the tasks that are added to the list while it runs."""
    if scheduler and workers is not None:
        raise InputError("--workers sizes a local cluster, and does not go with --scheduler.")
    if workers == 0:
        yield _serially
        return
    try:
        from distributed import Client, LocalCluster, as_completed
    except ImportError as error:
        raise InputError(
            "A study runs on Dask. Run: pip install distributed. Or pass --workers 0."
        ) from error

    def on_cluster(tasks: list[Task]) -> Iterator[tuple[Any, Any]]:
        tags, pending = dict[Any, Any](), as_completed(loop=client.loop)
        while tasks or tags:
            while tasks:
                tag, function, arguments = tasks.pop(0)
                future = client.submit(function, *arguments, pure=False)
                tags[future.key] = tag
                pending.add(future)
            future = next(pending)
            try:
                result = future.result()  # if its worker is lost first, the scheduler has it computed again
            except Exception as error:
                result = error
            yield tags.pop(future.key), result

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers or usable_cores(),
                threads_per_worker=1,
                memory_limit=None,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
        )
        try:
            client = stack.enter_context(Client(address, set_as_default=False, timeout=20))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        yield on_cluster


def _merged(cell: Cell, chains: list[xr.DataTree]) -> Run:
    parts = (xr.concat(own, "chain") for own in zip(*map(DrawSet.of, chains), strict=True))
    tree = DrawSet(*parts).after(None).tree(cell.sampling.thin, cell.sampling.household_thin or 1)
    tree["posterior"].attrs[FIRST_DENSITY] = chains[0]["posterior"].attrs[FIRST_DENSITY]
    tree["observed_data"] = chains[0]["observed_data"].to_dataset()
    if paths.GROUP in chains[0]:
        moments = paths.PathMoments()
        for chain in chains:
            moments.restore(chain[paths.GROUP].to_dataset())
        tree[paths.GROUP] = moments.dataset()
    records = [json.loads(chain.attrs["record"]) for chain in chains]
    seconds = total([record["seconds"] for record in records])
    return Run(
        cell.specification,
        cell.panel,
        tree,
        cell.sampling,
        records[0] | {"seconds": seconds, "cell": cell.key},
    )


class _Progress:
    """One cell's state, which is all on disk: its chains, then its run, then its scores."""

    def __init__(self, cell: Cell, out: Path, overwrite: bool) -> None:
        self.cell, self.folder, self.chains = (
            cell,
            out / cell.path,
            out / _CHAINS / cell.path / cell.key[:16],
        )
        self.order = Order(
            cell.specification.manifest(), cell.specification.model.source, cell.panel, cell.sampling
        )
        storage.check_destination(self.folder, overwrite=True)
        exists = (self.folder / storage.MANIFEST).is_file()
        self.sampled = exists and storage.read_manifest(self.folder)["record"].get("cell") == cell.key
        if exists and not self.sampled and not overwrite:
            raise InputError(
                f"{self.folder} was fitted with other data or settings. Choose another --out, or pass --overwrite."
            )

    def _file(self, chain: int) -> Path:
        return self.chains / f"{chain}.nc"

    def _missing(self) -> list[int]:
        return [chain for chain in range(self.cell.sampling.chains) if not self._file(chain).exists()]

    def tasks(self) -> list[Task]:
        if not self.sampled:
            if missing := self._missing():
                return [Task((self, chain), sample_chain, (self.order, chain)) for chain in missing]
            chains = [storage.read_netcdf(self._file(chain)) for chain in range(self.cell.sampling.chains)]
            _merged(self.cell, chains).save(self.folder, overwrite=True)
            shutil.rmtree(self.chains)
            self.sampled = True
        if (self.folder / "scores.nc").exists():
            return []
        return [Task((self, None), score, (self.order, storage.read_netcdf(self.folder / "posterior.nc")))]

    def receive(self, chain: int | None, result: Any) -> list[Task]:
        """Save a result, and return the tasks that it makes possible."""
        if chain is None:
            storage.write_netcdf(self.folder / "scores.nc", result)
            return []
        result[0].attrs["record"] = storage.to_json(result[1])
        storage.write_netcdf(self._file(chain), result[0])
        return [] if self._missing() else self.tasks()


def study(
    file: Folder,
    *,
    out: Folder | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run the study in a TOML file, skipping what is finished, and write `comparison.html`.

    It runs on the Dask `scheduler`, or on a local cluster of `workers` processes; with 0, in this process.
    Returns each model's hold-out log score over the folds, indexed by (data, model).
    """
    plan, reporter = read_plan(Path(file)), Reporter(progress)
    folder = Path(out) if out else plan.out
    cells = [_Progress(cell, folder, overwrite) for cell in plan.cells]
    waiting, failures = [cell.tasks() for cell in cells], {}
    tasks = [task for own in waiting for task in own]
    reporter.say(f"{len(cells)} cell(s), of which {waiting.count([])} are finished.")
    if tasks:
        with _runner(scheduler, workers) as run:
            for (cell, chain), result in run(tasks):
                step = "scores" if chain is None else f"chain {chain + 1}"
                if isinstance(result, Exception):
                    failures[str(cell.cell)] = f"{cell.cell}, {step}: {type(result).__name__}: {result}"
                else:
                    tasks += cell.receive(chain, result)
                reporter.say(f"{cell.cell}: {step} {'FAILED' if isinstance(result, Exception) else 'done'}.")
    if failures:
        raise InputError(
            "\n".join([*failures.values(), f"The other cells are saved in {folder}, and will be skipped."])
        )
    shutil.rmtree(folder / _CHAINS, ignore_errors=True)
    if plan.reports:
        for cell in cells:
            if not (cell.folder / "report.html").exists():
                load_run(cell.folder).report()
    return write_study_report({(c.cell.data, c.cell.fold, c.cell.model): c.folder for c in cells}, folder)
