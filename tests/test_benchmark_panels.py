"""Benchmarks run seldom, so a panel that its model refuses would go unnoticed."""

import pytest

import panelzoo
from benchmarks import growth


@pytest.mark.parametrize("model", [model for model, _ in growth.CASES])
def test_each_model_accepts_its_growth_panel(model):
    table, options = growth.panel(model, 20)
    graph = panelzoo.build_model(model, table, **options)
    # Only households with several members have a shopper to choose.
    assert len(graph.coords["household"]) == (10 if model == "shopper" else 20)
