"""Programs and model files written against a release keep working. `released/` is never regenerated."""

import subprocess
import sys
from abc import ABC
from importlib import import_module
from pathlib import Path

from checks import FEW, SAVED

import panelzoo
from panelzoo.catalogue import MODELS, Entry
from panelzoo.registry import find_model
from panelzoo.workflows.fitting import prepare

RELEASED = Path(__file__).parent / "released"


def test_released_paths_work_as_a_programs_first_import():
    program = """
import panelzoo.effects.coupons, panelzoo.models.likelihoods.choice as likelihood
from panelzoo.data_loaders.choices import *
from panelzoo.inference import fit
from panelzoo.inference.run import *
from panelzoo.families import choice
from panelzoo.families.shares import *
import panelzoo.likelihoods.choice
assert likelihood is panelzoo.likelihoods.choice and load_choices is panelzoo.load_choices
assert fit.fit is panelzoo.fit and load_run is panelzoo.load_run and choice.read_new and forecast
assert panelzoo.effects.coupons.Coupon and panelzoo.diagnostics.comparison.compare is panelzoo.compare
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_copied_model_file_simulates_and_fits_with_its_steps():
    file = RELEASED / "hierarchical_logit.py"
    table = panelzoo.simulate(file, households=10, purchases=80)[0]
    assert table.equals(panelzoo.simulate("hierarchical-logit", households=10, purchases=80)[0])
    copied = panelzoo.fit(file, table, **FEW)
    built_in = panelzoo.fit("hierarchical-logit", table, first_purchase="given", **FEW)
    assert copied.record["sampler"] == "gibbs" and copied.has_density_of(built_in.model)


def test_the_base_run_stands_for_every_kind():
    saved = panelzoo.load_run(SAVED / "format-2-probit-cross" / "run")
    run = panelzoo.Run(saved.specification, saved.panel, saved.tree, saved.sampling)
    assert type(run) is panelzoo.ChoiceRun
    assert panelzoo.Run.willingness_to_pay(run).equals(saved.family.willingness_to_pay(saved))


def test_a_researchers_subclass_keeps_the_familys_methods():
    class Rounded(panelzoo.Run, ABC):
        def willingness_to_pay(self):
            return super().willingness_to_pay().round(1)

    folder = SAVED / "format-2-probit-cross"
    saved = panelzoo.load_run(folder / "run")
    run = Rounded(saved.specification, saved.panel, saved.tree, saved.sampling)
    assert run.willingness_to_pay().equals(saved.willingness_to_pay().round(1))
    assert run.predict(folder / "simulated.csv").equals(panelzoo.Run.predict(saved, folder / "simulated.csv"))


def test_paper_restores_the_defaults_that_an_older_copy_inherits(small_table):
    copied, built_in = (
        prepare(model, small_table, w="income", paper=True)[0]
        for model in (SAVED / "format-2-probit-cross" / "run" / "model.py", "probit-cross")
    )
    assert vars(copied.priors) == vars(built_in.priors) and copied.options == built_in.options


def test_an_entry_may_name_its_sections_and_steps(monkeypatch):
    entry = Entry("Mine", "hierarchical_logit", "choice", ("intra_household:section",), "logit:LogitTarget")
    monkeypatch.setitem(MODELS, "mine", entry)
    assert [section.__name__ for section in find_model("mine").sections][-2:] == ["bayes_factors", "section"]
    assert import_module("panelzoo.registry").resolve_steps(entry.steps).__name__ == "LogitTarget"
