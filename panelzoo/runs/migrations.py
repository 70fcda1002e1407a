"""What a run of an older format lacks. Applied whenever it is opened; its files stay as they are."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from itertools import product
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.data_loaders.choices.layouts import NO_PURCHASE
from panelzoo.data_loaders.files.cells import plain_ids
from panelzoo.data_loaders.ids import plain_id
from panelzoo.inference.graphs import UNIT_DIMS, log_density
from panelzoo.reports.page import files_of
from panelzoo.runs.code import Code
from panelzoo.runs.storage import FIRST_DENSITY
from panelzoo.settings import names_of
from panelzoo.writing import checksum

_WRITTEN_BEFORE_4 = ("model.py", "panel.nc", "posterior.nc", "scores.nc", "summary.csv")
# What an older run was fitted with, for the settings that it lacks. Its model file may import them from a built-in one.
_GAINED = {
    "factors": 0,
    "first_purchase": "given",
    "gaps": "ignored",
    "inclusive_tastes": False,
    "leavers": "ignored",
}
# Up to format 4, households' traits were centred over occasions. Equal scales show the same traits.
_CENTRES = {"w_scale": ("w_mean", "first_purchases"), "scale": ("mean",)}
_BLOCKS = (
    "attraction_parts choice_data first_purchases heterogeneity learning_data offer_data random_coefficients "
    "restrictions share_data timing_data timing_heterogeneity"
)
# What the model files of formats 1 and 2 import, and where it is now.
_MOVED = {f"models.{name}": f"blocks.{name}" for name in _BLOCKS.split()} | {
    "models.likelihoods": "likelihoods",
    "models.choice_simulation": "simulators.scanner_panels",
    "models.duration_simulation": "simulators.durations",
    "models.household_simulation": "simulators.households",
    "models.learning_simulation": "simulators.learning",
    "models.offer_simulation": "simulators.offers",
    "models.purchase_simulation": "simulators.purchases",
    "models.share_simulation": "simulators.shares",
}
_MOVED_PATH = re.compile(rf"(?<=\bpanelzoo\.)({'|'.join(map(re.escape, _MOVED))})\b")
_TABLE = re.compile(r"<code>(tables/[^</\\]+)\.csv</code>(</figcaption>)?")  # one that is shown has LaTeX too
_PACKAGE = Path(__file__).parent.parent


def _files_before_4(folder: Path) -> dict[str, str]:
    """Those formats kept no record, so their files are taken as they are. A page names its tables."""
    names = list(_WRITTEN_BEFORE_4)
    for page in filter(files_of, (folder / "report.html", folder / "summary.html")):
        names.append(page.name)
        for stem, is_shown in _TABLE.findall(page.read_text(encoding="utf-8", errors="replace")):
            names += [f"{stem}.csv", *[f"{stem}.tex"] * bool(is_shown)]
    return {name: checksum(folder / name) for name in names if (folder / name).is_file()}


def migrated(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`format_version` stays that of the saved draws and data."""
    if manifest["format_version"] < 4 and "files" not in manifest:
        manifest = manifest | {"files": _files_before_4(folder)}
    if manifest["format_version"] < 4 and "outside_good" in manifest["reading"]:
        # A calendar or a built-in data set brought an outside good whatever this said.
        had_one = manifest["design"].get("base", NO_PURCHASE) == NO_PURCHASE
        manifest = manifest | {"reading": manifest["reading"] | {"outside_good": had_one}}
    if "volume" in manifest.get("reading", ()) and "mix_weights" not in manifest.get("options", ()):
        # The first timing models lack that option, and names settled their ties between brands.
        manifest = manifest | {"reading": {"lot_by_name": True} | manifest["reading"]}
    return manifest


def _plain_label(label: str, dim: str) -> str:
    """Along the dimension `member`, a label is 'household/member'."""
    return "/".join(map(plain_id, label.rsplit("/", 1) if dim == "member" else [label]))


def migrate_contents(panel: xr.Dataset, tree: xr.DataTree, record: dict[str, Any]) -> None:
    """Format 1 kept the first draw's density in the record. Formats 1 and 2 kept `1.0` as an id, where `1` is read."""
    if FIRST_DENSITY in record:
        tree["posterior"].attrs.setdefault(FIRST_DENSITY, record[FIRST_DENSITY])
    ids = [pd.Series(panel[unit].values, dtype=str).drop_duplicates() for unit in UNIT_DIMS if unit in panel]
    if all(plain_ids(own).equals(own) for own in ids) or not all(plain_ids(own).is_unique for own in ids):
        return
    parts: list[Any] = [panel, *tree.children.values()]
    for part, unit in product(parts, UNIT_DIMS):
        if unit in part.coords:
            (dim,), (codes, labels) = part[unit].dims, pd.factorize(part[unit].values)
            part.coords[unit] = dim, np.array([_plain_label(own, str(dim)) for own in labels])[codes]


def overflown_density(model: pm.Model, draw: xr.Dataset) -> float:
    """What older releases saved as the first draw's: the value that a formula has when it is left to overflow."""
    return log_density(model, draw, stabilised=False)


def with_gained_settings(kind: type, saved: dict[str, Any]) -> dict[str, Any]:
    return {name: old for name, old in _GAINED.items() if name in names_of(kind)} | saved


def design_as_saved(design: Any, saved: Any) -> Any:
    """A field that an older run lacks has its default there, which stands for that release's behaviour."""
    unset = [f for f in fields(saved) if f.default is not MISSING or f.default_factory is not MISSING]
    blank = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in unset}
    for scale, centred in _CENTRES.items():
        if hasattr(saved, scale) and getattr(saved, scale) == getattr(design, scale) != []:
            design = replace(design, **{own: getattr(saved, own) for own in centred if hasattr(saved, own)})
    return replace(design, **{name: value for name, value in blank.items() if getattr(saved, name) == value})


def _moved(text: str) -> str:
    return _MOVED_PATH.sub(lambda found: _MOVED[found[0]], text)


def _exists(path: str) -> bool:
    with suppress(ImportError, AttributeError):
        resolve_name(path)
        return True
    return False


def _path_today(path: str) -> str:
    """By the table, or else the package's only definition of that name. Otherwise it is left as it is."""
    for own in (path, _moved(path)):
        if own.endswith("*") or _exists(own):
            return _moved(own)
    name = path.rpartition(".")[2]
    defined = re.compile(rf"^((def|class|type) {name}\b|{name}(:| =))", re.MULTILINE)
    homes = [file for file in _PACKAGE.rglob("*.py") if defined.search(file.read_text(encoding="utf-8"))]
    if len(homes) != 1:
        return path
    return ".".join([*homes[0].relative_to(_PACKAGE.parent).with_suffix("").parts, name])


def _statement(module: str, names: list[ast.alias]) -> str:
    by_module: dict[str, list[ast.alias]] = {}
    for alias in names:
        home, _, name = _path_today(f"{module}.{alias.name}").rpartition(".")
        bound = alias.asname or alias.name
        by_module.setdefault(home, []).append(ast.alias(name, None if bound == name else bound))
    return "; ".join(ast.unparse(ast.ImportFrom(home, own, 0)) for home, own in by_module.items())


def moved_imports(source: str) -> Iterator[tuple[ast.stmt, str]]:
    """Each import from the package that is gone, with the statement that takes its place."""
    with suppress(SyntaxError, ValueError):  # executing it says where
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                today = _moved(ast.unparse(node))
            elif isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("panelzoo."):
                today = _statement(str(node.module), node.names)
            else:
                continue
            if today != ast.unparse(node):
                yield node, today


def _with_todays_imports(source: str) -> str:
    """Every line keeps its number."""
    lines = source.encode().splitlines(keepends=True)
    for node, today in sorted(moved_imports(source), key=lambda own: (-own[0].lineno, -own[0].col_offset)):
        first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
        joined = lines[first][: node.col_offset] + today.encode() + lines[last][node.end_col_offset :]
        lines[first : last + 1] = [joined, *[b"\n"] * (last - first)]
    return _moved(b"".join(lines).decode())  # paths that are written out where they are used


def migrated_code(code: Code) -> Code:
    """What is executed in the place of a saved model file. Trust and later saves go by the text as it was saved."""
    imports = {name: _with_todays_imports(text) for name, text in code.imports.items()}
    return replace(code, source=_with_todays_imports(code.source), imports=imports)
