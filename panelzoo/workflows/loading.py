"""Opening a saved run."""

from typing import overload

from panelzoo.errors import InputError
from panelzoo.registry import saved_model, untrusted_model
from panelzoo.runs.reopening import read_run
from panelzoo.runs.run import Folder, Run
from panelzoo.writing import as_path


@overload
def load_run(folder: Folder, *, trust: bool = ...) -> Run: ...
@overload
def load_run[R: Run](folder: Folder, kind: type[R], *, trust: bool = ...) -> R: ...
def load_run(folder: Folder, kind: type[Run] = Run, *, trust: bool = True) -> Run:
    """Open a saved run. Its `model.py` is executed unless it is the installed model's own text.

    With `trust=False` it never is, and the run then offers only its draws, summary and saved scores.
    A `kind`, such as `ChoiceRun`, tells an editor which methods it has. A run of another kind is then refused.
    """
    run = read_run(as_path(folder), saved_model if trust else untrusted_model)
    if not isinstance(run, kind):
        raise InputError(f"{folder} holds a {type(run).__name__} of {run.name}, not a {kind.__name__}.")
    return run
