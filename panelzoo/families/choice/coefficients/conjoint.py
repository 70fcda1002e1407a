"""Part-worths, which are the utilities of an attribute's levels, and the attributes' importances."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import acted_on, attributes, context_of, levels_in, sold
from panelzoo.data_loaders.ids import id_columns
from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.convergence import moments
from panelzoo.errors import Refused
from panelzoo.families.choice.coefficients.recorded import average_shelf, own_coefficients, terms_on
from panelzoo.runs.edits import require_built_in_likelihood
from panelzoo.runs.run import Run

_MOST_VALUES = 10  # of a numeric attribute, past which its lowest and highest stand for it
_DRAWS = 1000


def require_part_worths(run: Run) -> None:
    require_built_in_likelihood(run, "so its coefficients do not add up to part-worths. Use what_if")
    if "beta" not in run.posterior:
        raise Refused(f"{run.name} does not record beta, from which part-worths are computed.")


def _levels(run: Run) -> dict[str, pd.DataFrame]:
    """By attribute, (level, coefficient): what each level adds to the first. Other columns are at their means."""
    panel, reading, design = run.fitted_panel, run.specification.reading, run.specification.design
    brands = names(panel, "brand")[: no_purchase_position(panel)]
    intercepts, found = [b for b in brands if b != design.base and design.intercepts], {}
    derived = (f"{reading.price}_residual" * bool(reading.instruments), "inventory" * bool(reading.inventory))
    if intercepts and len(brands) > 1 and id_columns(panel).get("brand", "") is not None:
        terms = terms_on(run, average_shelf(run)[None])[0, : len(brands)]
        found["brand"] = pd.DataFrame(np.c_[np.equal.outer(brands, intercepts), terms], brands)
    for name, labels in attributes(panel).items():
        if labels[0] in context_of(panel) or name in derived:
            continue
        columns, brands_of = (
            np.isin(names(panel, "x"), labels),
            acted_on(design.terms_of(panel), panel, labels[0]),
        )
        if levels := levels_in(panel).get(name):
            values = np.eye(len(levels))[:, 1:]
        else:
            seen = np.unique(panel["marketing"].values[:, brands_of][sold(panel)[:, brands_of]][:, columns])
            seen = seen[seen > 0] if name in reading.utility.logged else seen
            values = (seen if len(seen) <= _MOST_VALUES else seen[[0, -1]])[:, None]
            levels = [f"{value:g}" for value in values[:, 0]]
        shelves = np.tile(average_shelf(run), (len(values), 1, 1))
        shelves[:, :, columns] = values[:, None]
        terms = terms_on(run, shelves)[:, brands_of].mean(axis=1)
        found[name] = pd.DataFrame(np.pad(terms, [(0, 0), (len(intercepts), 0)]), levels)
    return {name: own - own.iloc[0] for name, own in found.items()}


def _means(run: Run) -> np.ndarray:
    """(draw, coefficient)."""
    posterior = run.posterior.isel(state=-1) if "state" in run.posterior.dims else run.posterior
    parts = [posterior[name].values for name in ("intercept", "beta") if name in posterior]
    return np.concatenate(parts, axis=2).reshape(-1, sum(part.shape[2] for part in parts))


def part_worths(run: Run) -> pd.DataFrame:
    require_part_worths(run)
    levels = pd.concat(_levels(run), names=["attribute", "level"])
    return moments(list(map(str, levels.index)), (_means(run) @ levels.to_numpy().T)[None]).set_axis(
        levels.index
    )


def importances(run: Run) -> pd.DataFrame:
    require_part_worths(run)
    levels, own, means = _levels(run), own_coefficients(run, _DRAWS), _means(run)
    coefficients = means[:, None] if own is None else own.values[:, :, : means.shape[1]]
    ranges = np.stack([np.ptp(coefficients @ each.to_numpy().T, axis=2) for each in levels.values()], axis=2)
    shares = (ranges / ranges.sum(axis=2, keepdims=True)).mean(axis=1)
    return moments(list(levels), shares[None]).rename_axis("attribute")
