"""What a run of an older format lacks. Applied whenever it is opened; its files stay as they are."""

import re
from pathlib import Path
from typing import Any

from panelzoo.writing import checksum

_WRITTEN_BEFORE_4 = (
    *("model.py", "panel.nc", "posterior.nc", "scores.nc"),
    *("summary.csv", "report.html", "summary.html"),
)


def _files_before_4(folder: Path) -> dict[str, str]:
    """Those formats kept no record. Their pages name each table that was written, and show those with LaTeX."""
    names = [name for name in _WRITTEN_BEFORE_4 if (folder / name).is_file()]
    for page in [folder / name for name in names if name.endswith(".html")]:
        text = page.read_text(encoding="utf-8", errors="replace")
        for stem, is_shown in re.findall(r"<code>(tables/[^</]+)\.csv</code>(</figcaption>)?", text):
            names += [f"{stem}.csv", *[f"{stem}.tex"] * bool(is_shown)]
    return {name: checksum(folder / name) for name in names if (folder / name).is_file()}


def migrated(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`format_version` stays that of the saved draws and data."""
    if manifest["format_version"] < 4 and "files" not in manifest:
        manifest = manifest | {"files": _files_before_4(folder)}
    return manifest
