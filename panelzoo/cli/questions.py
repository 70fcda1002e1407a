"""The commands that put one question to a saved run. Their flags are the keywords of its method."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from panelzoo.cli.flags import (
    changes,
    file_flags,
    given,
    option,
    repeated,
    table_flag,
    table_out,
    together,
    trust_flag,
)
from panelzoo.cli.output import deliver, notes, open_run, show
from panelzoo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_PRICE_COLUMNS = [
    *("owner", "cost", "price_before", "price", "share_before", "share_after", "profit_before"),
    *("profit_change", "profit_change_lower_95", "profit_change_upper_95", "probability_of_gain"),
]
COMMANDS: list[click.Command] = []


def _conclude(table: "pd.DataFrame", out: Path | None) -> None:
    is_wide = "profit_change" in table
    show(table[[name for name in _PRICE_COLUMNS if name in table]] if is_wide else table)
    if out:
        deliver(table.reset_index(), out)
    else:
        notes(table.attrs.get("notes", []))


def _question(name: str, help: str, *flags: Any, write: Callable[..., None] = _conclude) -> None:
    @click.command(name, help=help)
    @together(click.argument("folder", metavar="DIR"), trust_flag, *flags)
    def ask(folder: str, trust: bool | None, out: Path | None, **flags: Any) -> None:
        run, settings = open_run(folder, trust), given(flags)
        if "shopper" in settings:
            settings["shopper"] = open_run(settings["shopper"], trust)
        if name == "best-prices":
            settings.setdefault("brands", list(settings.setdefault("costs", {})))
        write(getattr(run, name.replace("-", "_"))(**settings), out)

    COMMANDS.append(ask)


def _bounds(words: Sequence[str], flag: str) -> Any:
    limits: dict[str, Any] = {}
    for word in words:
        brand, _, text = word.rpartition("=")
        if text != "data" and text.count(":") != 1:
            raise InputError(f"{flag} takes LOW:HIGH or data, after any BRAND=, and not {word!r}.")
        limits[brand.strip()] = text if text == "data" else tuple(end or None for end in text.split(":"))
    if "" in limits and len(words) > 1:
        raise InputError(f"{flag} is given for all brands and again. Name each brand.")
    return limits.get("", limits)


_draw_flags = together(
    option("--draws", click.IntRange(1), "How many posterior draws to use."),
    option("--seed", click.IntRange(0), "Default: 0."),
)
_shelf_flags = together(
    repeated("--set", "X[:BRAND]=VALUE", "For instance display:nabisco=1 or pack=can.", changes),
    repeated("--without", "BRAND", "Take a brand off the shelf.", lambda words, _: words),
    table_flag("--out", "Also save the whole table, as .csv, .tsv, .xlsx, .parquet, .json or .tex."),
    _draw_flags,
)
_scenario_flags = together(
    repeated("--scale", "X[:BRAND]=FACTOR", "For instance price:nabisco=0.9.", changes),
    repeated("--add", "X[:BRAND]=AMOUNT", "", changes),
    _shelf_flags,
)
# Their numbers stay text, which the run checks.
_market_flags = together(
    repeated("--prices", "BRAND=PRICE", "Today's price. Default: its mean in the data."),
    option("--price", "X", "Which covariate is the price. Default: the run's."),
    option("--market", "NAME", "Shares: which of several markets."),
    option(
        "--horizon",
        ["short-run", "long-run"],
        "Shares. Default: short-run.",
        callback=lambda _, __, word: word and word.replace("-", " "),
    ),
    _shelf_flags,
)
_profit_flags = together(
    repeated("--cost --costs costs", "BRAND=COST", "Per unit sold, in the price's units."),
    repeated("--bounds", "[BRAND=]LOW:HIGH", "An end may be empty. `data` is the range seen.", _bounds),
    _market_flags,
)
_owner_flag = repeated("--owner --owners owners", "BRAND=OWNER", "Default: each its own.")

_question(
    "predict",
    "Predict DATA, which needs no choices, from the run in DIR.",
    click.argument("data"),
    table_out,
    option("--weeks", float, "Timing: how far ahead. Default: 4."),
    option("--prices", ["planned", "observed"], "With --instruments. Default: planned."),
    option("--update", bool, "Choices: learn from those that DATA holds.", default=None),
    _draw_flags,
    file_flags,
    write=deliver,
)
_question(
    "households", "Write each household's coefficients, with their intervals.", table_out, write=deliver
)
_question(
    "target",
    "Write who should get which discount, with its expected gain and chance of a loss.",
    click.option("--brand", required=True, help="The brand that the coupons are for."),
    table_out,
    option("--level", ["individual", "household"], "Default: individual."),
    option("--budget", float, "The most that redemptions may be expected to cost."),
    option("--margin", float, "The retailer's share of the price. Default: 0.35."),
    option("--discounts", "0.1,0.2", "Default: 0.05 to 0.5 in steps of 0.05."),
    option("--price", "X", "The covariate that a discount lowers. Default: the run's."),
    option("--promotion", "X", "A covariate that a coupon sets to 1."),
    option(
        "--who-shops",
        ["trips", "equal", "shopper-model", "highest-utility", "recipient"],
        "Who makes the next trip. Default: each member by their share of the trips.",
    ),
    option("--paper", bool, "Suppose, as the paper does, that a coupon's recipient makes it."),
    option("--shopper", "DIR", "A run of the shopper model. Default: fitted when needed."),
    _draw_flags,
    write=deliver,
)
_question(
    "rank",
    "Rank the households by their chance of accepting an offer.",
    repeated("--offer", "X=VALUE", "One for each feature.", required=True),
    table_out,
    _draw_flags,
    write=deliver,
)
_question(
    "forecast",
    "Forecast shares, or each household's chance of buying. For given marketing, use `predict`.",
    option("--weeks", int, "How far ahead. Default: 4."),
    table_out,
    _draw_flags,
    write=deliver,
)
_question(
    "what-if",
    "Shares under other prices or promotions, or without a brand.",
    option("--from-period", int, "Learning: when the change starts. Default: 1."),
    _scenario_flags,
)
_question(
    "long-run",
    "A scenario over time, as loyalty, stocks and learning respond: for a temporary and a permanent change.",
    option("--periods", int, "How many to follow. Default: 20."),
    option("--lasting", int, "How many the temporary change lasts. Default: 1."),
    option("--permanent/--no-permanent", bool, "Follow a permanent change too.", default=True),
    _scenario_flags,
)
_question(
    "best-prices",
    "The prices that maximise one owner's expected profit, while its rivals keep theirs.",
    repeated(
        "--brand brands", "BRAND", "A brand to price. Default: those with a --cost.", lambda words, _: words
    ),
    _profit_flags,
)
_question(
    "equilibrium",
    "Nash prices. Give several brands one --owner to simulate a merger. Costs that are not given are implied.",
    _owner_flag,
    repeated("--owner-before owners_before", "BRAND=OWNER", "Today's, for implied costs."),
    _profit_flags,
)
_question(
    "implied-costs", "The costs that would make today's prices an equilibrium.", _owner_flag, _market_flags
)
_question(
    "diversion-ratios", "Where the sales go that a brand loses by a small rise in its price.", _market_flags
)
