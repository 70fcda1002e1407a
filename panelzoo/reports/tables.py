"""Tables as text, CSV, LaTeX and HTML. A user's labels stay text in each."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.diagnostics.convergence import moments, scalar_draws
from panelzoo.diagnostics.stability import with_long_run_medians

_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]+$)")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


def format_cell(value: Any) -> str:
    """Three decimals, or three significant digits where that says more."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    if np.isnan(value):
        return ""
    size = abs(float(value))
    if 0 < size < 0.1 or size >= 1e9:
        return f"{value:.3g}"
    return f"{value:,.{3 if size < 100 else 1 if size < 10_000 else 0}f}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows, index first."""
    flat = table.reset_index().astype(object)
    return [[str(name) for name in flat.columns], *([format_cell(v) for v in row] for row in flat.to_numpy())]


def to_text(table: pd.DataFrame) -> str:
    rows = cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.ljust] * table.index.nlevels + [str.rjust] * table.shape[1]
    return "\n".join(
        "  ".join(a(c, w) for a, c, w in zip(align, row, widths, strict=True)).rstrip() for row in rows
    )


def to_csv(table: pd.DataFrame, index: bool = True, separator: str = ",") -> str:
    """At full precision. A label that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value

    flat = table.reset_index(drop=not index).rename(columns=inert)
    for position in np.flatnonzero([dtype.kind == "O" for dtype in flat.dtypes]):
        flat.isetitem(position, flat.iloc[:, position].map(inert))
    return flat.to_csv(index=False, sep=separator, lineterminator="\n")


def to_latex(table: pd.DataFrame) -> str:
    """A tabular for the booktabs package."""
    header, *rows = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in cells(table)
    )
    layout = "l" * table.index.nlevels + "r" * table.shape[1]
    lines = [
        rf"\begin{{tabular}}{{{layout}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _shortest_interval(ordered: np.ndarray, mass: float) -> tuple[float, float]:
    span = min(int(mass * len(ordered)), len(ordered) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return ordered[start], ordered[start + span]


def estimates(posterior: xr.Dataset, variables: list[str], stars: bool = True) -> pd.DataFrame:
    """Mean, sd and central 95% interval; one to three stars where the 90, 95 or 99% HDI excludes zero."""
    labels, draws = scalar_draws(posterior, variables)
    table = moments(labels, draws)
    if stars:
        draws = np.sort(draws.reshape(-1, len(labels)), axis=0)
        intervals = [[_shortest_interval(column, mass) for mass in (0.9, 0.95, 0.99)] for column in draws.T]
        table["stars"] = ["*" * sum(a > 0 or b < 0 for a, b in three) for three in intervals]
    return with_long_run_medians(table, posterior, variables)
