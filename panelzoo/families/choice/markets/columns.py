"""The brands and columns that a seller can change, and what kind of change suits each."""

from typing import Literal, NamedTuple

import numpy as np

from panelzoo.data_loaders.choices.terms import acted_on, attributes, context_of, levels_in, sold
from panelzoo.families.common.reading import is_price
from panelzoo.runs.run import Run


class Column(NamedTuple):
    name: str
    kind: Literal["amount", "switch", "levels"]
    brands: list[int]  # those whose utility it is part of


def by_sales(run: Run) -> list[int]:
    """The brands that are on sale, the most bought first."""
    panel = run.fitted_panel
    counts = np.bincount(panel["choice"].values, minlength=panel.sizes["brand"])
    return [int(j) for j in np.argsort(-counts, kind="stable") if sold(panel)[:, j].any()]


def marketing_columns(run: Run) -> list[Column]:
    """The price first."""
    panel, reading, columns = run.fitted_panel, run.specification.reading, []
    derived = (f"{reading.price}_residual" * bool(reading.instruments), "inventory" * bool(reading.inventory))
    for name, labels in attributes(panel).items():
        if labels[0] in context_of(panel) or name in derived:
            continue
        brands = acted_on(run.specification.design.terms_of(panel), panel, labels[0])
        column = panel["marketing"].sel(x=labels[0]).values
        if is_price(run, name) and name not in levels_in(panel):  # what is always free has no price to change
            brands = brands[((column != 0) & sold(panel)).any(axis=0)[brands]]
        values = column[:, brands][sold(panel)[:, brands]]
        if len(values):
            is_switch = np.isin(values, (0, 1)).all()
            columns.append(
                Column(
                    name,
                    "levels" if name in levels_in(panel) else "switch" if is_switch else "amount",
                    brands.tolist(),
                )
            )
    return sorted(columns, key=lambda column: not is_price(run, column.name))
