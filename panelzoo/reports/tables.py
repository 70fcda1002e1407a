"""Tables as text, CSV, LaTeX and HTML. A user's labels stay text in each."""

import re
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.diagnostics.convergence import moments, scalar_draws
from panelzoo.diagnostics.stability import with_long_run_medians
from panelzoo.errors import InputError
from panelzoo.writing import replacing_file

_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]+$)")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}
_STARRED = 0.9, 0.95, 0.99
_SHEET_ROWS, _SHEET_COLUMNS, _EXACT_IN_A_SHEET = 1_048_575, 16_384, 10**15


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
    lines = [r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{layout}}}", *lines, "\\end{tabular}\n"])


def interval_of(draws: np.ndarray, **weighting: Any) -> dict[str, np.ndarray]:
    """The columns of a central interval, from (draw, row)."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0, **weighting)
    return {"lower_95": low, "upper_95": high}


def with_interval(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    """The column `name` with the mean, and the same with its interval."""
    return {name: draws.mean(axis=0)} | {f"{name}_{end}": own for end, own in interval_of(draws).items()}


def medians_of(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """For ratios and the like, which have no mean. Draws in which one does not exist are left out."""
    quantiles = np.nanquantile(draws, [0.5, 0.025, 0.975], axis=0)
    return pd.DataFrame(quantiles.T, index, ["median", "lower_95", "upper_95"])


def _excludes_zero(ordered: np.ndarray, mass: float) -> bool:
    """Of the shortest interval with that mass."""
    span = min(int(mass * len(ordered)), len(ordered) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return bool(ordered[start] > 0 or ordered[start + span] < 0)


def estimates(posterior: xr.Dataset, variables: list[str], stars: bool = True) -> pd.DataFrame:
    """Mean, sd and central 95% interval; one to three stars where the 90, 95 or 99% HDI excludes zero."""
    labels, draws = scalar_draws(posterior, variables)
    table = moments(labels, draws)
    if stars:
        pooled = np.sort(draws.reshape(-1, len(labels)), axis=0)
        table["stars"] = ["*" * sum(_excludes_zero(own, mass) for mass in _STARRED) for own in pooled.T]
    return with_long_run_medians(table, posterior, variables)


def _write_as_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int:
    return sheet.write_string(row, column, text, *style) if text else 0


def _workbook(table: pd.DataFrame) -> bytes:
    """Labels are text cells, whatever they look like. Any notes get a second sheet."""
    if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"A worksheet cannot hold {len(table):,} by {table.shape[1]:,} cells. Use .csv or .parquet."
        )
    whole = table.select_dtypes("integer")
    long_ids = whole.columns[(whole.abs() >= _EXACT_IN_A_SHEET).any()]
    zoned = {name: own.dt.tz_localize(None) for name, own in table.select_dtypes("datetimetz").items()}
    sheets = {"table": table.astype(dict.fromkeys(long_ids, str)).assign(**zoned)}
    if notes := table.attrs.get("notes"):
        sheets["notes"] = pd.DataFrame({"note": notes})
    with pd.ExcelWriter(buffer := BytesIO(), engine="xlsxwriter") as writer:
        for name, own in sheets.items():
            writer.book.add_worksheet(name).add_write_handler(str, _write_as_text)
            own.to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
    return buffer.getvalue()


def _parquet(table: pd.DataFrame) -> bytes:
    """A column there has one type, so labels of several become text."""
    mixed = [name for name, own in table.items() if pd.api.types.infer_dtype(own).startswith("mixed")]
    plain = table.astype(dict.fromkeys(mixed, str))
    plain.attrs = {}
    return plain.to_parquet(index=False)


_FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    **dict.fromkeys((".csv", ".txt", ""), lambda table: to_csv(table, index=False).encode()),
    ".tsv": lambda table: to_csv(table, index=False, separator="\t").encode(),
    ".xlsx": _workbook,
    ".parquet": _parquet,
    ".json": lambda table: table.to_json(orient="records", date_format="iso", double_precision=15).encode(),
    ".tex": lambda table: to_latex(table.set_index(table.columns[0])).encode(),
}


def require_a_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        known = ", ".join(filter(None, _FORMATS))
        raise InputError(f"{path}: panelzoo writes no {path.suffix} files. End the name in one of {known}.")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Its columns, without its index."""
    require_a_format(path)
    with replacing_file(path) as draft:
        draft.write_bytes(_FORMATS[path.suffix.lower()](table))
