"""What holds for all models: row order, labels and file formats do not matter, and a run reloads whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import SMALL_HOUSEHOLDS, SMALL_LEARNING, run_at
from hypothesis import given, settings
from hypothesis import strategies as st

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.inference.graphs import log_density
from panelzoo.workflows.fitting import prepare

_CHOICES = {"households": 8, "purchases": 60}
_MEMBERS = ("intra-household", SMALL_HOUSEHOLDS, {"outside_good": True})
# The simulator, its settings, and the model's.
EXAMPLES = {
    "logit": ("logit", _CHOICES, {"by_brand": "income"}),
    "responsiveness": ("responsiveness", _CHOICES, {"w": "income"}),
    "probit": ("probit", _CHOICES, {}),
    "probit-cross": ("responsiveness", _CHOICES, {"w": "income"}),
    "hierarchical-logit": ("hierarchical-logit", _CHOICES, {}),
    "intra-household": _MEMBERS,
    "shopper": _MEMBERS,
    "attraction-ecm": ("attraction-ecm", {"markets": 3, "weeks": 20}, {}),
    "attraction": ("attraction", {}, {}),
    "brand-entry": ("brand-entry", {}, {}),
    "duration": ("duration", {"households": 10, "spells": 50}, {}),
    "purchase-timing": ("purchase-timing", {"households": 10, "weeks": 15}, {}),
    "learning": ("learning", SMALL_LEARNING, {}),
    "observation-heterogeneity": (
        "observation-heterogeneity",
        {"households": 8, "decisions": 40},
        {"w": "balance"},
    ),
}


def test_every_model_has_an_example():
    assert set(EXAMPLES) == set(MODELS)


@pytest.fixture(scope="module", params=list(EXAMPLES))
def example(request):
    simulator, simulation, options = EXAMPLES[request.param]
    return request.param, panelzoo.simulate(simulator, **simulation)[0], options


def each_table(data, change):
    return tuple(map(change, data)) if isinstance(data, tuple) else change(data)


@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_row_and_column_order_do_not_matter(example, seed):
    model, data, options = example
    plain = prepare(model, data, **options)[1]
    named = {"x": plain["x"].values.tolist()} if model != "shopper" else {}
    named |= {"rules": plain["rule"].values.tolist()} if "rule" in plain.dims else {}
    shuffled = each_table(
        data, lambda table: table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    )
    xr.testing.assert_allclose(prepare(model, shuffled, **options | named)[1], plain)


@pytest.mark.slow
def test_a_european_file_with_odd_labels_gives_the_same_density_and_reloads_whole(example, tmp_path):
    """Households are renamed into the reverse order, and brands keep theirs."""
    model, data, options = example
    run = run_at(model, data, {}, **options)
    rng = np.random.default_rng(0)
    values = {
        name: rng.normal(0, 0.3, own.shape[2:]) if "brand" not in own.dims or model == "learning" else 0.1
        for name, own in run.posterior.items()
        if name.startswith(("beta", "short_run", "long_run"))
        and name.endswith("_standardised")
        and "_sd" not in name
    }
    run = run_at(model, data, values, **options)

    def saved(table):
        table = table.copy()
        if "household" in table:
            table["household"] = "=" + (999 - table["household"].str[1:].astype(int)).astype(str).str.zfill(5)
        if "brand" in table:
            table["brand"] = table["brand"].where(table["brand"] == "other", table["brand"] + ' <ü> $&"')
        path = tmp_path / f"{len(table)}.csv"
        table.rename(columns=str.upper).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16")
        return str(path)

    renamed = run_at(model, each_table(data, saved), values, decimal=",", **options)
    densities = [log_density(own.model, own.posterior.isel(chain=0, draw=0)) for own in (run, renamed)]
    assert np.isfinite(densities[0]) and densities[1] == pytest.approx(densities[0])

    loaded = panelzoo.load_run(renamed.save(tmp_path / "run"))
    xr.testing.assert_equal(loaded.tree, renamed.tree)
    xr.testing.assert_identical(loaded.panel, renamed.panel)
    assert loaded.specification == renamed.specification
    pd.testing.assert_frame_equal(loaded.summary(), renamed.summary())
