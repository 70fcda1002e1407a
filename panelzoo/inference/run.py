"""A fitted model: its draws, its data and settings, and what can be asked of it."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics.convergence import Verdict, judge, summarise
from panelzoo.diagnostics.report import write_report
from panelzoo.diagnostics.tables import to_csv
from panelzoo.errors import InputError
from panelzoo.inference import storage
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import ModelFile, file_error, find_model, model_from_source
from panelzoo.settings import make

Folder = str | PathLike[str]


@dataclass(frozen=True)
class Specification:
    """Everything that defines the graph."""

    model: ModelFile
    priors: Any
    options: Any
    reading: Any  # the family's data settings
    design: Any  # what the fitted sample fixes, such as scales

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of `panel`, and the model built on them."""
        data = self.model.family.graph_data(panel, self.design)
        try:
            return data, self.model.module.build(data, self.priors, self.options)
        except InputError:
            raise
        except Exception as error:
            raise file_error(error, self.model.module.__file__) from error


@dataclass(repr=False)
class Run:
    specification: Specification
    panel: xr.Dataset  # all the data, held-out part included
    tree: xr.DataTree  # what ArviZ reads
    sampling: Sampling
    record: dict[str, Any] = field(default_factory=dict)  # versions, data hashes, sampler, timings
    folder: Path | None = None

    def __repr__(self) -> str:
        return f"<Run of {self.name} on {self.panel.attrs['source']}. {self.verdict}>"

    @property
    def name(self) -> str:
        return self.specification.model.name

    @property
    def family(self) -> Any:
        return self.specification.model.family

    @property
    def posterior(self) -> xr.Dataset:
        return self.tree["posterior"].to_dataset()

    @property
    def fitted_panel(self) -> xr.Dataset:
        """The observations in the likelihood."""
        return self.family.fitted(self.panel, self.specification.options)

    @cached_property
    def model(self) -> pm.Model:
        return self.specification.graph(self.fitted_panel)[1]

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.tree)

    @cached_property
    def scores(self) -> xr.DataTree:
        """Pointwise scores in the groups `loo` and `holdout`, and the predictive `checks`."""
        if self.folder and (self.folder / "scores.nc").exists():
            return storage.read_netcdf(self.folder / "scores.nc")
        return self.family.score(self)

    def summary(self) -> pd.DataFrame:
        """The population parameters, in the units of the data."""
        return summarise(self.posterior)

    def _ask(self, question: str, *args: Any, **settings: Any) -> Any:
        if not hasattr(self.family, question):
            raise InputError(f"{self.name} does not offer {question}.")
        return getattr(self.family, question)(self, *args, **settings)

    def predict(self, data: Source, **settings: Any) -> pd.DataFrame:
        """Predictions for new data, for known and unseen households alike."""
        return self._ask("predict", data, **settings)

    def elasticities(self, *args: Any, **settings: Any) -> xr.DataArray:
        """Draws of the own and cross elasticities of the shares."""
        return self._ask("elasticities", *args, **settings)

    def what_if(self, *args: Any, **settings: Any) -> pd.DataFrame:
        """Shares under a scenario, beside the shares without it."""
        return self._ask("what_if", *args, **settings)

    def log_likelihood(self, **settings: Any) -> xr.DataArray:
        """(chain, draw, obs), as ArviZ wants it. Computed on request, since it is large."""
        return self._ask("log_likelihood", **settings)

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Save the draws, data and settings. `report` adds the scores, tables and report."""
        folder, specification = Path(folder), self.specification
        storage.check_destination(folder, overwrite)
        manifest = {
            "format_version": storage.FORMAT_VERSION,
            "model": self.name,
            "model_file": None if specification.model.source is None else "model.py",
            **{
                part: asdict(getattr(specification, part))
                for part in ("priors", "options", "reading", "design")
            },
            "sampling": asdict(self.sampling),
            "record": self.record,
        }
        with storage.replacing_folder(folder) as draft:
            storage.write_netcdf(draft / "posterior.nc", self.tree)
            storage.write_netcdf(draft / "panel.nc", self.panel)
            storage.write_text(draft / "summary.csv", to_csv(self.summary()))
            if specification.model.source is not None:
                storage.write_text(draft / "model.py", specification.model.source)
            text = json.dumps(manifest, indent=2, ensure_ascii=False, default=lambda array: array.tolist())
            storage.write_text(draft / storage.MANIFEST, text + "\n")
        self.folder = folder
        return folder

    def report(self, folder: Folder | None = None) -> Path:
        """Write `report.html` and `tables/`, by default into the run's own folder."""
        if self.folder and not (self.folder / "scores.nc").exists() and folder is None:
            storage.write_netcdf(self.folder / "scores.nc", self.scores)
        if (destination := folder or self.folder) is None:
            raise InputError("This run has not been saved. Give the report a folder.")
        return write_report(self, Path(destination))


def load_run(folder: Folder) -> Run:
    """Open a saved run. If it was fitted from a model file, its copy of that file is executed."""
    folder = Path(folder)
    manifest = storage.read_manifest(folder)
    if manifest["model_file"]:
        path = folder / "model.py"
        if not path.is_file():
            raise InputError(f"{path} is missing, and the run cannot be rebuilt without it.")
        model = model_from_source(manifest["model"], path.read_text(encoding="utf-8"), str(path))
    else:
        model = find_model(manifest["model"])
    specification = Specification(
        model,
        make(model.module.Priors, manifest["priors"], "prior"),
        make(model.module.Options, manifest["options"]),
        make(model.family.Reading, manifest["reading"]),
        make(model.family.Design, manifest["design"]),
    )
    panel = storage.read_netcdf(folder / "panel.nc").to_dataset()
    tree = storage.read_netcdf(folder / "posterior.nc")
    return Run(specification, panel, tree, make(Sampling, manifest["sampling"]), manifest["record"], folder)
