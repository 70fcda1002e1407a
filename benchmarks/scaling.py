"""`hierarchical-logit` on simulated panels from Cracker's size to a million occasions, each in a fresh process.

The runs are short, since time per iteration and memory are all that is measured.
"""

import tempfile
import time
from pathlib import Path

import panelzoo
from benchmarks.measure import in_fresh_process
from panelzoo.inference.progress import Reporter
from panelzoo.runs.job import Job
from panelzoo.workflows.fitting import prepare

_HOUSEHOLDS, _OCCASIONS = 136, 3292
_TUNE, _DRAWS = 10, 25


def _write(multiple: int, path: Path) -> None:
    table, _ = panelzoo.simulate(
        "hierarchical-logit", households=_HOUSEHOLDS * multiple, purchases=_OCCASIONS * multiple
    )
    table.to_parquet(path)


def _fit(path: Path) -> tuple[float, float, float]:
    """CPU-seconds per iteration, seconds to score, and the estimate of memory."""
    job = Job(*prepare("hierarchical-logit", path, holdout="last", chains=2, tune=_TUNE, draws=_DRAWS))
    run = job.run(Reporter(False), path.with_suffix(""), report=False)
    began = time.perf_counter()
    assert run.scores["loo"].sizes["point"] == run.fitted_panel.sizes["obs"]
    return (
        run.record["seconds"]["sampling_cpu"] / (2 * (_TUNE + _DRAWS)),
        time.perf_counter() - began,
        job.estimate.memory,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for multiple in (1, 10, 100, 304):
            in_fresh_process(_write, multiple, path := Path(folder, f"{multiple}.parquet"))
            (iteration, scoring, estimate), megabytes = in_fresh_process(_fit, path)
            print(
                f"{_OCCASIONS * multiple:>9,} occasions: {1e3 * iteration:7.1f} ms per iteration "
                f"({1e6 * iteration / _OCCASIONS / multiple:.1f} us each), scored in {scoring:.0f} s, "
                f"peak {megabytes / 1e3:.2f} GB (estimated {estimate / 1e9:.2f})",
                flush=True,
            )
