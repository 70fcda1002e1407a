"""The checks' names, and what becomes of a failure."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, get_args

import numpy as np
import xarray as xr

from panelzoo.data_loaders.files.text_table import TextTable
from panelzoo.data_loaders.panels import notes_of, with_notes
from panelzoo.errors import InputError, unknown

Check = Literal["order", "leak", "outlier", "units", "blanks", "ids", "repeats", "support"]
CHECKS: tuple[Check, ...] = get_args(Check)
_MARK = "FAILED "
_KEPT = "flaws"  # the attribute in which an audited panel keeps its data's failures, for another fit


def flaw(check: Check, problem: InputError | str) -> str:
    """The note that records a failure."""
    return f"{_MARK}{check}: {problem}"


def _parts(note: str) -> tuple[str, str]:
    check, _, problem = note.removeprefix(_MARK).partition(": ")
    return check, problem


def _overruled(note: str) -> str:
    return "WARNING: the check {0!r} failed, and --accept {0} overruled it. {1}".format(*_parts(note))


def settle(flaws: Sequence[str], accepted: Iterable[str]) -> list[str]:
    """Refuse those that are not accepted, and return a warning for each of the others."""
    for name in set(accepted) - set(CHECKS):
        raise unknown("check in --accept", name, CHECKS)
    if failed := [parts for parts in map(_parts, flaws) if parts[0] not in accepted]:
        lines = [f"The check {check!r} failed. {problem}" for check, problem in failed]
        names = ",".join(dict.fromkeys(check for check, _ in failed))
        raise InputError("\n".join([*lines, f"If the data are right as they stand, pass --accept {names}."]))
    return list(map(_overruled, flaws))


def without_flaws(panel: xr.Dataset) -> xr.Dataset:
    return panel.assign_attrs(notes=json.dumps([own for own in notes_of(panel) if not own.startswith(_MARK)]))


def enforce(panel: xr.Dataset, accepted: Iterable[str], needs_order: Callable[[], bool]) -> xr.Dataset:
    """The panel with its failures as warnings, if they are all accepted or do not matter to this fit."""
    notes = notes_of(panel)
    flaws = [*json.loads(panel.attrs.get(_KEPT, "[]")), *(own for own in notes if own.startswith(_MARK))]
    fresh = [own for own in dict.fromkeys(flaws) if _overruled(own) not in notes]
    warnings = settle([own for own in fresh if _parts(own)[0] != "order" or needs_order()], accepted)
    of_data = [own for own in flaws if _parts(own)[0] != "support"]
    return with_notes(without_flaws(panel).assign_attrs({_KEPT: json.dumps(of_data)}), *warnings)


def outcomes(panel: xr.Dataset) -> str:
    """One line on the checks of an audited panel."""
    flaws, notes = json.loads(panel.attrs.get(_KEPT, "[]")), notes_of(panel)

    def outcome(check: Check) -> str:
        if any(note.startswith(_overruled(flaw(check, ""))) for note in notes):
            return "OVERRULED"
        return "not needed" if any(_parts(own)[0] == check for own in flaws) else "passed"

    return "Checks: " + ", ".join(f"{check} {outcome(check)}" for check in CHECKS) + "."


def fail(check: Check, table: TextTable, column: str, rows: np.ndarray, problem: str) -> None:
    """Record a failure in these rows among the table's notes."""
    table.note(flaw(check, table.error(column, rows, problem)))
