"""Keeping a run's folder whole and current while the chains run, or its draws safe elsewhere, and opening it again."""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE, start_afresh, too_many_divergences
from panelzoo.errors import InputError
from panelzoo.inference.interrupts import finishing_first
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import saved_code, saved_model
from panelzoo.runs import storage
from panelzoo.runs.folder import Manifest, RecordedFile, read_manifest, read_whole, remove_run
from panelzoo.runs.migrations import migrate_contents
from panelzoo.runs.run import Run
from panelzoo.runs.specification import Specification
from panelzoo.settings import make
from panelzoo.writing import LONGEST_STEM, as_path

_OVERHEAD = 0.05  # the share of the time that saving may take


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or str(error).partition(". ")[0]).rstrip(".")


@dataclass
class Saver:
    """`own` says that the folder already holds this run's earlier draws, and `diverged` that some of them did."""

    folder: Path
    overwrite: bool
    own: bool
    seconds: float
    reporter: Reporter
    diverged: bool = False
    target_accept: float = TARGET_ACCEPTANCE
    refuge: Path | None = None  # holds the draws while the folder cannot
    warned: bool = False

    def __post_init__(self) -> None:
        self.due = time.monotonic() + self.seconds

    def _identity(self) -> object:
        with suppress(InputError):
            return read_manifest(self.folder)
        return self.folder.exists()

    def save(self, run: Run) -> None:
        if self.own:
            run.update(self.folder)
        else:
            before = self._identity()
            try:
                run.save(self.folder, self.overwrite)
                self.own = True
            except KeyboardInterrupt:  # it may have come just after the save began to count
                self.own = self._identity() != before
                raise

    def _take_refuge(self, run: Run) -> bool:
        """Save beside the folder, or else in the working, home or temporary folder. A refuge keeps its path."""
        earlier = [self.refuge.parent] if self.refuge else []
        for place in (*earlier, self.folder.absolute().parent, Path(), as_path("~"), None):
            refuge = None
            try:
                if self.refuge and place == self.refuge.parent:
                    run.update(self.refuge)
                    return True
                prefix = f"{self.folder.name[:LONGEST_STEM]}-rescued-"
                refuge = Path(tempfile.mkdtemp(prefix=prefix, dir=place)).absolute()
                self._move_refuge(run.save(refuge))
                return True
            except (OSError, InputError):
                if refuge:
                    remove_run(refuge)
        return False

    def _move_refuge(self, refuge: Path | None) -> None:
        if self.refuge:
            remove_run(self.refuge)
        self.refuge = refuge

    def where(self) -> str | None:
        """Where the latest draws on disk are, and how to go on from them."""
        if not (self.refuge or self.own):
            return None
        if self.diverged:
            step = f"They have divergences, which resuming would keep. {start_afresh(self.target_accept)}."
        elif self.refuge:
            step = f"Carry on with: panelzoo extend {self.refuge}"
        else:
            step = "Carry on with --resume."
        return f"The draws saved so far are in {self.refuge or self.folder}. {step}"

    @finishing_first()
    def secure(self, run: Run) -> str | None:
        """Save the run somewhere. Unless that is in its own folder, returns what went wrong and where it is."""
        self.diverged = bool(too_many_divergences(run.tree))
        try:
            self.save(run)
        except (OSError, InputError) as error:
            problem = f"Cannot save to {self.folder}: {_reason(error)}."
            if self._take_refuge(run):
                return f"{problem} The draws are safe in {self.refuge}"
            run.folder = None
            return f"{problem} No other place took the latest draws either. {self.where() or ''}".strip()
        self._move_refuge(None)
        return None

    @finishing_first()
    def checkpoint(self, so_far: Callable[[], Run | None], now: bool = False) -> None:
        """A failure is no reason to stop sampling: the draws are in memory, and a later save may work."""
        began = time.monotonic()
        if not (now or began >= self.due) or (run := so_far()) is None:
            return
        if (problem := self.secure(run)) and not self.warned:
            self.reporter.say(f"Warning: {problem}\nSampling goes on.")
            self.warned = True
        ended = time.monotonic()
        self.due = ended + (self.seconds and max(self.seconds, (ended - began) / _OVERHEAD))


def _contents(folder: Path, manifest: Manifest) -> tuple[Any, ...]:
    """The code and the scores come first: they may be damaged or edited, so only the manifest can vouch for them."""
    code, scores = saved_code(folder, manifest), None
    with suppress(InputError):  # they are computed again
        scores = storage.read_netcdf(RecordedFile(folder, "scores.nc", manifest))
    if read_manifest(folder) != manifest:
        raise InputError(f"{folder} has been saved again.")
    tree, panel = (
        storage.read_netcdf(RecordedFile(folder, own, manifest)) for own in ("posterior.nc", "panel.nc")
    )
    return manifest, code, panel.to_dataset(), tree, scores


def read_run(folder: Path, trust: bool | None = None) -> Run:
    """`trust` is as in `load_run`."""
    manifest, code, panel, tree, scores = read_whole(folder, lambda own: _contents(folder, own))
    specification = Specification.of(manifest, saved_model(manifest, code, trust))
    sampling, record = make(Sampling, manifest["sampling"]), manifest["record"]
    migrate_contents(panel, tree, record)
    run = specification.model.family.FamilyRun(specification, panel, tree, sampling, record, folder)
    run._saved_as = manifest["files"]["posterior.nc"]
    run._was_scored = "scores.nc" in manifest["files"]
    if scores is not None:
        run.scores = scores
    return run
