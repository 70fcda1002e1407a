"""Turning command-line words into settings."""

import re
from collections.abc import Callable, Sequence
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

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


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def option(names: str, takes: Any, help: str, **settings: Any) -> Callable[..., Any]:
    """It `takes` a type, one of a list of words, or text that the help shows so. With `bool` it is a switch."""
    if isinstance(takes, str):
        return click.option(*names.split(), metavar=takes, help=help, **settings)
    kind = click.Choice(takes) if isinstance(takes, list) else takes
    return click.option(*names.split(), type=kind, is_flag=takes is bool or None, help=help, **settings)


def either_way(name: str, help: str, default: bool | None = None) -> Callable[..., Any]:
    return option(f"--{name}/--no-{name}", bool, help, default=default)


def repeated(
    names: str, metavar: str, help: str, parse: Callable[..., Any] = pairs, **settings: Any
) -> Callable[..., Any]:
    """The command gets what `parse` makes of the words of all the times that it was given."""
    settings["callback"] = lambda _, __, words: parse(words, names.split()[0]) if words else None
    return option(names, metavar, help, multiple=True, **settings)


_list_flag = partial(repeated, parse=lambda words, _: ",".join(words))


def together(*options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


report_flag = either_way("report", "Score the run and write report.html.", default=True)
run_flags = together(
    option("--overwrite", bool, "Replace a run in that folder."),
    option("--resume", bool, "Go on with the run in that folder, to --draws in all."),
    report_flag,
)
file_flags = together(
    repeated("--column columns", "ROLE=NAME", "Map a column: household=id."),
    option("--sheet", "NAME", "The sheet of a workbook, or the file in a zip file."),
    option("--traits", "FILE", "A table with a row per household, market or brand."),
    option("--choice-codes", "1=TRAIN,2=SM", "What the choices' values are called; or none, or skip."),
    option("--calendar", "FILE", "Timing: date, brand, [store] and covariates."),
    option("--censor-date", "YYYY-MM-DD", "Timing: the last day observed."),
    option("--same-day", ["merge", "keep", "error"], "Timing: purchases on one day."),
    click.option("--encoding", help="The text encoding, if detection gets it wrong."),
    option("--decimal", [".", ","], "The decimal mark, if ambiguous."),
    option("--date-order", ["dmy", "mdy", "ymd"], "How to read 03/04/21."),
    _list_flag("--accept", "CHECK", "Overrule a check of the data, such as outlier. The report says so."),
)
data_flags = together(
    option("--x", "A,B", "Covariates of the brands. Default: all that vary over brands."),
    option("--w", "A,B", "Covariates of the trip or household."),
    option("--base", "BRAND", "The brand whose intercept is zero. Default: the most bought."),
    option("--holdout", "last|households:0.25|date:2017-10-01", "What to hold out and score."),
    either_way("outside-good", "Whether not buying is an option. Default: if plainly so."),
    option("--max-households", int, "Use a fixed random sample of the households."),
    option("--price", "X", "Which covariate is the price. Default: price."),
    option("--instruments", "A,B", "Add a control function for price with these instruments."),
    option("--inventory", "QUANTITY", "Add a stock covariate, from this column of amounts."),
    option("--market", "A,B", "Shares: use these markets only."),
    _list_flag("--log", "A,B", "What enters in logs. Default: none, or for shares and learning the price."),
    _list_flag("--logged", "A,B", "Columns that are in logs already."),
    _list_flag("--categorical", "A,B=BASE", "Choices: columns that hold levels, each with any base level."),
    _list_flag("--by-brand", "A,B", "Choices: columns with a coefficient for each brand."),
    _list_flag("--interact", "A:B", "Choices: the product of two columns, or a column for one brand."),
    either_way("intercepts", "Whether the brands have intercepts."),
    option("--weights", "COLUMN", "Choices: a weight for each occasion."),
    option("--weights-are", ["relative", "counts"], "Default: relative."),
    option("--other", "BRAND", "Learning: the brand with a trend for covariates. Default: other."),
    option("--form", ["mci", "mnl"], "Shares: mnl takes no logs."),
    option("--zeros", ["drop-week", "absent", "floor"], "Shares: for zero sales."),
    option("--rules", "A,B", "Offers: the rules, whose columns are <x>_<rule>."),
    option("--impute-offers", bool, "Offers: fill declined ones by period means.", default=None),
    file_flags,
    repeated("--prior priors", "NAME=VALUE", "Set a prior: beta_sd=0.5."),
    option("--paper", bool, "The source's own priors and treatment of first purchases.", default=None),
    option("--config", "FILE.toml", "Priors and settings; flags override it."),
)
sampling_flags = together(
    option("--sampler", ["auto", "nuts", "gibbs"], "Default: auto, the fastest."),
    option("--chains", int, "Default: 4."),
    option("--draws", int, "Per chain. Default: until converged, up to --max-draws."),
    option("--max-draws", int, "Default: 8000."),
    option("--until-converged", bool, "Go on after --draws, or with a finished run.", default=None),
    option("--household-thin", int, "Keep households' parameters for one draw in this many."),
    option("--max-memory", float, "Refuse a larger job. Default: the machine's.", metavar="GB"),
    option("--save-every", float, "How often draws go to disk. Default: 10.", metavar="SECONDS"),
    option("--thin", int, "Keep every THIN-th iteration. Default: 1, more if memory asks."),
    option("--tune", int, "Warm-up iterations per chain. Default: 300."),
    option("--seed", int, "Default: 0."),
    option("--cores", int, "Chains run at once. Default: all cores."),
    option("--target-accept", float, "Raise it to cure divergences. Default: 0.8."),
)


def _with_a_format(context: click.Context, flag: click.Parameter, path: Path | None) -> Path | None:
    """Before the work is done."""
    if path:
        from panelzoo.reports.tables import require_a_format

        require_a_format(path)
    return path


def table_flag(name: str, help: str) -> Callable[..., Any]:
    return option(name, click.Path(dir_okay=False, path_type=Path), help, callback=_with_a_format)


table_out = table_flag(
    "--out", "A .csv, .tsv, .xlsx, .parquet, .json or .tex file. Default: standard output."
)


trust_flag = either_way(
    "trust",
    "Whether to execute the run's model file. Default: only if it is built in, or you fitted it here.",
)


def on_data(command: Callable[..., None]) -> Callable[..., None]:
    """Adds DATA and the model's own flags. The command gets all that were given, as Python's settings."""

    @wraps(command)
    def with_settings(options: Sequence[str], **flags: Any) -> None:
        # No flag may replace these.
        named = {name: flags.pop(name) for name in ("model", "data") if name in flags}
        command(**named, **given(flags) | model_options(options))

    options = click.argument("options", nargs=-1, type=click.UNPROCESSED)
    return together(click.argument("data"), options)(with_settings)
