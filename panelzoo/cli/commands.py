"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
import os
import shlex
import signal
import sys
import warnings
from dataclasses import asdict
from io import TextIOWrapper
from multiprocessing import get_context
from pathlib import Path
from typing import Any, get_type_hints

import click

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.cli import questions, stopping
from panelzoo.cli.flags import (
    OPEN_ENDED,
    data_flags,
    given,
    model_options,
    on_data,
    option,
    repeated,
    report_flag,
    run_flags,
    sampling_flags,
    table_flag,
    table_out,
    trust_flag,
)
from panelzoo.cli.output import (
    BAD_INPUT,
    conclude,
    conclude_table,
    deliver,
    describe_run,
    notes,
    open_run,
    show,
)
from panelzoo.errors import FailedWrite, InputError, UnreliableUpdate
from panelzoo.machine import trim_overheads, use_double_precision
from panelzoo.settings import describe
from panelzoo.writing import as_path, write_text


class _Commands(click.Group):
    def __call__(self, *args: Any, **settings: Any) -> Any:
        """As a process of its own."""
        stopping.stop_promptly()
        use_double_precision()
        if isinstance(sys.stdout, TextIOWrapper):  # its encoding may lack a letter of some label
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().__call__(*args, **settings)

    def invoke(self, context: click.Context) -> Any:
        os.environ.setdefault("MPLBACKEND", "agg")
        for kind in (FailedWrite, UnreliableUpdate):  # the commands print these themselves
            warnings.simplefilter("ignore", kind)
        trim_overheads()
        try:
            return self._invoke(context)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or stopping.was_stopped():
                sys.exit(stopping.farewell(getattr(error, "__notes__", [])))
            raise

    def _invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            lines = [f"Error: {error}", *getattr(error, "__notes__", [])]
        except MemoryError:
            lines = ["Error: out of memory. Use less data, as with --max-households, or keep fewer draws."]
        click.echo("\n".join(lines), err=True)
        sys.exit(BAD_INPUT)


@click.group(cls=_Commands)
@click.version_option(package_name="panelzoo")
def main() -> None:
    """Bayesian models of marketing panel data.

    Exit status: 0 done, 2 bad input, 3 finished and saved but not converged.
    """


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@on_data
@option("--out", "DIR", "The folder for the run.", required=True)
@run_flags
@trust_flag
@data_flags
@sampling_flags
def fit(**settings: Any) -> None:
    """Fit MODEL (a name or a model file) to DATA (a file or a built-in data set).

    `panelzoo models MODEL` lists the model's own OPTIONS and priors.
    """
    conclude(panelzoo.fit(**settings), settings["report"])


@main.command()
@click.argument("folder", metavar="DIR")
@report_flag
@sampling_flags
@trust_flag
def extend(folder: str, **flags: Any) -> None:
    """Go on sampling the run in DIR on its own data: to --draws in all, or --until-converged."""
    conclude(panelzoo.extend(folder, **given(flags)), flags["report"])


@main.command()
@click.argument("file", metavar="FILE.toml")
@option("--out", "DIR", "Default: the file's `out`, or a folder named after it.")
@option("--scheduler", "ADDRESS", "A running Dask scheduler. Default: a local cluster.")
@option("--workers", click.IntRange(0), "Of the local cluster; 0 needs no Dask. Default: all cores.")
@option("--overwrite", bool, "Replace cells whose settings or data have changed.")
@option("--patience", click.FloatRange(0), "To wait for a worker. Default: 60.", metavar="SECONDS")
def study(file: str, **flags: Any) -> None:
    """Fit a grid of models, data sets, folds and chains, and compare them. Finished cells are skipped."""
    conclude_table(panelzoo.study(file, **given(flags)))


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@on_data
@data_flags
def check(**settings: Any) -> None:
    """Read DATA and the settings as `fit` would, and describe them without fitting.

    For a model file, also its variables, what differs from the built-in model, and which answers it will give.
    """
    click.echo("\n".join(panelzoo.check(**settings)))


@main.command()
@click.argument("model")
@click.argument("file", metavar="FILE.py")
@option("--overwrite", bool, "Replace a file of that name.")
def new(model: str, file: str, overwrite: bool) -> None:
    """Write a copy of MODEL's file to edit."""
    path = panelzoo.new(model, file, overwrite)
    click.echo(f"Wrote {path}. Edit `build` there, then run: panelzoo check {shlex.quote(str(path))} DATA")


@main.command()
@click.argument("folders", nargs=-1, required=True, metavar="DIR...")
@option("--out", "DIR", "Also save the table there as HTML, CSV and LaTeX.")
@trust_flag
def compare(folders: tuple[str, ...], out: str | None, trust: bool | None) -> None:
    """Compare the predictive scores of runs on the same data."""
    table = panelzoo.compare(folders, out=out, trust=trust)
    show(table)
    click.echo("\n" + "\n".join(table.attrs["notes"]))


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@on_data
@option("--out", "DIR", "The folder for the runs and their comparison.", required=True)
@repeated("--vary", "NAME=A,B", "Default: what the model's paper compares.")
@run_flags
@trust_flag
@data_flags
@sampling_flags
def variants(**settings: Any) -> None:
    """Fit variants of MODEL to DATA, and compare them in and out of sample."""
    conclude_table(panelzoo.compare_variants(**settings))


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@on_data
@option("--out", "DIR", "The folder for the ranks and their report.", required=True)
@option("--replications", int, "Default: 100.")
@option("--overwrite", bool, "Replace a calibration in that folder.")
@option("--resume", bool, "Go on with the one in that folder, to --replications in all.")
@data_flags
@sampling_flags
def calibrate(**settings: Any) -> None:
    """Check MODEL and its sampler on outcomes simulated from its priors for the covariates in DATA.

    Use a small DATA. Here --chains defaults to 1 and --draws to 200. Exit status 3 means not calibrated.
    """
    conclude_table(panelzoo.calibrate(**settings), "calibrated")


@main.command()
@click.argument("folder", metavar="DIR")
@trust_flag
@option("--name-households", bool, "Add the tables by household, with their ids.")
def report(folder: str, trust: bool | None, name_households: bool) -> None:
    """Write the report of the run in DIR again. If its model file is not trusted, a shorter summary.html."""
    click.echo(f"Report: {open_run(folder, trust).report(name_households=name_households)}")


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
@table_out
@table_flag("--calendar", "Default: beside --out.")
@click.option("--seed", type=click.IntRange(0), default=0)
def simulate(
    model: str, options: tuple[str, ...], out: Path | None, calendar: Path | None, seed: int
) -> None:
    """Write data simulated from MODEL, and print the true values.

    `panelzoo models MODEL` lists the simulator's OPTIONS.
    """
    table, truth = panelzoo.simulate(model, seed, **model_options(options))
    if isinstance(table, tuple):
        from panelzoo.data_loaders.purchases.loading import calendar_beside

        if not (calendar := calendar or (out and calendar_beside(out))):
            raise InputError(
                f"{model} simulates purchases and a calendar. Pass --out FILE or --calendar FILE."
            )
        deliver(table[1], calendar)
        table = table[0]
    deliver(table, out)
    values = {name: value.tolist() for name, value in truth.items()}
    click.echo(f"Simulated with {json.dumps(values)}", err=True)


@main.command()
@click.argument("model", required=False)
def models(model: str | None) -> None:
    """List the models, or one model's options and priors."""
    if model is None:
        for name, entry in MODELS.items():
            click.echo(f"{name:<28}{entry.summary}")
        return
    from panelzoo.registry import find_model

    module = find_model(model).module
    click.echo(f"{module.__doc__ or model}\nFile: {module.__file__}")
    titles = {"Options": "Options", "Priors": "Priors (--prior NAME=VALUE)", "Simulation": "Simulator"}
    for part, title in titles.items():
        if cls := getattr(module, part, None):
            click.echo(f"\n{title}")
            for name, default in asdict(cls()).items():
                flag = name if part == "Priors" else f"--{'no-' * (default is True)}{name.replace('_', '-')}"
                takes = "" if isinstance(default, bool) else describe(get_type_hints(cls)[name])
                click.echo(
                    f"  {flag:<30}{takes}{f' (default: {default})' if takes and default is not None else ''}"
                )


@main.command()
@click.argument("folder", metavar="DIR")
@trust_flag
def summary(folder: str, trust: bool | None) -> None:
    """Print the estimates, the warnings and any saved scores of the run in DIR."""
    from panelzoo.diagnostics.scores import score_table

    run = panelzoo.load_run(folder, trust=trust)
    if run.is_scored:
        show(score_table(run.scores))
        click.echo()
    describe_run(run)


def _demo_fit(model: str, out: str, **settings: Any) -> "panelzoo.Run":
    return panelzoo.fit(model, "cracker", out=Path(out, model), **settings)


@main.command()
@click.option("--out", default="runs/demo", metavar="DIR", show_default=True)
@sampling_flags
def demo(out: str, **flags: Any) -> None:
    """Fit two models to the Cracker data and compare them."""
    settings = {"holdout": "last", "overwrite": True, **given(flags)}
    # Scoring and reporting keep one core busy, so the second model has a process of its own. It ends with this one.
    with get_context("spawn").Pool(1, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        second = pool.apply_async(_demo_fit, ("probit", out), settings | {"progress": False})
        if settings.get("cores") == 1:
            second.wait()
        describe_run(first := _demo_fit("responsiveness", out, **settings))
        describe_run(other := second.get())
    table = panelzoo.compare([first, other], out=out)
    table.attrs["notes"].append(f"Estimates: {Path(out, 'responsiveness', 'report.html')}")
    conclude_table(table)


@main.command()
def datasets() -> None:
    """List the built-in data sets."""
    from panelzoo.datasets import DATASETS

    for name, dataset in DATASETS.items():
        click.echo(f"{name:<18}{dataset.description}\n{'':<18}{dataset.credit}")
    click.echo(f"{'london:FILE':<18}Your copy of the London Passenger Mode Choice trips: members; time, cost")


@main.command(context_settings=OPEN_ENDED)
@on_data
@option("--out", click.Path(dir_okay=False, path_type=Path), "Save the choice, for --config.")
@option("--max-lags", int, "Default: 3.")
@option("--level", float, "Of every test. Default: 0.05.")
@data_flags
def search(data: str, out: Path | None = None, **settings: Any) -> None:
    """Choose the lag order and restrictions of `attraction` for one market."""
    result = panelzoo.search(data, **settings)
    notes(result.notes)
    for table in (result.lag_tests, result.tests):
        show(table)
        click.echo()
    click.echo(result.toml())
    if out:
        write_text(as_path(out), result.toml())
        click.echo(f"Fit it with: panelzoo fit attraction {data} --config {out} --out DIR")


@main.command(context_settings=OPEN_ENDED)
@click.argument("model")
@on_data
@option("--origins", int, "How many times to fit. Default: 4.")
@option("--horizon", int, "Weeks forecast from each origin. Default: 4.")
@data_flags
@sampling_flags
def backtest(**settings: Any) -> None:
    """Refit at rolling origins, and show the forecasts' root mean squared error in share points."""
    show(table := panelzoo.backtest(**settings))
    notes(table.attrs["notes"])


for command in questions.COMMANDS:
    main.add_command(command)
