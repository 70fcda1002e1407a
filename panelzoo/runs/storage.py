"""The formats of a run's files. None but the model file's can hold code."""

import json
import sys
from contextlib import AbstractContextManager, nullcontext
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, Final, Literal, Protocol, TypedDict

import numpy as np
import xarray as xr

from panelzoo.errors import InputError
from panelzoo.writing import replacing_file

FIRST_DENSITY: Final = "log_density_of_first_draw"  # an attribute of the draws
FORMAT_VERSION = 4  # `migrations` fills in what an older run lacks
MANIFEST = "run.json"
_PACKAGES = ("panelzoo", "pymc", "pytensor", "nutpie", "numba", "arviz", "numpy", "scipy", "pandas", "xarray")


class Record(TypedDict, total=False):
    data_hash: dict[str, str]  # the family's fingerprint
    versions: dict[str, str]
    sampler: str
    seconds: dict[str, float]  # compile, sampling and sampling_cpu, summed over all its extensions
    samplers: dict[str, list[str]]  # the free variables that each took
    notice: str  # why the custom steps gave up some or all of them
    smaller_steps: bool  # since a second try, and so in any further draws too
    divergences_uncounted: bool  # by its custom steps, so that none in the draws says nothing
    diverged_at: float  # the highest target acceptance of the draws that diverged, once more have been added
    cell: str  # in a study, a hash of all that its draws depend on


def total(seconds: list[dict[str, float]]) -> dict[str, float]:
    return {name: sum(own[name] for own in seconds) for name in seconds[-1]}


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


def to_netcdf(content: xr.Dataset | xr.DataTree) -> memoryview:
    # With a Dask client about, xarray would ask its scheduler for a lock on our private buffer.
    has_dask = "distributed" in sys.modules
    with sys.modules["dask"].config.set(scheduler="synchronous") if has_dask else nullcontext():
        return content.to_netcdf(engine="h5netcdf")


def write_netcdf(path: Path, content: xr.Dataset | xr.DataTree) -> None:
    # Encoded in memory, so that a full disk is a plain OSError and not a failure inside HDF5.
    with replacing_file(path) as draft, to_netcdf(content) as encoded:
        draft.write_bytes(encoded)


class Readable(Protocol):
    def open(self, mode: Literal["rb"], /) -> AbstractContextManager[Any]: ...


def read_netcdf(path: Readable) -> xr.DataTree:
    try:
        # Given the path, xarray could reuse a handle on a file that has since been replaced.
        with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from error
