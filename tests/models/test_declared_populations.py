"""What the built-in files declare and import, and that their densities stay those of saved runs."""

import ast
import json
import re
import zlib
from pathlib import Path

import numpy as np
import pytest
from checks import SMALL_HOUSEHOLDS

import panelzoo
from benchmarks.edited_models import NEW_MODEL
from panelzoo import blocks
from panelzoo.blocks.declared import populations_of
from panelzoo.catalogue import MODELS
from panelzoo.inference.graphs import free_behind, interpreted, log_density, observed_density
from panelzoo.registry import find_model
from tests.edits.table import close
from tests.families.choice.test_tastes import scattered
from tests.families.choice.test_terms import survey

# The log density, and the sum of the absolute values of each recorded variable, as commit 5d8a18e computes them.
RELEASED = json.loads(Path(__file__).with_name("released_densities.json").read_text())
SIMULATIONS = {
    "intra-household": SMALL_HOUSEHOLDS,
    "responsiveness": {"households": 20, "purchases": 240},
    "duration": {"households": 10, "spells": 50},
    "purchase-timing": {"households": 10, "weeks": 15},
}


def at_a_random_point(case):
    """Each variable's values follow from its name, whatever the order of the variables."""
    table = panelzoo.simulate(case["data"], **SIMULATIONS[case["data"]])[0]
    graph, point = panelzoo.build_model(case["model"], table, **case["options"]), {}
    for name, start in graph.initial_point(0).items():
        noise = np.random.default_rng(zlib.crc32(name.encode())).normal(0, 0.3, start.shape)
        point[name] = start + noise if start.dtype == float else np.arange(len(start)) % 2
    values = interpreted(graph.value_vars, graph.replace_rvs_by_values(graph.free_RVs))(point)
    return graph, {variable.name: own for variable, own in zip(graph.free_RVs, values, strict=True)}


def figures(graph, point):
    recorded = interpreted(graph.free_RVs, [variable.copy() for variable in graph.deterministics])(point)
    sums = {v.name: float(np.abs(own).sum()) for v, own in zip(graph.deterministics, recorded, strict=True)}
    return {"log density": log_density(graph, point), **sums}


@pytest.mark.parametrize("case", RELEASED, ids=lambda case: f"{case['model']} {' '.join(case['options'])}")
def test_a_model_keeps_its_released_density_and_declares_its_populations(case, monkeypatch):
    # That release centred all traits over occasions, and its saved runs still do.
    monkeypatch.setattr(
        "panelzoo.families.choice.reading.mean_traits", lambda own: own["traits"].values.mean(0)
    )
    graph, point = at_a_random_point(case)
    assert figures(graph, point) == pytest.approx(case["figures"], rel=1e-7)
    populations = populations_of(graph)
    by_unit = {
        v
        for v in graph.free_RVs
        if v.dtype == "float64" and "household" in graph.named_vars_to_dims.get(v.name, ())
    }
    assert by_unit <= {own.raw for own in populations}
    for own in populations:
        raw, values, mean, roots = interpreted(
            graph.free_RVs, [v.copy() for v in (own.raw, own.values, own.mean, own.roots)]
        )(point)
        close(values - mean, raw if own.centred else raw.reshape(len(raw), -1) @ roots[0].T)
        assert not np.triu(roots, 1).any()
    read = set(free_behind(graph, observed_density(graph)))
    assert all(own.raw in read for own in populations)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_file_takes_its_graph_from_one_namespace(model):
    imports = [
        node for node in ast.walk(ast.parse(find_model(model).source)) if isinstance(node, ast.ImportFrom)
    ]
    own = {node.module for node in imports if node.module.startswith("panelzoo")}
    assert {name for name in own if not name.startswith("panelzoo.simulators")} <= {
        "panelzoo.blocks",
        "panelzoo.models",
    }


def test_the_reference_lists_that_namespace():
    page = Path(__file__).parents[2].joinpath("docs", "reference.md").read_text()
    rows = [line for line in page.partition("## Blocks")[2].splitlines() if line.startswith("|")]
    assert set(re.findall(r"`(\w+)`", "".join(rows))) == set(blocks.__all__)


@pytest.mark.parametrize("options", [{}, {"w": "income", "fixed": "size", "negative": "price"}])
def test_the_manuals_new_model_records_the_mean_effects_of_its_graph(options, tmp_path):
    (tmp_path / "mine.py").write_text(NEW_MODEL)
    run = scattered(
        tmp_path / "mine.py", survey(), 0.1, x="price,size", base="a", first_purchase="given", **options
    )
    assert [own.unit for own in populations_of(run.model)] == ["household"]
    draw, own = run.posterior.isel(chain=0, draw=0), run.households().set_index(["household", "term"])["mean"]
    close(
        own.xs("price", level="term"),
        draw["household_coefficients"].sel({draw["household_coefficients"].dims[1]: "price"}).values,
    )
    if not options:
        close(draw["beta"] * run.specification.design.x_scale, draw["mean_standardised"].values[2:4])
        close(
            run.willingness_to_pay()["median"]["state_dependence"],
            float(-draw["state_dependence"] / draw["beta"][0]),
        )
