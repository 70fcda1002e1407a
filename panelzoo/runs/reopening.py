"""From a run's folder to the run."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from panelzoo.errors import InputError
from panelzoo.inference.sampling import Sampling
from panelzoo.runs import storage
from panelzoo.runs.folder import Manifest, RecordedFile, read_manifest, read_whole
from panelzoo.runs.migrations import migrate_draws
from panelzoo.runs.model_file import LoadedModel, Saved, saved_code
from panelzoo.runs.run import Run
from panelzoo.runs.specification import Specification
from panelzoo.settings import make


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


def read_run(folder: Path, load_model: Callable[[str, Saved], LoadedModel]) -> Run:
    """`load_model` decides whether the saved code is executed."""
    manifest, code, panel, tree, scores = read_whole(folder, lambda own: _contents(folder, own))
    specification = Specification.of(manifest, load_model(manifest["model"], Saved(manifest, code)))
    sampling, record = make(Sampling, manifest["sampling"]), manifest["record"]
    migrate_draws(tree, record)
    run = specification.model.family.FamilyRun(specification, panel, tree, sampling, record, folder)
    run._saved_as = manifest["files"]["posterior.nc"]
    run._was_scored = "scores.nc" in manifest["files"]
    if scores is not None:
        run.scores = scores
    return run
