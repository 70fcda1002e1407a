"""Saved replications as a table of bias, coverage and warnings."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bias.cell import Cell

LEAST_COVERAGE = 0.8
_PRIORS = {"default": "default", "paper": "`--paper`"}


def replications(cells: Sequence[Cell], folder: Path) -> pd.DataFrame:
    """One row per cell, priors, replication and quantity."""
    rows = []
    for cell in cells:
        for path in sorted((folder / cell.name).glob("*.json")):
            saved = json.loads(path.read_text(encoding="utf-8"))
            fit = {
                "cell": cell.name,
                "priors": path.stem.partition("-")[2],
                "warned": bool(saved["warnings"]),
            }
            rows += [fit | {"quantity": name, **own} for name, own in saved["quantities"].items()]
    return pd.DataFrame(rows)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A miss is a quantity whose interval covers, or whose fit warns, in under 80% of the replications."""
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    rows = rows.assign(error=rows["median"] - rows["truth"], covered=covered, safe=covered | rows["warned"])
    table = rows.groupby(["cell", "quantity", "priors"], sort=False).agg(
        replications=("error", "size"),
        truth=("truth", "mean"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        coverage=("covered", "mean"),
        warned=("warned", "mean"),
        safe=("safe", "mean"),
    )
    table["coverage_se"] = np.sqrt(table["coverage"] * (1 - table["coverage"]) / table["replications"])
    return table.assign(miss=table.pop("safe") < LEAST_COVERAGE)


def _entries(row: pd.Series) -> list[str]:
    count = row["replications"]
    covered = f"{row['coverage'] * count:.0f}/{count}{' **miss**' if row['miss'] else ''}"
    return [f"{row['bias']:+.2f} ({row['bias_se']:.2f})", covered, f"{row['warned'] * count:.0f}/{count}"]


def markdown(cells: Sequence[Cell], table: pd.DataFrame) -> str:
    header = ["cell", "quantity", "truth"]
    header += [name for label in _PRIORS.values() for name in (f"{label}: bias (se)", "covered", "warned")]
    lines = [header, ["---"] * len(header)]
    for cell in cells:
        if cell.name not in table.index.unique("cell"):
            continue
        title = f"`{cell.model}`: {cell.description}"
        for quantity, own in table.xs(cell.name).groupby("quantity", sort=False):
            by_priors = own.droplevel("quantity")
            line = [title, f"`{quantity}`", f"{by_priors['truth'].iloc[0]:.2f}"]
            for priors in _PRIORS:
                line += _entries(by_priors.loc[priors]) if priors in by_priors.index else [""] * 3
            lines.append(line)
            title = ""
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
