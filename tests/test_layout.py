"""The layout's rules that `lint-imports` cannot state, and what a researcher's editor sees."""

import ast
import inspect
from pathlib import Path
from typing import get_args

import pytest
from checks import SAVED

import panelzoo
from panelzoo import catalogue
from panelzoo.registry import find_model
from panelzoo.runs.family import QUESTIONS, Family

PACKAGE = Path(panelzoo.__file__).parent
KINDS = {name: find_model(name).family.FamilyRun for name in catalogue.MODELS}


def test_models_holds_the_model_files_and_nothing_else():
    files = {path.stem for path in (PACKAGE / "models").rglob("*.py")} - {"__init__"}
    assert files == {name.replace("-", "_") for name in catalogue.MODELS}
    assert all(callable(find_model(name).module.build) for name in catalogue.MODELS)


def test_every_family_has_all_that_a_run_asks_of_it():
    wanted = {name for name in (*Family.__annotations__, *vars(Family)) if not name.startswith("_")}
    assert all(wanted <= set(dir(find_model(name).family)) for name in catalogue.MODELS)


def test_names_are_typed_as_they_are_imported():
    imports = [
        node for node in ast.walk(ast.parse(inspect.getsource(panelzoo))) if isinstance(node, ast.ImportFrom)
    ]
    typed = {alias.asname: node.module for node in imports for alias in node.names if alias.asname}
    assert typed == {name: getattr(panelzoo, name).__module__ for name in panelzoo.__all__}
    for names, kind in (
        (catalogue.ChoiceModel, panelzoo.ChoiceRun),
        (catalogue.ShareModel, panelzoo.ShareRun),
        (catalogue.TimingModel, panelzoo.TimingRun),
    ):
        assert set(get_args(names)) == {name for name, own in KINDS.items() if own is kind}


def test_every_question_has_named_arguments_and_a_docstring():
    own = {(kind, name) for kind in KINDS.values() for name in set(dir(kind)) - set(dir(panelzoo.Run))}
    own = {(kind, name) for kind, name in own if not name.startswith("_")}
    assert {name for _, name in own} >= QUESTIONS
    for kind, name in own:
        parameters = inspect.signature(method := getattr(kind, name)).parameters.values()
        assert method.__doc__ and not any(p.name in ("args", "settings") for p in parameters)


def test_a_run_refuses_what_its_model_lacks():
    folder = SAVED / "format-2-duration" / "run"
    run = panelzoo.load_run(folder, panelzoo.TimingRun)
    assert isinstance(run, panelzoo.Run) and "curves" in dir(run) and not hasattr(run, "target")
    with pytest.raises(panelzoo.InputError, match="duration does not offer target"):
        run.target("a")
    with pytest.raises(panelzoo.InputError, match=r"curves of duration: .* Did you mean 'weeks'"):
        run.curves(week=3)
    with pytest.raises(panelzoo.InputError, match="TimingRun of duration, not a ShareRun"):
        panelzoo.load_run(folder, panelzoo.ShareRun)
    with pytest.raises(AttributeError):
        run.curve  # noqa: B018
