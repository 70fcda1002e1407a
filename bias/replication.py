"""One simulated data set, fitted with the defaults and with `--paper`, and the sum of many."""

import json
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import panelzoo
from bias.cell import Cell
from bias.cells import CELLS
from measurements.ledger import Figures
from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.writing import write_text

_WITH_PAPER = 10  # replications. Its faults are large, and only shown for contrast.


def is_named(quantity: str, warning: str) -> bool:
    """By its whole label, or by its variable alone, where spaces may stand for the underscores."""
    variable, bracket, index = quantity.partition("[")
    name = re.escape(variable).replace("_", "[_ ]") + "(_standardised)?"
    return bool(re.search(rf"(?<!\w){name}({re.escape(bracket + index)})?(?![\w\[])", warning, re.IGNORECASE))


def _fit(cell: Cell, number: int, paper: bool) -> Figures:
    data, truth = cell.simulate(np.random.default_rng([zlib.crc32(cell.name.encode()), number]))
    settings = {"chains": 2, "draws": 300, "tune": 150, **cell.settings}
    run = panelzoo.fit(cell.model, data, paper=paper, seed=number, cores=1, progress=False, **settings)
    labels, values = scalar_draws(run.posterior, population(run.posterior))
    draws = dict(zip(labels, np.moveaxis(values, 2, 0), strict=True))
    draws |= cell.derived(run) if cell.derived else {}
    # The chains are kept short, so their length is no doubt about the model.
    warnings, found = [warning for warning in run.warnings if warning != str(run.verdict)], {}
    for name, true in truth.items():
        lower, median, upper = np.nanquantile(draws[name], [0.05, 0.5, 0.95])
        found[name] = {
            "truth": float(true),
            "error": float(median - true),
            "covered": bool(lower <= true <= upper),
            "warned": any(is_named(name, warning) for warning in warnings),
        }
    return found


def replicate(folder: Path, name: str, number: int) -> Figures:
    """Takes the cell by name, since its simulator may not be picklable."""
    if not (path := folder / name / f"{number:03d}.json").exists():
        kinds = ["default", "paper"] if number < _WITH_PAPER else ["default"]
        fits = {kind: _fit(CELLS[name], number, kind == "paper") for kind in kinds}
        write_text(path, json.dumps(fits))
    return json.loads(path.read_text(encoding="utf-8"))


def summary(replications: Sequence[Figures]) -> Figures:
    """By quantity and kind of fit. `safe` counts the replications that are covered or warned."""
    found: Figures = {}
    for fit, quantities in replications[0].items():
        for name in quantities:
            rows = pd.DataFrame([own[fit][name] for own in replications if fit in own])
            counts = rows[["covered", "warned"]].assign(safe=rows["covered"] | rows["warned"]).sum().to_dict()
            figures = {"bias": rows["error"].mean(), "se": rows["error"].sem(), "fits": len(rows), **counts}
            found.setdefault(name, {"truth": rows["truth"].mean()})[fit] = figures
    return found
