"""Opening a saved run."""

from functools import partial
from typing import overload

from panelzoo.errors import InputError
from panelzoo.registry import saved_model
from panelzoo.runs.reopening import read_run
from panelzoo.runs.run import Folder, Run
from panelzoo.writing import as_path


@overload
def load_run(folder: Folder, *, trust: bool | None = ...) -> Run: ...
@overload
def load_run[R: Run](folder: Folder, kind: type[R], *, trust: bool | None = ...) -> R: ...
def load_run(folder: Folder, kind: type[Run] = Run, *, trust: bool | None = None) -> Run:
    """Open a saved run. Its `model.py` is executed only if it is a release's built-in model, or you fitted it here.

    Otherwise the run offers its draws, summary and saved scores, and the rest needs `trust=True`. With
    `trust=False`, no file in the folder is executed.
    A `kind`, such as `ChoiceRun`, tells an editor which methods it has. A run of another kind is then refused.
    """
    run = read_run(as_path(folder), partial(saved_model, trust=trust))
    if not isinstance(run, kind):
        raise InputError(f"{folder} holds a {type(run).__name__} of {run.name}, not a {kind.__name__}.")
    return run
