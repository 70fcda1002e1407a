"""What a model file defines, and what comes with it."""

from collections.abc import Iterable, Sequence
from dataclasses import field, make_dataclass
from pathlib import Path
from traceback import extract_tb
from typing import Any, Protocol

import pymc as pm

from panelzoo.catalogue import Entry
from panelzoo.errors import InputError
from panelzoo.runs.family import Family, SectionMaker
from panelzoo.settings import names_of


class ModelModule(Protocol):
    """A model file. It may also define `MODEL`, `PAPER_PRIORS`, `PAPER_OPTIONS`, `Simulation` and `simulate`."""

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
                kind, [(name, Any, field(default=None)) for name in names if name.isidentifier()], frozen=True
            )
            for kind, names in (("Priors", priors), ("Options", options))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Unexecuted, (self.__file__, names_of(self.Priors), names_of(self.Options))

    def build(self, data: Any, priors: Any, options: Any, /) -> pm.Model:
        raise InputError(
            f"That needs the model's graph, and {self.__file__} was not executed. If you trust that file, open the "
            "run without --no-trust."
        )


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
    def sections(self) -> Sequence[SectionMaker[Any]]: ...

    def other(self, name: str, saved: Path | None = None) -> "LoadedModel":
        """Another model, built in or as a run saved it, for an answer that needs a second fit."""


def file_error(error: Exception, filename: str) -> InputError:
    """An error raised by a model file, pointing at the line in it."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == filename]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return InputError(f"{filename}{f', line {line}' if line else ''}: {type(error).__name__}: {error}")
