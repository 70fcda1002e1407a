"""The commands for scenarios and prices."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from panelzoo.cli.flags import changes, draw_flags, on_run, option, pairs, settings_from, table_flag, together
from panelzoo.cli.output import deliver, notes, show
from panelzoo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from panelzoo import ChoiceRun

_PRICE_COLUMNS = [
    *("owner", "cost", "price_before", "price", "share_before", "share_after", "profit_before"),
    *("profit_change", "profit_change_lower_95", "profit_change_upper_95", "probability_of_gain"),
]
_set_flag = option("--set", "X[:BRAND]=VALUE", "For instance display:nabisco=1 or pack=can.", multiple=True)
_run_flags = together(
    on_run,
    option("--without", "BRAND", "Take a brand off the shelf.", multiple=True),
    table_flag("--out", "Also save the whole table, as .csv, .tsv, .xlsx, .parquet, .json or .tex."),
    draw_flags,
)
_scenario_flags = together(
    _set_flag,
    option("--scale", "X[:BRAND]=FACTOR", "For instance price:nabisco=0.9.", multiple=True),
    click.option("--add", multiple=True, metavar="X[:BRAND]=AMOUNT"),
    _run_flags,
)
_market_flags = together(
    option("--prices", "BRAND=PRICE", "Today's price. Default: its mean in the data.", multiple=True),
    option("--price", "X", "Which covariate is the price. Default: the run's."),
    option("--market", "NAME", "Shares: which of several markets."),
    option("--horizon", ["short-run", "long-run"], "Shares. Default: short-run."),
    _set_flag,
    _run_flags,
)
_profit_flags = together(
    option("--cost --costs costs", "BRAND=COST", "Per unit sold, in the price's units.", multiple=True),
    option("--bounds", "[BRAND=]LOW:HIGH", "An end may be empty. `data` is the range seen.", multiple=True),
)
_owner_flag = option("--owner --owners owners", "BRAND=OWNER", "Default: each its own.", multiple=True)


def _conclude(table: "pd.DataFrame", out: Path | None, shown: Sequence[str] | None = None) -> None:
    show(table if shown is None else table[[name for name in shown if name in table]])
    if out:
        deliver(table.reset_index(), out)
    else:
        notes(table.attrs.get("notes", []))


def _scenario(flags: dict[str, Any]) -> dict[str, Any]:
    return settings_from(
        flags | {name: changes(flags[name], f"--{name}") for name in ("set", "scale", "add")}
    )


def _bounds(words: Sequence[str]) -> Any:
    limits: dict[str, Any] = {}
    for word in words:
        brand, _, text = word.rpartition("=")
        if text != "data" and text.count(":") != 1:
            raise InputError(f"--bounds takes LOW:HIGH or data, after any BRAND=, and not {word!r}.")
        limits[brand.strip()] = text if text == "data" else tuple(end or None for end in text.split(":"))
    if "" in limits and len(words) > 1:
        raise InputError("--bounds is given for all brands and again. Name each brand.")
    return limits.get("", limits)


def _conditions(flags: dict[str, Any]) -> dict[str, Any]:
    """Numbers stay text, which the run checks."""
    by_brand = {
        "costs": "--cost",
        "prices": "--prices",
        "owners": "--owner",
        "owners_before": "--owner-before",
    }
    read: dict[str, Any] = {
        name: pairs(flags[name], flag) for name, flag in by_brand.items() if name in flags
    }
    read |= {"set": changes(flags["set"], "--set"), "bounds": _bounds(flags.get("bounds", ()))}
    given = flags | read | {"horizon": (flags["horizon"] or "").replace("-", " ")}
    return {name: value for name, value in given.items() if value or value == 0}


@click.command("what-if")
@option("--from-period", int, "Learning: when the change starts. Default: 1.")
@_scenario_flags
def what_if(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """Shares under other prices or promotions, or without a brand."""
    _conclude(run.what_if(**_scenario(flags)), out)


@click.command("long-run")
@option("--periods", int, "How many to follow. Default: 20.")
@option("--lasting", int, "How many the temporary change lasts. Default: 1.")
@option("--permanent/--no-permanent", bool, "Follow a permanent change too.", default=True)
@_scenario_flags
def long_run(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """A scenario over time, as loyalty, stocks and learning respond: for a temporary and a permanent change."""
    _conclude(run.long_run(**_scenario(flags)), out)


@click.command("best-prices")
@click.option("--brand", "brands", multiple=True, help="A brand to price. Default: those with a --cost.")
@_profit_flags
@_market_flags
def best_prices(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """The prices that maximise one owner's expected profit, while its rivals keep theirs."""
    settings = _conditions(flags)
    costs = settings.pop("costs", {})
    table = run.best_prices(settings.pop("brands", list(costs)), costs, **settings)
    _conclude(table, out, _PRICE_COLUMNS)


@click.command()
@_owner_flag
@option("--owner-before owners_before", "BRAND=OWNER", "Today's, for implied costs.", multiple=True)
@_profit_flags
@_market_flags
def equilibrium(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """Nash prices. Give several brands one --owner to simulate a merger. Costs that are not given are implied."""
    _conclude(run.equilibrium(**_conditions(flags)), out, _PRICE_COLUMNS)


@click.command("implied-costs")
@_owner_flag
@_market_flags
def implied_costs(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """The costs that would make today's prices an equilibrium."""
    _conclude(run.implied_costs(**_conditions(flags)), out)


@click.command("diversion-ratios")
@_market_flags
def diversion_ratios(run: "ChoiceRun", out: Path | None, **flags: Any) -> None:
    """Where the sales go that a brand loses by a small rise in its price."""
    _conclude(run.diversion_ratios(**_conditions(flags)), out)


COMMANDS = (what_if, long_run, best_prices, equilibrium, implied_costs, diversion_ratios)
