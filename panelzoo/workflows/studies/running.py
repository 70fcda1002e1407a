"""A grid of models, data sets, folds and chains, on Dask or in this process.

Only this process writes files. All that a worker needs comes in its message.
"""

import json
import os
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from panelzoo.diagnostics.scores import against_the_best, score_table, score_warnings
from panelzoo.errors import InputError
from panelzoo.inference import paths
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import model_with_code
from panelzoo.reports.page import Section, TableBlock, write_page
from panelzoo.reports.privacy import without_ids
from panelzoo.runs import storage
from panelzoo.runs.code import Code
from panelzoo.runs.folder import (
    RecordedFile,
    adding,
    check_destination,
    has,
    is_run,
    read_manifest,
    sole_writer,
)
from panelzoo.runs.job import Job
from panelzoo.runs.reporting import SCORES_EXPLAINED, ids_of
from panelzoo.runs.run import FIRST_DENSITY, Folder, Run
from panelzoo.runs.specification import Specification
from panelzoo.runs.storage import Record, total
from panelzoo.workflows.comparison import conclusion_of
from panelzoo.workflows.fitting import load_run
from panelzoo.workflows.studies.plan import Cell, read_plan
from panelzoo.workflows.studies.runners import PATIENCE, NoWorkers, Runner, Task, runner
from panelzoo.writing import as_path, checksum, write_text

_ONE_AT_A_TIME = threading.Lock()  # PyTensor builds graphs in one thread only
_LEVELS = ["data", "fold", "model"]
_CHAINS = ".chains"  # where they wait for the rest of their cell


@dataclass(frozen=True)
class Order:
    manifest: dict[str, Any]
    code: Code
    panel: xr.Dataset
    sampling: Sampling

    def opened(self) -> tuple[Specification, xr.Dataset]:
        """Arrays arrive read-only, which the kernels were not compiled for."""
        model = model_with_code(self.manifest["model"], self.code)
        return Specification.of(self.manifest, model), self.panel.copy(deep=True)


def sample_chain(order: Order, chain: int) -> tuple[xr.DataTree, Record]:
    """The seed depends on the chain's number alone, not on who runs it or when."""
    seed = int(np.random.SeedSequence([order.sampling.seed, chain]).generate_state(1)[0])
    with _ONE_AT_A_TIME:
        run = Job(*order.opened(), replace(order.sampling, chains=1, seed=seed)).run(Reporter(False))
    return run.tree, run.record


def score(order: Order, tree: xr.DataTree) -> xr.DataTree:
    with _ONE_AT_A_TIME, threadpool_limits(1):
        specification, panel = order.opened()
        kind = specification.model.family.FamilyRun
        return kind(specification, panel, tree.copy(deep=True), order.sampling).scores


def _ranking(points: pd.DataFrame) -> pd.DataFrame:
    """From a log score per (fold, point, cluster) and model. Only the points that all models score count."""
    points = points.dropna()
    cluster = points.index.get_level_values("cluster").to_numpy()
    models = points.sum().sort_values(ascending=False).index
    values = points[models].to_numpy().T
    rows = [against_the_best(own, values[0], cluster, summed=True) for own in values]
    return pd.DataFrame(rows, models.rename("model"), ["log_score", "se", "difference", "difference_se"])


def write_study_report(cells: dict[tuple[str, str, str], Path], folder: Path) -> pd.DataFrame:
    """`cells` maps (data, fold, model) to a scored run's folder. Runs are opened one at a time."""
    rows, points, warnings = {}, {}, []
    for cell, path in cells.items():
        run, label = load_run(path), f"{cell[2]} on {cell[0]}, {cell[1]}"
        verdict, ids = run.verdict, ids_of(run)
        rows[cell] = score_table(run.scores)["value"].to_dict()
        rows[cell].update(converged=verdict.converged, max_r_hat=verdict.max_rhat, min_ess=verdict.min_ess)
        warnings += [f"{label}: {without_ids(warning, ids)}" for warning in score_warnings(run.scores)]
        if "holdout" in run.scores:
            scores = run.scores["holdout"]["log_score"]
            points[cell] = scores.to_dataframe().set_index("cluster", append=True)["log_score"]
    by_cell = pd.DataFrame.from_dict(rows, orient="index").rename_axis(_LEVELS)
    rankings = {}
    if points:
        long = pd.concat(points, names=_LEVELS)
        rankings = {name: _ranking(own.unstack("model")) for name, own in long.groupby("data", sort=False)}
    table = pd.concat(rankings, names=["data"]) if rankings else by_cell
    notes = [
        f"On {name}, {conclusion_of(own, 'the held-out data', 'log_score')}" for name, own in rankings.items()
    ]
    if unconverged := int((~by_cell["converged"]).sum()):
        notes.append(
            f"{unconverged} of {len(by_cell)} cell(s) have NOT CONVERGED: their scores may be wrong. Raise `draws`."
        )
    caption = "Hold-out log scores summed over the folds, with clustered standard errors."
    sections = [
        Section("Ranking", [TableBlock("ranking", caption, table)]),
        Section("Cells", [TableBlock("cells", SCORES_EXPLAINED, by_cell), *warnings]),
    ]
    path, title = folder / "comparison.html", f"Study {folder.name}"
    report = write_page(path, title, " ".join(notes), not unconverged, sections)
    table.attrs |= {"notes": notes, "converged": not unconverged, "report": report}
    return table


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
    record = records[0] | {"seconds": total([own["seconds"] for own in records]), "cell": cell.key}
    kind = cell.specification.model.family.FamilyRun
    return kind(cell.specification, cell.panel, tree, cell.sampling, record)


def _is_whole(file: Path) -> bool:
    with suppress(OSError):
        return file.with_suffix(".sha256").read_bytes() == checksum(file).encode()
    return False


class _Progress:
    """One cell's state, which is all on disk: its chains, then its run, then its scores."""

    def __init__(self, cell: Cell, out: Path, overwrite: bool) -> None:
        self.cell = cell
        self.folder = out / cell.path
        self.chains = out / _CHAINS / cell.path / cell.key[:16]
        self.files = [self.chains / f"{chain}.nc" for chain in range(cell.sampling.chains)]
        model = cell.specification.model
        self.order = Order(cell.specification.manifest(), model.code, cell.panel, cell.sampling)
        model.remember()  # the cell may have been fitted on another machine
        check_destination(self.folder, overwrite=True)
        exists = is_run(self.folder)
        self.sampled = exists and read_manifest(self.folder)["record"].get("cell") == cell.key
        if exists and not self.sampled and not overwrite:
            raise InputError(
                f"{self.folder} was fitted with other data or settings. Choose another --out, or pass --overwrite."
            )

    def _missing(self) -> list[int]:
        return [chain for chain, file in enumerate(self.files) if not _is_whole(file)]

    def _remove_chains(self) -> None:
        for file in self.files:
            file.unlink(missing_ok=True)
            file.with_suffix(".sha256").unlink(missing_ok=True)
        with suppress(OSError):  # as far as the folders are empty
            os.removedirs(self.chains)

    def tasks(self) -> list[Task]:
        if not self.sampled:
            if missing := self._missing():
                return [Task((self, chain), sample_chain, (self.order, chain)) for chain in missing]
            _merged(self.cell, list(map(storage.read_netcdf, self.files))).save(self.folder, overwrite=True)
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
        storage.write_netcdf(self.files[chain], result[0])
        write_text(self.files[chain].with_suffix(".sha256"), checksum(self.files[chain]))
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
