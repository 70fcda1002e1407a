"""What the commands print and write."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

import panelzoo
from panelzoo.writing import as_path

if TYPE_CHECKING:
    import pandas as pd

BAD_INPUT, NOT_CONVERGED = 2, 3
_MOST_SHOWN = 60


def notes(lines: Sequence[str]) -> None:
    for note in lines:
        click.echo(f"Note: {note}", err=True)


def show(table: "pd.DataFrame") -> None:
    from panelzoo.reports.tables import to_text

    click.echo(to_text(table))


def deliver(table: "pd.DataFrame", out: Path | None) -> None:
    """A long table in a file, or as CSV in UTF-8 on standard output."""
    from panelzoo.reports.tables import to_csv, write_table

    notes(table.attrs.get("notes", []))
    if out is None:
        click.echo(to_csv(table, index=False).encode(), nl=False)
    else:
        write_table(as_path(out), table)
        click.echo(f"Wrote {len(table):,} rows to {out}", err=True)


def describe_run(run: "panelzoo.Run") -> None:
    """If the run could not be saved where it was meant to go, this ends with an error."""
    summary = run.summary()[["mean", "sd", "lower_95", "upper_95", "r_hat"]]
    show(summary.head(_MOST_SHOWN))
    if len(summary) > _MOST_SHOWN:
        click.echo(f"... and {len(summary) - _MOST_SHOWN:,} more in summary.csv")
    click.echo(f"\n{run.verdict}")
    for warning in run.warnings:
        if warning not in (str(run.verdict), run.failed_write):
            click.echo(f"Warning: {warning}", err=True)
    if run.failed_write:
        raise OSError(run.failed_write)


def conclude(run: "panelzoo.Run", reported: bool) -> None:
    describe_run(run)
    if reported:
        click.echo("\n".join(["", *(f"* {sentence}" for sentence in run.findings()["sentence"]), ""]))
    click.echo(f"Report: {Path(run.folder or '', 'report.html')}" if reported else f"Saved in {run.folder}")
    sys.exit(0 if run.verdict.converged else NOT_CONVERGED)


def conclude_table(table: "pd.DataFrame", success: str = "converged") -> None:
    show(table)
    click.echo("\n" + "\n".join([*table.attrs["notes"], f"Report: {table.attrs['report']}"]))
    sys.exit(0 if table.attrs[success] else NOT_CONVERGED)


def open_run(folder: str, trust: bool | None) -> "panelzoo.Run":
    """Asked for what its model does not offer, it raises `InputError`."""
    run = panelzoo.load_run(folder, trust=trust)
    if not run.verdict.converged:
        notes([str(run.verdict)])
    return run
