"""What a run of an older format lacks. Applied whenever it is opened; its files stay as they are."""

from pathlib import Path
from typing import Any

from panelzoo.data_loaders.choices.layouts import NO_PURCHASE
from panelzoo.reports.page import files_of
from panelzoo.writing import checksum

_WRITTEN_BEFORE_4 = ("model.py", "panel.nc", "posterior.nc", "scores.nc", "summary.csv")


def _files_before_4(folder: Path) -> dict[str, str]:
    """Those formats kept no record, so their files are taken as they are."""
    files = {name: checksum(folder / name) for name in _WRITTEN_BEFORE_4 if (folder / name).is_file()}
    return files | files_of(folder / "report.html") | files_of(folder / "summary.html")


def migrated(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`format_version` stays that of the saved draws and data."""
    if manifest["format_version"] < 4 and "files" not in manifest:
        manifest = manifest | {"files": _files_before_4(folder)}
    if manifest["format_version"] < 4 and "outside_good" in manifest["reading"]:
        # A calendar or a built-in data set brought an outside good whatever this said.
        had_one = manifest["design"].get("base", NO_PURCHASE) == NO_PURCHASE
        manifest = manifest | {"reading": manifest["reading"] | {"outside_good": had_one}}
    return manifest
