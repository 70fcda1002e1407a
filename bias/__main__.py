"""Runs the cells named on the command line, or all of them, and records their bias and coverage."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

from bias import first_purchases
from bias.cells import CELLS
from bias.replication import replicate, summary
from measurements.ledger import ROOT, Figures, Ledger, command
from panelzoo.machine import trim_overheads, usable_cores

_LEDGER = Ledger("bias", "bias")


def _study(name: str, workers: int, replications: int) -> Figures:
    """Each fit is kept under the code that made it, so that an interrupted cell goes on."""
    fit, found = partial(replicate, ROOT / "runs" / "bias" / _LEDGER.code, name), []
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), trim_overheads)
    try:
        for own in pool.map(fit, range(replications)):
            found.append(own)
            click.echo(f"{len(found)} of {replications}", err=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return {"about": f"`{CELLS[name].model}`, {CELLS[name].description}", "quantities": summary(found)}


@command
@click.option("--replications", type=click.IntRange(2), default=50, show_default=True)
@click.option("--workers", type=click.IntRange(1), default=usable_cores(), help="Default: all cores.")
def main(names: tuple[str, ...], again: bool, replications: int, workers: int) -> None:
    """Fit the cells NAMES."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    trim_overheads()  # a worker inherits PyTensor's flags, which it reads before it is set up
    cases = {name: partial(_study, name, workers) for name in CELLS}
    _LEDGER.run(
        {**cases, "first-purchases": lambda **_: first_purchases.limits()},
        names,
        again,
        replications=replications,
    )


if __name__ == "__main__":
    main()
