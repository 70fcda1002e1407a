"""From a model's name or file to its code and its family."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, make_dataclass
from importlib import import_module
from keyword import iskeyword
from os import PathLike
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import Any, Protocol, cast, get_args

import pymc as pm

from panelzoo.catalogue import MODELS, Entry, FamilyName
from panelzoo.errors import InputError, unknown
from panelzoo.reports.page import SectionMaker
from panelzoo.runs import code as known_code
from panelzoo.runs.code import Code, execute, read_source, with_imports
from panelzoo.runs.family import Family
from panelzoo.runs.folder import Manifest, RecordedFile
from panelzoo.runs.migrations import migrated_code, moved_imports
from panelzoo.settings import names_of
from panelzoo.writing import as_path, write_text

_IMPORTS = "imports/"


class ModelModule(Protocol):
    """A model file.

    It may also define `MODEL`, `PAPER_PRIORS`, `PAPER_OPTIONS`, `PAPER_READING`, `Simulation` and `simulate`.
    """

    __file__: str
    Priors: type
    Options: type

    def build(self, data: Any, priors: Any, options: Any, /) -> pm.Model: ...


def _is_a_name(text: str) -> bool:
    return text.isidentifier() and not iskeyword(text)


class Unexecuted:
    """Stands for a model file that is not trusted: it has the settings that the run saved, and builds nothing."""

    def __init__(self, filename: str, priors: Iterable[str], options: Iterable[str]) -> None:
        self.__file__ = filename
        self.Priors, self.Options = (
            make_dataclass(kind, [(name, Any, None) for name in filter(_is_a_name, names)], frozen=True)
            for kind, names in (("Priors", priors), ("Options", options))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Unexecuted, (self.__file__, names_of(self.Priors), names_of(self.Options))

    @property
    def refusal(self) -> InputError:
        return InputError(
            f"That needs the model's graph, and {self.__file__} was not executed. It is a program that could do "
            "anything you can. If you trust it and any files in imports/ beside it, pass --trust (trust=True)."
        )

    def build(self, data: Any, priors: Any, options: Any, /) -> pm.Model:
        raise self.refusal


def _family(name: FamilyName) -> Family[Any]:
    """Imported when asked for, so that a fit loads its own family only."""
    return import_module(f"panelzoo.families.{'choice.shopper' if name == 'shopper' else name}")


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
    def family(self) -> Family[Any]:
        return _family(self.entry.family)

    @property
    def original(self) -> str | None:
        """The built-in model that the file is, or is a copy of."""
        return next((name for name, entry in MODELS.items() if entry == self.entry), None)

    @property
    def sections(self) -> Sequence[SectionMaker]:
        return self.family.MODEL_SECTIONS.get(self.original or "", ())

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is trusted as far as the original was."""
        if isinstance(self.module, Unexecuted):
            return ModelFile, (self.name, self.module, self.entry, self.code)
        return model_with_code, (self.name, self.code, self.is_chosen)

    def remember(self) -> None:
        if self.is_chosen and not known_code.is_known(self.code):
            known_code.remember(self.code)


def write_code(folder: Path, code: Code) -> None:
    write_text(folder / "model.py", code.source)
    for name, text in code.imports.items():
        write_text(folder / _IMPORTS / name, text)


def saved_code(folder: Path, manifest: Manifest) -> Code:
    """As it is now, which is what decides whether it is trusted."""
    names = [name for name in manifest["files"] if name.startswith(_IMPORTS)]
    source, *imports = (RecordedFile(folder, name, manifest).text() for name in ("model.py", *names))
    by_name = {name.removeprefix(_IMPORTS): text for name, text in zip(names, imports, strict=True)}
    return Code(source, by_name, str(folder / "model.py"), str(folder / _IMPORTS))


def file_error(error: Exception, filename: str) -> InputError:
    """An error raised by a model file, pointing at the line in it."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == filename]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return InputError(f"{filename}{f', line {line}' if line else ''}: {type(error).__name__}: {error}")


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


def saved_model(manifest: Manifest, code: Code, trust: bool | None) -> ModelFile:
    """The model as a run saved it. `trust` is as in `load_run`."""
    name = manifest["model"]
    if _is_installed(name, code) or (known_code.is_known(code) if trust is None else trust):
        return model_with_code(name, code)
    return _unexecuted(manifest, code)


def model_from_source(name: str, source: str, filename: str) -> ModelFile:
    """A file that the user has named, with whatever it imports from its own folder."""
    return model_with_code(name, with_imports(source, Path(filename)), is_chosen=True)


def find_model(model: str | PathLike[str]) -> ModelFile:
    """A model by its name or by the path of its file."""
    if isinstance(model, str) and model in MODELS:
        module = _checked(import_module(f"panelzoo.models.{model.replace('-', '_')}"))
        code = Code(Path(module.__file__).read_text(encoding="utf-8"), filename=module.__file__)
        return ModelFile(model, module, MODELS[model], code, is_chosen=True)
    path = as_path(model)
    if path.is_file():
        return model_from_source(path.name, read_source(path), str(path))
    if path.suffix == ".py":
        raise InputError(f"{path}: no such model file.")
    raise unknown("model", str(model), MODELS)
