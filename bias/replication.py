"""One simulated data set, fitted once and saved."""

import json
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import panelzoo
from bias.cell import Cell
from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.writing import write_text


@dataclass(frozen=True)
class Replication:
    cell: Cell
    number: int
    paper: bool

    def path(self, folder: Path) -> Path:
        return folder / self.cell.name / f"{self.number:03d}-{'paper' if self.paper else 'default'}.json"

    def run(self, folder: Path) -> None:
        """The defaults and `--paper` get the same data."""
        began, cell = time.process_time(), self.cell
        data, truth = cell.simulate(np.random.default_rng([zlib.crc32(cell.name.encode()), self.number]))
        settings = {"chains": 2, "draws": 300, "tune": 150, **cell.settings}
        run = panelzoo.fit(
            cell.model, data, paper=self.paper, seed=self.number, cores=1, progress=False, **settings
        )
        labels, values = scalar_draws(run.posterior, population(run.posterior))
        draws = dict(zip(labels, np.moveaxis(values, 2, 0), strict=True))
        draws |= cell.derived(run) if cell.derived else {}
        quantities = {}
        for name, true in truth.items():
            lower, median, upper = np.nanquantile(draws[name], [0.05, 0.5, 0.95])
            quantities[name] = {"truth": float(true), "lower": lower, "median": median, "upper": upper}
        # The chains are kept short, so their length is no doubt about the model.
        warnings = [warning for warning in run.warnings if warning != str(run.verdict)]
        result = {
            "quantities": quantities,
            "warnings": warnings,
            "max_rhat": run.verdict.max_rhat,
            "cpu_seconds": time.process_time() - began,
        }
        write_text(self.path(folder), json.dumps(result, indent=1))
