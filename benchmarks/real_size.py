"""Four large fits with the default sampling, each from its file to its report in a fresh process.

The variable MAX_DRAWS ends them sooner.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import panelzoo
from benchmarks import ta_feng
from benchmarks.measure import in_fresh_process
from panelzoo.inference.sampling import Sampling
from replications.files import Unavailable


def _million() -> pd.DataFrame:
    return panelzoo.simulate("hierarchical-logit", households=41_344, purchases=1_000_768)[0]


def _london() -> pd.DataFrame:
    if "LONDON_TRIPS" not in os.environ:
        raise Unavailable("set LONDON_TRIPS to your copy of the London trips")
    return panelzoo.london_trips(os.environ["LONDON_TRIPS"])


def _learning() -> pd.DataFrame:
    return panelzoo.simulate("learning", households=690)[0]


CASES: dict[str, tuple[str, Callable[[], pd.DataFrame]]] = {
    "million": ("hierarchical-logit", _million),
    "london": ("intra-household", _london),
    "ta-feng": ("hierarchical-logit", ta_feng.choices),
    "learning": ("learning", _learning),
}


def _fit(model: str, file: Path) -> str:
    most = int(os.environ.get("MAX_DRAWS", Sampling.max_draws))
    settings: dict[str, Any] = (
        {"intercepts": False} if model == "learning" else {}
    )  # as its data are simulated
    run = panelzoo.fit(model, file, out=file.with_suffix(""), progress=False, max_draws=most, **settings)
    seconds, table = run.record["seconds"], run.summary()
    by_variable = table.groupby(table.index.str.split("[").str[0]).agg(
        parameters=("r_hat", "size"), largest_r_hat=("r_hat", "max"), least_ess=("ess_bulk", "min")
    )
    return (
        f"Sampling took {seconds['sampling'] / 60:.1f} minutes, {seconds['sampling_cpu'] / 60:.1f} of CPU. "
        f"{run.verdict}\n{by_variable.round(3).to_string()}"
    )


def measure(name: str) -> None:
    model, table = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        try:
            table().to_parquet(file := Path(folder, "data.parquet"))
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}.")
            return
        began = time.perf_counter()
        outcome, megabytes = in_fresh_process(_fit, model, file)
        minutes = (time.perf_counter() - began) / 60
    print(
        f"{model}, {name}: {minutes:.1f} minutes in all, peak {megabytes / 1e3:.1f} GB. {outcome}", flush=True
    )


def main() -> None:
    for name in CASES:
        measure(name)
