"""Model files of earlier releases, as copies and in saved runs. `released/` is never regenerated."""

import json
import pickle
import re
import shutil

import pytest
from checks import FEW, SAVED, SMALL_HOUSEHOLDS, run_at

import panelzoo
from panelzoo.runs.code import Code, execute
from panelzoo.runs.edits import has_built_in_likelihood
from panelzoo.runs.migrations import migrated_code

OLD = SAVED / "format-2-probit-cross"


@pytest.mark.slow
def test_a_copied_model_file_simulates_and_fits():
    file = SAVED.parent / "released" / "hierarchical_logit.py"
    table = panelzoo.simulate(file, households=10, purchases=80)[0]
    assert table.equals(panelzoo.simulate("hierarchical-logit", households=10, purchases=80)[0])
    copied = panelzoo.fit(file, table, **FEW)
    built_in = panelzoo.fit("hierarchical-logit", table, **FEW)
    assert copied.has_density_of(built_in.model)


@pytest.mark.parametrize("folder", sorted(SAVED.glob("*/")), ids=lambda folder: folder.name)
def test_an_old_run_of_a_built_in_model_does_not_pass_for_an_edit(folder):
    """Some answers follow from the built-in equation, and would be refused. That of `OLD` has since been corrected."""
    assert has_built_in_likelihood(panelzoo.load_run(folder / "run")) == (folder != OLD)


def test_a_file_with_imports_that_are_gone_is_told_the_new_ones(tmp_path, small_table):
    file = shutil.copy(OLD / "run" / "model.py", tmp_path / "mine.py")
    with pytest.raises(panelzoo.InputError, match=r"from panelzoo\.blocks\.choice_data import") as error:
        panelzoo.build_model(file, small_table, w="income")
    lines = file.read_text().splitlines()
    for number, today in re.findall(
        r"mine.py, line (\d+): that import has moved. Write `(.*)`", str(error.value)
    ):
        lines[int(number) - 1] = today
    file.write_text("\n".join(lines))
    assert "choice" in panelzoo.build_model(file, small_table, w="income").named_vars


def test_every_form_of_an_old_import_is_migrated_and_lines_keep_their_numbers():
    source = """import panelzoo.models.likelihoods.choice
from panelzoo.models import probit, choice_simulation
from panelzoo.data_loaders.choices import (
    names as labels,  # é
    load_choices,
)
from panelzoo.models.choice_data import *; from panelzoo.effects.coupons import Coupon
import helper
def last(): return panelzoo.models.likelihoods.choice.Choice
"""
    helper = {"helper.py": "import panelzoo.models.heterogeneity as block"}
    module = execute(migrated_code(Code(source, helper)))
    assert module.last() is panelzoo.likelihoods.choice.Choice and module.last.__code__.co_firstlineno == 9
    assert module.choice_simulation is panelzoo.simulators.scanner_panels
    assert (
        module.labels is panelzoo.data_loaders.panels.names and module.load_choices is panelzoo.load_choices
    )
    assert module.ChoiceData.__module__ == "panelzoo.blocks.choice_data" and module.Coupon and module.probit
    assert module.helper.block is panelzoo.blocks.heterogeneity


@pytest.mark.slow
def test_an_edited_old_run_needs_trust_and_keeps_its_text_when_extended(tmp_path):
    folder = shutil.copytree(OLD / "run", tmp_path / "run")
    (folder / "model.py").write_text(text := (folder / "model.py").read_text() + "# mine\n")
    assert not panelzoo.load_run(folder).is_trusted
    draws = panelzoo.load_run(folder).posterior.sizes["draw"] + 4
    panelzoo.extend(folder, trust=True, report=False, **FEW | {"draws": draws})
    assert json.loads((folder / "run.json").read_text())["format_version"] > 2
    assert (folder / "model.py").read_text() == text and not panelzoo.load_run(folder).is_trusted
    copy = pickle.loads(pickle.dumps(panelzoo.load_run(folder, trust=True)))
    assert copy.posterior.sizes["draw"] == draws and len(copy.predict(OLD / "simulated.csv"))


@pytest.mark.slow
def test_only_the_first_timing_runs_settle_ties_by_name(tmp_path):
    old = panelzoo.load_run(SAVED / "format-2-duration" / "run")
    assert old.specification.reading.lot_by_name
    (file := tmp_path / "mine.py").write_text(migrated_code(old.specification.model.code).source)
    tables = panelzoo.simulate("duration", households=20, spells=200)[0]
    run_at(file, tables, {}).save(tmp_path / "run")
    assert not panelzoo.load_run(tmp_path / "run").specification.reading.lot_by_name


def test_a_run_that_kept_decimal_points_in_its_ids_knows_its_households_and_members(tmp_path):
    table = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)[0]
    table = table.assign(**{unit: table[unit].factorize()[0] for unit in ("household", "member")})
    run = run_at("intra-household", table, {}, outside_good=True)
    expected = run.predict(table, draws=2)

    old = run_at("intra-household", table, {}, outside_good=True)
    for part in (old.panel, old.tree["posterior"]):
        for unit in ("household", "member"):
            part.coords[unit] = (
                part[unit].dims,
                [re.sub(r"\d+", r"\g<0>.0", own) for own in part[unit].values],
            )
    opened = panelzoo.load_run(old.save(tmp_path / "run"))
    assert expected["known_household"].all() and opened.predict(table, draws=2).equals(expected)
