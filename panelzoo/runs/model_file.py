"""What a model file defines, and what comes with it."""

from collections.abc import Sequence
from pathlib import Path
from traceback import extract_tb
from typing import Any, Protocol

import pymc as pm

from panelzoo.catalogue import Entry
from panelzoo.errors import InputError
from panelzoo.runs.family import Family, SectionMaker


class ModelModule(Protocol):
    """A model file. It may also define `MODEL`, `PAPER_PRIORS`, `PAPER_OPTIONS`, `Simulation` and `simulate`."""

    __file__: str
    Priors: type
    Options: type

    def build(self, data: Any, priors: Any, options: Any, /) -> pm.Model: ...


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
