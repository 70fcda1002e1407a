"""Runs the benchmarks named on the command line, or all of them."""

import click

from benchmarks.cases import CASES
from measurements.ledger import Ledger, command


@command
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True, help="The median counts.")
def main(names: tuple[str, ...], again: bool, seeds: int) -> None:
    """Measure the cases NAMES, such as speed:cracker or 'growth:*'."""
    Ledger("bench", "benchmarks").run(CASES, names, again, seeds=seeds)


if __name__ == "__main__":
    main()
