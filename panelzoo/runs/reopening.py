"""From a run's folder to the run."""

from collections.abc import Callable
from pathlib import Path

from panelzoo.inference.sampling import Sampling
from panelzoo.runs import storage
from panelzoo.runs.model_file import LoadedModel
from panelzoo.runs.run import Run
from panelzoo.runs.specification import Specification
from panelzoo.settings import make


def read_run(folder: Path, load_model: Callable[[str, Path], LoadedModel]) -> Run:
    """`load_model` takes the model's name and the file that the run saved."""
    manifest = storage.read_manifest(folder)
    specification = Specification.of(manifest, load_model(manifest["model"], folder / "model.py"))
    panel = storage.read_netcdf(folder / "panel.nc").to_dataset()
    tree = storage.read_netcdf(folder / "posterior.nc")
    return Run(specification, panel, tree, make(Sampling, manifest["sampling"]), manifest["record"], folder)
