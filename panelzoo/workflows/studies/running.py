"""A grid of models, data sets, folds and chains, on Dask or in this process. Only this process writes files."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.inference import paths
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.progress import Reporter
from panelzoo.runs import storage
from panelzoo.runs.folder import RecordedFile, adding, check_destination, has, is_run, read_manifest
from panelzoo.runs.locking import sole_writer
from panelzoo.runs.record import total
from panelzoo.runs.run import FIRST_DENSITY, Folder, Run
from panelzoo.workflows.loading import load_run
from panelzoo.workflows.studies.plan import Cell, read_plan
from panelzoo.workflows.studies.report import write_study_report
from panelzoo.workflows.studies.runners import PATIENCE, NoWorkers, Runner, Task, runner
from panelzoo.workflows.studies.tasks import Order, sample_chain, score
from panelzoo.writing import as_path, checksum, write_text

_CHAINS = ".chains"  # where they wait for the rest of their cell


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
    return cell.specification.model.family.FamilyRun(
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
            cell.specification.manifest(), cell.specification.model.code, cell.panel, cell.sampling
        )
        cell.specification.model.remember()  # the cell may have been fitted on another machine
        check_destination(self.folder, overwrite=True)
        exists = is_run(self.folder)
        self.sampled = exists and read_manifest(self.folder)["record"].get("cell") == cell.key
        if exists and not self.sampled and not overwrite:
            raise InputError(
                f"{self.folder} was fitted with other data or settings. Choose another --out, or pass --overwrite."
            )

    def _file(self, chain: int) -> Path:
        return self.chains / f"{chain}.nc"

    def _is_whole(self, chain: int) -> bool:
        with suppress(OSError):
            return (
                self._file(chain).with_suffix(".sha256").read_bytes() == checksum(self._file(chain)).encode()
            )
        return False

    def _missing(self) -> list[int]:
        return [chain for chain in range(self.cell.sampling.chains) if not self._is_whole(chain)]

    def _remove_chains(self) -> None:
        for file in map(self._file, range(self.cell.sampling.chains)):
            file.unlink(missing_ok=True)
            file.with_suffix(".sha256").unlink(missing_ok=True)
        with suppress(OSError):  # as far as the folders are empty
            os.removedirs(self.chains)

    def tasks(self) -> list[Task]:
        if not self.sampled:
            if missing := self._missing():
                return [Task((self, chain), sample_chain, (self.order, chain)) for chain in missing]
            chains = [storage.read_netcdf(self._file(chain)) for chain in range(self.cell.sampling.chains)]
            _merged(self.cell, chains).save(self.folder, overwrite=True)
            self.sampled = True
        self._remove_chains()
        manifest = read_manifest(self.folder)
        with suppress(OSError), RecordedFile(self.folder, "scores.nc", manifest).open("rb"):
            return []
        tree = storage.read_netcdf(RecordedFile(self.folder, "posterior.nc", manifest))
        return [Task((self, None), score, (self.order, tree))]

    def receive(self, chain: int | None, result: Any) -> list[Task]:
        """Save a result, and return the tasks that it makes possible."""
        if chain is None:
            with adding(self.folder) as draft:
                storage.write_netcdf(draft / "scores.nc", result)
            return []
        result[0].attrs["record"] = storage.to_json(result[1])
        storage.write_netcdf(self._file(chain), result[0])
        write_text(self._file(chain).with_suffix(".sha256"), checksum(self._file(chain)))
        return [] if self._missing() else self.tasks()


def _work(run: Runner, tasks: list[Task], reporter: Reporter) -> list[str]:
    """Returns what failed."""
    failures = {}
    try:
        for (cell, chain), result in run(tasks):
            step = "scores" if chain is None else f"chain {chain + 1}"
            if isinstance(result, Exception):
                failures[str(cell.cell)] = f"{cell.cell}, {step}: {type(result).__name__}: {result}"
            else:
                tasks += cell.receive(chain, result)
            reporter.say(f"{cell.cell}: {step} {'FAILED' if isinstance(result, Exception) else 'done'}.")
    except NoWorkers as error:
        failures[""] = f"{error} Start some, or raise --patience, and run the study again."
    return list(failures.values())


def study(
    file: Folder,
    *,
    out: Folder | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    patience: float = PATIENCE,
) -> pd.DataFrame:
    """Run the study in a TOML file, skipping what is finished, and write `comparison.html`.

    It runs on the Dask `scheduler`, or on a local cluster of `workers` processes; with 0, in this process.
    It gives up after `patience` seconds without any worker.
    Returns each model's hold-out log score over the folds, indexed by (data, model).
    """
    plan, reporter = read_plan(Path(file)), Reporter(progress)
    with sole_writer(folder := as_path(out) if out else plan.out):
        cells = [_Progress(cell, folder, overwrite) for cell in plan.cells]
        waiting = [cell.tasks() for cell in cells]
        reporter.say(f"{len(cells)} cell(s), of which {waiting.count([])} are finished.")
        if tasks := [task for own in waiting for task in own]:
            with runner(scheduler, workers, patience) as run:
                if failures := _work(run, tasks, reporter):
                    raise InputError(
                        "\n".join([*failures, f"What is finished is saved in {folder}, and will be skipped."])
                    )
        if plan.reports:
            for cell in cells:
                if not has(cell.folder, "report.html"):
                    load_run(cell.folder).report()
        return write_study_report({(c.cell.data, c.cell.fold, c.cell.model): c.folder for c in cells}, folder)
