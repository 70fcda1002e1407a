"""A fit by this checkout, or by an earlier commit, in a fresh process."""

import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from measurements.ledger import ROOT
from panelzoo.diagnostics.convergence import summarise


@dataclass(frozen=True)
class Sample:
    labels: list[str]
    draws: np.ndarray  # (chain, draw, label), of the population's parameters
    cpu_seconds: float  # of sampling, warm-up included
    verdict: str = ""
    converged: bool = False
    gigabytes: float = 0.0
    seconds: float = 0.0  # of the whole process

    @cached_property
    def table(self) -> pd.DataFrame:
        """One estimator judges every sampler's draws. Constants are left out."""
        table = summarise(xr.Dataset({"value": (("chain", "draw", "k"), self.draws)}), ["value"])
        return table.set_axis(self.labels).dropna(subset="ess_bulk")


def _checkout(commit: str) -> Path:
    """Kept, with its compiled code, for later runs."""
    if not (folder := ROOT / "runs" / "bench" / commit).exists():
        archive = subprocess.check_output(["git", "archive", commit, "panelzoo"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(draft := folder.with_suffix(".part"), filter="data")
        draft.rename(folder)
    return folder


def timed(*arguments: object, source: Path = ROOT, caches: Path | None = None) -> float:
    """The seconds that Python takes with these arguments. `caches` holds all compiled code, if it is given."""
    own = {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    if caches:
        own |= {"PYTENSOR_FLAGS": f"base_compiledir={caches}/pytensor", "NUMBA_CACHE_DIR": f"{caches}/numba"}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-P", *map(str, arguments)], env=os.environ | own, check=True)
    return time.perf_counter() - began


@dataclass(frozen=True)
class Fit:
    model: str | Callable[[Path], Path]  # a built-in model, or what writes a model file
    data: str | Callable[[], Any]  # a built-in data set, or what makes a table
    settings: Mapping[str, Any] = field(default_factory=dict)
    commit: str | None = None

    def but(self, **settings: Any) -> "Fit":
        return replace(self, settings={**self.settings, **settings})

    def table(self) -> Any:
        return self.data() if callable(self.data) else self.data

    def __call__(self, seed: int, whole: bool = False, caches: Path | None = None) -> Sample:
        """`whole` goes from a file to a report."""
        with tempfile.TemporaryDirectory() as name:
            order, result, file, out = (Path(name, own) for own in ("order", "result", "data.parquet", "run"))
            model = self.model(Path(name, "mine.py")) if callable(self.model) else self.model
            data, settings = self.table(), {**self.settings, "seed": seed}
            if whole:
                data.to_parquet(file)
                data, settings = file, settings | {"out": out}
            order.write_bytes(pickle.dumps((model, data, settings, not (whole or caches))))
            source = _checkout(self.commit) if self.commit else ROOT
            seconds = timed(ROOT / "benchmarks" / "worker.py", order, result, source=source, caches=caches)
            return replace(Sample(*pickle.loads(result.read_bytes())), seconds=seconds)
