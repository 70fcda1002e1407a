"""Runs the cells named on the command line, or all of them, and prints their table."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import click

from bias.cells import chosen_cells, run_replication
from bias.replication import Replication
from bias.table import markdown, replications, summary
from panelzoo.machine import usable_cores
from panelzoo.writing import write_text


@click.command()
@click.argument("names", nargs=-1)
@click.option("--replications", "most", type=click.IntRange(0), help="Default: each cell's own number.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/bias", show_default=True)
@click.option("--workers", type=click.IntRange(1), default=usable_cores(), help="Default: all cores.")
def main(names: tuple[str, ...], most: int | None, out: Path, workers: int) -> None:
    """Fit the cells NAMES. Replications already in --out are kept, so empty it after changing a model."""
    cells = chosen_cells(names)
    wanted = [
        Replication(cell, number, paper)
        for cell in cells
        for number in range(cell.replications if most is None else most)
        for paper in (False, True)
    ]
    # All cells advance together, so that an interrupted study still has a whole table.
    wanted.sort(key=lambda own: own.number / (most or own.cell.replications))
    waiting = [own for own in wanted if not own.path(out).exists()]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(max(1, min(workers, len(waiting))), multiprocessing.get_context("spawn"))
    try:
        jobs = [pool.submit(run_replication, own.cell.name, own.number, own.paper, out) for own in waiting]
        for done, job in enumerate(as_completed(jobs), 1):
            click.echo(f"{done} of {len(jobs)}: {job.result()}", err=True)
    finally:
        pool.shutdown(cancel_futures=True)
    if len(rows := replications(cells, out)):
        table = summary(rows)
        write_text(out / "table.csv", table.to_csv())
        click.echo(markdown(cells, table))


if __name__ == "__main__":
    main()
