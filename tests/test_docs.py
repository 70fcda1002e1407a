"""The examples in the README and the docs."""

import json
import re
import shlex
from functools import partial
from pathlib import Path

import pytest

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.cli import main
from panelzoo.workflows.fitting import prepare
from panelzoo.workflows.studies.plan import read_plan

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(language, pages=PAGES):
    return [
        text
        for page in pages
        for text in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("as_written", [False, pytest.param(True, marks=pytest.mark.validation)])
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples("python", [page])], ids=lambda page: page.stem
)
def test_python_examples_run(page, as_written, tmp_path, monkeypatch):
    """A page's examples go on from each other."""
    monkeypatch.chdir(tmp_path)
    if not as_written:
        monkeypatch.setattr(
            panelzoo, "fit", partial(panelzoo.fit, chains=2, draws=15, tune=60, compile=False)
        )
    names = {}
    exec("\n".join(examples("python", [page])), names)
    runs = [own for own in names.values() if isinstance(own, panelzoo.Run)]
    assert runs and (not as_written or page.stem != "tutorial" or all(run.verdict.converged for run in runs))


def test_every_model_has_a_page_with_equations_and_every_public_name_a_reference():
    assert all("$$" in (ROOT / f"docs/models/{name}.md").read_text() for name in MODELS)
    assert set(
        re.findall(r"^::: panelzoo\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    ) == set(panelzoo.__all__)


@pytest.mark.slow
def test_example_tables_and_settings_load(tmp_path):
    for text in examples("csv"):
        (tmp_path / "table.csv").write_text(text)
        load = panelzoo.load_shares if text.startswith("market") else panelzoo.load_choices
        assert load(tmp_path / "table.csv").sizes["brand"] == 2
    settings, study = examples("toml")
    (tmp_path / "grid.toml").write_text(
        study.replace('"cracker", "yogurt"', '"yogurt"').replace("folds = 3", "")
    )
    assert [cell.model for cell in read_plan(tmp_path / "grid.toml").cells] == [
        "probit",
        "logit-two-segments",
    ]
    (tmp_path / "settings.toml").write_text(settings)
    assert prepare("probit", "cracker", config=tmp_path / "settings.toml")[0].options.kernel == "logit"


def test_example_commands_parse():
    lines = [
        line
        for text in examples("sh")
        for line in text.splitlines()
        if re.match(r"(\.venv/bin/)?panelzoo ", line)
    ]
    assert len(lines) > 10
    for line in lines:
        _, command, *arguments = shlex.split(line, comments=True)
        main.commands[command].make_context(command, arguments)


def test_links_lead_somewhere():
    for page in PAGES + NOTEBOOKS:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_api_page_names_every_public_function_and_method():
    page = (ROOT / "docs/python.md").read_text()
    methods = [name for name, own in vars(panelzoo.Run).items() if callable(own) and not name.startswith("_")]
    named = set(re.findall(r"`(?:panelzoo\.)?(\w+)", page))
    assert {*panelzoo.__all__, *methods} - named == {"graph", "has_density_of", "is_enough_for", "update"}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_hold_the_outputs_of_one_clean_run(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
