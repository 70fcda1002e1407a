"""A study's TOML file as a list of cells: one model on one data set with one hold-out sample."""

import re
from dataclasses import asdict, dataclass, replace
from itertools import product
from operator import itemgetter
from pathlib import Path
from typing import Any

import xarray as xr

from panelzoo import limits
from panelzoo.catalogue import MODELS
from panelzoo.datasets import DATASETS
from panelzoo.errors import InputError, unknown
from panelzoo.inference.sampling import Sampling
from panelzoo.runs import storage
from panelzoo.runs.job import Job
from panelzoo.runs.specification import Specification
from panelzoo.settings import read_toml
from panelzoo.workflows.comparison import refuse_different_data
from panelzoo.workflows.fitting import prepare
from panelzoo.writing import as_path

_KEYS = ("out", "folds", "reports", "settings", "models", "data")
_DRAWS = 1000


@dataclass(frozen=True)
class Cell:
    data: str
    fold: str
    model: str
    specification: Specification
    panel: xr.Dataset
    sampling: Sampling
    key: str  # a hash of all that its draws depend on

    def __str__(self) -> str:
        return f"{self.model} on {self.data}, {self.fold}"

    @property
    def path(self) -> Path:
        return Path(self.data, re.sub(r"[^\w.]+", "-", self.fold), self.model)


@dataclass(frozen=True)
class Plan:
    out: Path
    reports: bool
    cells: list[Cell]


def _entries(file: Path, content: dict[str, Any], kind: str, role: str) -> dict[str, dict[str, Any]]:
    """From a list of names, or from tables with settings, in which `role` defaults to the table's name."""
    given = content.get(kind)
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list) and all(isinstance(name, str) for name in given):
        entries = {Path(name).stem: {role: name} for name in given}
        if len(entries) < len(given):
            raise InputError(
                f"{file}: two of the {kind} have the same name. Give each a table, as in [{kind}.first]."
            )
        given = entries
    if not (given and isinstance(given, dict) and all(isinstance(own, dict) for own in given.values())):
        raise InputError(f"{file}: {kind!r} must be a list of names, or tables such as [{kind}.NAME].")
    for label in given:
        if not re.fullmatch(r"\w[\w .-]*", label):
            raise InputError(
                f"{file}: {label!r} names a folder, so use letters, digits, spaces, dots and dashes."
            )
    return {
        label: {role: label} | {key.replace("-", "_"): value for key, value in own.items()}
        for label, own in given.items()
    }


def _folds(file: Path, folds: Any) -> list[str]:
    folds = [folds] if isinstance(folds, str) else folds
    if isinstance(folds, int) and folds >= 2:
        limits.STUDY_CELLS.check(folds, str(file), "Use fewer folds.")
        return [f"fold:{k}/{folds}" for k in range(1, folds + 1)]
    if not (isinstance(folds, list) and folds and all(isinstance(fold, str) for fold in folds)):
        raise InputError(
            f'{file}: folds is a number of household folds, or a list of hold-outs such as ["last"].'
        )
    return list(dict.fromkeys(folds))


def _cell(file: Path, labels: tuple[str, str, str], settings: dict[str, Any]) -> tuple[Cell, dict[str, str]]:
    def located(name: Any, built_in: Any = ()) -> str:
        if (name := str(name)).startswith("london:"):
            return f"london:{located(name.removeprefix('london:'))}"
        return name if name in built_in else str(file.parent / as_path(name))

    for name in {"holdout", "until_converged", "out"} & settings.keys():
        raise InputError(f"A study's cells take no {name!r}. Set `folds` and `draws` instead.")
    model, source = located(settings.pop("model"), MODELS), located(settings.pop("source"), DATASETS)
    for name in settings.keys() & {"calendar", "traits", "config"}:
        settings[name] = located(settings[name])
    settings.setdefault("draws", _DRAWS)
    job = Job(*prepare(model, source, **settings, holdout=labels[1]))
    job.estimate.require(job.settings, None)
    parts = itemgetter("priors", "options", "design")(job.specification.manifest())
    used = asdict(replace(job.settings, cores=None, max_memory=None, save_every=0))
    content = [job.specification.model.code.text, *parts, job.record["data_hash"], used]
    key = storage.digest([storage.to_json(content)])
    return Cell(*labels, job.specification, job.panel, job.settings, key), job.record["data_hash"]


def read_plan(path: str | Path) -> Plan:
    """Loads and checks every cell. Paths in the file are relative to it."""
    file, content = as_path(path), read_toml(path)
    for key in content.keys() - set(_KEYS):
        raise InputError(f"{file}: {unknown('key', key, _KEYS)}")
    if not isinstance(common := content.get("settings", {}), dict):
        raise InputError(f"{file}: 'settings' must be a table, written [settings].")
    common = {name.replace("-", "_"): value for name, value in common.items()}
    models, data = _entries(file, content, "models", "model"), _entries(file, content, "data", "source")
    cells, folds = [], _folds(file, content.get("folds", ["last"]))
    limits.STUDY_CELLS.check(len(models) * len(data) * len(folds), str(file), "Split it into several.")
    for name, fold in product(data, folds):
        hashes = {}
        for label, own in models.items():
            try:
                cell, hashes[label] = _cell(file, (name, fold, label), common | data[name] | own)
            except InputError as error:
                raise InputError(f"{file}, {label} on {name}: {error}") from error
            cells.append(cell)
        refuse_different_data(hashes)
    out = file.parent / as_path(str(content.get("out", file.stem)))
    return Plan(out, bool(content.get("reports", False)), cells)
