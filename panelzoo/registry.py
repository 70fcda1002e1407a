"""From a model's name or file to its code and its family."""

import sys
from dataclasses import dataclass
from hashlib import sha256
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, cast, get_args

from panelzoo.aliases import released_section
from panelzoo.catalogue import MODELS, Entry, FamilyName
from panelzoo.errors import InputError, unknown
from panelzoo.runs.family import Family, SectionMaker
from panelzoo.runs.model_file import ModelModule, Unexecuted, file_error
from panelzoo.runs.run import Run
from panelzoo.runs.storage import read_manifest
from panelzoo.settings import names_of
from panelzoo.writing import as_path


def _family(name: FamilyName) -> Family[Run]:
    """Imported when asked for, so that a fit loads its own family only."""
    match name:
        case "choice":
            from panelzoo.families import choice

            return choice
        case "shopper":
            from panelzoo.families.choice import shopper

            return shopper
        case "shares":
            from panelzoo.families import shares

            return shares
        case "timing":
            from panelzoo.families import timing

            return timing
        case "learning":
            from panelzoo.families import learning

            return learning
        case "offers":
            from panelzoo.families import offers

            return offers
    raise unknown("family", name, get_args(FamilyName))


@dataclass(frozen=True)
class ModelFile:
    """A built-in model or a researcher's own file."""

    name: str
    module: ModelModule
    entry: Entry
    source: str  # saved with each run, since files get edited

    @property
    def family(self) -> Family[Run]:
        return _family(self.entry.family)

    @property
    def sections(self) -> list[SectionMaker[Run]]:
        own = self.family.MODEL_SECTIONS.get(self.entry.module, ())
        return list(dict.fromkeys([*own, *map(released_section, self.entry.sections)]))

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.module, Unexecuted):
            return ModelFile, (self.name, self.module, self.entry, self.source)
        return model_with_source, (self.name, self.source, self.module.__file__)

    def other(self, name: str, saved: Path | None = None) -> "ModelFile":
        return saved_model(name, saved) if saved else find_model(name)


def _checked(module: ModuleType) -> ModelModule:
    if missing := [part for part in ("Priors", "Options", "build") if not hasattr(module, part)]:
        raise InputError(f"{module.__file__}: a model file must define {', '.join(missing)}.")
    return cast(ModelModule, module)


def model_from_source(name: str, source: str, filename: str) -> ModelFile:
    module = ModuleType(f"panelzoo_model_{sha256(source.encode()).hexdigest()[:16]}")
    module.__file__ = filename
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, filename, "exec"), module.__dict__)
    except Exception as error:
        raise file_error(error, filename) from error
    checked, original = _checked(module), getattr(module, "MODEL", None)
    if original is not None and original not in MODELS:
        raise InputError(f"{filename}: {unknown('MODEL', original, MODELS)}")
    return ModelFile(name, checked, MODELS[original] if original else Entry("A model of your own"), source)


def _saved_source(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is missing, and the run cannot be rebuilt without it.")
    return path.read_text(encoding="utf-8")


def saved_model(name: str, path: Path) -> ModelFile:
    """The model as a run saved it. The saved file is executed only if it is not the installed one."""
    return model_with_source(name, _saved_source(path), str(path))


def untrusted_model(name: str, path: Path) -> ModelFile:
    """The same without executing anything. Its family is the one whose settings the run saved."""
    source, manifest = _saved_source(path), read_manifest(path.parent)
    if name in MODELS and (installed := find_model(name)).source == source:
        return installed
    module = Unexecuted(str(path), manifest["priors"], manifest["options"])
    for own in [MODELS[name].family] if name in MODELS else get_args(FamilyName):
        kinds = {"reading": _family(own).Reading, "design": _family(own).Design}
        if all(manifest[part].keys() <= set(names_of(kind)) for part, kind in kinds.items()):
            return ModelFile(name, module, Entry("Not executed", family=own), source)
    raise InputError(f"{path.parent}: its settings are those of no kind of model. Is it damaged?")


def model_with_source(name: str, source: str, filename: str) -> ModelFile:
    if name in MODELS and (installed := find_model(name)).source == source:
        return installed
    return model_from_source(name, source, filename)


def find_model(model: str | PathLike[str]) -> ModelFile:
    """A model by its name or by the path of its file."""
    if isinstance(model, str) and model in MODELS:
        module = _checked(import_module(f"panelzoo.models.{MODELS[model].module}"))
        return ModelFile(model, module, MODELS[model], Path(module.__file__).read_text(encoding="utf-8"))
    path = as_path(model)
    if path.is_file():
        return model_from_source(path.name, path.read_text(encoding="utf-8-sig", errors="replace"), str(path))
    if path.suffix == ".py":
        raise InputError(f"{path}: no such model file.")
    raise unknown("model", str(model), MODELS)
