"""The editing loop: a copy, its check, its errors, the gallery, and the report of an edited model."""

import re

import numpy as np
import pytest
from checks import FEW, SMALL_LEARNING, run_at
from click.testing import CliRunner

import panelzoo
from benchmarks.edited_models import GALLERY, Edit
from panelzoo.catalogue import MODELS
from panelzoo.cli import main
from panelzoo.registry import find_model
from tests.edits.table import above

_CHOICE = 'Choice("choice"'


@pytest.fixture(scope="module")
def tables():
    choices = panelzoo.simulate("hierarchical-logit", households=8, purchases=60, intercept=(0.0, 0.5))[0]
    return {
        "hierarchical-logit": choices.replace({"brand": {"brand1": "private"}}),
        "attraction-ecm": panelzoo.simulate("attraction-ecm", markets=2, weeks=20)[0],
        "learning": (weeks := panelzoo.simulate("learning", **SMALL_LEARNING)[0]).assign(
            display=np.arange(len(weeks)) % 7 // 5
        ),
    }


def test_the_gallery_has_its_edits():
    assert len(GALLERY) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("title", GALLERY)
def test_a_gallery_edit_fits_on_the_sampler_that_the_docs_name(title, tables, tmp_path):
    edit = GALLERY[title]
    run = panelzoo.fit(
        edit.write(tmp_path / "mine.py"), tables[edit.model], **FEW | {"chains": 1, "draws": 4}
    )
    assert "nuts" not in run.record["samplers"]
    assert ("engine" in run.record["samplers"]) == (edit.model == "hierarchical-logit")
    assert np.isfinite(run.log_likelihood()).all()


def test_new_writes_a_copy_that_can_use_numpy_and_pytensor_and_keeps_other_files(tmp_path):
    for model in MODELS:
        file = find_model(panelzoo.new(model, tmp_path / f"{model}.py"))
        assert file.entry is MODELS[model] and {"np", "pt", "pm"} <= vars(file.module).keys()
    (tmp_path / "probit.py").write_text("mine")
    result = CliRunner().invoke(main, ["new", "probit", str(tmp_path / "probit.py")])
    assert result.exit_code == 2 and (tmp_path / "probit.py").read_text() == "mine"


def test_check_shows_the_variables_the_differences_and_the_answers(tables, tmp_path):
    lines = (
        'utility += pm.Normal("bend") * data.instrument("price") ** 2',
        'pm.Potential("pull", -mean[0] ** 2)',
    )
    changes = above(_CHOICE, *lines) | {
        "pm.HalfCauchy(": "pm.HalfNormal(",
        "beta_sd: float | list[float] = 10.0": "beta_sd: float = 1.0",
    }
    text = "\n".join(
        panelzoo.check(
            Edit("hierarchical-logit", changes).write(tmp_path / "mine.py"), tables["hierarchical-logit"]
        )
    )
    for part in (
        "household_raw (household, term): Normal",
        "added: bend, pull",
        "household_sd_standardised is HalfNormal, and was HalfCauchy",
        "beta_standardised has another prior",
        "the likelihood is another",
        "Refused: prior predictive checks.\n  No prior predictive checks: the potential pull",
    ):
        assert part in text
    assert re.search("Answers available: .*willingness_to_pay", text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            'utility += pm.Normal("taste", dims="household")[:, None]',
            r"line \d+: its shapes.*taste is \(household: 8\).*utility is \(obs: 52, brand: 3\)",
        ),
        ("utility += data.marketing", r"line \d+.*data.marketing is \(obs: 52, brand: 3, 1\)"),
        ("utility += pirce", r"line \d+: NameError.*utility \+= pirce"),
        ('pm.Potential("root", pt.log(pm.Normal("a") - 1))', "not finite at its starting point, in root"),
        ('utility += pt.sqrt(pm.Normal("a") ** 2) * data.bought_last', "gradient in a is not finite"),
    ],
)
def test_a_mistake_is_shown_at_its_line_or_variable(line, message, tables, tmp_path):
    file = Edit("hierarchical-logit", above(_CHOICE, line)).write(tmp_path / "mine.py")
    with pytest.raises(panelzoo.InputError, match=f"(?s){message}"):
        panelzoo.check(file, tables["hierarchical-logit"], x=["price"])


@pytest.mark.slow
def test_a_report_says_what_it_left_out_and_keeps_the_rest(tables, tmp_path):
    lines = (
        'price = data.panel["marketing"].values[:, :, 0]',
        'utility += pm.HalfNormal("bend") * (price - price.mean()) ** 2',
    )
    file = Edit("hierarchical-logit", above(_CHOICE, *lines)).write(tmp_path / "mine.py")
    table = tables["hierarchical-logit"].eval("price = price + 5")  # only positive prices have elasticities
    run = panelzoo.fit(file, table, holdout="last", out=tmp_path / "run", **FEW)
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count("Left out. The term with bend") == 4 and "elpd_loo" in page
    assert 'Simulator</h2> <p class="warning">Left out' in " ".join(page.split())
    assert "bend" in run.record["samplers"]["engine"]
    assert any(
        "holdout" in warning and "bend" in warning for warning in panelzoo.load_run(run.folder).warnings
    )


def test_a_choice_that_explains_itself_is_named(tables, tmp_path):
    line = 'utility += pm.Normal("leak") * data.dummies(data.panel["choice"].values)'
    file = Edit("hierarchical-logit", above(_CHOICE, line)).write(tmp_path / "mine.py")
    run = run_at(file, tables["hierarchical-logit"], {"leak": 1.0})
    assert any("leak reads the very choice" in doubt for doubt in run.family.doubts(run))
    with pytest.raises(panelzoo.Refused, match="leak"):
        run.predict(tables["hierarchical-logit"])


def test_calibration_is_refused_where_the_prior_cannot_be_simulated(tables, tmp_path):
    file = Edit("hierarchical-logit", above(_CHOICE, 'pm.Potential("pull", -mean[0] ** 2)')).write(
        tmp_path / "mine.py"
    )
    with pytest.raises(panelzoo.Refused, match="pull"):
        panelzoo.calibrate(file, tables["hierarchical-logit"], progress=False)
