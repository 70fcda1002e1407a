"""Finding the study's cells by name."""

from importlib import import_module
from pathlib import Path

import click

from bias.cell import Cell
from bias.replication import Replication

FAMILIES = ("choice", "shares", "timing", "learning", "offers")


def chosen_cells(names: tuple[str, ...]) -> list[Cell]:
    """By the name of a cell or of a family."""
    cells = [(family, cell) for family in FAMILIES for cell in import_module(f"bias.{family}").CELLS]
    known = [*FAMILIES, *(cell.name for _, cell in cells)]
    if unknown := set(names) - set(known):
        raise click.UsageError(f"Unknown cell {unknown.pop()!r}. Choose from: {', '.join(known)}.")
    return [cell for family, cell in cells if not names or {family, cell.name} & set(names)]


def run_replication(name: str, number: int, paper: bool, folder: Path) -> str:
    """Takes the cell by name, since its simulator may not be picklable."""
    (cell,) = (cell for cell in chosen_cells(()) if cell.name == name)
    replication = Replication(cell, number, paper)
    replication.run(folder)
    return str(replication.path(folder))
