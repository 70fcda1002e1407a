"""From a model's name or file to its code and its family."""

from dataclasses import dataclass, field
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, cast, get_args

from panelzoo.catalogue import MODELS, Entry, FamilyName
from panelzoo.errors import InputError, unknown
from panelzoo.reports.page import SectionMaker
from panelzoo.runs import code as known_code
from panelzoo.runs.code import Code, execute, read_source, with_imports
from panelzoo.runs.family import Family
from panelzoo.runs.folder import Manifest
from panelzoo.runs.migrations import migrated_code, moved_imports
from panelzoo.runs.model_file import ModelModule, Saved, Unexecuted, file_error
from panelzoo.runs.run import Run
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
    code: Code  # saved with each run, since files get edited
    is_chosen: bool = field(default=False, compare=False)  # named by the user, and not found in a saved run

    @property
    def source(self) -> str:
        return self.code.source

    @property
    def family(self) -> Family[Run]:
        return _family(self.entry.family)

    @property
    def sections(self) -> list[SectionMaker]:
        return list(self.family.MODEL_SECTIONS.get(self.entry.module, ()))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is trusted as far as the original was."""
        if isinstance(self.module, Unexecuted):
            return ModelFile, (self.name, self.module, self.entry, self.code)
        return model_with_code, (self.name, self.code, self.is_chosen)

    def remember(self) -> None:
        if self.is_chosen and not known_code.is_known(self.code):
            known_code.remember(self.code)

    def other(self, name: str, saved: Saved | None = None) -> "ModelFile":
        return saved_model(name, saved) if saved else find_model(name)


def _checked(module: ModuleType) -> ModelModule:
    if missing := [part for part in ("Priors", "Options", "build") if not hasattr(module, part)]:
        raise InputError(f"{module.__file__}: a model file must define {', '.join(missing)}.")
    return cast(ModelModule, module)


def _is_installed(name: str, code: Code) -> bool:
    return name in MODELS and find_model(name).code == code


def _require_todays_imports(code: Code) -> None:
    files = {str(Path(code.imports_folder, name)): text for name, text in code.imports.items()}
    if steps := [
        f"{file}, line {node.lineno}: that import has moved. Write `{today}`."
        for file, text in ({code.filename: code.source} | files).items()
        for node, today in moved_imports(text)
    ]:
        raise InputError("\n".join(steps))


def model_with_code(name: str, code: Code, is_chosen: bool = False) -> ModelFile:
    """Executes it, unless it is the installed model's own text."""
    if _is_installed(name, code):
        return find_model(name)
    try:
        module = execute(code if is_chosen else migrated_code(code))
    except Exception as error:
        if is_chosen and isinstance(error, ImportError):
            _require_todays_imports(code)
        raise file_error(error, code.filename) from error
    checked, original = _checked(module), getattr(module, "MODEL", None)
    if original is not None and original not in MODELS:
        raise InputError(f"{code.filename}: {unknown('MODEL', original, MODELS)}")
    entry = MODELS[original] if original else Entry("A model of your own")
    return ModelFile(name, checked, entry, code, is_chosen)


def _unexecuted(manifest: Manifest, code: Code) -> ModelFile:
    """Its family is the one whose settings the run saved."""
    name, module = manifest["model"], Unexecuted(code.filename, manifest["priors"], manifest["options"])
    for own in [MODELS[name].family] if name in MODELS else get_args(FamilyName):
        kinds = {"reading": _family(own).Reading, "design": _family(own).Design}
        if all(manifest[part].keys() <= set(names_of(kind)) for part, kind in kinds.items()):
            return ModelFile(name, module, Entry("Not executed", family=own), code)
    raise InputError(
        f"{Path(code.filename).parent}: its settings are those of no kind of model. Is it damaged?"
    )


def saved_model(name: str, saved: Saved, trust: bool | None = None) -> ModelFile:
    """The model as a run saved it. `trust` is as in `load_run`."""
    if _is_installed(name, saved.code) or (known_code.is_known(saved.code) if trust is None else trust):
        return model_with_code(name, saved.code)
    return _unexecuted(*saved)


def model_from_source(name: str, source: str, filename: str) -> ModelFile:
    """A file that the user has named, with whatever it imports from its own folder."""
    return model_with_code(name, with_imports(source, Path(filename)), is_chosen=True)


def find_model(model: str | PathLike[str]) -> ModelFile:
    """A model by its name or by the path of its file."""
    if isinstance(model, str) and model in MODELS:
        module = _checked(import_module(f"panelzoo.models.{MODELS[model].module}"))
        code = Code(Path(module.__file__).read_text(encoding="utf-8"), filename=module.__file__)
        return ModelFile(model, module, MODELS[model], code, is_chosen=True)
    path = as_path(model)
    if path.is_file():
        return model_from_source(path.name, read_source(path), str(path))
    if path.suffix == ".py":
        raise InputError(f"{path}: no such model file.")
    raise unknown("model", str(model), MODELS)
