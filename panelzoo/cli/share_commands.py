"""The commands of the market-share models."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

import panelzoo
from panelzoo.cli.flags import OPEN_ENDED, data_flags, draw_flags, pairs, sampling_flags, settings_from
from panelzoo.cli.output import deliver, notes, open_run, show, table_out, trust_flag

if TYPE_CHECKING:
    from panelzoo import ShareRun


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("--weeks", type=int, default=4, help="How far ahead. Default: 4.")
@table_out
@draw_flags
@trust_flag
def forecast(folder: str, trust: bool | None, out: Path | None, **flags: Any) -> None:
    """Forecast shares, or each household's chance of buying. For given marketing, use `predict`."""
    deliver(cast("ShareRun", open_run(folder, trust)).forecast(**settings_from(flags)), out)


@click.command(context_settings=OPEN_ENDED)
@click.argument("data")
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Save the choice, for --config.")
@click.option("--max-lags", type=int, help="Default: 3.")
@click.option("--level", type=float, help="Of every test. Default: 0.05.")
@data_flags
def search(
    data: str, options: tuple[str, ...], out: Path | None, priors: tuple[str, ...], **flags: Any
) -> None:
    """Choose the lag order and restrictions of `attraction` for one market."""
    from panelzoo.writing import as_path, write_text

    result = panelzoo.search(data, priors=pairs(priors, "--prior"), **settings_from(flags, options))
    notes(result.notes)
    for table in (result.lag_tests, result.tests):
        show(table)
        click.echo()
    click.echo(result.toml())
    if out:
        write_text(as_path(out), result.toml())
        click.echo(f"Fit it with: panelzoo fit attraction {data} --config {out} --out DIR")


@click.command(context_settings=OPEN_ENDED)
@click.argument("model")
@click.argument("data")
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
@click.option("--origins", type=int, help="How many times to fit. Default: 4.")
@click.option("--horizon", type=int, help="Weeks forecast from each origin. Default: 4.")
@data_flags
@sampling_flags
def backtest(model: str, data: str, options: tuple[str, ...], priors: tuple[str, ...], **flags: Any) -> None:
    """Refit at rolling origins, and show the forecasts' root mean squared error in share points."""
    table = panelzoo.backtest(model, data, priors=pairs(priors, "--prior"), **settings_from(flags, options))
    show(table)
    notes(table.attrs["notes"])
