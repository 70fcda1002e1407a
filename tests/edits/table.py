"""The table of edits against answers. A cell matches a brute-force value, or is refused by name."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import panelzoo
from benchmarks.edited_models import Edit
from panelzoo.runs.family import QUESTIONS
from panelzoo.workflows.checking import refusals


@dataclass(frozen=True)
class Row:
    changes: dict
    values: dict = field(default_factory=dict)  # of the edit's variables
    refused: tuple = ()  # the answers, as `panelzoo check` names them
    naming: str = ""  # the variable that those refusals name
    truth: object = None  # what the family's brute force needs to know

    def file(self, model, folder):
        return Edit(model, self.changes).write(folder / "mine.py")


def rows_of(table, *quick):
    """`make test` runs the `quick` rows, and `make validate` the others."""
    assert set(quick) <= set(table)
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in table]


def above(line, *added):
    return {line: "\n        ".join([*added, line])}


def check_cells(row, run, cells):
    """`cells` maps each answer to functions that compute it and assert its value."""
    announced = refusals(run)
    assert {answer for answer, reason in announced.items() if reason} == set(row.refused)
    for answer, checks in cells.items():
        for check in checks:
            if answer in row.refused:
                with pytest.raises(panelzoo.Refused, match=row.naming):
                    check()
            else:
                check()


def assert_complete(kind, family, cells):
    """A new output needs an entry in the family's ANSWERS, and that a cell here."""
    assert set(cells) == set(family.ANSWERS)
    public = {name for name in dir(kind) if not name.startswith("_")}
    questions = public - set(dir(panelzoo.Run)) | (public & QUESTIONS)
    assert questions <= {word.strip() for answer in cells for word in answer.split(",")}


def group(run, name):
    """A group of the scores, or the refusal that stands in its place."""
    if name not in run.scores:
        raise panelzoo.Refused(run.scores.attrs["refused"])
    if reason := run.scores[name].attrs.get("refused"):
        assert run.scores[name]["prior"].isnull().all()
        raise panelzoo.Refused(reason)
    return run.scores[name].to_dataset()


def close(ours, theirs, error=0.0):
    """Within four Monte Carlo standard errors, or else rounding."""
    gap = np.abs(np.asarray(ours, float) - theirs)
    assert (gap <= 4 * np.asarray(error) + 2e-5 * (1 + np.abs(theirs))).all(), (ours, theirs, error)
