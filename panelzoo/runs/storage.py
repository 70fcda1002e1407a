"""A run's folder: written whole or not at all, in formats that hold no code but the model file."""

import json
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.writing import replacing_file

FORMAT_VERSION = 3  # each format only adds; `Specification.of` fills in what an older run lacks
MANIFEST = "run.json"
_DERIVED = (
    "scores.nc",
    "report.html",
    "summary.html",
    "summary.csv",
    "tables/*.csv",
    "tables/*.tex",
    ".*.partial-*",
)
OWN_FILES = (MANIFEST, "model.py", "panel.nc", "posterior.nc", *_DERIVED)
_PACKAGES = ("panelzoo", "pymc", "pytensor", "nutpie", "numba", "arviz", "numpy", "scipy", "pandas", "xarray")


def package_versions() -> dict[str, str]:
    return {"python": python_version(), **{package: version(package) for package in _PACKAGES}}


def digest(*arrays: Any) -> str:
    """A hash of the arrays' shapes and values, whatever their dtypes."""
    hashed = sha256()
    for array in map(np.asarray, arrays):
        hashed.update(str(array.shape).encode())
        if array.dtype.kind in "OUT":
            hashed.update(json.dumps(array.tolist()).encode())
        else:
            numbers = array.astype("datetime64[s]").astype(int) if array.dtype.kind == "M" else array
            hashed.update((numbers.astype("<f8") + 0.0).tobytes())
    return hashed.hexdigest()


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, default=lambda array: array.tolist()) + "\n"


def alike(saved: Any, value: Any) -> bool:
    """Equal, allowing for rounding in moments of the data."""
    try:
        return bool(np.shape(saved) == np.shape(value) and np.allclose(saved, value, rtol=1e-9, atol=1e-12))
    except (TypeError, ValueError):
        return to_json(saved) == to_json(value)


def remove_derived(folder: Path) -> None:
    """Remove what was computed from a run's draws, and the drafts that a killed save left behind."""
    for path in [path for pattern in _DERIVED for path in folder.glob(pattern)]:
        path.unlink()


def is_occupied(folder: Path) -> bool:
    return folder.exists() and not (folder.is_dir() and not any(folder.iterdir()))


def check_destination(folder: Path, overwrite: bool) -> None:
    """Fail before sampling, rather than after it."""
    if is_occupied(folder):
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} exists and is not a panelzoo run. Choose another --out.")
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another --out, or pass --resume or --overwrite."
            )
    if Path.cwd().is_relative_to(folder.resolve()):
        raise InputError(f"{folder} holds the working directory, and a run needs a folder of its own.")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
    if not os.access(folder.parent, os.W_OK):
        raise InputError(f"Cannot create {folder}: no permission to write in {folder.parent}.")


def _without_dask() -> AbstractContextManager[Any]:
    """With a Dask client about, xarray would ask its scheduler for a lock on our private buffer."""
    return (
        sys.modules["dask"].config.set(scheduler="synchronous")
        if "distributed" in sys.modules
        else nullcontext()
    )


def write_netcdf(path: Path, content: xr.Dataset | xr.DataTree) -> None:
    # Encoded in memory, so that a full disk is a plain OSError and not a failure inside HDF5.
    with replacing_file(path) as draft, _without_dask(), content.to_netcdf(engine="h5netcdf") as encoded:
        draft.write_bytes(encoded)


def read_netcdf(path: Path) -> xr.DataTree:
    try:
        # Given the path, xarray could reuse a handle on a file that has since been replaced.
        with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from error


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        saved = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is not a panelzoo run: it has no readable {MANIFEST}.") from error
    if saved > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {saved}; this panelzoo reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return manifest
