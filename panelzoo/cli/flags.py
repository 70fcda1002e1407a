"""Turning command-line words into settings."""

import re
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import click

from panelzoo.cli.output import open_run
from panelzoo.errors import InputError

# Commands with this context pass on the flags that they do not know: the model's own options.
OPEN_ENDED = {"ignore_unknown_options": True}
_LISTS = ("fixed", "negative", "positive")  # options that add up when they are repeated
_ENDS_IN_NUMBER = re.compile(r"=\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?(?:[:,][-+\d.]*)?\s*$")


def pairs(words: Sequence[str], flag: str) -> dict[str, str]:
    """('a=1', 'b=2') as a dictionary. Before a number, any other `=` is part of a name."""
    if bad := [word for word in words if "=" not in word]:
        raise InputError(f"{flag} takes NAME=VALUE, not {bad[0]!r}.")
    parts = (word.rpartition("=") if _ENDS_IN_NUMBER.search(word) else word.partition("=") for word in words)
    return {name.strip(): value.strip() for name, _, value in parts}


def changes(words: Sequence[str], flag: str) -> dict[str, Any]:
    """('price:nabisco=0.9', 'display=1') as {'price': {'nabisco': 0.9}, 'display': 1.0}."""
    result: dict[str, Any] = {}
    for target, text in pairs(words, flag).items():
        covariate, _, brand = target.partition(":")
        amount: float | str = text  # a level
        try:
            amount = text if flag == "--set" and re.match(r"0\d", text) else float(text)
        except ValueError:
            if flag != "--set":
                raise InputError(f"{flag} {target}={text}: {text!r} is not a number.") from None
        if covariate in result and not (brand and isinstance(result[covariate], dict)):
            raise InputError(f"{flag} names {covariate!r} for all brands and for one. Give each brand.")
        result[covariate] = result.get(covariate, {}) | {brand: amount} if brand else amount
    return result


def model_options(words: Sequence[str]) -> dict[str, Any]:
    """'--kernel logit --no-state-dependence' as {'kernel': 'logit', 'state_dependence': False}."""
    options: dict[str, Any] = {}
    remaining = list(words)
    while remaining:
        flag, equals, value = remaining.pop(0).partition("=")
        if not flag.startswith("--"):
            raise InputError(f"Unexpected {flag!r}. A model's own flags go after the other arguments.")
        name = flag[2:].replace("-", "_")
        if equals or (remaining and not remaining[0].startswith("--")):
            value = value if equals else remaining.pop(0)
            options[name] = f"{options[name]},{value}" if name in options and name in _LISTS else value
        else:
            options[name.removeprefix("no_")] = not name.startswith("no_")
    return options


def settings_from(flags: dict[str, Any], extra: Sequence[str] = ()) -> dict[str, Any]:
    """The flags that were given, under the names that the Python functions take."""
    flags = flags | {"columns": pairs(flags.get("columns", ()), "--column") or None}
    return {name: value for name, value in flags.items() if value is not None} | model_options(extra)


def _list_flag(name: str, metavar: str, help: str) -> Callable[..., Any]:
    """It takes commas, and may be repeated."""
    return click.option(
        name,
        multiple=True,
        metavar=metavar,
        help=help,
        callback=lambda _, __, words: ",".join(words) if words else None,
    )


def together(*options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


draw_flags = together(
    click.option("--draws", type=click.IntRange(1), help="How many posterior draws to use."),
    click.option("--seed", type=click.IntRange(0), help="Default: 0."),
)
run_flags = together(
    click.option("--overwrite", is_flag=True, help="Replace a run in that folder."),
    click.option("--resume", is_flag=True, help="Go on with the run in that folder, to --draws in all."),
    click.option("--report/--no-report", default=True, help="Score the run and write report.html."),
)
file_flags = together(
    click.option(
        "--column", "columns", multiple=True, metavar="ROLE=NAME", help="Map a column: household=id."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file in a zip file."),
    click.option("--traits", metavar="FILE", help="A table with a row per household, market or brand."),
    click.option(
        "--choice-codes",
        metavar="1=TRAIN,2=SM",
        help="What the choices' values are called; or none, or skip.",
    ),
    click.option("--calendar", metavar="FILE", help="Timing: date, brand, [store] and covariates."),
    click.option("--censor-date", metavar="YYYY-MM-DD", help="Timing: the last day observed."),
    click.option(
        "--same-day", type=click.Choice(["merge", "keep", "error"]), help="Timing: purchases on one day."
    ),
    click.option("--encoding", help="The text encoding, if detection gets it wrong."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if ambiguous."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 03/04/21."),
    _list_flag("--accept", "CHECK", "Overrule a check of the data, such as outlier. The report says so."),
)
data_flags = together(
    click.option("--x", metavar="A,B", help="Covariates of the brands. Default: all that vary over brands."),
    click.option("--w", metavar="A,B", help="Covariates of the trip or household."),
    click.option(
        "--base", metavar="BRAND", help="The brand whose intercept is zero. Default: the most bought."
    ),
    click.option(
        "--holdout", metavar="last|households:0.25|date:2017-10-01", help="What to hold out and score."
    ),
    click.option(
        "--outside-good/--no-outside-good",
        default=None,
        help="Whether not buying is an option. Default: if plainly so.",
    ),
    click.option("--max-households", type=int, help="Use a fixed random sample of the households."),
    click.option("--price", metavar="X", help="Which covariate is the price. Default: price."),
    click.option(
        "--instruments", metavar="A,B", help="Add a control function for price with these instruments."
    ),
    click.option(
        "--inventory", metavar="QUANTITY", help="Add a stock covariate, from this column of amounts."
    ),
    click.option("--market", metavar="A,B", help="Shares: use these markets only."),
    _list_flag("--log", "A,B", "What enters in logs. Default: none, or for shares and learning the price."),
    _list_flag("--logged", "A,B", "Columns that are in logs already."),
    _list_flag("--categorical", "A,B=BASE", "Choices: columns that hold levels, each with any base level."),
    _list_flag("--by-brand", "A,B", "Choices: columns with a coefficient for each brand."),
    _list_flag("--interact", "A:B", "Choices: the product of two columns, or a column for one brand."),
    click.option("--intercepts/--no-intercepts", default=None, help="Whether the brands have intercepts."),
    click.option("--weights", metavar="COLUMN", help="Choices: a weight for each occasion."),
    click.option("--weights-are", type=click.Choice(["relative", "counts"]), help="Default: relative."),
    click.option(
        "--other", metavar="BRAND", help="Learning: the brand with a trend for covariates. Default: other."
    ),
    click.option("--form", type=click.Choice(["mci", "mnl"]), help="Shares: mnl takes no logs."),
    click.option(
        "--zeros", type=click.Choice(["drop-week", "absent", "floor"]), help="Shares: for zero sales."
    ),
    click.option("--rules", metavar="A,B", help="Offers: the rules, whose columns are <x>_<rule>."),
    click.option(
        "--impute-offers", is_flag=True, default=None, help="Offers: fill declined ones by period means."
    ),
    file_flags,
    click.option("--prior", "priors", multiple=True, metavar="NAME=VALUE", help="Set a prior: beta_sd=0.5."),
    click.option(
        "--paper",
        is_flag=True,
        default=None,
        help="The source's own priors and treatment of first purchases.",
    ),
    click.option("--config", metavar="FILE.toml", help="Priors and settings; flags override it."),
)
sampling_flags = together(
    click.option(
        "--sampler", type=click.Choice(["auto", "nuts", "gibbs"]), help="Default: auto, the fastest."
    ),
    click.option("--chains", type=int, help="Default: 4."),
    click.option("--draws", type=int, help="Per chain. Default: until converged, up to --max-draws."),
    click.option("--max-draws", type=int, help="Default: 8000."),
    click.option(
        "--until-converged", is_flag=True, default=None, help="Go on after --draws, or with a finished run."
    ),
    click.option("--household-thin", type=int, help="Keep households' parameters for one draw in this many."),
    click.option(
        "--max-memory", type=float, metavar="GB", help="Refuse a larger job. Default: the machine's."
    ),
    click.option(
        "--save-every", type=float, metavar="SECONDS", help="How often draws go to disk. Default: 10."
    ),
    click.option("--thin", type=int, help="Keep every THIN-th iteration. Default: 1, more if memory asks."),
    click.option("--tune", type=int, help="Warm-up iterations per chain. Default: 300."),
    click.option("--seed", type=int, help="Default: 0."),
    click.option("--cores", type=int, help="Chains run at once. Default: all cores."),
    click.option("--target-accept", type=float, help="Raise it to cure divergences. Default: 0.8."),
)


def _with_a_format(context: click.Context, flag: click.Parameter, path: Path | None) -> Path | None:
    """Before the work is done."""
    if path:
        from panelzoo.reports.tables import require_a_format

        require_a_format(path)
    return path


def table_flag(name: str, help: str) -> Callable[..., Any]:
    return click.option(
        name, type=click.Path(dir_okay=False, path_type=Path), callback=_with_a_format, help=help
    )


table_out = table_flag(
    "--out", "A .csv, .tsv, .xlsx, .parquet, .json or .tex file. Default: standard output."
)


trust_flag = click.option(
    "--trust/--no-trust",
    default=None,
    help="Whether to execute the run's model file. Default: only if it is built in, or you fitted it here.",
)


def on_data(command: Callable[..., None]) -> Callable[..., None]:
    """Adds DATA and the model's own flags. The command gets all that were given, as Python's settings."""

    @wraps(command)
    def with_settings(options: Sequence[str], priors: Sequence[str], **flags: Any) -> None:
        named = {
            name: flags.pop(name) for name in ("model", "data") if name in flags
        }  # no flag may replace these
        command(**named, priors=pairs(priors, "--prior"), **settings_from(flags, options))

    options = click.argument("options", nargs=-1, type=click.UNPROCESSED)
    return together(click.argument("data"), options)(with_settings)


def on_run(command: Callable[..., None]) -> Callable[..., None]:
    """Adds DIR and --trust. The command gets the run there."""

    @wraps(command)
    def with_run(folder: str, trust: bool | None, **flags: Any) -> None:
        command(open_run(folder, trust), **flags)

    return together(click.argument("folder", metavar="DIR"), trust_flag)(with_run)
