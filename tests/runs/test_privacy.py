"""A report names no household unless asked: on its page, in its tables or in its figures."""

import re

import numpy as np
import pytest
from checks import SAVED
from matplotlib.figure import Figure
from matplotlib.text import Text

import panelzoo
from panelzoo.data_loaders.panels import with_notes
from panelzoo.reports import page
from panelzoo.reports.privacy import without_ids

SLOW = ("format-3-intra-household", "format-3-mixture", "format-2-purchase-timing", "format-2-learning")
QUICK = ("format-1-responsiveness", "format-2-duration", "format-2-observation-heterogeneity")


def with_telling_ids(run):
    def renamed(labelled):
        units = [unit for unit in ("household", "member", "buyer") if unit in labelled.coords]
        own = {unit: labelled[unit] for unit in units if labelled[unit].dtype.kind in "OU"}
        return labelled.assign_coords(
            {unit: (ids.dims, np.array([f"Secret{one}" for one in ids.values])) for unit, ids in own.items()}
        )

    run.panel, run.tree = renamed(run.panel), run.tree.map_over_datasets(renamed)
    run.panel = with_notes(run.panel, f"Something is odd about household {run.panel['household'].values[0]}.")
    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(own, marks=pytest.mark.slow) for own in SLOW)])
def test_no_family_names_a_household(name, tmp_path, monkeypatch):
    def its_text(block):
        assert isinstance(block.figure, Figure)
        return " ".join(text.get_text() for text in block.figure.findobj(Text))

    monkeypatch.setattr(page.FigureBlock, "png", property(its_text))
    with_telling_ids(panelzoo.load_run(SAVED / name / "run")).report(tmp_path)
    texts = {path.name: path.read_text() for path in tmp_path.rglob("*.*")}
    assert "household [withheld]" in texts["report.html"] and "--name-households" in texts["report.html"]
    assert not {name: found[0] for name, text in texts.items() if (found := re.search(".{,60}Secret", text))}


def test_the_tables_by_household_are_there_only_while_asked_for(tmp_path):
    run = panelzoo.load_run(SAVED / "format-2-observation-heterogeneity" / "run")
    folder = run.save(tmp_path / "run")
    run.report(name_households=True)
    assert str(run.panel["household"].values[0]) in (folder / "tables" / "ranking.csv").read_text()
    run.report()
    assert not (folder / "tables" / "ranking.csv").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("column 'price', household 12, occasion 3", "column 'price', household [withheld], occasion 3"),
        ("Households 1, 12 and Van Dyke left.", "Households [withheld] left."),
        ("3 household(s) (12, 1 and 1,200 more)", "3 household(s) ([withheld] and 1,200 more)"),
        ("household '12'.", "household [withheld]."),
        (
            "12 households in 1 store, per household 1.5 trips",
            "12 households in 1 store, per household 1.5 trips",
        ),
    ],
)
def test_ids_are_withheld_and_counts_are_not(text, expected):
    assert without_ids(text, {"1", "12", "Van Dyke"}) == expected
