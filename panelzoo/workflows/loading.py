"""Opening a saved run."""

from pathlib import Path
from typing import overload

from panelzoo.errors import InputError
from panelzoo.registry import saved_model
from panelzoo.runs.reopening import read_run
from panelzoo.runs.run import Folder, Run


@overload
def load_run(folder: Folder) -> Run: ...
@overload
def load_run[R: Run](folder: Folder, kind: type[R]) -> R: ...
def load_run(folder: Folder, kind: type[Run] = Run) -> Run:
    """Open a saved run. Its `model.py` is executed unless it is the installed model's own text.

    A `kind`, such as `ChoiceRun`, tells an editor which methods it has. A run of another kind is then refused.
    """
    run = read_run(Path(folder), saved_model)
    if not isinstance(run, kind):
        raise InputError(f"{folder} holds a {type(run).__name__} of {run.name}, not a {kind.__name__}.")
    return run
