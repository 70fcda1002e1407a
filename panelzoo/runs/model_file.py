"""What a model file defines, and what comes with it."""

from collections.abc import Iterable, Sequence
from dataclasses import field, make_dataclass
from keyword import iskeyword
from pathlib import Path
from traceback import extract_tb
from typing import Any, NamedTuple, Protocol

import pymc as pm

from panelzoo.catalogue import Entry
from panelzoo.errors import InputError
from panelzoo.reports.page import SectionMaker
from panelzoo.runs.code import Code
from panelzoo.runs.family import Family
from panelzoo.runs.folder import Manifest, RecordedFile
from panelzoo.settings import names_of
from panelzoo.writing import write_text

_IMPORTS = "imports/"


class ModelModule(Protocol):
    """A model file.

    It may also define `MODEL`, `PAPER_PRIORS`, `PAPER_OPTIONS`, `PAPER_READING`, `Simulation` and `simulate`.
    """

    __file__: str
    Priors: type
    Options: type

    def build(self, data: Any, priors: Any, options: Any, /) -> pm.Model: ...


class Unexecuted:
    """Stands for a model file that is not trusted: it has the settings that the run saved, and builds nothing."""

    def __init__(self, filename: str, priors: Iterable[str], options: Iterable[str]) -> None:
        self.__file__ = filename
        self.Priors, self.Options = (
            make_dataclass(
                kind,
                [
                    (name, Any, field(default=None))
                    for name in names
                    if name.isidentifier() and not iskeyword(name)
                ],
                frozen=True,
            )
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


class Saved(NamedTuple):
    manifest: Manifest
    code: Code


class LoadedModel(Protocol):
    """A model file as a run sees it. `registry.ModelFile` is the one that knows all models and families."""

    @property
    def name(self) -> str: ...

    @property
    def module(self) -> ModelModule: ...

    @property
    def entry(self) -> Entry: ...

    @property
    def source(self) -> str: ...

    @property
    def family(self) -> Family[Any]: ...

    @property
    def sections(self) -> Sequence[SectionMaker]: ...

    @property
    def code(self) -> Code: ...

    def remember(self) -> None:
        """Note that this user has fitted it, unless it came with a saved run."""

    def other(self, name: str, saved: Saved | None = None) -> "LoadedModel":
        """Another model, built in or as a run saved it. Trust in this one does not extend to it."""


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
